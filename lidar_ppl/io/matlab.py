"""MATLAB's .mat files of version 5, which `save -v6` and `save -v7` write."""

import struct
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from lidar_ppl.errors import InputError
from lidar_ppl.io.variables import Contents, Variable, damaged

_HEADER = 128
_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}


def open_mat(path: Path) -> Contents:
    def load(name: str) -> np.ndarray:
        return np.asarray(scipy.io.loadmat(path, variable_names=[name])[name])

    _check_whole_file(path)
    variables = {
        name: Variable(
            shape,
            "numbers" if kind in _NUMBERS else "cells" if kind == "cell" else f"a {kind} array",
            partial(load, name),
        )
        for name, shape, kind in scipy.io.whosmat(path)
    }
    return Contents(path, variables, "F")


def _check_whole_file(path: Path) -> None:
    """SciPy lists a cut-off file's first variables without complaint, as if the rest had never been saved."""
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(_HEADER)
        if header.startswith(b"MATLAB 7.3"):
            raise InputError(f"{path} is a MATLAB v7.3 file, which cannot be read; save it with -v7")
        layout, end = "<II" if header[-2:] == b"IM" else ">II", _HEADER
        while end + 8 <= size:
            file.seek(end)
            end += 8 + struct.unpack(layout, file.read(8))[1]
    if end != size:
        raise damaged(path, f"it ends within a variable, after {size:,} bytes")
