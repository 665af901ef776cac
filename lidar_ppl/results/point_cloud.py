"""The detected surfaces as a PLY point cloud, and as a triangle mesh."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool
from matplotlib import colormaps
from plyfile import PlyData, PlyElement

from lidar_ppl.results.pictures.panels import palette, scale

AXES = "x is the column, y minus the row, and z minus the depth in bins: the sensor looks down z"
_OF_EACH_RETURN = {
    "depth_bin": "return_bin",
    "range_m": "return_range_m",
    "range_sd_m": "return_range_sd_m",
    "depth_confidence": "return_confidence",
    "signal": "return_signal",
}
_TEAR_STEPS = 8  # times the median step to a neighbour


def write_ply(tree: xr.DataTree, path: Path) -> None:
    """One vertex for each detected return."""
    maps = tree["maps"].to_dataset()
    if "return_bin" in maps:
        maps = maps.assign({name: maps[source] for name, source in _OF_EACH_RETURN.items()})
    chosen = maps["detected"] & maps["depth_bin"].notnull()
    PlyData([_vertices(maps, chosen)], comments=[AXES]).write(str(path))


def write_mesh(tree: xr.DataTree, path: Path) -> None:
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
    PlyData([_vertices(maps, maps["detected"]), PlyElement.describe(faces, "face")], comments=[AXES]).write(
        str(path)
    )


def _vertices(maps: xr.Dataset, chosen: xr.DataArray) -> PlyElement:
    """Coloured by class or main material if there is one, or else by signal."""

    def of(name: str) -> np.ndarray:
        return maps[name].broadcast_like(chosen).transpose(*chosen.dims).values[chosen.values]

    numbers = {"x": of("col"), "y": -of("row"), "z": -of("depth_bin")}
    numbers |= {
        name: of(name) for name in ("range_m", "range_sd_m", "depth_confidence", "signal", "presence")
    }
    colour = colormaps["viridis"](scale(numbers["signal"])(numbers["signal"]), bytes=True)
    columns: dict[str, Any] = {name: np.float32(values) for name, values in numbers.items()}
    if "abundance" in maps:
        columns["material"] = np.int32(maps["abundance"].values.argmax(-1)[chosen.values])
        colour = (255 * palette(maps.sizes["material"])).astype(np.uint8)[columns["material"]]
    if "label" in maps:
        columns["label"] = np.int32(of("label"))
        colour = (255 * palette(maps.sizes["class_name"] - 1)).astype(np.uint8)[columns["label"] - 1]
    columns |= dict(zip(("red", "green", "blue"), colour.T, strict=False))
    return PlyElement.describe(np.rec.fromarrays(list(columns.values()), names=list(columns)), "vertex")  # type: ignore[call-overload]
