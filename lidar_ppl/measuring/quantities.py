"""The quantities that can be measured by name. Each is a function of the surfaces of one draw."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.measuring.surfaces import ByPoint, Surface, Vectors

Values = dict[str, Any]
Vector = Float[np.ndarray, "3"]

_SPHERE_STEPS, _LONGEST_STEP = 8, 0.3  # No step changes a sphere by more than this share of its radius.
_NOISE_DOUBT = 0.05  # The variance of a pixel's own depth is known to about this share.


class Quantity(NamedTuple):
    """It takes so many `regions`. A draw in which one has fewer than the `fewest` points gives it no value.

    It is `averaged` if it is a mean or a fit over its regions' pixels. The regions that are listed as `smooth` are
    meant to lie on one surface each.
    """

    function: Callable[..., Any]
    regions: int
    fewest: int = 1
    averaged: bool = True
    smooth: tuple[int, ...] = (0,)


class _Planes(NamedTuple):
    """Parallel planes, one through each surface. They are fitted along the line of sight, where the errors lie.

    Attributes:
        normal: It points away from the sensor.
        frame: The directions across the columns, down the rows, and along the line of sight.
    """

    normal: Vector
    centres: Float[np.ndarray, "surface 3"]
    frame: Float[np.ndarray, "3 3"]
    rank: int

    @classmethod
    def through(cls, *surfaces: Surface) -> Self:
        rays = surfaces[0].rays.mean(2)
        view, sides = rays[1, 0], rays[0] + rays[1]
        frame = np.linalg.qr(np.stack([view, sides[3] - sides[4], sides[1] - sides[2]], 1))
        frame = (frame.Q * np.where(frame.R.diagonal() < 0, -1, 1)).T[[1, 2, 0]]
        points = [x.placed() for x in surfaces]
        local = np.concatenate([x - x.mean(0) for x in points]) @ frame.T
        slopes, _, rank, _ = np.linalg.lstsq(local[:, :2], local[:, 2], rcond=1e-6)
        normal = np.r_[-slopes, 1] @ frame
        # With no geometry, lengths across the view are in pixels, and heights are along the line of sight.
        normal /= np.linalg.norm(normal) if surfaces[0].in_metres else 1
        return cls(normal, np.array([x.mean(0) for x in points]), frame, int(rank))

    def behind(self, points: Vectors) -> ByPoint:
        """Return how far these points lie behind the first plane."""
        return (points - self.centres[0]) @ self.normal

    def spanned(self, surface: Surface) -> Self:
        if self.rank < 2:
            raise InputError(
                f"the surface in the region {surface.region.name} lies along one line; give a wider region"
            )
        return self


def distance(surface: Surface) -> Values:
    return {"distance_m": surface.distance_m.mean()}


def step(first: Surface, second: Surface) -> Values:
    planes = _Planes.through(first, second)
    return {
        "step_m": planes.behind(planes.centres[1]),
        "difference_m": second.distance_m.mean() - first.distance_m.mean(),
    }


def plane(surface: Surface) -> Values:
    surface.require_geometry()
    planes = _Planes.through(surface).spanned(surface)
    across, down, along = planes.frame @ planes.normal
    return {
        "distance_m": surface.distance_m.mean(),
        "tilt_deg": np.degrees(np.arctan2(np.hypot(across, down), along)),
        "tilt_across_deg": np.degrees(np.arctan2(-across, along)),
        "tilt_down_deg": np.degrees(np.arctan2(-down, along)),
        **dict(zip(("normal_x", "normal_y", "normal_z"), -planes.normal, strict=True)),
        "flatness_m": _flatness(surface, planes),
    }


def _flatness(surface: Surface, planes: _Planes) -> float:
    """Return the root mean square distance from the plane.

    That of a draw would be mostly its prior's roughness. So it is taken from the unsmoothed depths, by the method of
    moments: their variance about the plane, less that of their noise.
    """
    if np.isnan(surface.own_m).any():
        return float(planes.behind(surface.points).std())
    heights = planes.behind(surface.placed(surface.own_m))
    noise = (surface.own_sd_m * (surface.rays[1, 0] @ planes.normal)) ** 2
    weight = (noise + np.median(noise) + np.median(heights**2)) ** -2
    excess, weight = heights**2 - noise, weight / weight.sum()
    variance = weight @ excess
    error = np.hypot(np.linalg.norm(weight * (excess - variance)), _NOISE_DOUBT * weight @ noise)
    return float(np.sqrt(max(variance + surface.level * error, 0)))


def sphere(surface: Surface) -> Values:
    """A paraboloid starts Gauss–Newton steps. The curvature is positive for a ball, and negative for a bowl.

    Each point's normal is taken where its ray meets the sphere. At the noisy point itself, it would shrink the radius.
    """
    frame, middle = _Planes.through(surface).spanned(surface).frame, surface.points.mean(0)
    points, rays, ones = surface.points - middle, surface.rays[1, 0], np.ones(surface.row.size)
    across, down, along = frame @ points.T
    height, *slopes, bend = np.linalg.lstsq(np.c_[ones, across, down, (across**2 + down**2) / 2], along)[0]
    normal = np.r_[-np.array(slopes), 1]
    radius = normal @ normal / abs(bend)
    centre = (np.sign(bend) * radius * normal / np.linalg.norm(normal) + [0, 0, height]) @ frame
    for _ in range(_SPHERE_STEPS):
        along = np.sum((points - centre) * rays, 1)
        beside = points - centre - along[:, None] * rays
        depth = -np.sign(bend) * np.sqrt((radius**2 - np.sum(beside**2, 1)).clip(0))
        normals = beside + depth[:, None] * rays
        normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        change = np.linalg.lstsq(np.c_[normals, ones], np.sum((points - centre) * normals, 1) - radius)[0]
        change /= max(abs(change).max() / (_LONGEST_STEP * radius), 1)
        centre, radius = centre + change[:3], radius + change[3]
    names = "centre_x_m", "centre_y_m", "centre_z_m"
    return {
        "radius_m": radius,
        "curvature_per_m": np.sign(bend) / radius,
        **dict(zip(names, centre + middle, strict=True)),
    }


def area(surface: Surface) -> Values:
    pixels = {"pixels": surface.row.size}
    return pixels | ({"area_m2": surface.footprint(surface.distance_m).sum()} if surface.in_metres else {})


def volume(surface: Surface, base: Surface) -> Values:
    """A pixel's footprint is quadratic in the distance, so Simpson's rule is exact along its ray."""
    base.require_geometry()
    planes = _Planes.through(base).spanned(base)
    near = surface.distance_m
    height = -planes.behind(surface.points) / (surface.rays[1, 0] @ planes.normal)
    footprints = [surface.footprint(near + share * height) for share in (0, 0.5, 1)]
    return {"volume_m3": np.array([1, 4, 1]) / 6 @ footprints @ height}


def profile(surface: Surface) -> Values:
    """Return the distance in each of the line's pixels, in the order of `np.nonzero`."""
    mask = surface.region.mask
    if surface.region.line is None:
        raise InputError(
            f"a profile needs a line, but its region is {surface.region.name}; give line:ROW,COL/ROW,COL"
        )
    pixels, values = np.flatnonzero(mask), np.full(mask.sum(), np.nan)
    values[np.searchsorted(pixels, surface.row * mask.shape[1] + surface.col)] = surface.distance_m
    return {"distance_m": values}


BY_NAME = {
    "distance": Quantity(distance, 1),
    "step": Quantity(step, 2, smooth=(0, 1)),
    "plane": Quantity(plane, 1, 4),
    "sphere": Quantity(sphere, 1, 5),
    "area": Quantity(area, 1, 0, smooth=()),
    "volume": Quantity(volume, 2, 3, smooth=(1,)),
    "profile": Quantity(profile, 1, 0, averaged=False, smooth=()),
}
