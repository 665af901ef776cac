"""Frames among named arrays: an axis of counts or of cells, a list beside the photons', or timestamp frames."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.arrival_times import cell_ticks, from_ticks, tick_window
from lidar_ppl.io.arrays.containers import LISTS, counts_variable
from lidar_ppl.io.arrays.layout import split_axes
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, Variable, unmasked
from lidar_ppl.io.frames.stack import Numbers, Stack, blocks_along, frame_numbers, holding, with_empty_frames
from lidar_ppl.io.frames.timestamps import listed_times, timestamp_frames, with_own_width
from lidar_ppl.measurement.shapes import check_whole

_NAMES = "frame", "frames"


def states_frames(choice: Choice) -> bool:
    """Whether the flags speak of frames. A file's own names do not make frames of what `read` takes as bands."""
    named = choice.axes is not None and bool({"frame", "photon"} & set(split_axes(choice.axes)))
    return named or choice.code is not None or choice.frames is not None


def stack_among(contents: Contents, choice: Choice, taken: set[str]) -> Stack | None:
    """None if the file has no frames. `taken` are variables that are known to hold something else."""
    name = counts_variable(
        contents, choice, taken | set(_NAMES) - {choice.var} if _numbers(contents) else taken
    )
    contents = contents._replace(
        variables={
            key: x._replace(load=cache(x.load)) if x.itemsize else x for key, x in contents.variables.items()
        }
    )
    if name is None:
        if choice.code is not None:
            choice.refuse(contents.path, "no_photon")
        return _of_lists(contents) if "frame" in contents.variables else None
    variable = contents.variable(name)
    if variable.kind not in ("numbers", "cells"):
        return None
    axes = _axes(variable, choice)
    if "photon" in axes:
        return listed_times(contents, variable, axes, choice)
    if "frame" not in axes:
        return None if choice.code is None else timestamp_frames(contents, variable, axes, choice)
    if axes.count("frame") > 1 or len(axes) != len(variable.shape) or not math.prod(variable.shape):
        raise InputError(
            f"the axes {','.join(axes)} do not fit {contents.listing([name]) if name in contents.variables else name}"
            "; name each axis once, as in --axes frame,row,col,bin"
        )
    if choice.code is not None:
        stack = timestamp_frames(contents, variable, axes, choice)
    elif variable.kind == "cells":
        stack = _of_cells(contents, name, axes, choice)
    elif all(axes) and "bin" not in axes:
        raise InputError(
            f"the frames of {contents.path} have no axis bin; if they hold a time for each pixel, give the code that "
            "stands for no photon, as in --no-photon 0"
        )
    else:
        stack = _of_counts(contents, name, axes, choice)
    guessed = name not in (choice.var, "counts") and len(contents.variables) > 1
    numbers, notes = _own_numbers(contents, stack.numbers)
    notes = (*[f"counts taken from variable {name} (--var changes that)"] * guessed, *stack.notes, *notes)
    return stack._replace(numbers=numbers, notes=notes, summed=_with_images(stack.summed, numbers.size))


def _numbers(contents: Contents) -> str | None:
    """The variable that may number the frames."""
    lists = {name: x for name, x in contents.variables.items() if x.kind == "numbers" and x.axes <= 1}
    return next((name for name in _NAMES if name in lists), None)


def _own_numbers(contents: Contents, places: Numbers) -> tuple[Numbers, tuple[str, ...]]:
    name = _numbers(contents)
    if name is None or math.prod(contents.variables[name].shape) != places.size:
        return places, ()
    own = contents.load(name).ravel().astype(float)
    if (own % 1 == 0).all() and 0 <= own[0] <= own[-1] < 2**53 and (np.diff(own) > 0).all():
        return own.astype(np.int64), ()
    return places, (f"{name} holds no rising whole numbers, so the frames are taken as evenly spaced",)


def _axes(variable: Variable, choice: Choice) -> list[str]:
    """An empty name is one to be inferred."""
    if choice.axes is not None:
        return split_axes(choice.axes)
    names = list(variable.names or [""] * len(variable.shape))
    axes = [
        "frame" if own.lower() in _NAMES else x for own, x in zip(variable.dimensions, names, strict=False)
    ]
    if choice.code is None:
        return axes or names
    if len(names) == 3 and {"row", "col"} <= set(names):
        return [x if x in ("row", "col") else "frame" for x in names]
    if len(names) == 3 and "frame" in axes:
        image = iter(("row", "col"))
        return [x if x == "frame" else next(image) for x in axes]
    return names


def _with_images(summed: Callable[[int, int], Contents], frames: int) -> Callable[[int, int], Contents]:
    """A dwell and a guide may be given for each frame, on a leading axis."""

    def with_own(first: int, stop: int) -> Contents:
        contents = summed(first, stop)
        own = {
            name: holding(contents.load_masked(name)[first:stop].mean(0), x)
            for name, x in contents.variables.items()
            if name in ("dwell", "guide") and len(x.shape) >= 3 and x.shape[0] == frames
            # Three axes that end in colours are one image.
            if name == "dwell" or len(x.shape) == 4 or x.shape[2] > 4
        }
        return contents._replace(variables={**contents.variables, **own})

    return with_own


def _of_counts(contents: Contents, name: str, axes: list[str], choice: Choice) -> Stack:
    variable, at = contents.variable(name), axes.index("frame")
    parts, others = blocks_along(contents.path, variable, at), axes[:at] + axes[at + 1 :]
    like = variable._replace(names=tuple(others) if any(others) else ())

    def summed(first: int, stop: int) -> Contents:
        total: Any = 0
        for part in parts(first, stop):
            if stop - first == 1:
                total = part[0]
                continue
            counts = np.ma.filled(part, 0)
            check_whole(
                counts, "counts", "give raw photon counts, before any scaling or background subtraction"
            )
            counts = counts.sum(0, dtype=np.int64)
            total = total + (
                np.ma.array(counts, mask=np.ma.getmaskarray(part).any(0)) if np.ma.is_masked(part) else counts
            )
        return contents._replace(variables={**contents.variables, name: holding(total, like)})

    flags = {"var": name, "axes": None if choice.axes is None else others, "no_photon": "none"}
    return Stack(np.arange(variable.shape[at]), summed, flags)


def _of_cells(contents: Contents, name: str, axes: list[str], choice: Choice) -> Stack:
    cells, at = contents.load(name, "cells"), axes.index("frame")
    others = axes[:at] + axes[at + 1 :]
    each = [
        cell_ticks(np.take(cells, frame, at), others, choice.pixels, contents.order)
        for frame in range(cells.shape[at])
    ]
    window, notes = tick_window(
        np.concatenate([x.time for x in each]), with_own_width(contents, name, choice).window
    )

    def summed(first: int, stop: int) -> Contents:
        owner, time = (np.concatenate([x[field] for x in each[first:stop]]) for field in (0, 1))
        return contents._replace(photons=from_ticks(owner, time, None, each[0].size, window))

    return Stack(np.arange(len(each)), summed, {}, (*each[0].notes, *notes))


def _of_lists(contents: Contents) -> Stack:
    """Lists that are sorted by frame are read a part at a time."""
    path, names = contents.path, [name for name in (*LISTS, "frame") if name in contents.variables]
    lists = {name: contents.variables[name] for name in names}
    if len({math.prod(x.shape) for x in lists.values()}) > 1 or any(
        x.kind != "numbers" for x in lists.values()
    ):
        raise InputError(
            f"the lists of {path} do not match: {contents.listing(names)}; give one number a photon"
        )
    length = math.prod(lists["frame"].shape)
    flat = all(len(x.shape) == 1 for x in lists.values())
    tally = _tally(contents, blocks_along(path, lists["frame"], 0)(0, length)) if flat and length else None
    if tally is None:
        frame = contents.load_masked("frame").ravel()
        known = np.flatnonzero(~np.ma.getmaskarray(frame))
        frame = frame_numbers(path, np.ma.getdata(frame)[known])
        order, tally = known[np.argsort(frame, kind="stable")], np.unique(frame, return_counts=True)
        lists = {name: holding(contents.load_masked(name).ravel()[order], x) for name, x in lists.items()}
    listed, photons = tally
    shape, variables = contents.load("shape").ravel(), dict(contents.variables)
    if shape.size == 4 and shape[2] > 1 and "band" not in lists and listed.max(initial=0) < shape[0]:
        numbers, notes = np.arange(int(shape[0])), ("the shape taken as frames, rows, columns and bins",)
        variables["shape"] = holding(shape[1:], variables["shape"])
    else:
        numbers, notes = with_empty_frames(path, listed, int(photons.sum()))  # type: ignore[assignment]
    starts = np.r_[0, np.cumsum(photons)][np.searchsorted(listed, np.r_[numbers, numbers[-1] + 1])]
    parts = {name: blocks_along(path, lists[name], 0) for name in names[:-1]}

    def summed(first: int, stop: int) -> Contents:
        own = {name: _joined(part(starts[first], starts[stop])) for name, part in parts.items()}
        return contents._replace(variables=variables | {x: holding(own[x], lists[x]) for x in own})

    return Stack(numbers, summed, {}, notes)


def _joined(parts: Iterator[np.ndarray]) -> np.ndarray:
    every = list(parts) or [np.zeros(0, np.uint8)]
    return (np.ma.concatenate if any(map(np.ma.isMaskedArray, every)) else np.concatenate)(every)


def _tally(contents: Contents, parts: Iterator[np.ndarray]) -> tuple[Numbers, Numbers] | None:
    """The frames that are listed, and the photons of each. None if they are out of order, or some are missing."""
    found, last = [], 0
    for part in parts:
        if np.ma.is_masked(part):
            return None
        frame = frame_numbers(contents.path, unmasked(part))
        if (np.diff(frame, prepend=last) < 0).any():
            return None
        found.append(np.unique(frame, return_counts=True))
        last = frame[-1]
    frames, photons = map(np.concatenate, zip(*found, strict=True))
    listed, first = np.unique(frames, return_index=True)
    return listed, np.add.reduceat(photons, first)
