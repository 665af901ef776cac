"""MATLAB's .mat files of versions 4 and 5. Parts of a variable are named as in MATLAB: `scan.counts`, `frames{2}`."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from lidar_ppl.io.arrays.variables import Contents, Variable, check_memory, kind_of, unreadable
from lidar_ppl.io.stores.matlab_headers import headers

MOST_PARTS = 4096  # of a cell or struct array whose parts get names
NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def open_mat(path: Path) -> Contents:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]

    def load_text(name: str) -> np.ndarray:
        return text_variable(load(name).ravel().tolist()).load()

    variables: dict[str, Variable] = {}
    for name, shape, kind in headers(path):
        if kind in ("cell", "struct"):
            check_memory(path, 8 * int(np.prod(shape, dtype=float)))
            variables |= dict(parts(name, load(name)))
        elif kind == "char":  # not loaded yet, since SciPy fails on some characters
            variables[name] = Variable(shape[:1], "text", partial(load_text, name))
        elif kind in ("double", "sparse"):
            # Whole numbers are often stored, and then loaded, in one byte.
            variables[name] = Variable(shape, kind if kind == "sparse" else "numbers", partial(load, name), 1)
        else:
            variables[name] = unreadable(f"a MATLAB {kind}")
    return Contents(path, variables, "F")


def part_names(name: str, size: int, brackets: str) -> list[str]:
    """In MATLAB's order, from 1. A lone part goes by the whole's name."""
    return [name] if size == 1 else [f"{name}{brackets[0]}{at + 1}{brackets[1]}" for at in range(size)]


def text_variable(rows: Iterable[str]) -> Variable:
    """A char array pads its rows with spaces."""
    strings = np.array([row.rstrip(" \0") for row in rows], str)
    return Variable(strings.shape, "text", lambda: strings, 0)


def parts(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    """The arrays within a value that is loaded."""
    if value is None:
        yield name, Variable((0,), "numbers", partial(np.zeros, 0))
    elif isinstance(value, scipy.io.matlab.MatlabOpaque | scipy.io.matlab.MatlabFunction):
        yield name, unreadable("a MATLAB object")
    elif scipy.sparse.issparse(value):
        yield name, Variable(value.shape, "sparse", lambda: value)
    elif value.dtype.kind == "U":
        yield name, text_variable(value.ravel().tolist())
    elif value.dtype == object and value.size and all(map(_is_string, value.flat)):
        yield name, text_variable("".join(cell.ravel().tolist()) for cell in value.ravel("F"))
    elif value.dtype.names:
        for own, record in zip(
            part_names(name, min(value.size, MOST_PARTS), "()"), value.ravel("F"), strict=False
        ):
            for field in value.dtype.names:
                yield from parts(f"{own}.{field}", record[field])
    elif not value.dtype.hasobject:
        yield name, Variable(value.shape, kind_of(value.dtype), lambda: value, 0)
    elif value.size > MOST_PARTS or _holds_lists(value):
        yield name, Variable(value.shape, "cells", lambda: value)
    else:
        for own, cell in zip(part_names(name, value.size, "{}"), value.ravel("F"), strict=True):
            yield from parts(own, cell)


def _holds_lists(cells: np.ndarray) -> bool:
    """An image of cells counts despite a stray one, which is then refused, and not taken for the counts."""
    share = np.mean(list(map(_is_list, cells.ravel()))) if cells.size else 1
    return bool(share == 1 or (share > 0.5 and cells.size > max(cells.shape)))


def _is_list(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and (
        not cell.size or (cell.dtype.kind in "iuf" and cell.size == max(cell.shape))
    )


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size <= 1
