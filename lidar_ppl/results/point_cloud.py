"""The detected surfaces as points, and as a triangle mesh, in PLY files."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool
from matplotlib import colormaps
from plyfile import PlyData, PlyElement

from lidar_ppl.results.geometry import Geometry
from lidar_ppl.results.pictures.panels import palette, scale

LOOKING = "the sensor looks down z"
_AXES = "x is the column, y minus the row, and z minus the depth in bins", "x is right and y up, in metres"
_OF_EACH_RETURN = {
    "depth_bin": "return_bin",
    "range_m": "return_range_m",
    "range_sd_m": "return_range_sd_m",
    "depth_confidence": "return_confidence",
    "signal": "return_signal",
}
_TEAR_STEPS = 8  # times the median step to a neighbour


def points(tree: xr.DataTree, geometry: Geometry) -> dict[str, np.ndarray]:
    """One for each detected return."""
    maps = tree["maps"].to_dataset()
    if "return_bin" in maps:
        maps = maps.assign({name: maps[source] for name, source in _OF_EACH_RETURN.items()})
    chosen = maps["detected"] & maps["depth_bin"].notnull()
    return _columns(maps, chosen, geometry)


def write_ply(tree: xr.DataTree, path: Path, geometry: Geometry) -> None:
    _write(path, geometry, points(tree, geometry))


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
    _write(path, geometry, _columns(maps, maps["detected"], geometry), PlyElement.describe(faces, "face"))


def _write(path: Path, geometry: Geometry, columns: dict[str, np.ndarray], *more: PlyElement) -> None:
    vertices = np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
    comment = f"{_AXES[geometry.in_metres]}: {LOOKING}"
    PlyData([PlyElement.describe(vertices, "vertex"), *more], comments=[comment]).write(str(path))


def _columns(maps: xr.Dataset, chosen: xr.DataArray, geometry: Geometry) -> dict[str, np.ndarray]:
    """Coloured by class or main material if there is one, or else by signal."""

    def of(name: str) -> np.ndarray:
        return maps[name].broadcast_like(chosen).transpose(*chosen.dims).values[chosen.values]

    # Doubles, since float32 steps by 2 mm at 20 km.
    row, col, depth, range_m = (of(name).astype(float) for name in ("row", "col", "depth_bin", "range_m"))
    range_m, size = range_m + geometry.range_offset, (maps.sizes["row"], maps.sizes["col"])
    place = geometry.place(row, col, range_m, size) if geometry.in_metres else (col, -row, -depth)
    columns: dict[str, Any] = dict(zip("xyz", place, strict=True)) | {"range_m": range_m}
    columns |= {
        name: np.float32(of(name)) for name in ("range_sd_m", "depth_confidence", "signal", "presence")
    }
    colour = colormaps["viridis"](scale(columns["signal"])(columns["signal"]), bytes=True)
    if "abundance" in maps:
        columns["material"] = np.int32(maps["abundance"].values.argmax(-1)[chosen.values])
        colour = (255 * palette(maps["material"].values.tolist())).astype(np.uint8)[columns["material"]]
    if "label" in maps:
        columns["label"] = np.int32(of("label"))
        colour = (255 * palette(maps["class_name"].values[1:].tolist())).astype(np.uint8)[
            columns["label"] - 1
        ]
    columns |= dict(zip(("red", "green", "blue"), colour.T, strict=False))
    return columns
