"""Reads a camera's calibration, as OpenCV, ROS, Kalibr and MATLAB store it."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.indexing import split_index
from lidar_ppl.io.arrays.variables import Contents, existing, reading
from lidar_ppl.io.formats import format_of, open_file, split_address
from lidar_ppl.io.stores import nested
from lidar_ppl.io.text.source import open_text
from lidar_ppl.measurement.geometry import parse_intrinsics
from lidar_ppl.measurement.rays import rotation_about

# Names are compared in lower case and without underscores.
_MATRIX = r"(camera|cam|intrinsic)s?(matrix|mat|mtx)|intrinsics?|mtx|k|kk|m"
_DISTORTION = r"(dist|distortion)(coeffs?|coefs?|coefficients|params|parameters)?|d|kc"
_COEFFICIENTS = "k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"
_LENGTHS = 4, 5, 8, 12, 14  # of OpenCV's vectors of coefficients
_MODELS = (
    "plumbbob",
    "rationalpolynomial",
    "radtan",
    "radialtangential",
    "brownconrady",
    "pinhole",
    "none",
    "",
)
_MOST_TANGENTIAL = (
    0.02  # Real lenses have a tenth of this. A larger third or fourth coefficient is a fisheye's.
)
_BY_DIRECTIONS = (
    "compute each pixel's ray with the program that calibrated it, and give those as --directions"
)


def open_calibration(file: str | os.PathLike[str], wanted: str) -> Contents:
    """Open a file of arrays, YAML, or text that holds nothing but rows of numbers."""
    path = existing(file, wanted)
    if format_of(path) != "text":
        return open_file(path)
    with reading(path, "mend it, or give its numbers with commas"):
        text = open_text(path).content
        if text.lstrip().startswith("<"):
            raise InputError(f"{path} is XML, which is not read; let OpenCV write it as .yml or .json")
        if not re.search(r"^[ \t]*\w[^#\n]*:", text, re.MULTILINE):
            rows = (re.sub(r"[,;\[\]]", " ", line.partition("#")[0]).split() for line in text.splitlines())
            return nested.contents_of(path, list(filter(None, rows)))
        return nested.contents_of(path, _yaml(path, text))


def _yaml(path: Path, text: str) -> Any:
    import yaml

    # OpenCV's first line is no valid directive. The base loader ignores tags, and so builds no objects.
    documents = yaml.load_all(re.sub(r"^%YAML.*", "", text, flags=re.MULTILINE), yaml.BaseLoader)
    try:
        return next(filter(None, documents))
    except yaml.YAMLError as error:
        raise InputError(f"{path} is no valid YAML ({' '.join(str(error).split())}); mend it") from error


def read_intrinsics(address: str | os.PathLike[str]) -> tuple[float, ...]:
    """Return fx, fy, cx, cy and the distortion that is stored beside them, from FILE[:VAR]."""
    file, chosen = split_address(address)
    contents = open_calibration(file, "a file of the intrinsics, or its numbers")
    name = _matrix_name(contents, chosen)
    beside = _beside(contents, name)
    if _last(name) == "fx":
        values = np.concatenate([contents.load(beside[x]).ravel() for x in ("fx", "fy", "cx", "cy")])
    elif (values := contents.load(name)).size == 9 and not values.flat[1]:
        values = values.reshape(3, 3)  # ROS lists the matrix row by row. In a list of intrinsics, this is fy.
    try:
        lens = parse_intrinsics(values)
    except InputError as error:
        raise InputError(f"in {contents.path}: {error}") from error
    _check_model(contents, beside)
    if len(lens) > 4 or (distortion := _distortion(contents, beside, name, chosen is not None)) is None:
        return lens
    if distortion.size not in _LENGTHS or distortion[len(_COEFFICIENTS) :].any():
        raise InputError(
            f"the distortion in {contents.path} has {distortion.size} coefficients, and only k1, k2, p1, p2 and k3 "
            f"to k6 are applied; {_BY_DIRECTIONS}"
        )
    return (*lens, *distortion[: len(_COEFFICIENTS)].tolist())


def _last(name: str) -> str:
    return re.split("[./]", split_index(name)[0])[-1].lower().replace("_", "")


def _matrix_name(contents: Contents, chosen: str | None) -> str:
    """`chosen` names the matrix, or the group that holds one camera."""
    within = [x for x in contents.variables if chosen is None or x.startswith((f"{chosen}.", f"{chosen}/"))]
    if chosen is not None and not within:
        return chosen
    arrays = [x for x in contents.distinct(within) if contents.variables[x].axes]
    names = (
        [x for x in arrays if re.fullmatch(rf"({_MATRIX})\d*", _last(x))]
        or [x for x in within if _last(x) == "fx" and {"fy", "cx", "cy"} <= _beside(contents, x).keys()]
        or [x for x in arrays if contents.variables[x].shape == (3, 3)]
        or within
    )
    # MATLAB's struct holds the matrix twice: as K, and transposed as IntrinsicMatrix.
    if sorted(map(_last, names)) == ["intrinsicmatrix", "k"]:
        names = names[:1]
    if any(contents.variables[x].kind.startswith("a MATLAB") for x in names):
        raise InputError(
            f"{contents.path} holds a MATLAB object, which only MATLAB can read; save toStruct(cameraParams) instead"
        )
    if len(names) != 1:
        raise InputError(
            f"cannot tell which variable of {contents.path} is the camera matrix; name it, as in "
            f"{contents.path}:NAME, from: {contents.listing(names)}"
        )
    return names[0]


def _beside(contents: Contents, name: str) -> dict[str, str]:
    """Return the variables in the same group, by their plain names."""

    def group(name: str) -> str:
        return re.sub("[^./]*$", "", split_index(name)[0])

    return {_last(x): x for x in contents.variables if group(x) == group(name)}


def _check_model(contents: Contents, beside: dict[str, str]) -> None:
    for key, name in beside.items():
        if key in ("distortionmodel", "cameramodel", "model") and contents.variables[name].kind == "text":
            model = "".join(contents.load(name, "text").ravel())
        elif key.startswith("fisheye") and contents.variables[name].kind == "numbers":
            model = "fisheye" if contents.load(name).any() else ""
        else:
            continue
        if re.sub("[-_ ]", "", model.lower()) not in _MODELS:
            raise InputError(
                f"{contents.path} describes the distortion by the model {model}, and only Brown and Conrady's is "
                f"applied; {_BY_DIRECTIONS}"
            )


def _distortion(
    contents: Contents, beside: dict[str, str], matrix: str, named: bool
) -> Float[np.ndarray, "coefficient"] | None:
    """Return the coefficients in OpenCV's order, or None if the file has none."""

    def vector(key: str) -> np.ndarray:
        return contents.load(beside[key]).ravel() if key in beside else np.zeros(0)

    if "radialdistortion" in beside:
        radial, tangential = vector("radialdistortion"), np.r_[vector("tangentialdistortion"), 0, 0]
        return np.r_[radial[:2], tangential[:2], radial[2:]]
    if "k1" in beside and vector("k1").size == 1:
        return np.array([vector(key).sum() for key in _COEFFICIENTS[: 8 if "k4" in beside else 5]])
    # The two cameras of a stereo pair are told apart by an ending, as in K1 and D1, or mtx_left and dist_left.
    ending = re.sub(f"^({_MATRIX})", "", _last(matrix))
    keys = [x for x in beside if re.fullmatch(f"({_DISTORTION}){re.escape(ending)}", x)]
    keys = keys or [x for x in beside if re.fullmatch(_DISTORTION, x)]
    if len(keys) != 1:
        lists = {x: contents.variables[name] for x, name in beside.items() if name != matrix}
        lists = {x: each for x, each in lists.items() if each.axes == 1 and max(each.shape) in _LENGTHS}
        if doubtful := keys or [x for x in lists if not named or "dist" in x]:
            raise InputError(
                f"{contents.path} may hold a distortion in {contents.listing([beside[x] for x in doubtful])}; store "
                f"it alone as 'dist', or give fx,fy,cx,cy and any k1,k2,p1,p2,k3 with commas"
            )
        return None
    values = vector(keys[0])
    if values.size == 4 and "distortionmodel" not in beside and abs(values[2:]).max() > _MOST_TANGENTIAL:
        raise InputError(
            f"the distortion in {contents.path} has four coefficients, as OpenCV's fisheye model has; "
            f"{_BY_DIRECTIONS}. If they are k1, k2, p1 and p2, add a fifth that is 0"
        )
    return values if values.size else None


def pose_from_extrinsics(contents: Contents) -> Float[np.ndarray, "3 4"] | None:
    """Invert OpenCV's `rvec` and `tvec`, which lead from the world to the camera. Return None if there are none."""
    names = {_last(name): name for name in contents.variables}
    if not {"rvec", "tvec"} <= names.keys():
        return None
    turn, shift = (contents.load(names[key]).ravel() for key in ("rvec", "tvec"))
    if (turn.size, shift.size) != (3, 3) or not np.isfinite(turn).all():
        raise InputError(f"rvec and tvec in {contents.path} are not one pose; give three numbers in each")
    back = rotation_about(turn).T
    return np.c_[back, -back @ shift]
