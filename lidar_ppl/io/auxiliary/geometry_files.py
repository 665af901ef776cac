"""The geometry that keywords or flags ask for, some of which name files."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.auxiliary.lenses import open_calibration, pose_from_extrinsics, read_intrinsics
from lidar_ppl.io.formats import pick_array, read_array, split_address
from lidar_ppl.measurement.geometry import IN_METRES, MAPS, Geometry, parse_pose

if TYPE_CHECKING:
    import xarray as xr

STORED = "stored"
FILE_FLAGS = "intrinsics", "pose", *MAPS
_OPENCV = "opencv:"
_TO_OPENCV = 1, -1, -1, 1  # OpenCV's y points down and its z forward.


def read_geometry(*values: Any, geometry: str | None = None, **keywords: Any) -> Geometry:
    """Takes the arguments of `Geometry.of`, with FILE[:VAR] for any array. `geometry` is only checked."""
    given = dict(zip(Geometry._fields, values, strict=False)) | keywords
    for name in MAPS:
        if isinstance(given.get(name), str | os.PathLike):
            given[name] = read_array(given[name], name, axes=3)
    if _names_file(given.get("intrinsics")):
        given["intrinsics"] = read_intrinsics(given["intrinsics"])
    if given.get("pose") is not None:
        given["pose"] = _pose(given["pose"], by_directions=given.get("directions") is not None)
    found = Geometry.of(**given)
    if geometry is not None and not (isinstance(geometry, str) and geometry == STORED):
        raise InputError(f"--geometry is {geometry!r}; its one value is {STORED}, for the fit's own")
    if geometry and found.given:
        raise InputError(f"{found.flags} would replace all of the stored geometry; drop that, or --geometry")
    return found


def require_stored(tree: "xr.DataTree") -> Geometry:
    from lidar_ppl.results.stored_geometry import stored_geometry

    if not (stored := stored_geometry(tree)).given:
        raise InputError(f"the result has no stored geometry; in place of --geometry, {IN_METRES}")
    return stored


def split_pose_frame(value: str) -> tuple[str, str]:
    """Return the prefix that names a pose's frame, or "", and the rest.

    >>> split_pose_frame("opencv:pose.txt")
    ('opencv:', 'pose.txt')
    """
    return (_OPENCV, value[len(_OPENCV) :]) if value.lower().startswith(_OPENCV) else ("", value)


def _names_file(value: Any) -> bool:
    if not isinstance(value, str | os.PathLike):
        return False
    return "," not in split_address(value)[0] or os.path.exists(split_address(value)[0])


def _pose(given: Any, by_directions: bool) -> Any:
    frame, given = split_pose_frame(given) if isinstance(given, str) else ("", given)
    if _names_file(given):
        file, name = split_address(given)
        contents = open_calibration(file, "a file of the pose, or its numbers")
        if name is None and (inverted := pose_from_extrinsics(contents)) is not None:
            frame, given = _OPENCV, inverted
        elif (only := contents.variables.get("array")) and only.kind == "text":
            given = contents.load("array", "text").squeeze().tolist()
        else:
            given = pick_array(contents, name, "pose", axes=2)
    if frame and by_directions:
        raise InputError(
            "--directions have a frame of their own, so a pose in OpenCV's frame does not apply to them; give the "
            "matrix from their frame to yours, without opencv:"
        )
    return parse_pose(given) @ np.diag(_TO_OPENCV) if frame else given
