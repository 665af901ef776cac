"""The detected surfaces as a LAS 1.4 point cloud, through `laspy`."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.export.point_cloud import COLOURS, coloured
from lidar_ppl.measurement.geometry import IN_METRES, Geometry
from lidar_ppl.results.points import joined

_FINEST = 1e-5  # metres
_MOST_RETURNS = 15  # that the format can number


def write_las(tree: xr.DataTree, path: Path, geometry: Geometry, min_confidence: float = 0.0) -> None:
    if not geometry.in_metres:
        raise InputError(f"LAS is in metres; {IN_METRES}")
    laspy = optional("laspy")
    columns = joined([strip.columns for strip in coloured(tree, geometry, min_confidence)])
    place = np.stack([columns.pop(axis) for axis in "xyz"])
    colours = {name: columns.pop(name).astype(np.uint16) * 257 for name in COLOURS}
    numbers = {x: columns.pop(x).clip(max=_MOST_RETURNS) for x in ("return_number", "number_of_returns")}
    header = header_for(place, point_format=7, finest=_FINEST)
    header.add_extra_dims([laspy.ExtraBytesParams(name, values.dtype) for name, values in columns.items()])
    cloud = laspy.LasData(header)
    cloud.x, cloud.y, cloud.z = place
    signal = np.nan_to_num(columns["signal"])
    standard = {"intensity": np.uint16(65535 * signal / signal.max(initial=1e-30))}
    for name, values in (columns | colours | standard | numbers).items():
        cloud[name] = values
    cloud.write(path)


def header_for(points: Float[np.ndarray, "3 point"], point_format: int, finest: float) -> Any:
    """Return a header whose coordinates are 32-bit steps from the points' middle, so distance costs them nothing."""
    low, high = (points.min(1), points.max(1)) if points.size else np.zeros((2, 3))
    header = optional("laspy").LasHeader(point_format=point_format, version="1.4")
    header.global_encoding.wkt = True  # point formats from 6 require it
    header.offsets = np.round((low + high) / 2)
    header.scales = 10 ** np.ceil(np.log10(np.maximum((high - low + 2) / 2**31, finest)))
    return header
