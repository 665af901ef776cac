"""The detected surfaces as points, and as a triangle mesh, in PLY files."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool
from matplotlib import colormaps
from matplotlib.colors import Normalize
from plyfile import PlyData, PlyElement

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.measurement.pixel_grid import PixelGrid
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting.panels import palette, scale
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.maps import PIXEL, thinned

LOOKING = "the sensor looks down z"
_AXES = "x is the column, y minus the row, and z minus the depth in bins", "x is right and y up, in metres"
_OF_EACH_RETURN = {
    "depth_bin": "return_bin",
    "range_m": "return_range_m",
    "range_sd_m": "return_range_sd_m",
    "depth_confidence": "return_confidence",
    "signal": "return_signal",
}
_PIXELS_AT_ONCE = 2**19
_TEAR_STEPS = 8  # times the median step to a neighbour


def has_points(tree: xr.DataTree) -> bool:
    return "range_m" in tree["maps"]


def points(tree: xr.DataTree, geometry: Geometry) -> Iterator[dict[str, np.ndarray]]:
    """One for each detected return, for some rows at a time."""
    maps = _by_return(tree)
    few, (rows, cols) = thinned(maps)[0], (maps.sizes[axis] for axis in PIXEL)
    shades, step = scale(few["signal"].where(_found(few)).values), -(-_PIXELS_AT_ONCE // cols)
    for first in range(0, rows, step):
        some = maps.isel(row=slice(first, first + step))
        yield _columns(some, _found(some), geometry, shades, tree)


def write_ply(tree: xr.DataTree, path: Path, geometry: Geometry) -> None:
    """The header holds the number of points, so they are counted first."""
    number = sum(len(columns["x"]) for columns in points(tree, geometry))
    with path.open("wb") as file:
        for vertices in map(_vertices, points(tree, geometry)):
            if not file.tell():
                like = PlyElement.describe(np.broadcast_to(np.zeros((), vertices.dtype), number), "vertex")
                file.write(f"{_ply(geometry, like).header}\n".encode())
            vertices.tofile(file)


def write_mesh(tree: xr.DataTree, path: Path, geometry: Geometry) -> None:
    """Each pixel's strongest return, joined to its neighbours' except across a jump in depth."""
    maps = tree["maps"].to_dataset()
    detected: Bool[np.ndarray, "row col"] = maps["detected"].values
    index = np.arange(detected.size).reshape(detected.shape)
    corners = index[:-1, :-1], index[1:, :-1], index[1:, 1:], index[:-1, 1:]
    triangles = np.stack([corners[i] for i in (0, 1, 2, 0, 2, 3)], -1).reshape(-1, 3)
    triangles = triangles[detected.ravel()[triangles].all(1)]
    step = np.ptp(maps["depth_bin"].values.ravel()[triangles], 1)
    usual = np.median(step) if step.size else 0
    triangles = triangles[step <= max(_TEAR_STEPS * usual, maps["depth_confidence"].attrs["radius_bin"] / 2)]
    faces = np.empty(len(triangles), [("vertex_indices", "i4", 3)])
    faces["vertex_indices"] = (np.cumsum(detected) - 1)[triangles]
    shades = scale(maps["signal"].values[detected])
    vertices = _vertices(_columns(maps, maps["detected"], geometry, shades, tree))
    _ply(geometry, PlyElement.describe(vertices, "vertex"), PlyElement.describe(faces, "face")).write(
        str(path)
    )


def _by_return(tree: xr.DataTree) -> xr.Dataset:
    maps = tree["maps"].to_dataset()
    if not has_points(tree):
        raise InputError(
            f"{tree.attrs['model']} has no site depth_bin with one value a pixel, and so no points"
        )
    if (summary := summary_of(tree)) and summary.layered:
        return maps.assign({name: maps[source] for name, source in _OF_EACH_RETURN.items()})
    # A program need not have a signal, or may have one for each band.
    return (
        maps
        if "signal" in maps and maps["signal"].dims == PIXEL
        else maps.assign(signal=np.nan * maps["presence"])
    )


def _grid(tree: xr.DataTree) -> PixelGrid:
    if "pixel_grid" in tree.attrs:
        return PixelGrid.from_json(tree.attrs["pixel_grid"])
    return PixelGrid.whole(*(tree["maps"].sizes[axis] for axis in PIXEL))


def _found(maps: xr.Dataset) -> xr.DataArray:
    return maps["detected"] & maps["depth_bin"].notnull()


def _ply(geometry: Geometry, *elements: PlyElement) -> PlyData:
    return PlyData(elements, comments=[f"{_AXES[geometry.in_metres]}: {LOOKING}"])


def _vertices(columns: dict[str, np.ndarray]) -> np.ndarray:
    return np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]


def _columns(
    maps: xr.Dataset,
    chosen: xr.DataArray,
    geometry: Geometry,
    shades: Normalize,
    tree: xr.DataTree,
) -> dict[str, np.ndarray]:
    """Of a part of the tree's maps. Coloured by class or main material if there is one, or else by signal."""

    def of(name: str) -> np.ndarray:
        return maps[name].broadcast_like(chosen).transpose(*chosen.dims).values[chosen.values]

    # Doubles, since float32 steps by 2 mm at 20 km.
    row, col, depth, range_m = (of(name).astype(float) for name in ("row", "col", "depth_bin", "range_m"))
    grid, summary, distance = _grid(tree), summary_of(tree), range_m + first_bin_distance(tree.attrs)
    bin_metres = metres_per_bin(tree.attrs)

    def placed(down: float, across: float, further: Any) -> np.ndarray:
        """The points, or those so many pixels aside and bins further."""
        y, x = grid.rows.centres(row + down), grid.cols.centres(col + across)
        if geometry.in_metres:
            return np.stack(geometry.place(y, x, distance + further * bin_metres, grid.input_size))
        return np.stack([x, -y, -depth - further])

    columns: dict[str, Any] = dict(zip("xyz", placed(0, 0, 0), strict=True))
    columns["range_m"] = range_m + tree.attrs.get("range_offset_m", 0.0)
    columns |= {
        name: np.float32(of(name)) for name in ("range_sd_m", "depth_confidence", "signal", "presence")
    }
    colour = colormaps["viridis"](shades(np.nan_to_num(columns["signal"])), bytes=True)
    if kinds := summary and summary.kinds(maps):
        columns[kinds.column] = np.int32(kinds.values[chosen.values])
        colour = (255 * palette(kinds.names)).astype(np.uint8)[columns[kinds.column] - kinds.first]
    columns |= dict(zip(("red", "green", "blue"), colour.T, strict=False))
    columns["distance_m"] = distance
    if "row_slope_bin" in maps:
        down, across = (of(f"{axis}_slope_bin") / 2 for axis in PIXEL)
        tangents = (
            placed(0.5, 0, down) - placed(-0.5, 0, -down),
            placed(0, 0.5, across) - placed(0, -0.5, -across),
        )
        normal = np.cross(*tangents, axis=0)
        normal = (normal / np.linalg.norm(normal, axis=0)).astype(np.float32)
        columns |= dict(zip(("nx", "ny", "nz"), normal, strict=True))
    return columns
