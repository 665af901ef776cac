"""Recognises our files by their names and contents, where a folder's record does not list them.

That is so for checkpoints, for the folders of releases 0.1 and 0.2, and for a folder that was copied without its hidden
files. The signatures are those of files that users have stored, and so must not follow changes to the writers.
"""

import json
import re
import zipfile
from pathlib import Path

_PLY = (
    rb"ply\nformat binary_little_endian 1\.0\ncomment x is [^\n]*: the sensor looks down z\nelement vertex "
)
_PNG = rb"(?s)\x89PNG.*tEXtSoftware\0Matplotlib.*pHYs\0\0\x10\xeb"  # at 110 dots an inch
# A pattern for the name, and one for the first bytes.
_SUFFICIENT = {
    r"report\.html": rb'(?s)<!doctype html>.{,60}<meta name="generator" content="lidar_ppl">',
    r"run\.toml": rb"# To repeat this run: lidar-ppl fit ",
    r"(points|mesh|frame_\d+|mesh_\d+)\.ply": _PLY,
}
# Another program could write these too, so they count only beside a result of ours.
_BESIDE_A_RESULT = {
    r"overview\.png": _PNG,
    r"profile_(surfaces|segments)\.csv": rb"segment,along_track_m,[\w,]+\n",
    r"profile_photons\.csv": rb"photon,segment,along_track_m,[\w,]+\n",
}
_RESULT = {"format_version", "model", "options", "learned", "scan", "versions"}
_INSTRUMENT = {"instrument_format_version"}


def has_our_signature(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(512)

    def matches(signatures: dict[str, bytes]) -> bool:
        return any(re.fullmatch(name, path.name) and re.match(x, start) for name, x in signatures.items())

    result = path.with_name("result.nc")
    if path == result:
        return _has_attributes(result, _RESULT)
    if matches(_BESIDE_A_RESULT):
        return _has_attributes(result, _RESULT)
    if path.name == "animation.gif":
        return start.startswith(b"GIF89a") and _has_attributes(result, _RESULT, group="frames")
    if path.suffix == ".nc" or matches({r".*\.png": _PNG}):
        return _has_attributes(path.with_suffix(".nc"), _INSTRUMENT)
    return matches(_SUFFICIENT) or is_checkpoint(path)


def is_checkpoint(path: Path) -> bool:
    """Whether it holds the state of a sampler or a stream."""
    import numpy as np

    try:
        with zipfile.ZipFile(path) as archive, archive.open("header.npy") as member:
            return set(json.loads(str(np.lib.format.read_array(member)))) == {"format_version", "identity"}
    except Exception:  # another program's file can fail in any way
        return False


def _has_attributes(path: Path, names: set[str], group: str = "/") -> bool:
    """Whether it is an HDF5 file with these attributes at its root, and with this group."""
    import h5py

    try:
        with h5py.File(path) as file:
            return names <= set(file.attrs) and group in file
    except OSError:
        return False
