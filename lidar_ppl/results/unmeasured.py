"""A pixel that was masked, dead or not measured has no depth of its own."""

from collections.abc import Mapping

import numpy as np

from lidar_ppl.measurement.scan import Scan

_FIXED = 0.5  # the least `depth_confidence` of a depth that comes from the neighbours


def without_guesses(maps: Mapping[str, np.ndarray], scan: Scan, tied: bool) -> Mapping[str, np.ndarray]:
    """Such a pixel stays detected only if depths are `tied` by a spatial prior, and that fixes its own."""
    if scan.dwell is None or "detected" not in maps:
        return maps
    guessed = (scan.dwell == 0) & ~(tied & (np.asarray(maps.get("depth_confidence", 0.0)) >= _FIXED))
    edited = dict(maps)
    for name, values in maps.items():
        if name in ("detected", "label", "n_returns"):
            edited[name] = values * ~guessed
        elif name.startswith("return_") and "n_returns" in maps:
            edited[name] = np.where(guessed[..., None], -1 if name == "return_sheet" else np.nan, values)
    return edited
