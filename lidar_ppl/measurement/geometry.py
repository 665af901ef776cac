"""Where a pixel's return lies in space."""

import hashlib
import math
import numbers
import re
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement import rays
from lidar_ppl.measurement.units import METRES, RADIANS, parse_quantity

Length = str | float | None
Values = Float[np.ndarray, "point"]
Sides = float | tuple[float, float]  # one for both, or across the columns and down the rows

MAPS = "directions", "scan_angles"
_OPTICS = "pixel_pitch", "field_of_view", "intrinsics", *MAPS
IN_METRES = "give --pixel-pitch 5mm, --field-of-view 2deg, --intrinsics, --directions or --scan-angles"
_RIGID = 1e-3  # by which a rotation's printed digits may miss


class Geometry(NamedTuple):
    """In metres and radians, but for `scan_angles`. With none of the optics, points stay in pixels and bins.

    The optics describe the input's whole image, before any crop or binning. docs/export.md defines each field.
    """

    pixel_pitch: Sides | None = None
    field_of_view: Sides | None = None
    range_offset: float | None = None
    intrinsics: tuple[float, ...] | None = None
    directions: Float[np.ndarray, "row col 3"] | None = None
    scan_angles: Float[np.ndarray, "row col 2"] | None = None
    pose: Float[np.ndarray, "4 4"] | None = None

    @classmethod
    def of(
        cls,
        pixel_pitch: Any = None,
        field_of_view: Any = None,
        range_offset: Length = None,
        intrinsics: Any = None,
        directions: Any = None,
        scan_angles: Any = None,
        pose: Any = None,
    ) -> Self:
        """From text with units, numbers or arrays."""
        geometry = cls(
            _sides(pixel_pitch, "the pixel pitch", METRES, math.inf),
            _sides(field_of_view, "the field of view", RADIANS, math.pi),
            None if range_offset is None else quantity(range_offset, "the range offset", METRES),
            None if intrinsics is None else parse_intrinsics(intrinsics),
            None if directions is None else _map(directions, "directions", "x, y and z"),
            None if scan_angles is None else _map(scan_angles, "scan angles", "azimuth and elevation"),
            None if pose is None else parse_pose(pose),
        )
        if len(optics := [name for name in geometry.given if name in _OPTICS]) > 1:
            raise InputError(f"both {_flag(optics[0])} and {_flag(optics[1])} were given; drop one")
        if pose is not None and not optics:
            raise InputError(f"a pose moves points that are in metres; also {IN_METRES}")
        if geometry.directions is not None and not geometry.directions.any(-1).all():
            raise InputError(
                "some of the directions are zero; give every pixel one, and leave pixels out by --mask"
            )
        return geometry

    @property
    def given(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    @property
    def in_metres(self) -> bool:
        return any(name in _OPTICS for name in self.given)

    @property
    def flags(self) -> str:
        """Those that were given, for a message."""
        return " and ".join(map(_flag, self.given))

    def identity(self) -> list[Any]:
        """For JSON, by which a run is resumed. It is release 0.1's for the geometries of that release."""
        later = list(self.given.keys() - self._fields[:3])
        digests = [[x, hashlib.sha256(np.array(self.given[x]).tobytes()).hexdigest()] for x in sorted(later)]
        return [self.pixel_pitch, self.field_of_view, self.range_offset or 0.0, *digests]

    def check_size(self, size: tuple[int, ...]) -> None:
        """Refuse optics that do not describe an image of this size."""
        for name in MAPS:
            if name in self.given and (shape := self.given[name].shape[:2]) != size:
                raise InputError(
                    f"{_flag(name)} has {shape[0]} x {shape[1]} pixels, but the input has {size[0]} x {size[1]}; "
                    "give a map of the whole input, before any crop or binning"
                )
        if self.intrinsics:
            row, col = np.meshgrid(*(np.linspace(-0.5, length - 0.5, 9) for length in size))
            rays.through_lens(row.ravel(), col.ravel(), self.intrinsics)

    def place(
        self, row: Values, col: Values, distance: Values, size: tuple[int, ...]
    ) -> Float[np.ndarray, "3 point"]:
        """Before any pose: x to the right, y up, and the sensor at the origin, looking down z."""
        across, up = col - (size[1] - 1) / 2, (size[0] - 1) / 2 - row
        if self.pixel_pitch:
            wide, high = np.broadcast_to(self.pixel_pitch, 2)
            place = np.stack([across * wide, up * high, -distance])
        else:
            ray = self._ray(row, col, size)
            place = ray * (distance / np.linalg.norm(ray, axis=0))
        return place if self.pose is None else self.pose[:3, :3] @ place + self.pose[:3, 3:]

    def _ray(self, row: Values, col: Values, size: tuple[int, ...]) -> Float[np.ndarray, "3 point"]:
        if self.directions is not None:
            return rays.from_directions(row, col, self.directions)
        if self.scan_angles is not None:
            return rays.from_angles(row, col, self.scan_angles)
        if self.intrinsics:
            return rays.through_lens(row, col, self.intrinsics)
        assert self.field_of_view
        pixels = size[::-1] if np.ndim(self.field_of_view) else (size[1], size[1])
        focal = pixels / (2 * np.tan(np.array(self.field_of_view) / 2))
        return rays.through_lens(row, col, (*focal, (size[1] - 1) / 2, (size[0] - 1) / 2))


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def quantity(given: Any, name: str, units: dict[str, float]) -> float:
    """From text with a unit, or from a number in the unit whose size is 1."""
    if isinstance(given, numbers.Real) and math.isfinite(given):
        return float(given)
    return parse_quantity(str(given).strip(), name, units)


def _sides(given: Any, name: str, units: dict[str, float], limit: float) -> Sides | None:
    if given is None:
        return None
    parts = re.split("[x×,]", given) if isinstance(given, str) else given if np.ndim(given) else [given]
    sides = [quantity(part, name, units) for part in parts]
    if len(sides) not in (1, 2):
        raise InputError(f"{name} is {given!r}; give one size, or two: across the columns and down the rows")
    if not all(0 < side < limit for side in sides):
        raise InputError("give a pixel pitch above zero, or a field of view between 0 and 180deg")
    return sides[0] if len(sides) == 1 else (sides[0], sides[1])


def _numbers(given: Any, refusal: str) -> np.ndarray:
    try:
        values = np.array(given.split(",") if isinstance(given, str) else given, float, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(refusal) from error
    if not np.isfinite(values).all():
        raise InputError(refusal)
    return values


def parse_intrinsics(given: Any) -> tuple[float, ...]:
    """Return fx, fy, cx, cy and any distortion, from those numbers or from a camera matrix."""
    refusal = (
        "cannot use these intrinsics; give fx,fy,cx,cy in pixels, with focal lengths above zero and then perhaps "
        "k1,k2,p1,p2, k3 and k4,k5,k6, or the matrix [[fx, 0, cx], [0, fy, cy], [0, 0, 1]]"
    )
    values = _numbers(given, refusal).squeeze()
    if values.shape == (3, 3):
        matrix = values.T if values[2, :2].any() else values  # MATLAB's IntrinsicMatrix is transposed.
        if matrix.flat[[3, 6, 7, 8]].tolist() != [0, 0, 0, 1]:
            raise InputError(refusal)
        if matrix[0, 1]:
            raise InputError(
                f"the camera matrix has a skew of {matrix[0, 1]:g}, which is not applied; calibrate without skew, "
                "or give --directions"
            )
        values = matrix.flat[[0, 4, 2, 5]]
    if values.shape not in ((4,), (8,), (9,), (12,)) or values[:2].min() <= 0:
        raise InputError(refusal)
    return tuple(values.tolist())


def _map(given: Any, name: str, parts: str) -> np.ndarray:
    number = 2 + parts.count(",")
    refusal = f"give the {name} as finite numbers on (row, col, {number}), with {parts} along the last axis"
    values = _numbers(given, refusal)
    if values.ndim != 3 or values.shape[-1] != number:
        raise InputError(f"the {name} have the shape {values.shape}; {refusal}")
    return values


def parse_pose(given: Any) -> Float[np.ndarray, "4 4"]:
    """Return the matrix from the sensor's frame to the world's, given that or a place and three turns."""
    refusal = (
        "cannot use this pose; give the sensor's place and its turns about x, y and z, as in "
        "10m,0m,2m,90deg,0deg,0deg, or a 4 x 4 or 3 x 4 matrix of a rotation beside a translation"
    )
    parts = given.split(",") if isinstance(given, str) else given
    if np.array(parts, object).shape == (6,):
        pose = np.eye(4)
        pose[:3, 3] = [quantity(x, "a length in the pose", METRES) for x in parts[:3]]
        pose[:3, :3] = rays.rotation([quantity(x, "an angle in the pose", RADIANS) for x in parts[3:]])
        return pose
    pose = _numbers(given, refusal)
    pose = np.r_[pose, [[0, 0, 0, 1]]] if pose.shape == (3, 4) else pose
    if pose.shape != (4, 4) or pose[3].tolist() != [0, 0, 0, 1]:
        raise InputError(refusal)
    turn = pose[:3, :3]
    if abs(turn @ turn.T - np.eye(3)).max() > _RIGID or np.linalg.det(turn) < 0:
        raise InputError(
            "the pose would stretch or mirror the scene; give a rotation in its first three columns"
        )
    return pose
