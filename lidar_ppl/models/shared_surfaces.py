"""What `surface`, `layers` and `video` have in common: the priors of a surface that neighbouring pixels share."""

import os
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import options, slots
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.guidance import SHIFTS, registered
from lidar_ppl.models.one_band import OneBand
from lidar_ppl.models.options import Option, setting, slot
from lidar_ppl.models.return_shapes import SHAPE_NAMES
from lidar_ppl.priors import DepthField, Gamma, Ising, PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guide_image import GuideImage
from lidar_ppl.priors.smooth_image import UNIT_SLOPE

# Each spread, with the slot that it varies and the kind of prior that this slot must hold.
_SPREADS = {
    "signal_spread": ("signal", Gamma),
    "background_spread": ("background", Gamma),
    "slope_spread": ("depths", PairField),
}


def _refinement(check: checks.Check, help: str, zero: float = 0.0, static: bool = False) -> Any:
    """Declare an option that the solver learns, and that is zero in the program while it is unset."""
    return setting(
        checks.optional(check), None, help, static=static, kw_only=True, learned=True, left_out=zero
    )


def _guide_shift(direction: str) -> Any:
    help = f"the guide's pixels by which it is moved {direction}, to match the lidar"
    return _refinement(checks.whole(-1000, 1000), help, zero=0, static=True)


def _network(name: str, value: Any) -> bool | str:
    """Return a flag, or the path of a file as text."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith(".npz")):
        return os.path.expanduser(value)
    try:
        return checks.flag(name, value)
    except InputError:
        raise InputError(f"{name} is {value!r}; give true, false, or a .npz file of weights") from None


class SharedSurfaces(OneBand):
    """A spread that is unset, or whose site is missing from `params`, is zero in the program."""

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
    signal_spread: float | None = _refinement(
        checks.number(0, 100), "standard deviation of the log of the local mean signal"
    )
    background_spread: float | None = _refinement(checks.number(0, 100), "the same for the background")
    slope_spread: float | None = _refinement(
        checks.number(0, 100), "standard deviation of the slope, in response widths a pixel"
    )
    guide_weight: float | None = _refinement(
        checks.number(0, 10), "how much an edge in the guide raises the odds of a jump"
    )
    guide_row_shift: int | None = _guide_shift("down")
    guide_col_shift: int | None = _guide_shift("to the right")
    network: bool | str = setting(
        _network,
        True,
        "false solves the stated model, as for a prior of your own; or a file of weights from `train`",
        static=True,
        kw_only=True,
        neutral=(True, False),
    )

    takes_edge_weight: ClassVar = True

    def _surface(self, scan: Scan, counts: Array | None = None) -> Params:
        """The sites of one surface. `counts` stand in for the scan's totals, as the guide of the jumps."""
        from lidar_ppl.models import sites

        size, relief, slope = scan.shape[:2], None, self.slope_spread
        if sites.is_on(slope):
            relief = sites.smooth_image("slope_noise", size) * jnp.asarray(slope) / UNIT_SLOPE
        field = sites.guided(self.depths, relief, scan, counts, self._guide_logits(scan))
        return {
            "presence": sites.presence(self.labels, size),
            "depth_bin": sites.depths(field, scan, shifted_by=("slope_noise",)),
            "signal": self._photons("signal", size),
        }

    def _guide_logits(self, scan: Scan) -> Array | None:
        """What the camera adds to the log-odds of each jump."""
        from lidar_ppl.models import sites

        if scan.guide is None or not sites.is_on(weight := self.guide_weight):
            return None
        return weight * GuideImage.of(registered(scan, self.settings()).guide_at_pixels()).edges  # type: ignore[operator]

    def _photons(self, name: str, size: tuple[int, ...]) -> Array:
        """The site of the signal or the background, about a smooth level."""
        from lidar_ppl.models import sites

        prior, spread = getattr(self, name), getattr(self, f"{name}_spread")
        if spread is not None and sites.is_on(spread):
            level = jnp.exp(spread * (sites.smooth_image(f"{name}_noise", size) - spread / 2))
            prior = prior.replace(mean=prior.known_mean * level)
        return sites.photons(name, prior, size)

    def check(self, scan: Scan) -> None:
        super().check(scan)
        for name, (slot_name, kind) in _SPREADS.items():
            spread, prior = getattr(self, name), getattr(self, slot_name)
            if isinstance(spread, float) and spread and not isinstance(prior, kind):
                raise InputError(
                    f"{name} varies a {kind.__name__}, but {slot_name} has another prior; drop one of the two"
                )
        for name in ("guide_weight", *SHIFTS, "upsample"):
            if scan.guide is None and isinstance(x := getattr(self, name, None), float | int) and x:
                raise InputError(f"{name} needs a camera image; give one with --guide FILE, or drop {name}")
        weight = getattr(self.depths, "edge_weight", None)
        if isinstance(weight, float) and weight and not offers(self.depths, LAPLACE_STEPS):
            raise InputError(
                f"{type(self.depths).__name__} has a potential of its own, with no jumps for edge_weight to raise; "
                "leave that unset"
            )

    def _sites(self, params: Params, scan: Scan) -> dict[str, Any]:
        from lidar_ppl.inference.program.trace import COUNTS
        from lidar_ppl.likelihood.distributions import Counts

        left_out = {x: None for x in _SPREADS if x.replace("spread", "noise") not in params}
        unknowns = {name: x for name, x in params.items() if name not in SHAPE_NAMES}
        sites = Model._sites(self.replace(**left_out), unknowns, scan)
        if len(unknowns) < len(
            params
        ):  # The returns' shapes have no prior, and the counts are conditional on them.
            sites[COUNTS] = sites[COUNTS]._replace(fn=Counts(self.scene(params, scan), scan).to_event(2))
        return sites
