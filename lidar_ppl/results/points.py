"""A result's detected returns as points in space."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.measurement.pixel_grid import PixelGrid
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.sheets import OF_EACH_RETURN, return_numbers
from lidar_ppl.results.surfaces import largest_step, slopes_of

Columns = dict[str, np.ndarray]

_PIXELS_AT_ONCE = 2**18
_HALO = 1  # A pixel's slopes may be judged from so many rows on either side.
_OPTIONAL = "reflectivity", "reflectivity_sd"
_EACH = (*PIXEL, "layer")


class Strip(NamedTuple):
    """Some rows of a result. `columns` describe the returns that are `chosen`, in the order of that array."""

    maps: xr.Dataset
    chosen: Bool[np.ndarray, "row col layer"]
    depth: Float[np.ndarray, "row col layer"]
    columns: Columns


def has_points(tree: xr.DataTree) -> bool:
    return "range_m" in tree["maps"]


def refuse_frames(tree: xr.DataTree) -> None:
    if "frame" in tree["maps"].dims:
        raise InputError(
            f"a result of {tree.attrs['model']} has an axis frame, and only one image can be exported; "
            "choose one with --frames N (in Python, lp.select_frame)"
        )


def check_geometry(tree: xr.DataTree, geometry: Geometry) -> None:
    if not geometry.given:
        return
    if not has_points(tree):
        raise InputError(
            f"{tree.attrs['model']} has no site depth_bin with one value a pixel, and so no use for {geometry.flags}; "
            "save it with no geometry"
        )
    geometry.check_size(grid_of(tree).input_size)


def points(tree: xr.DataTree, geometry: Geometry, min_confidence: float = 0.0) -> Columns:
    """A point for each detected return. docs/export.md lists the columns; `row` and `col` index the maps."""
    return joined([strip.columns for strip in strips(tree, geometry, min_confidence)])


def joined(parts: list[Columns]) -> Columns:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def strips(
    tree: xr.DataTree, geometry: Geometry, min_confidence: float = 0.0, strongest: bool = False
) -> Iterator[Strip]:
    """The points of a result that need not fit in memory. With `strongest`, at most one in a pixel."""
    if not has_points(tree):
        raise InputError(
            f"{tree.attrs['model']} has no site depth_bin with one value a pixel, and so no points"
        )
    refuse_frames(tree)
    maps = tree["maps"].to_dataset()
    step = -(-_PIXELS_AT_ONCE // maps.sizes["col"])
    for first in range(0, maps.sizes["row"], step):
        start = max(first - _HALO, 0)
        wide, core = (
            maps.isel(row=slice(start, first + step + _HALO)),
            slice(first - start, first - start + step),
        )
        each = {name: x[core] for name, x in _by_return(wide).items()}
        chosen = np.isfinite(each["depth_bin"]) & ~(each["confidence"] < min_confidence)
        if strongest:
            chosen &= np.arange(chosen.shape[-1]) == np.nan_to_num(each["signal"]).argmax(-1)[..., None]
        row, col, _ = np.nonzero(chosen)
        columns = _columns({name: x[chosen] for name, x in each.items()}, first + row, col, geometry, tree)
        yield Strip(wide.isel(row=core), chosen, each["depth_bin"], columns)


def grid_of(tree: xr.DataTree) -> PixelGrid:
    if "pixel_grid" in tree.attrs:
        return PixelGrid.from_json(tree.attrs["pixel_grid"])
    return PixelGrid.whole(*(tree["maps"].sizes[axis] for axis in PIXEL))


def _by_return(maps: xr.Dataset) -> Columns:
    """Arrays on (row, col, layer), whatever the model. A depth is NaN where there is no return."""
    layered, radius = "return_range_m" in maps, maps["depth_confidence"].attrs["radius_bin"]
    size = (*maps["detected"].shape, maps.sizes["layer"] if layered else 1)

    def spread(values: Any) -> np.ndarray:
        return xr.as_variable(values).set_dims(dict(zip(_EACH, size, strict=True))).values

    sources = {name: source if layered else name for name, source in OF_EACH_RETURN.items()}
    sources |= {"presence": "presence", "sheet": "return_sheet", "confidence": "return_probability"}
    sources |= {name: "return_" * layered + name for name in _OPTIONAL}
    # A program need not have a signal, or may have one for each band.
    each = {
        name: spread(maps[source])
        for name, source in sources.items()
        if source in maps and set(maps[source].dims) <= set(_EACH if layered else PIXEL)
    }
    each.setdefault("signal", np.full(size, np.nan))
    each.setdefault("confidence", each["presence"] * each["depth_confidence"])
    numbers = map(spread, return_numbers(maps)) if layered else np.ones((2, *size), np.uint8)
    each |= dict(zip(("return_number", "number_of_returns"), numbers, strict=True))
    # Doubles, since float32 steps by 2 mm at 20 km.
    depth = np.where(spread(maps["detected"]), each["depth_bin"].astype(float), np.nan)
    each["depth_bin"] = depth
    if "row_slope_bin" not in each:
        each["row_slope_bin"], each["col_slope_bin"] = slopes_of(depth, largest_step(depth, radius))
    return each


def _columns(
    each: Columns, row: np.ndarray, col: np.ndarray, geometry: Geometry, tree: xr.DataTree
) -> Columns:
    grid, bin_metres = grid_of(tree), metres_per_bin(tree.attrs)
    range_m = each["range_m"].astype(float)
    distance = range_m + first_bin_distance(tree.attrs)

    def placed(down: float, across: float, further: Any) -> np.ndarray:
        """The points, or those so many pixels aside and bins further."""
        y, x = grid.rows.centres(row + down), grid.cols.centres(col + across)
        if geometry.in_metres:
            return geometry.place(y, x, distance + further * bin_metres, grid.input_size)
        return np.stack([x, -y, -each["depth_bin"] - further])

    place, (down, across) = placed(0.0, 0.0, 0), (each[f"{axis}_slope_bin"] / 2 for axis in PIXEL)
    normal = np.cross(
        placed(0.5, 0, down) - placed(-0.5, 0, -down),
        placed(0, 0.5, across) - placed(0, -0.5, -across),
        axis=0,
    )
    back = place - placed(0, 0, 1)
    # In a single line of directions, and at the sensor itself, neighbours span no plane.
    normal = np.where(normal.any(0), normal * np.where((normal * back).sum(0) < 0, -1, 1), back)
    normal = (normal / np.linalg.norm(normal, axis=0)).astype(np.float32)
    return {
        **dict(zip("xyz", place, strict=True)),
        "range_m": range_m + tree.attrs.get("range_offset_m", 0.0),
        **{x: each[x].astype(np.float32) for x in ("range_sd_m", "depth_confidence", "signal", "presence")},
        "distance_m": distance,
        **dict(zip(("nx", "ny", "nz"), normal, strict=True)),
        "confidence": each["confidence"].astype(np.float32),
        "row": row.astype(np.int32),
        "col": col.astype(np.int32),
        **{name: each[name].astype(np.uint8) for name in ("return_number", "number_of_returns")},
        **({"sheet": each["sheet"].astype(np.int32)} if "sheet" in each else {}),
        **{name: each[name].astype(np.float32) for name in _OPTIONAL if name in each},
    }
