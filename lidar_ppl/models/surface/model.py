"""The surface model, which shares both presence and depth between neighbours."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.one_band import OneBand
from lidar_ppl.models.options import Option, setting, slot
from lidar_ppl.priors import DepthField, Gamma, Ising, PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers, overridden
from lidar_ppl.priors.smooth_image import UNIT_SLOPE

_SPREADS = (
    ("signal_spread", "signal", Gamma),
    ("background_spread", "background", Gamma),
    ("slope_spread", "depths", PairField),
)


def _spread(help: str) -> Any:
    return setting(checks.optional(checks.number(0, 100)), None, help, learned=True, left_out=0.0)


class Surface(OneBand):
    """One surface a pixel, with neighbours sharing presence and depth. For a photon or two in daylight.

        presence   ~ Ising(coupling)                                          c
        relief     ~ a smooth Gaussian image(slope_spread)
        depth      ~ DepthField(depth_smoothness, jump_odds, edge_weight)     ε, about that relief
        level      ~ a smooth log-normal image(signal_spread), and another for the background
        signal     ~ Gamma(shape 2, mean signal_photons · level)
        background ~ Gamma(shape 1, mean background_photons · level)
        counts[t]  ~ Poisson(presence · signal · h(t − depth) + background / T)

    The odds of a jump in depth follow the difference of two pixels' photon counts. A spread that is unset, or whose
    site is missing from `params`, is zero in the program. Its maps are approximate marginals:
    models/surface/README.md says how they are found, and how far they err. The slots `labels`, `depths`, `signal`
    and `background` take other priors, a user's field or a NumPyro distribution.
    """

    labels: Ising = slot(slots.PRESENCE, Ising(), **options.LABELS)
    depths: PairField = slot(
        slots.DEPTHS,
        DepthField(),
        depth_smoothness=options.DEPTH_SMOOTHNESS,
        jump_odds=Option(
            "jump_odds", "odds of a jump in depth between equally bright neighbours", learned=True
        ),
        edge_weight=Option(
            "edge_weight",
            "how much a change in brightness raises those odds",
            learned=True,
            left_out=0.0,
        ),
    )
    signal: Gamma = slot(slots.PHOTONS, Gamma(2.0), **options.SIGNAL)
    background: Gamma = slot(slots.PHOTONS, Gamma(1.0), **options.BACKGROUND)
    estimate: str = setting(
        checks.choice("mean", "peak"),
        "mean",
        "mean has the least squared error; peak never falls between two surfaces",
        static=True,
    )
    draws: int = setting(checks.whole(0), 0, options.DRAWS_HELP, static=True)
    message_power: float | None = setting(
        checks.optional(checks.number(0.1, 10)),
        None,
        "trust in the neighbours' depths; unset, 1",
        neutral=(None, 1.0),
    )

    signal_spread: float | None = _spread("standard deviation of the log of the local mean signal")
    background_spread: float | None = _spread("the same for the background")
    slope_spread: float | None = _spread("standard deviation of the slope, in response widths a pixel")

    name: ClassVar = "surface"

    def program(self, scan: Scan) -> None:
        self._program(scan)

    def _program(self, scan: Scan, counts: Array | None = None) -> None:
        """`counts` stand in for the scan's totals, as the guide of the jumps."""
        from lidar_ppl.models import sites

        self.require_hyperparameters(scan)
        size = scan.shape[:2]

        def local(name: str, prior: Gamma, spread: float | None) -> Gamma:
            if not sites.is_on(spread):
                return prior
            level = jnp.exp(spread * (sites.smooth_image(f"{name}_noise", size) - spread / 2))  # type: ignore[operator]
            return prior.replace(mean=prior.known_mean * level)

        relief = None
        if sites.is_on(self.slope_spread):
            relief = sites.smooth_image("slope_noise", size) * jnp.asarray(self.slope_spread) / UNIT_SLOPE
        params = {
            "presence": sites.presence(self.labels, size),
            "depth_bin": sites.depths(
                sites.guided(self.depths, relief, scan, counts), scan, shifted_by=("slope_noise",)
            ),
            "signal": sites.photons("signal", local("signal", self.signal, self.signal_spread), size),
            "background": sites.photons(
                "background", local("background", self.background, self.background_spread), size
            ),
        }
        sites.observe(self.scene(params, scan), scan)

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        """The unknowns. Jumps in depth follow a draw of the pixels' counts, and not those of `like`."""
        from lidar_ppl.inference.program.forward import draw_prior
        from lidar_ppl.models.sites import is_on

        params = Model.draw_prior(self, key, like)
        if not is_on(getattr(self.depths, "edge_weight", None)) or overridden(self, Surface, ("program",)):
            return params
        # A pixel's count does not depend on its depth, and the same key draws all else the same again.
        rate = (params["presence"] * params["signal"] + params["background"]) * like.exposure()
        counts = 1.0 * jax.random.poisson(jax.random.split(key)[1], rate)
        return draw_prior(partial(self._program, counts=counts), key, like)

    def check(self, scan: Scan) -> None:
        super().check(scan)
        for name, slot_name, kind in _SPREADS:
            spread, prior = getattr(self, name), getattr(self, slot_name)
            if isinstance(spread, float) and spread and not isinstance(prior, kind):
                raise InputError(
                    f"{name} varies a {kind.__name__}, but {slot_name} has another prior; drop one of the two"
                )
        weight = getattr(self.depths, "edge_weight", None)
        if isinstance(weight, float) and weight and not offers(self.depths, LAPLACE_STEPS):
            raise InputError(
                f"{type(self.depths).__name__} has a potential of its own, with no jumps for edge_weight to raise; "
                "leave that unset"
            )

    def _sites(self, params: Params, scan: Scan) -> dict[str, Any]:
        left_out = {
            f"{x}_spread": None for x in ("signal", "background", "slope") if f"{x}_noise" not in params
        }
        return Model._sites(self.replace(**left_out), params, scan)
