"""What a camera image adds to any fit: it is registered, it may make the maps finer, and it colours them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lidar_ppl.measurement.guide import at_pixels, colours, shifted
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.models.registration import find_shift
from lidar_ppl.results.posterior import Posterior

SHIFTS = "guide_row_shift", "guide_col_shift"
_IGNORED = 0.15  # the `guide_weight` below which the guide hardly counts


def registered(scan: Scan, settings: dict[str, Any]) -> Scan:
    """With its guide moved by the shift that these options give."""
    down, across = (int(settings.get(name) or 0) for name in SHIFTS)
    if scan.guide is None or not (down or across):
        return scan
    return scan.replace(guide=shifted(scan.guide, down, across))


def solve_registered(solve: Callable[[Scan], Posterior], model: Model, scan: Scan) -> Posterior:
    """A shift that is unset is sought in a first fit, and if there is one the scan is fitted again."""
    settings = model.settings()
    posterior = solve(registered(scan, settings))
    if scan.guide is None or SHIFTS[0] not in settings:
        return posterior
    shift = {name: settings[name] or 0 for name in SHIFTS}
    if all(settings[name] is None for name in SHIFTS):
        shift = dict(zip(SHIFTS, find_shift(scan, posterior.maps), strict=True))
        posterior = solve(registered(scan, shift)) if any(shift.values()) else posterior
    settings = {**posterior.settings, **shift}
    return posterior._replace(settings=settings, diagnostics=(*posterior.diagnostics, account(settings)))


def account(settings: dict[str, Any]) -> tuple[str, str]:
    weight, (down, across) = settings["guide_weight"], (settings.get(name) or 0 for name in SHIFTS)
    trust = "say little of the depth's" if weight < _IGNORED else "help to place the depth's"
    moved = f"it was moved {down} of its pixels down and {across} to the right, to match the lidar"
    return (
        "Guide",
        f"its edges {trust} (guide_weight = {weight:.2f}); {moved if down or across else 'it was not moved'}",
    )


def coloured(posterior: Posterior, scan: Scan) -> Posterior:
    """With the map `colour`, if the scan has a guide and the model has depths."""
    if scan.guide is None or "depth_bin" not in posterior.maps:
        return posterior
    guide = registered(scan, dict(posterior.settings)).guide
    assert guide is not None
    colour = at_pixels(colours(guide), np.shape(posterior.maps["depth_bin"]))
    axes = {**posterior.axes, "primary": ("red", "green", "blue")}
    return posterior._replace(maps={**posterior.maps, "colour": colour}, axes=axes)
