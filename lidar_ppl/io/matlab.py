"""MATLAB's .mat files of version 5. Parts of a variable are named as MATLAB does: `scan.counts`, `frames{2}`."""

import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from lidar_ppl.io.variables import Contents, Variable, check_memory, damaged, kind_of

MOST_PARTS = 4096  # of a cell or struct array whose parts get names
_HEADER = 128
NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def open_mat(path: Path) -> Contents:
    def load(name: str) -> Any:
        return scipy.io.loadmat(path, variable_names=[name], spmatrix=False)[name]

    _check_whole_file(path)
    variables: dict[str, Variable] = {}
    for name, shape, kind in scipy.io.whosmat(path):
        if kind in ("cell", "struct"):
            check_memory(path, 8 * int(np.prod(shape, dtype=float)))
            variables |= dict(_parts(name, load(name)))
        else:
            # Whole numbers are often stored, and then loaded, in one byte.
            own = "numbers" if kind in NUMBERS else kind if kind == "sparse" else f"a {kind} array"
            variables[name] = Variable(shape, own, partial(load, name), 1)
    return Contents(path, variables, "F")


def part_names(name: str, size: int, brackets: str) -> list[str]:
    """In MATLAB's order, from 1. A lone part goes by the whole's name."""
    return [name] if size == 1 else [f"{name}{brackets[0]}{at + 1}{brackets[1]}" for at in range(size)]


def _parts(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if scipy.sparse.issparse(value):
        yield name, Variable(value.shape, "sparse", lambda: value)
    elif value.dtype.names:
        for own, record in zip(
            part_names(name, min(value.size, MOST_PARTS), "()"), value.ravel("F"), strict=False
        ):
            for field in value.dtype.names:
                yield from _parts(f"{own}.{field}", record[field])
    elif not value.dtype.hasobject:
        yield name, Variable(value.shape, kind_of(value.dtype), lambda: value, 0)
    elif value.size > MOST_PARTS or _holds_lists(value):
        yield name, Variable(value.shape, "cells", lambda: value)
    else:
        for own, cell in zip(part_names(name, value.size, "{}"), value.ravel("F"), strict=True):
            yield from _parts(own, np.zeros(0) if cell is None else cell)


def _holds_lists(cells: np.ndarray) -> bool:
    """An image of cells counts despite a stray one, which is then refused, and not taken for the counts."""
    share = np.mean(list(map(_is_list, cells.ravel()))) if cells.size else 1
    return bool(share == 1 or (share > 0.5 and cells.size > max(cells.shape)))


def _is_list(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and (
        not cell.size or (cell.dtype.kind in "iuf" and cell.size == max(cell.shape))
    )


def _check_whole_file(path: Path) -> None:
    """SciPy lists a cut-off file's first variables without complaint, as if the rest had never been saved."""
    size = path.stat().st_size
    with path.open("rb") as file:
        layout, end = "<II" if file.read(_HEADER)[-2:] == b"IM" else ">II", _HEADER
        while end + 8 <= size:
            file.seek(end)
            end += 8 + struct.unpack(layout, file.read(8))[1]
    if end != size:
        raise damaged(path, f"it ends within a variable, after {size:,} bytes")
