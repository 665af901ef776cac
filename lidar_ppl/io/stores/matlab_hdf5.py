"""MATLAB's .mat files of version 7.3: HDF5, with every array's axes in reverse order."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lidar_ppl.io.arrays.variables import Contents, Variable, check_memory, unreadable
from lidar_ppl.io.stores.cf_coding import text_of
from lidar_ppl.io.stores.matlab import MOST_PARTS, NUMBERS, part_names, text_variable


def open_mat(path: Path) -> Contents:
    import h5py

    with h5py.File(path) as file:
        names = [name for name in file if not name.startswith("#")]
        return Contents(path, {key: x for name in names for key, x in _parts(path, name, file[name])}, "F")


def _parts(path: Path, name: str, node: Any) -> Iterator[tuple[str, Variable]]:
    kind, load = _class(node), partial(_load, path, node.name)
    if "MATLAB_object_decode" in node.attrs:
        yield name, unreadable(f"a MATLAB {kind}")
    elif "MATLAB_sparse" in node.attrs:
        yield name, Variable((int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1), "sparse", load)
    elif not hasattr(node, "shape"):
        for field in node:
            yield from _parts(path, f"{name}.{field}", node[field])
    elif kind == "char":
        yield name, text_variable(_rows(path, node))
    elif node.attrs.get("MATLAB_empty"):
        yield name, Variable((0, 0), "numbers", load)
    elif not node.dtype.hasobject:
        own = "numbers" if kind in NUMBERS and not node.dtype.names else f"a {kind} array"
        yield name, Variable(node.shape[::-1], own, load, node.dtype.itemsize)
    elif (
        kind == "cell"
        and node.size <= MOST_PARTS
        and all(_class(node.file[x]) == "char" for x in node[()].flat)
    ):
        yield name, text_variable("".join(_rows(path, node.file[x])) for x in node[()].flat)
    elif node.size > MOST_PARTS or (kind == "cell" and all(_is_list(node.file[x]) for x in node[()].ravel())):
        yield name, Variable(node.shape[::-1], "cells", load)
    else:
        # A field of a struct array holds one reference for each of its elements.
        whole, _, field = name.rpartition(".")
        names = (
            part_names(name, node.size, "{}")
            if kind
            else [f"{x}.{field}" for x in part_names(whole, node.size, "()")]
        )
        for own, reference in zip(names, node[()].ravel(), strict=True):
            yield from _parts(path, own, node.file[reference])


def _class(node: Any) -> str:
    return text_of(node.attrs.get("MATLAB_class", ""))


def _rows(path: Path, node: Any) -> list[str]:
    """Of a char array, which holds UTF-16 code units."""
    units = np.atleast_2d(_value(path, node)).astype("<u2")
    return [row.tobytes().decode("utf-16-le", "replace") for row in units]


def _is_list(node: Any) -> bool:
    numbers = hasattr(node, "shape") and _class(node) in NUMBERS
    return bool(node.attrs.get("MATLAB_empty")) or (numbers and node.size == max(node.shape))


def _load(path: Path, name: str) -> Any:
    import h5py

    with h5py.File(path) as file:
        return _value(path, file[name])


def _value(path: Path, node: Any) -> Any:
    if "MATLAB_sparse" in node.attrs:
        data, rows, starts = (
            _value(path, node[x]).ravel() if x in node else np.zeros(0) for x in ("data", "ir", "jc")
        )
        shape = int(node.attrs["MATLAB_sparse"]), starts.size - 1
        return scipy.sparse.csc_array((data, rows.astype(np.int64), starts.astype(np.int64)), shape)
    if node.attrs.get("MATLAB_empty"):
        return np.zeros(0)  # what is stored is its shape
    check_memory(path, node.size * node.dtype.itemsize)
    values = node[()].T
    if values.dtype.hasobject:
        file = node.file
        for index in np.ndindex(values.shape):
            values[index] = _value(path, file[values[index]])
    return values
