"""Opens a file by what is in it, not by its name."""

import os

import numpy as np

from lidar_ppl.errors import InputError
from lidar_ppl.io.matlab import open_mat
from lidar_ppl.io.numpy_files import open_npy, open_npz
from lidar_ppl.io.variables import Contents, damaged, existing, reading

_BY_SIGNATURE = {b"\x93NUMPY": open_npy, b"PK": open_npz, b"MATLAB": open_mat}


def open_file(source: str | os.PathLike[str]) -> Contents:
    path = existing(source, "a .npz, .npy or .mat file")
    with reading(path):
        with path.open("rb") as file:
            start = file.read(8)
        for signature, opener in _BY_SIGNATURE.items():
            if start.startswith(signature):
                return opener(path)
    if len(start) < 8:
        raise damaged(path, f"it has {len(start)} bytes")
    raise InputError(f"{path} is not a NumPy or MATLAB v5 file; save the data as .npz, .npy or .mat")


def holds_arrays(address: str | os.PathLike[str]) -> bool:
    """Whether FILE[:VAR] is named like a file of arrays, and not like a text table."""
    return split_address(address)[0].lower().endswith((".npy", ".npz", ".mat"))


def split_address(address: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file and the variable of FILE[:VAR]. A file's own name may hold a colon."""
    text = os.fspath(address)
    file, _, name = text.rpartition(":")
    return (file, name) if file and name.isidentifier() and not os.path.exists(text) else (text, None)


def read_array(address: str | os.PathLike[str], usual: str, axes: int) -> np.ndarray:
    """FILE[:VAR]. With no VAR: the variable named `usual`, the only one, or the only one with so many axes."""
    file, name = split_address(address)
    contents = open_file(file)
    if name is None:
        names = [usual] if usual in contents.variables else list(contents.variables)
        if len(names) != 1:
            names = [name for name in names if contents.variables[name].axes == axes]
        if len(names) != 1:
            raise InputError(
                f"cannot tell which variable of {file} is the {usual}; name it, as in {file}:NAME, "
                f"from: {contents.listing()}"
            )
        name = names[0]
    return contents.load(name)
