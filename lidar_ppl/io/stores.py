"""What HDF5, NetCDF and Zarr share: named axes, coordinates, and attributes."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl.io.variables import Contents, Variable, kind_of
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.units import SECONDS, even_step

_AXES = {
    **dict.fromkeys(("row", "rows", "y"), "row"),
    **dict.fromkeys(("col", "cols", "column", "x"), "col"),
    **dict.fromkeys(("band", "bands", "wavelength", "channel"), "band"),
    **dict.fromkeys(("bin", "bins", "time", "t", "tof", "h"), "bin"),
    "pixel": "pixel",
}


class Array(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype
    names: tuple[str, ...]
    attributes: Mapping[str, Any]
    load: Callable[..., np.ndarray]
    by_part: bool = True  # whether `load` takes an index


def gather(path: Path, arrays: Mapping[str, Array], attributes: Mapping[str, Any]) -> Contents:
    """The bin width may be a variable, an attribute, or the step of a time coordinate that has a unit."""
    variables, widths = (
        {},
        [x["bin_width"] for x in (attributes, *(x.attributes for x in arrays.values())) if "bin_width" in x],
    )
    for name, array in arrays.items():
        axes = tuple(_AXES.get(str(axis).lower(), "") for axis in array.names)
        unit = SECONDS.get(_text(array.attributes.get("units", "")))
        if array.names == (name.rpartition("/")[2],) and axes[0]:
            if (
                axes == ("bin",)
                and unit
                and array.shape[0] <= MOST_BINS
                and (step := even_step(array.load()))
            ):
                widths.append(step * unit)
        elif name == "bin_width" and unit:
            widths.insert(0, array.load() * unit)
        else:
            packed = np.any(array.attributes.get("scale_factor", 1) != 1) or np.any(
                array.attributes.get("add_offset", 0)
            )
            kind = "values packed with a scale" if packed else kind_of(array.dtype)
            names, part = axes if all(axes) else (), array.load if array.by_part else None
            variables[name] = Variable(array.shape, kind, array.load, array.dtype.itemsize, names, part)
    if widths and "bin_width" not in variables:
        width = np.asarray(_text(widths[0]) if isinstance(widths[0], str | bytes) else widths[0])
        variables["bin_width"] = Variable((), kind_of(width.dtype), partial(np.asarray, width))
    return Contents(path, variables, "C")


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
