"""Octave's `save -hdf5`: each variable is a group of a `type` and a `value`, whose axes are in reverse order."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from lidar_ppl.io.arrays.variables import Contents, Variable, check_memory, kind_of, unreadable
from lidar_ppl.io.stores.cf_coding import text_of
from lidar_ppl.io.stores.matlab import parts


def is_octave(file: Any) -> bool:
    import h5py

    own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
    return any("OCTAVE_NEW_FORMAT" in file[name].attrs for name in own)


def contents_of(path: Path, file: Any) -> Contents:
    variables = {key: x for name in file for key, x in _parts(path, name, file[name])}
    # The datasets' own paths serve too, with their axes as they are stored.
    stored = {
        f"{name.replace('.', '/value/')}/value": Variable(
            x.shape[::-1], x.kind, partial(_stored, x), x.itemsize
        )
        for name, x in variables.items()
        if x.kind == "numbers"
    }
    return Contents(path, variables, "F", unlisted=stored)


def _stored(variable: Variable) -> np.ndarray:
    return variable.load().T


def _parts(path: Path, name: str, group: Any) -> Iterator[tuple[str, Variable]]:
    if "OCTAVE_NEW_FORMAT" not in group.attrs:
        return
    kind, node = text_of(group["type"][()]), group.get("value")
    if kind == "scalar struct":
        for field in node:
            yield from _parts(path, f"{name}.{field}", node[field])
    elif _is_numeric(kind, node) and not _is_empty(group):
        load = partial(_load, path, node.name)
        yield name, Variable(node.shape[::-1], "numbers", load, node.dtype.itemsize, part=load)
    elif (value := _value(path, group)) is None:
        yield name, unreadable(f"an Octave {kind}")
    else:
        yield from parts(name, value)


def _is_numeric(kind: str, node: Any) -> bool:
    plain = hasattr(node, "dtype") and kind_of(node.dtype) == "numbers"
    return plain and kind.endswith(("matrix", "scalar", "bool"))


def _is_empty(group: Any) -> bool:
    """Its value is then its shape."""
    return "OCTAVE_EMPTY_MATRIX" in group.attrs or "value" not in group


def _load(path: Path, name: str, index: tuple[Any, ...] | slice = ()) -> np.ndarray:
    import h5py

    with h5py.File(path) as file:
        return np.asarray(file[name][index[::-1] if isinstance(index, tuple) else index]).T


def _value(path: Path, group: Any) -> Any:
    """As SciPy would load it from a .mat file. None for a type that can hold no counts."""

    def array(node: Any) -> np.ndarray:
        check_memory(path, node.size * node.dtype.itemsize)
        return np.asarray(node[()]).T

    kind, node = text_of(group["type"][()]), group.get("value")
    if _is_empty(group) or kind.startswith("null_"):
        return np.zeros(0)
    if _is_numeric(kind, node):
        return np.atleast_2d(array(node))
    if kind.endswith("string"):
        return np.array([row.tobytes().decode(errors="replace") for row in np.atleast_2d(array(node))])
    if kind in ("sparse matrix", "sparse bool matrix"):
        data, rows, starts = (array(node[x]).ravel() for x in ("data", "ridx", "cidx"))
        return scipy.sparse.csc_array((data, rows, starts), (int(node["nr"][()]), int(node["nc"][()])))
    if kind.endswith("range"):
        check_memory(path, 8 * (size := int(node.attrs["OCTAVE_RANGE_NELEM"])))
        return node[()]["base"] + node[()]["increment"] * np.arange(size)[None]
    if kind == "cell":
        shape = array(node["dims"]).tolist()[::-1]
        check_memory(path, 8 * math.prod(shape))
        cells = np.empty(math.prod(shape), object)
        for name in set(node) - {"dims"}:
            cells[int(name.lstrip("_"))] = _value(path, node[name])
        return cells.reshape(shape, order="F")
    if kind.endswith("struct") and len(node):
        fields = {field: _value(path, node[field]) for field in node}
        shape = next(iter(fields.values())).shape if kind == "struct" else ()
        records = np.empty(shape, [(field, object) for field in fields])
        for field, value in fields.items():
            records[field][()] = value
        return records
    return None
