"""Nested lists and mappings, as JSON and YAML hold them, as named arrays. A part is named as in `scan.counts`."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl.io.arrays.variables import Contents, Variable, unreadable


def contents_of(path: Path, document: Any) -> Contents:
    """A list of records gives an array for each field, with a leading axis of the records."""
    return Contents(path, {name or "array": variable for name, variable in _parts("", document)}, "C")


def _parts(name: str, value: Any) -> Iterator[tuple[str, Variable]]:
    if isinstance(value, dict) and {"rows", "cols", "data"} <= value.keys():  # a matrix of OpenCV's or ROS's
        value = np.reshape(value["data"], (int(value["rows"]), int(value["cols"]))).tolist()
    if not (fields := _fields(value)):
        yield name, _variable(value)
    for field in fields:
        yield from _parts(f"{name}.{field}" if name else str(field), _field(value, field))


def _fields(value: Any) -> list[Any]:
    """Return the keys of a record, or of all the records in nested lists."""
    if isinstance(value, list) and value and isinstance(value[0], list | dict | None):
        return list(dict.fromkeys(field for item in value for field in _fields(item)))
    return list(value) if isinstance(value, dict) else []


def _field(value: Any, field: Any) -> Any:
    if isinstance(value, list):
        return [_field(item, field) for item in value]
    return value.get(field) if isinstance(value, dict) else None


def _variable(value: Any) -> Variable:
    try:
        values = np.array(value)
    except ValueError:
        return unreadable("lists of unequal length")
    if values.dtype.kind in "UO":
        with suppress(TypeError, ValueError, OverflowError):
            values = values.astype(float)  # Numbers may be quoted, and null becomes NaN.
            if (missing := np.isnan(values)).any():
                values = np.ma.masked_array(np.where(missing, 0, values), missing)
    if values.dtype.kind == "O":
        return unreadable("values of mixed types")
    return Variable(values.shape, "text" if values.dtype.kind == "U" else "numbers", lambda: values, 0)
