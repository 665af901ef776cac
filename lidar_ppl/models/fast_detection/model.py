"""Fast surface detection: Tachella, Altmann, McLaughlin and Tourneret (2019)."""

from typing import Any, ClassVar

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.marginal import Map
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.independent_pixels import IndependentPixels
from lidar_ppl.models.options import Option, setting, slot
from lidar_ppl.priors import Gamma
from lidar_ppl.priors.numpyro_prior import NumPyroPrior


class FastDetection(IndependentPixels):
    """Each pixel's exact probability of a surface, with a total-variation clean-up of the decision.

        presence   ~ Bernoulli(presence_probability)   z
        depth      ~ Uniform(window)                   t₀
        signal     ~ Gamma(shape 2)                    r
        background ~ Gamma(shape 1)                    b · T
        counts[t]  ~ Poisson(presence · signal · h(t − depth) + background / T)

    Signal, background and depth are integrated out, which leaves a map y of log-odds. A surface is
    detected where v > 0, for

        v = argmin ‖v − y‖² + smoothness · TV(v)           smoothness is the paper's τ

    The slots `labels`, `depths`, `signal` and `background` take other priors, a user's field or a NumPyro
    distribution. The odds of `labels` multiply those of `presence_probability`.

    J. Tachella, Y. Altmann, S. McLaughlin and J.-Y. Tourneret, "Fast surface detection in single-photon lidar
    waveforms", EUSIPCO 2019.

    >>> import lidar_ppl as lp
    >>> scan = lp.Scan.from_counts([0, 1, 0, 0, 2, 9, 2, 0, 0, 0, 1, 0], irf=[1, 4, 1], bin_width="50ps")
    >>> maps = lp.fit(scan, lp.models.FastDetection(), signal_photons=10, background_photons=2)["maps"]
    >>> maps["detected"].item(), round(maps["depth_bin"].item(), 1)
    (True, 5.0)
    """

    signal: Gamma = slot(
        slots.PHOTONS,
        Gamma(2.0),
        **options.SIGNAL,
        signal_prior_shape=Option("shape", "gamma shape of the signal's prior"),
    )
    background: Gamma = slot(
        slots.PHOTONS,
        Gamma(1.0),
        **options.BACKGROUND,
        background_prior_shape=Option("shape", "gamma shape of the background's prior"),
    )
    smoothness: float = setting(
        checks.number(0, 1e6), 5.0, "weight of the total-variation clean-up; 0 decides pixel by pixel"
    )
    depth: str = setting(
        checks.choice("marginal", "plug-in"),
        "marginal",
        "marginal sums over all depths; plug-in tests the matched filter's alone",
        static=True,
        neutral=("marginal",),
    )
    known_depth: Map | float | None = setting(
        checks.optional(checks.number(maps=True)),
        None,
        "test this depth alone, in the input's bins; a number or a map",
    )
    draws: int = setting(checks.whole(0), 0, options.DRAWS_HELP, static=True)
    depths: Any = slot(slots.DEPTHS, None)
    presence_probability: Map | float = setting(
        checks.number(1e-6, 1 - 1e-6, maps=True), 0.5, "prior probability of a surface; a number or a map"
    )
    labels: Any = slot(slots.ANY_PRESENCE, None)

    name: ClassVar = "fast-detection"

    def check(self, scan: Scan) -> None:
        super().check(scan)
        swapped = [name for name in slots.NAMES[1:] if isinstance(getattr(self, name), NumPyroPrior)]
        if swapped and (self.known_depth is not None or self.depth == "plug-in"):
            raise InputError(
                f"{swapped[0]} can be a NumPyro distribution only with a marginal depth; drop one"
            )
        if self.known_depth is not None and self.depths is not None:
            raise InputError("known_depth leaves no use for the prior of depths; drop one of the two")
        if self.known_depth is not None and self.depth == "plug-in":
            raise InputError(
                "the depth cannot be both known and plugged in; drop known_depth or depth=plug-in"
            )
        if isinstance(self.known_depth, float | np.ndarray):
            low, high = scan.to_input_bins(-0.5), scan.to_input_bins(scan.bins - 0.5)
            if (
                np.max(abs(scan.from_input_bins(np.asarray(self.known_depth)) - (scan.bins - 1) / 2))
                > scan.bins / 2
            ):
                raise InputError(f"known_depth lies outside the window; give bins from {low:g} to {high:g}")
