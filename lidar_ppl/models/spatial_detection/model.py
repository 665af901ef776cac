"""Detection with spatial priors, by reversible jump: Altmann, Ren, McCarthy, Buller and McLaughlin (2016)."""

from typing import ClassVar

from lidar_ppl._util import checks
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.one_band import OneBand
from lidar_ppl.models.options import Option, slot
from lidar_ppl.priors import Gamma, GammaField, HierarchicalGamma, Ising
from lidar_ppl.priors.window_depths import Depths


class SpatialDetection(OneBand):
    """Reversible-jump detection, with neighbours sharing their presence and their background.

        presence   ~ Ising(coupling)                       z, c
        background ~ GammaField(background_smoothness)     b · T, ν
        signal     ~ HierarchicalGamma                     r, with shape α and scale β
        depth      ~ Uniform(window)                       t
        counts[t]  ~ Poisson(presence · signal · h(t − depth) + background / T)

    Its `params` also hold the field's `corners`, and `signal_shape` and `signal_scale`. The slots `labels`, `depths`,
    `signal` and `background` take other priors, a user's field or a NumPyro distribution.

    Y. Altmann, X. Ren, A. McCarthy, G. S. Buller and S. McLaughlin, "Robust Bayesian target detection algorithm
    for depth imaging from sparse single-photon data", IEEE Transactions on Computational Imaging 2 (2016).
    """

    labels: Ising = slot(slots.PRESENCE, Ising(), **options.LABELS)
    signal: HierarchicalGamma | Gamma = slot(
        slots.PHOTONS,
        HierarchicalGamma(),
        **options.SIGNAL,
        min_signal_photons=Option(
            "min_mean", "the least mean signal; 0 gives the paper's prior", learned=True
        ),
    )
    background: GammaField | Gamma = slot(
        slots.PHOTONS,
        GammaField(),
        **options.BACKGROUND,
        background_smoothness=Option("smoothness", "how alike neighbours' backgrounds are", learned=True),
    )
    sampling: Sampling = slot(checks.instance(Sampling), Sampling(draws=1400), **options.SAMPLING)
    depths: Depths = slot(slots.DEPTHS, None)

    name: ClassVar = "spatial-detection"

    def program(self, scan: Scan) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        size = scan.shape[:2]
        params = {
            "presence": sites.presence(self.labels, size),
            "depth_bin": sites.depths(self.depths, scan),
            "signal": sites.photons("signal", self.signal, size),
            "background": sites.photons("background", self.background, size),
        }
        sites.observe(self.scene(params, scan), scan)
