"""A result in a few lines of words."""

import json

import numpy as np
import xarray as xr

from lidar_ppl.measurement.units import METRES_PER_SECOND, format_length
from lidar_ppl.results.tree import learned


def findings(tree: xr.DataTree) -> list[tuple[str, str]]:
    """Labelled lines: what was learned, what was found, and whether to trust it."""
    lines = []
    if values := learned(tree):
        lines.append(("Learned", ", ".join(f"{name} = {value:.3g}" for name, value in values.items())))
    maps = tree["maps"].to_dataset()
    detected = maps["detected"].values
    if detected.any():
        near, far = np.percentile(maps["range_m"].values[detected], [5, 95])
        where = f"at {near:.4g} m" if near == far else f"nine in ten of them from {near:.4g} to {far:.4g} m"
        lines.append(("Found", f"a surface in {detected.sum():,} of {detected.size:,} pixels, {where}"))
        confidence = maps["depth_confidence"]
        radius = confidence.attrs["radius_bin"] * tree.attrs["bin_width_s"] * METRES_PER_SECOND
        deviation = np.median(maps["range_sd_m"].values[detected])
        trust = (
            f"by the model's own account, {confidence.values[detected].mean():.0%} of these depths are right "
            f"to within {format_length(radius)}; the median standard deviation is {format_length(deviation)}"
        )
        lines.append(("Trust", trust))
    else:
        lines.append(("Found", "nothing detected"))
    if "n_returns" in maps and detected.any():
        lines += _returns(maps)
    lines += json.loads(tree.attrs["diagnostics"]).items()
    return lines + [("Warning", warning) for warning in json.loads(tree.attrs["warnings"])]


def _returns(maps: xr.Dataset) -> list[tuple[str, str]]:
    number, chance = maps["n_returns"].values, maps["n_returns_probability"].values
    if number.size > 1:
        shares = np.bincount(number.ravel()) / number.size
        return [
            (
                "Returns",
                ", ".join(f"{k} in {share:.1%}" for k, share in enumerate(shares) if share)
                + " of the pixels",
            )
        ]
    lines = [("Returns", ", ".join(f"P({k}) = {p:.2f}" for k, p in enumerate(chance.ravel()) if p >= 0.005))]
    for layer in range(number.item()):
        depth, near, far, signal, dim, bright = (
            maps[f"return_{name}"].values[0, 0, layer]
            for name in ("bin", "low_bin", "high_bin", "signal", "signal_low", "signal_high")
        )
        lines.append(
            (
                "",
                f"bin {depth:.2f} ({near:.2f} to {far:.2f}), {signal:,.0f} photons ({dim:,.0f} to {bright:,.0f})",
            )
        )
    return lines
