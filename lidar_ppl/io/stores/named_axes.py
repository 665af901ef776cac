"""What HDF5, NetCDF, Zarr and TIFF share: named axes, coordinates, and attributes."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl.io.arrays.variables import Contents, Coordinate, Variable, kind_of, unmasked
from lidar_ppl.io.stores.cf_coding import CODING_ATTRIBUTES, decode, is_packed, text_of
from lidar_ppl.measurement.response import MOST_BINS
from lidar_ppl.measurement.units import even_step, metres_in, seconds_in

ATTRIBUTES = (*CODING_ATTRIBUTES, "units", "unit", "bin_width", "acquisition_offset")  # all that are read
LONGEST_BIN = 1e-6  # seconds; frames and scan lines may be labelled with times too, but in longer steps
_WAVELENGTHS = "wavelength", "wavelengths", "lambda"
_AXES = {
    **dict.fromkeys(("row", "rows", "y"), "row"),
    **dict.fromkeys(("col", "cols", "column", "columns", "x"), "col"),
    **dict.fromkeys(("band", "bands", "channel", *_WAVELENGTHS), "band"),
    **dict.fromkeys(("bin", "bins", "time", "t", "tof", "h"), "bin"),
    "pixel": "pixel",
}
# The keys that may state a unit: its size, and that of the documented unit.
_QUANTITIES = {
    "bin_width": (seconds_in, 1.0),
    "acquisition_offset": (seconds_in, 1.0),
    "wavelengths": (metres_in, 1e-9),
}


class Array(NamedTuple):
    """
    Attributes:
        names: Those of its dimensions.
        by_part: Whether `load` takes an index.
        identity: As in `Variable`.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    names: tuple[str, ...]
    attributes: Mapping[str, Any]
    load: Callable[..., np.ndarray]
    by_part: bool = True
    identity: Hashable = None

    @property
    def unit(self) -> str:
        return text_of(self.attributes.get("units", self.attributes.get("unit", "")))


def gather(path: Path, arrays: Mapping[str, Array], attributes: Mapping[str, Any]) -> Contents:
    """The bin width may be a variable, an attribute, or the step of a time coordinate that has a unit."""
    arrays = {name: _decoded(f"{name} in {path}", array) for name, array in arrays.items()}
    lines = {name: x for name, x in arrays.items() if len(x.shape) == 1 and kind_of(x.dtype) == "numbers"}
    scales = {name: x for name, x in lines.items() if x.names == (_last(name),) and _axis(x.names[0], x)}
    any_width = next(
        (x.attributes["bin_width"] for x in arrays.values() if "bin_width" in x.attributes), None
    )
    variables = {}
    for name, array in arrays.items():
        if name in scales and name not in _QUANTITIES:
            continue
        axes, coordinates = _axes(name, array, lines, scales)
        if axes == ("col", "row"):  # a dwell or a mask follows its names, as the counts do
            array, axes = _transposed(array), axes[::-1]
        timed = "bin" in coordinates and seconds_in(coordinates["bin"].unit)
        width = array.attributes.get("bin_width", None if timed else any_width)
        variable = Variable(
            array.shape,
            kind_of(array.dtype),
            array.load,
            array.dtype.itemsize,
            axes if any(axes) else (),
            array.load if array.by_part else None,
            coordinates,
            None if width is None else _plain(width),
            array.identity,
            array.unit,
            array.names if len(array.names) == len(array.shape) else (),
        )
        variables[name] = (
            _converted(variable, array.unit, *_QUANTITIES[name]) if name in _QUANTITIES else variable
        )
    for name in ("bin_width", "acquisition_offset"):
        if name in attributes and name not in variables:
            value = np.asarray(_plain(attributes[name]))
            variables[name] = Variable((), kind_of(value.dtype), partial(np.asarray, value))
    return Contents(path, variables, "C")


def _last(name: str) -> str:
    return name.rpartition("/")[2]


def _plain(attribute: Any) -> Any:
    value = np.asarray(attribute)
    return text_of(value) if value.dtype.kind in "SUO" else value.item() if value.size == 1 else value


def _decoded(name: str, array: Array) -> Array:
    if array.dtype.kind == "S":
        # NetCDF's characters have the length of a string as their last dimension.
        joined = array.dtype.itemsize == 1 and bool(array.shape)

        def strings() -> np.ndarray:
            stored = np.array(array.load(), order="C")
            whole = stored.view(f"S{stored.shape[-1]}")[..., 0] if joined else stored
            return np.asarray(np.char.decode(whole, "utf-8", "replace"))

        shape = array.shape[:-1] if joined else array.shape
        return Array(shape, np.dtype(f"U{array.dtype.itemsize}"), (), {}, strings, by_part=False)
    packed = is_packed(array.attributes) and array.dtype.kind in "iuf"
    return array._replace(
        dtype=np.dtype(float) if packed else array.dtype,
        load=lambda *index: decode(array.load(*index), array.attributes, name),
    )


def _transposed(array: Array) -> Array:
    return array._replace(
        shape=array.shape[::-1], load=lambda *index: array.load(*(x[::-1] for x in index)).T
    )


def _converted(
    variable: Variable, unit: str, size_of: Callable[[str], float | None], documented: float
) -> Variable:
    if not unit or variable.kind != "numbers":
        return variable
    if (size := size_of(unit)) is None:
        return variable._replace(kind=f"values in the unknown unit {unit!r}")
    return variable._replace(
        load=lambda: np.asanyarray(variable.load() * np.float64(size / documented)), part=None
    )


def _axis(dimension: str, scale: Array | None) -> str:
    """By a dimension's name, or else by its coordinate's unit. Empty if neither tells."""
    return _AXES.get(dimension.lower(), "bin" if scale and _is_time_of_flight(scale) else "")


def _is_time_of_flight(line: Array) -> bool:
    if not (unit := seconds_in(line.unit)) or line.shape[0] > MOST_BINS:
        return False
    return (even_step(unmasked(line.load())) or np.inf) * unit < LONGEST_BIN


def _axes(
    name: str, array: Array, lines: Mapping[str, Array], scales: Mapping[str, Array]
) -> tuple[tuple[str, ...], dict[str, Coordinate]]:
    """What each dimension stands for, and the coordinates of the bins and the bands."""
    group, axes = name.removesuffix(_last(name)), []
    coordinates: dict[str, Coordinate] = {}
    for dimension, size in zip(array.names, array.shape, strict=False):
        along = _along(dimension, size, group, lines) if dimension else {}
        along.pop(name, None)
        labels = [own for own in along if _last(own) == dimension or _AXES.get(_last(own).lower()) == "bin"]
        axis = _axis(dimension, along[labels[0]] if labels else None)
        for own, line in along.items():
            if axis in ("", "band") and (
                _last(own).lower() in _WAVELENGTHS or (axis and metres_in(line.unit))
            ):
                axis = "band"
            elif axis != "bin" or not (own in labels or _is_time_of_flight(line)):
                continue
            if axis not in coordinates or not coordinates[axis].unit:
                coordinates[axis] = Coordinate(size, line.unit, line.load)
        axes.append(axis)
    if "bin" not in axes and len(axes) < 4:  # TCSPC also calls its bins channels
        axes = ["" if own.lower() == "channel" else x for own, x in zip(array.names, axes, strict=False)]
    if "bin" not in coordinates:
        # A time scale that was never attached, or one that a list of photons or a response shares.
        shared = name == "irf" or len(array.shape) == 1
        for scale in scales.values():
            if _axis(scale.names[0], scale) == "bin" and (shared or scale.shape[0] in array.shape):
                coordinates.setdefault("bin", Coordinate(scale.shape[0], scale.unit, scale.load))
    return tuple(axes), coordinates


def _along(dimension: str, size: int, group: str, lines: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays along this dimension alone: its own coordinate first, and those of the nearest group."""
    found = [
        name
        for name, line in lines.items()
        if line.shape == (size,) and (line.names == (dimension,) or name == group + dimension)
    ]
    found.sort(key=lambda x: (_last(x) != dimension, not group.startswith(x.removesuffix(_last(x))), -len(x)))
    return {name: lines[name] for name in found}
