"""All that a page shows of a result, thinned to a size that a browser opens at once."""

import json
from math import ceil, prod
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import to_hex

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.models.citations import citations
from lidar_ppl.plotting.account import findings
from lidar_ppl.plotting.panels import palette
from lidar_ppl.plotting.report import histograms
from lidar_ppl.plotting.report.packing import packed
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin, with_distances
from lidar_ppl.results.frames import evenly_spaced, frame_at, is_sequence
from lidar_ppl.results.heights import is_profile, surfaces
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.photon_classes import signal_probability
from lidar_ppl.results.points import grid_of, has_points, strips
from lidar_ppl.results.stored_geometry import stored_geometry

# At most: pixels in an image and in all frames, numbers in all maps, frames, and photons of a profile.
_PIXELS, _ALL_PIXELS, _NUMBERS, _FRAMES, _PHOTONS = 70_000, 160_000, 2_400_000, 40, 100_000
_SHEETS = 6  # that can be switched off one by one
_EXACT = "m", "bin", "degrees_north", "degrees_east"  # the units of maps that are not rounded
_SCALES = "plasma_r", "viridis", "cividis", "magma", "PuOr_r"


def content(tree: xr.DataTree, scan: Scan | None, title: str) -> dict[str, Any]:
    frames = evenly_spaced(tree, _FRAMES) if is_sequence(tree) else None
    small, (rows, cols), thinning = _thinned(tree, frames)
    images = [frame_at(small, at) for at in range(small["maps"].sizes["frame"])] if frames else [small]
    maps = small["maps"].to_dataset()
    if frames:
        thinning += [f"one frame in {frames.step} is shown"] * (frames.step > 1)
    found: dict[str, Any] = {
        "title": title,
        "model": tree.attrs["model"],
        "scan": tree.attrs["scan"],
        "account": _account(small, whole=not thinning),
        "assumed": json.loads(tree.attrs["notes"]),
        "options": {name: str(x) for name, x in json.loads(tree.attrs["options"]).items() if x is not None},
        "cite": citations(tree),
        "rows": packed(rows),
        "cols": packed(cols),
        "frames": maps["frame"].values.tolist() if frames else [],
        "maps": [_map(str(name), x) for name, x in maps.items() if set(PIXEL) <= set(x.dims)],
        "firstBin": first_bin_distance(tree.attrs),
        "metresPerBin": metres_per_bin(tree.attrs),
        "scales": {x: [to_hex(colormaps[x](level)) for level in np.linspace(0, 1, 11)] for x in _SCALES},
        "example": histograms.of_example(images[0]),
    }
    if scan is not None:
        found["histograms"] = histograms.of_pixels(tree, scan, rows, cols)
        if (merge := found["histograms"]["merge"]) > max(1, scan.require_response().fwhm / 4):
            thinning.append(f"histograms are summed in steps of {merge * scan.stride} bins")
    if is_profile(tree):
        found["profile"] = _profile(small, thinning)
    elif has_points(tree) and rows.size * cols.size > 1:
        found["cloud"] = _cloud(images)
    return found | {"thinned": thinning}


def _thinned(tree: xr.DataTree, frames: slice | None) -> tuple[xr.DataTree, list[np.ndarray], list[str]]:
    """In memory, with the rows and columns that are left, and a word on those that are not."""
    small, size = tree.copy(), [tree["constant_data"].sizes[axis] for axis in PIXEL]
    maps = tree["maps"].to_dataset().isel(frame=frames or slice(None), missing_dims="ignore")
    size = [maps.sizes.get(axis, length) for axis, length in zip(PIXEL, size, strict=True)]
    numbers = sum(x.size for x in maps.data_vars.values())
    excess = max(
        prod(size) / _PIXELS, prod(size) * maps.sizes.get("frame", 1) / _ALL_PIXELS, numbers / _NUMBERS, 1
    )
    step = 1
    while prod(ceil(x / step) for x in size) * excess > prod(size):
        step += 1
    kept = [range(0, length, step) for length in size]
    small["maps"] = maps.isel(dict.fromkeys(PIXEL, slice(None, None, step)), missing_dims="ignore").load()
    if frames:
        for name in ("example", "frames"):
            small[name] = tree[name].to_dataset().isel(frame=frames)
    if step > 1 and has_points(tree):
        small.attrs["pixel_grid"] = grid_of(tree).cropped(*kept)[0].to_json()
    said = f"{len(kept[0])} x {len(kept[1])} of the {size[0]} x {size[1]} pixels are shown: one in {step} each way"
    return with_distances(small), list(map(np.array, kept)), [said] * (step > 1)


def _account(tree: xr.DataTree, whole: bool) -> list[tuple[str, str]]:
    scope = "" if whole else "of the pixels shown, "
    return [(label, scope * (label == "Found") + text) for label, text in findings(tree, verbose=True)]


def _map(name: str, variable: xr.DataArray) -> dict[str, Any]:
    """On (frame, row, col, item), whatever further axes it has."""
    further = [axis for axis in variable.dims if axis not in ("frame", *PIXEL)]
    unit, items = variable.attrs.get("units", "1"), prod(variable.sizes[axis] for axis in further)
    labels = (
        [str(x) for x in variable[further[0]].values] if len(further) == 1 else list(map(str, range(items)))
    )
    return {
        "name": name,
        "meaning": variable.attrs.get("long_name", name),
        "unit": "" if unit == "1" else unit,
        "axis": ", ".join(map(str, further)),
        "items": labels,
        "values": packed(variable.transpose(..., *PIXEL, *further).values, unit in _EXACT),
    }


def _cloud(images: list[xr.DataTree]) -> dict[str, Any]:
    """Each point's pixel, layer and group. A group is a sheet, a material or a class, or else a return's number."""
    geometry, summary = stored_geometry(images[0]), summary_of(images[0])
    parts: list[dict[str, np.ndarray]] = []
    names: list[str] = []
    for image in images:
        (strip,) = strips(image, geometry)
        columns, (row, col, layer) = strip.columns, np.nonzero(strip.chosen)
        if kinds := summary and summary.kinds(strip.maps):
            group, names = kinds.values[row, col] - kinds.first, kinds.names
        elif "sheet" in columns:
            group = columns["sheet"].clip(0, _SHEETS)
            names = [*(f"sheet {x}" for x in range(_SHEETS)), "smaller sheets"][: group.max(initial=0) + 1]
        else:
            group, names = layer, [f"return {x + 1}" for x in range(layer.max(initial=0) + 1)]
        own = {"pixel": row * strip.chosen.shape[1] + col, "layer": layer, "group": group}
        wanted = "distance_m", "confidence", *("xyz" if geometry.in_metres else "")
        parts.append(own | {name: columns[name] for name in wanted})
    return {
        "starts": np.cumsum([0, *(part["pixel"].size for part in parts)]).tolist(),
        "groups": names,
        "colours": [to_hex(x) for x in palette(names)],
        **{name: packed(np.concatenate([x[name] for x in parts]), name != "confidence") for name in parts[0]},
    }


def _profile(tree: xr.DataTree, thinning: list[str]) -> dict[str, Any]:
    maps = tree["maps"].to_dataset()
    found = {
        name: x for name, x in surfaces(maps).items() if name.startswith("height") or name == "probability"
    }
    profile = {name: packed(x) for name, x in found.items()} | {
        "along": packed(maps["along_track_m"].values[0])
    }
    if "photons" in tree.children:
        step = max(ceil(tree["photons"].sizes["photon"] / _PHOTONS), 1)
        thinning += [f"one photon in {step} is shown"] * (step > 1)
        some = tree["photons"].to_dataset().isel(photon=slice(None, None, step))
        listed = {
            "along": some["along_track_m"].values,
            "height": some["height_m"].values,
            "signal": signal_probability(some),
        }
        profile["photons"] = {name: packed(x, name != "signal") for name, x in listed.items()}
    return profile | {"colours": [to_hex(x) for x in palette(["surface"] * found["height_m"].shape[1])]}
