"""A result in a few lines of words."""

import json

import numpy as np
import xarray as xr

from lidar_ppl.measurement.units import format_length
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.tree import learned


def findings(tree: xr.DataTree) -> list[tuple[str, str]]:
    """Labelled lines: what was learned, what was found, and whether to trust it."""
    lines = []
    if values := learned(tree):
        lines.append(("Learned", ", ".join(f"{name} = {_span(value)}" for name, value in values.items())))
    maps = tree["maps"].to_dataset().drop_vars("rhat", errors="ignore")  # the diagnostics speak for it
    detected = maps["detected"].values if "detected" in maps else np.zeros(0, bool)
    if "range_m" not in maps:
        lines.append(
            ("Found", f"maps of {', '.join(map(str, maps))}" if maps else "no maps, since no site has pixels")
        )
    elif detected.any():
        where = _where(maps["range_m"].values[detected], first_bin_distance(tree.attrs))
        lines.append(("Found", f"a surface in {detected.sum():,} of {detected.size:,} pixels, {where}"))
        confidence = maps["depth_confidence"]
        radius = confidence.attrs["radius_bin"] * metres_per_bin(tree.attrs)
        deviation = np.median(maps["range_sd_m"].values[detected])
        trust = (
            f"by the model's own account, {confidence.values[detected].mean():.0%} of these depths are right "
            f"to within {format_length(radius)}; the median standard deviation is {format_length(deviation)}"
        )
        lines.append(("Trust", trust))
    else:
        lines.append(("Found", "nothing detected"))
    if (summary := summary_of(tree)) and detected.any():
        lines += summary.lines(maps)
    lines += json.loads(tree.attrs["diagnostics"]).items()
    return lines + [("Warning", warning) for warning in json.loads(tree.attrs["warnings"])]


def _where(ranges: np.ndarray, offset: float) -> str:
    """Distances to four digits of the range within the window, however far away that begins."""
    ends = np.percentile(ranges, [5, 95])
    decimals = int(np.clip(3 - np.floor(np.log10(max(abs(ends).max(), 1e-9))), 0, 6))
    near, far = (f"{end + offset:.{decimals}f}" for end in ends)
    return f"at {near} m" if near == far else f"nine in ten of them from {near} to {far} m"


def _span(value: float | list[float]) -> str:
    return f"{np.min(value):.3g} to {np.max(value):.3g}" if isinstance(value, list) else f"{value:.3g}"
