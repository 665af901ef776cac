"""The generative story that `fast-detection` and `matched-filter` solve in different ways."""

from typing import TypeVar

from jax.scipy.special import logit

from lidar_ppl._util import checks
from lidar_ppl._util.findings import TOO_FEW_PHOTONS, finding
from lidar_ppl.inference.evidence.photon_means import learn_photon_means
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options
from lidar_ppl.models.one_band import OneBand
from lidar_ppl.models.options import slot
from lidar_ppl.priors.gamma import Gamma

_FAINT = finding(
    TOO_FEW_PHOTONS,
    "any returns are about as faint as one pixel can detect, or fainter, so surfaces may be missed; "
    "use the surface model, or record more photons",
)


class IndependentPixels(OneBand):
    """Its equations are in `FastDetection`."""

    signal: Gamma = slot(checks.instance(Gamma), Gamma(2.0), **options.SIGNAL)
    background: Gamma = slot(checks.instance(Gamma), Gamma(1.0), **options.BACKGROUND)

    def program(self, scan: Scan) -> None:
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        size, known = scan.shape[:2], getattr(self, "known_depth", None)
        chance, depths = getattr(self, "presence_probability", 0.5), getattr(self, "depths", None)
        labels = getattr(self, "labels", None)
        params = {
            "presence": sites.each(
                "presence", sites.dist.Bernoulli(chance, validate_args=False), size, relaxed=True
            )
            if labels is None
            else sites.presence(labels, size, logit(chance)),
            "depth_bin": sites.depths(depths, scan)
            if known is None
            else sites.fixed("depth_bin", known, size),
            "signal": sites.photons("signal", self.signal, size),
            "background": sites.photons("background", self.background, size),
        }
        sites.observe(self.scene(params, scan), scan)


Pixels = TypeVar("Pixels", bound=IndependentPixels)


def with_photon_means(model: Pixels, scan: Scan) -> tuple[Pixels, tuple[str, ...]]:
    """The model with both means known, and any warning."""
    signal, background, faint = learn_photon_means(scan, model.signal, model.background)
    return model.replace(signal=signal, background=background), (_FAINT,) * (faint and scan.photons > 0)
