"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from lidar_ppl.io.variables import Contents, Variable
from lidar_ppl.measurement.histograms import Dense
from lidar_ppl.measurement.scan import Scan


def open_npy(path: Path) -> Contents:
    with path.open("rb") as file:
        variable = Variable(*_header(file), partial(np.load, path, mmap_mode="r", allow_pickle=False))
    return Contents(path, {"array": variable}, "C")


def open_npz(path: Path) -> Contents:
    def load(member: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(member) as file:
            return npy.read_array(file, allow_pickle=False)

    variables = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.namelist():
            if member.endswith(".npy"):
                with archive.open(member) as file:
                    variables[member.removesuffix(".npy")] = Variable(*_header(file), partial(load, member))
    return Contents(path, variables, "C")


def write_npz(scan: Scan, path: Path) -> None:
    """As counts or as a list of photons, whichever the scan holds. A gate's offset is not kept."""
    arrays: dict[str, Any] = {
        "bin_width": scan.bin_width,
        "dwell": scan.dwell,
        "wavelengths": scan.wavelengths,
    }
    arrays["irf"] = scan.response and scan.response.shaped
    if scan.endmembers:
        arrays |= {"endmembers": scan.endmembers.values, "materials": scan.endmembers.names}
    if known := scan.classes:
        arrays |= {"class_shape": known.shape, "class_rate": known.rate, "class_names": known.names}
    if isinstance(scan.histograms, Dense):
        arrays["counts"] = scan.counts()
    else:
        histogram, time, photons = scan.histograms.entries(np.arange(len(scan.histograms)))
        indices = *np.unravel_index(histogram, (scan.rows, scan.cols, scan.bands)), time
        for name, index in zip(("row", "col", "band", "bin"), indices, strict=True):
            arrays[name] = np.repeat(index.astype(np.min_scalar_type(index.max(initial=0))), photons)
        arrays["shape"] = scan.shape
    with path.open("wb") as file:
        np.savez_compressed(file, **{name: value for name, value in arrays.items() if value is not None})


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], str]:
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        return shape, "pickled objects, which are never loaded"
    if dtype.kind == "U":
        return shape, "text"
    return shape, "numbers" if dtype.kind in "biuf" else f"values of type {dtype}"
