"""The detected surfaces as a PLY point cloud."""

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib import colormaps
from plyfile import PlyData, PlyElement

from lidar_ppl.results.overview import scale

_AXES = "x is the column, y minus the row, and z minus the depth in bins: the sensor looks down z"


def write_ply(tree: xr.DataTree, path: Path) -> None:
    """One vertex for each detected pixel, coloured by its signal."""
    maps = tree["maps"].to_dataset()
    detected = maps["detected"].values
    row, col = np.nonzero(detected)
    numbers = {"x": col, "y": -row, "z": -maps["depth_bin"].values[detected]}
    numbers |= {
        name: maps[name].values[detected]
        for name in ("range_m", "range_sd_m", "depth_confidence", "signal", "presence")
    }
    colour = colormaps["viridis"](scale(numbers["signal"])(numbers["signal"]), bytes=True)
    columns = {name: np.float32(values) for name, values in numbers.items()}
    columns |= dict(zip(("red", "green", "blue"), colour.T, strict=False))
    vertices = np.rec.fromarrays(list(columns.values()), names=list(columns))  # type: ignore[call-overload]
    PlyData([PlyElement.describe(vertices, "vertex")], comments=[_AXES]).write(str(path))
