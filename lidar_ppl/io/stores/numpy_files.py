"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import math
import zipfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents, Variable, kind_of


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        variable = _described(file, partial(np.load, path, mmap_mode="r", allow_pickle=False))
    return Contents(path, {"array": variable._replace(itemsize=0)}, "C")  # mapped, so it takes no memory


def open_npz(path: Path) -> Contents:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables[member.removesuffix(".npy")] = _described(
                        file, partial(load, member), partial(_opened, path, member)
                    )
        if archive.namelist() and not variables:
            raise InputError(
                f"{path} is a ZIP archive or an Excel workbook, with no NumPy arrays in it; unpack it, or save the "
                "sheet as CSV"
            )
    return Contents(path, variables, "C")


def _opened(path: Path, member: str) -> IO[bytes]:
    """The member keeps the archive's file open for as long as it lives."""
    with zipfile.ZipFile(path) as archive:
        return archive.open(member)


def _described(
    file: IO[bytes], load: Callable[[], np.ndarray], reopen: Callable[[], IO[bytes]] | None = None
) -> Variable:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, by_columns, dtype = read(file)
    variable = Variable(shape, kind_of(dtype), load, dtype.itemsize)
    if reopen is None or by_columns or variable.kind != "numbers":
        return variable
    stream, header, each = cache(reopen), file.tell(), math.prod(shape[1:]) * dtype.itemsize

    def run(first: int, stop: int) -> np.ndarray:
        stream().seek(header + first * each)
        return np.frombuffer(stream().read((stop - first) * each), dtype).reshape(stop - first, *shape[1:])

    return variable._replace(run=run)
