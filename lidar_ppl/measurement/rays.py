"""The direction in which a pixel looks, of any length: x to the right, y up, and straight ahead down z."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError

Values = Float[np.ndarray, "point"]
Rays = Float[np.ndarray, "3 point"]

_ITERATIONS, _TOLERANCE = 200, 1e-6  # the latter in pixels


def through_lens(row: Values, col: Values, intrinsics: Sequence[float]) -> Rays:
    """Inverts the Brown–Conrady camera model, with OpenCV's rational radial factor.

    Args:
        intrinsics: fx, fy, cx, cy, and any of k1, k2, p1, p2, k3, k4, k5, k6.
    """
    fx, fy, cx, cy, k1, k2, p1, p2, k3, k4, k5, k6 = np.r_[intrinsics, np.zeros(12 - len(intrinsics))]
    x, y = seen = np.stack([(col - cx) / fx, (row - cy) / fy])
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            squared = x**2 + y**2
            radial = 1 + squared * (k1 + squared * (k2 + squared * k3))
            radial /= 1 + squared * (k4 + squared * (k5 + squared * k6))
            tangential = (
                2 * p1 * x * y + p2 * (squared + 2 * x**2),
                2 * p2 * x * y + p1 * (squared + 2 * y**2),
            )
            error = (radial * np.stack([x, y]) + tangential - seen) / radial
            x, y = x - error[0], y - error[1]
            if (abs(error) * max(fx, fy) < _TOLERANCE).all() and (radial > 0).all():
                return np.stack([x, -y, -np.ones_like(x)])
    raise InputError(
        "the distortion in the intrinsics cannot be undone over the whole image; check that they are for an image "
        "of this size, or give --directions"
    )


def from_directions(row: Values, col: Values, directions: Float[np.ndarray, "row col 3"]) -> Rays:
    vectors, weights = _around(row, col, directions)
    return (weights * vectors / np.linalg.norm(vectors, axis=0)).sum(1)


def from_angles(row: Values, col: Values, degrees: Float[np.ndarray, "row col 2"]) -> Rays:
    """Azimuth is to the right and elevation upward."""
    angles, weights = _around(row, col, degrees)
    azimuth, elevation = np.radians(angles)
    level = np.cos(elevation)
    return (weights * np.stack([level * np.sin(azimuth), np.sin(elevation), -level * np.cos(azimuth)])).sum(1)


def rotation(radians: Sequence[float]) -> Float[np.ndarray, "3 3"]:
    """Right-handed turns about the fixed x, then y, then z."""
    from scipy.spatial.transform import Rotation  # late, since few runs have a pose

    return Rotation.from_euler("xyz", radians).as_matrix()


def rotation_about(vector: Float[np.ndarray, "3"]) -> Float[np.ndarray, "3 3"]:
    """Return the turn about this vector by its length in radians, by Rodrigues's formula."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_rotvec(np.array(vector, float)).as_matrix()


def _around(
    row: Values, col: Values, image: Float[np.ndarray, "row col part"]
) -> tuple[Float[np.ndarray, "part 4 point"], Float[np.ndarray, "4 point"]]:
    """The four nearest pixels' values, and bilinear weights that also reach beyond the image's edge."""
    ends = []
    for place, length in zip((row, col), image.shape, strict=False):
        low = np.floor(place).clip(0, max(length - 2, 0)).astype(int)
        share = (place - low) * (length > 1)
        ends.append([(low, 1 - share), (np.minimum(low + 1, length - 1), share)])
    corners = [(image[i, j].T, a * b) for i, a in ends[0] for j, b in ends[1]]
    return np.stack([values for values, _ in corners], 1), np.stack([weight for _, weight in corners])
