"""A result in a few lines of words."""

import json

import numpy as np
import xarray as xr

from lidar_ppl._util.findings import MISFITS
from lidar_ppl.measurement.units import format_length
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting.terrain_account import terrain_lines
from lidar_ppl.results.diagnostics import DETAILS
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.goodness.assessment import chance_right
from lidar_ppl.results.heights import is_profile, is_terrain, surfaces
from lidar_ppl.results.migrations import root_attribute
from lidar_ppl.results.tree import learned


def findings(tree: xr.DataTree, verbose: bool = False) -> list[tuple[str, str]]:
    """Labelled lines: what was learned, what was found, and whether to trust it. `verbose` adds `DETAILS`."""
    lines, summary = [], summary_of(tree)
    # Of our own hyperparameters, only the photon numbers mean something to an experimenter.
    everything = verbose or not summary
    if values := {name: x for name, x in learned(tree).items() if everything or name.endswith("_photons")}:
        lines.append(("Learned", ", ".join(f"{name} = {_span(value)}" for name, value in values.items())))
    maps = tree["maps"].to_dataset().drop_vars("rhat", errors="ignore")  # the diagnostics speak for it
    detected = maps["detected"].values if "detected" in maps else np.zeros(0, bool)
    if is_terrain(tree):
        lines += terrain_lines(tree)
    elif "range_m" not in maps:
        lines.append(
            ("Found", f"maps of {', '.join(map(str, maps))}" if maps else "no maps, since no site has pixels")
        )
    elif detected.any() and is_profile(tree):
        lines += _profile(maps, tree)
        if not summary or summary.probabilistic:
            lines.append(("Trust", _trust(maps, tree)))
    elif detected.any():
        where = _where(maps["range_m"].values[detected], first_bin_distance(tree.attrs))
        lines.append(("Found", f"a surface in {detected.sum():,} of {detected.size:,} pixels, {where}"))
        if not summary or summary.probabilistic:
            lines.append(("Trust", _trust(maps, tree)))
        if "depth_bound_bin" in maps:
            lines.append(("Bound", _against_bound(maps, tree)))
    else:
        lines.append(("Found", "nothing detected"))
    if summary and detected.any() and not is_profile(tree):
        lines += summary.lines(maps)
    lines += [x for x in json.loads(tree.attrs["diagnostics"]).items() if verbose or x[0] not in DETAILS]
    return lines + [("Warning", warning) for warning in json.loads(tree.attrs["warnings"])]


def _profile(maps: xr.Dataset, tree: xr.DataTree) -> list[tuple[str, str]]:
    heights, along = surfaces(maps)["height_m"], maps["along_track_m"].values[0]
    number, top, bottom = np.isfinite(heights).sum(1), np.fmax.reduce(heights, 1), np.fmin.reduce(heights, 1)
    half, chance = tree.attrs["segment_m"] / 2, tree["photons"].to_dataset()["probability"].values
    found = (
        f"a surface in {np.count_nonzero(number):,} of {number.size:,} segments from {along[0] - half:,.0f} to "
        f"{along[-1] + half:,.0f} m along the track, at heights of {np.nanmin(bottom):,.2f} to {np.nanmax(top):,.2f} m"
    )
    lines = [("Found", found)]
    if (several := number > 1).any():
        middle, most = np.percentile((top - bottom)[several], [50, 95])
        apart = (
            f"the lowest is a median {middle:.2f} m below the highest, and in one in twenty over {most:.2f} m"
        )
        lines.append(("Layers", f"several surfaces in {several.sum():,} segments; {apart}"))
    return [
        *lines,
        ("Photons", f"about {chance.sum(dtype=float):,.0f} of the {len(chance):,} came from a surface"),
    ]


def _trust(maps: xr.Dataset, tree: xr.DataTree) -> str:
    detected = maps["detected"].values
    radius = maps["depth_confidence"].attrs["radius_bin"] * metres_per_bin(tree.attrs)
    right = chance_right({name: maps[name].values[detected] for name in ("presence", "depth_confidence")})
    deviation = np.median(maps["range_sd_m"].values[detected])
    account = (
        f"by the model's own account, {right.mean():.0%} of these are real and right to within "
        f"{format_length(radius)}; the median standard deviation is {format_length(deviation)}"
    )
    if misfits := [x for x in json.loads(root_attribute(tree.attrs, "findings")) if x in MISFITS]:
        return f"do not rely on this, since the model does not fit ({', '.join(misfits)}): {account}"
    return account


def _against_bound(maps: xr.Dataset, tree: xr.DataTree) -> str:
    local, bound = (maps[f"depth_{x}_bin"].values[maps["detected"].values] for x in ("local_sd", "bound"))
    ratio, least = np.nanmedian(local / bound), np.nanmedian(bound) * metres_per_bin(tree.attrs)
    return (
        f"a pixel's own photons allow a standard deviation of {format_length(least)} at best (the Cramér–Rao bound); "
        f"the fit's statistical error is {ratio:.2g} times that"
        + (", since pixels share their photons" if ratio < 0.8 else "")
    )


def _where(ranges: np.ndarray, offset: float) -> str:
    """Distances to four digits of the range within the window, however far away that begins."""
    ends = np.percentile(ranges, [5, 95])
    decimals = int(np.clip(3 - np.floor(np.log10(max(abs(ends).max(), 1e-9))), 0, 6))
    near, far = (f"{end + offset:.{decimals}f}" for end in ends)
    return f"at {near} m" if near == far else f"nine in ten of them from {near} to {far} m"


def _span(value: float | list[float]) -> str:
    return f"{np.min(value):.3g} to {np.max(value):.3g}" if isinstance(value, list) else f"{value:.3g}"
