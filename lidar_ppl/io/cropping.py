"""Reads a window of an image from HDF5 or Zarr, without ever loading the rest."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.containers import LISTS, counts_variable, is_documented
from lidar_ppl.io.arrays.layout import name_axes, parse_pixels
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, Variable
from lidar_ppl.io.frames.arrays import states_frames
from lidar_ppl.measurement.shapes import check_indices, full_shape
from lidar_ppl.measurement.window import Window

_PHOTONS_AT_ONCE = 2**23
_IMAGE_AXES = {"dwell": 2, "dwell_share": 2, "irf": 4}  # These are by pixel if they have so many axes.


class Croppable(NamedTuple):
    """Where a file keeps its image.

    Attributes:
        name, axes: Those of the counts. None stands for a list of photons.
        notes: What was assumed of the axes.
    """

    size: tuple[int, int]
    name: str | None
    axes: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, contents: Contents, choice: Choice, taken: set[str]) -> Self | None:
        """None if the file can only be read whole."""
        if states_frames(choice):
            return None
        name = counts_variable(contents, choice, taken)
        variable = contents.variable(name or "bin")
        if not (variable.part and variable.kind == "numbers"):
            return None
        if name is None:
            lists = {contents.variables[x].shape for x in LISTS if x in contents.variables}
            even = len(lists) == 1 and len(variable.shape) == 1
            return cls(full_shape(contents.load("shape"))[:2], None) if even else None
        if len(variable.shape) < 3:
            return None
        named = choice.axes or variable.names or None
        axes, notes = name_axes(variable.shape, named, None, is_documented(contents, name))
        if not {"row", "col"} <= set(axes):
            return None
        size = variable.shape[axes.index("row")], variable.shape[axes.index("col")]
        if choice.pixels is not None and parse_pixels(choice.pixels) != size:
            raise InputError(f"--pixels does not match counts of {size[0]} x {size[1]} pixels; drop it")
        return cls(size, name, tuple(axes), tuple(notes))

    @property
    def flags(self) -> dict[str, Any]:
        """Those of `read` that keep a window from being guessed at afresh."""
        return {"var": self.name, "axes": self.axes or None, "pixels": None}

    def bytes(self, contents: Contents) -> int:
        """That reading it all would take."""
        return contents.variable(self.name).bytes if self.name else 8 * len(LISTS) * _length(contents)

    def crop(self, contents: Contents, window: Window) -> Contents:
        """The file as if it held only these pixels."""
        variables = dict(contents.variables)
        for name, axes in _IMAGE_AXES.items():
            shape = variables[name].shape if name in variables else ()
            if len(shape) == axes and shape[:2] == self.size:
                variables[name] = _cropped(variables[name], window, (0, 1))
        if self.name:
            where = self.axes.index("row"), self.axes.index("col")
            variables[self.name] = _cropped(contents.variable(self.name), window, where)
        else:
            shape = full_shape(contents.load("shape"))
            lists = cache(partial(_photons_within, contents, shape, window))
            for name in set(LISTS) & set(variables):
                variables[name] = variables[name]._replace(
                    shape=(), load=partial(lambda x: lists()[x], name), part=None
                )
            variables["shape"] = Variable((4,), "numbers", partial(np.array, (*window.size, *shape[2:])))
        return contents._replace(variables=variables, cropped=True)


def _length(contents: Contents) -> int:
    return contents.variables["bin"].shape[0]


def _part(variable: Variable) -> Callable[[Any], np.ndarray]:
    assert variable.part
    return variable.part


def _cropped(variable: Variable, window: Window, where: tuple[int, int]) -> Variable:
    def patch(rows: slice, cols: slice) -> np.ndarray:
        index = [slice(None)] * len(variable.shape)
        index[where[0]], index[where[1]] = rows, cols
        return _part(variable)(tuple(index))

    def load() -> np.ndarray:
        strips = [_joined([patch(rows, cols) for cols in window.cols], where[1]) for rows in window.rows]
        return _joined(strips, where[0])

    shape = list(variable.shape)
    shape[where[0]], shape[where[1]] = window.size
    return variable._replace(shape=tuple(shape), load=load, part=None)


def _joined(parts: list[np.ndarray], axis: int = 0) -> np.ndarray:
    return (np.ma.concatenate if any(map(np.ma.isMaskedArray, parts)) else np.concatenate)(parts, axis)


def _photons_within(contents: Contents, shape: tuple[int, ...], window: Window) -> dict[str, np.ndarray]:
    """Where the list is sorted by row, little but its rows is read."""
    found: dict[str, list[np.ndarray]] = {name: [] for name in LISTS if name in contents.variables}
    places = {"row": np.full(shape[0], -1), "col": np.full(shape[1], -1)}
    for place, index in zip(places.values(), window.indices, strict=True):
        place[index] = np.arange(index.size)
    for first in range(0, _length(contents), _PHOTONS_AT_ONCE):
        span, own, inside = np.s_[first : first + _PHOTONS_AT_ONCE], {}, np.array(True)
        for name in found:
            own[name] = _part(contents.variables[name])(span)
            if name in places:
                inside = inside & ~np.ma.getmaskarray(own[name])
                own[name] = places[name][check_indices(np.ma.filled(own[name], 0), name, places[name].size)]
                if not (inside := inside & (own[name] >= 0)).any():
                    break
        else:
            for name, values in own.items():
                found[name].append(values[inside])
    return {name: _joined([np.zeros(0, np.uint8), *parts]) for name, parts in found.items()}
