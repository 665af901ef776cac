"""Opens a file by what is in it, not by its name."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.indexing import split_index
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import Contents, damaged, existing, reading
from lidar_ppl.io.frames.arrays import stack_among
from lidar_ppl.io.frames.stack import Stack
from lidar_ppl.io.stores import hdf5, json_files, matlab, matlab_hdf5, numpy_files, tiff, zarr_store
from lidar_ppl.io.stores.matlab_headers import is_version_4, is_version_5
from lidar_ppl.io.text import counts as text_counts
from lidar_ppl.io.tracks import atl03, data_frames
from lidar_ppl.io.tracks.tables import names_track, track_in_text
from lidar_ppl.io.vendors import becker_hickl, picoquant, picoquant_bin
from lidar_ppl.io.vendors.foreign import refuse_foreign
from lidar_ppl.io.vendors.photon_hdf5 import is_photon_hdf5, read_photon_hdf5
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.track import Track

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

Source: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | xr.Dataset"

_SIGNATURES = {
    b"\x93NUMPY": "npy",
    b"PK\3\4": "npz",
    b"PK\5\6": "npz",
    b"MATLAB 7.3": "mat 7.3",
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), "tiff"),
    b"CDF\1": "netcdf 3",
    b"CDF\2": "netcdf 3",
    b"PQTTTR": "ptu",
    b"PQHISTO": "phu",
    b"PAR1\x15": "parquet",
}
# Files of named arrays, and files that hold one measurement.
_CONTAINERS = {
    "npy": numpy_files.open_npy,
    "npz": numpy_files.open_npz,
    "mat": matlab.open_mat,
    "mat 7.3": matlab_hdf5.open_mat,
    "hdf5": hdf5.open_hdf5,
    "netcdf 3": hdf5.open_classic_netcdf,
    "json": json_files.open_json,
    "tiff": tiff.open_tiff,
    "zarr": zarr_store.open_zarr,
}
_RECORDINGS: dict[str, Callable[[Path, Choice], Scan | Track]] = {
    "ptu": picoquant.read_ptu,
    "phu": picoquant.read_phu,
    "bin": picoquant_bin.read_bin,
    "sdt": becker_hickl.read_sdt,
    "photon-hdf5": read_photon_hdf5,
    "atl03": atl03.read_atl03,
    "parquet": data_frames.read_geoparquet,
    "text": lambda path, choice: track_in_text(path, choice) or text_counts.read_text(path, choice),
}
_STACKS = {"ptu": picoquant.ptu_frames, "text": text_counts.text_frames}
_ARRAY_SUFFIXES = ".npy", ".npz", ".mat", ".h5", ".hdf5", ".nxs", ".nc", ".nc4", ".zarr", ".tif", ".tiff"
_VARIABLE = re.compile(r"[^\\/][^\\]*")


def open_any(source: Source, choice: Choice) -> Contents | Scan | Track:
    """A file of named arrays is only opened; a recording is read."""
    if isinstance(source, Contents):
        return source
    if data_frames.is_data_frame(source):
        return data_frames.track_in_frame(data_frames.NAME, source, choice)
    path = existing(source, "a file of photon counts")
    with reading(path):
        kind = _format(path)
        if kind == "atl03":
            choice.refuse(path, "var")
        if kind not in _CONTAINERS and choice.code is not None:
            choice.refuse(path, "no_photon")
        return _CONTAINERS[kind](path) if kind in _CONTAINERS else _RECORDINGS[kind](path, choice)


def open_stack(
    source: str | os.PathLike[str], choice: Choice, taken: Callable[[Contents], set[str]]
) -> Stack | None:
    """The frames of a file, if it has any. `taken` names those of its arrays that are known to hold something else."""
    path = existing(source, "a file of photon counts")
    with reading(path):
        if (kind := _format(path)) in _CONTAINERS:
            contents = _CONTAINERS[kind](path)
            return None if names_track(contents) else stack_among(contents, choice, taken(contents))
        if choice.code is not None:
            choice.refuse(path, "no_photon")
        return _STACKS[kind](path, choice) if kind in _STACKS else None


def open_file(source: str | os.PathLike[str]) -> Contents:
    path = existing(source, "a file of arrays")
    with reading(path):
        if (kind := _format(path)) not in _CONTAINERS:
            raise InputError(
                f"{path} holds no named arrays; save them as one of {', '.join(_ARRAY_SUFFIXES)}"
            )
        return _CONTAINERS[kind](path)


def format_of(source: str | os.PathLike[str]) -> str:
    path = existing(source, "a file")
    with reading(path):
        return _format(path)


def _format(path: Path) -> str:
    if path.is_dir():
        return "zarr"
    with path.open("rb") as file:
        start = file.read(4096)
    kind = next((kind for signature, kind in _SIGNATURES.items() if start.startswith(signature)), None)
    if kind == "mat 7.3" or (not kind and hdf5.is_hdf5(path)):
        hdf5.register_filters()
        return kind or (
            "photon-hdf5" if is_photon_hdf5(path) else "atl03" if atl03.is_atl03(path) else "hdf5"
        )
    if kind:
        return kind
    if is_version_5(start) or is_version_4(start):
        return "mat"
    if b"*IDENTIFICATION" in start[42:] and 0 in start[:42]:
        return "sdt"
    if picoquant_bin.is_bin(path):
        return "bin"
    if json_files.is_json(path, start):
        return "json"
    refuse_foreign(path, start)
    if not start or (len(start) < 8 and path.suffix.lower() in _ARRAY_SUFFIXES):
        raise damaged(path, f"it has {len(start)} bytes")
    if path.suffix.lower() in (".ptu", ".phu", ".sdt") or (
        path.suffix.lower() in _ARRAY_SUFFIXES and 0 in start
    ):
        raise InputError(
            f"{path} lacks the header of a {path.suffix} file, without which its bytes cannot be told apart; save "
            "it again from the program that made it"
        )
    return "text"


def holds_arrays(address: str | os.PathLike[str]) -> bool:
    """Whether FILE[:VAR] is named like a file of arrays, and not like a text table."""
    return split_address(address)[0].lower().endswith((*_ARRAY_SUFFIXES, *json_files.ENDINGS))


def split_address(address: str | os.PathLike[str]) -> tuple[str, str | None]:
    """The file and the variable of FILE[:VAR]. A file's own name may hold a colon, and so may an index.

    >>> split_address("irf.mat:F(:,300)")
    ('irf.mat', 'F(:,300)')
    """
    text = os.fspath(address)
    if os.path.exists(os.path.expanduser(text)):
        return text, None
    rest, index = split_index(text)
    if index and os.path.exists(os.path.expanduser(rest)):
        return rest, index
    file, _, name = rest.rpartition(":")
    named = _VARIABLE.fullmatch(name + index) or os.path.exists(os.path.expanduser(file))
    return (file, name.lstrip("/") + index) if file and named else (text, None)


def read_array(address: str | os.PathLike[str], usual: str, axes: int) -> np.ndarray:
    """FILE[:VAR]."""
    file, name = split_address(address)
    return pick_array(open_file(file), name, usual, axes)


def pick_array(contents: Contents, name: str | None, usual: str, axes: int) -> np.ndarray:
    """With no name: the variable named `usual`, the only one, or the only one with so many axes."""
    if name is None:
        names = [usual] if usual in contents.variables else contents.distinct(contents.variables)
        if len(names) != 1:
            names = [name for name in names if contents.variables[name].axes == axes]
        if len(names) != 1:
            raise InputError(
                f"cannot tell which variable of {contents.path} is the {usual}; name it, as in {contents.path}:NAME, "
                f"from: {contents.listing()}"
            )
        name = names[0]
    return contents.load(name)
