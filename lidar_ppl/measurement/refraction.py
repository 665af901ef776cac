"""The correction of a photon's place for refraction at a level water surface.

ATL03 places each photon as if it had travelled straight on at the speed of light in air. Under water it was slower,
and its ray was bent towards the vertical. With the angle of incidence θ₁ and the apparent depth D,

    sin θ₂ = sin θ₁ · n_air / n_water                Snell's law
    R      = D / cos θ₁ · n_air / n_water            the true length of the ray under water
    depth  = R cos θ₂
    shift  = D tan θ₁ − R sin θ₂                     horizontally, towards the spacecraft

This is the geometry of Parrish et al. (2019), "Validation of ICESat-2 ATLAS bathymetry and analysis of ATLAS's
bathymetric mapping performance", Remote Sensing 11, 1634. It leaves out the slope of waves and the Earth's curvature.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError

# The phase indices for green light that Parrish et al. and ATL24 use.
INDEX = {"sea": 1.34116, "fresh": 1.33469}
AIR_INDEX = 1.00029


class Refracted(NamedTuple):
    """Where photons truly were, in metres.

    Attributes:
        depth: The depth below the water's level.
        east, north: The shift from the uncorrected place to the true one.
    """

    depth: Float[np.ndarray, "..."]
    east: Float[np.ndarray, "..."]
    north: Float[np.ndarray, "..."]


def refracted(
    apparent_depth: ArrayLike, water: str, pointing: Float[np.ndarray, "... 2"] | None = None
) -> Refracted:
    """Correct depths for refraction. A point above the water stays where it is, and NaN gives NaN.

    Args:
        apparent_depth: The water's level minus the uncorrected height, in metres.
        water: "sea" or "fresh".
        pointing: ATL03's `ref_elev` and `ref_azimuth` in radians, which broadcast against the depths. They give the
            direction from the ground to the spacecraft: its elevation above the horizon, and its azimuth from north
            towards east. Where they are missing or are fill values, the beam is taken to be vertical.

    >>> print(refracted(10.0, "sea").depth.round(3))
    7.458
    """
    if water not in INDEX:
        raise InputError(f"there is no water called {water!r}; give {' or '.join(INDEX)}")
    angles = np.asarray((np.nan, np.nan) if pointing is None else pointing, float)
    elevation, azimuth = angles[..., 0], angles[..., 1]
    known = (elevation > 0) & (elevation < np.pi) & (abs(azimuth) <= 2 * np.pi)
    # An elevation beyond the zenith gives a negative angle, which reverses the shift as it should.
    incidence, azimuth = np.where(known, np.pi / 2 - elevation, 0.0), np.where(known, azimuth, 0.0)
    ratio = AIR_INDEX / INDEX[water]
    in_water = np.arcsin(ratio * np.sin(incidence))

    apparent = np.asarray(apparent_depth, float)
    submerged = np.maximum(apparent, 0)
    length = ratio * submerged / np.cos(incidence)
    shift = submerged * np.tan(incidence) - length * np.sin(in_water)
    depth = length * np.cos(in_water) + np.minimum(apparent, 0)
    return Refracted(depth, shift * np.sin(azimuth), shift * np.cos(azimuth))


def shifted(
    latitude: ArrayLike, longitude: ArrayLike, east: ArrayLike, north: ArrayLike
) -> tuple[Float[np.ndarray, "..."], Float[np.ndarray, "..."]]:
    """Return the latitudes and longitudes, in degrees on WGS 84, after a shift in metres.

    Each longitude stays within half a turn of the given one, so that those from 0 to 360 keep that convention.
    """
    from pyproj import Geod

    latitude, longitude, east, north = np.broadcast_arrays(
        *(np.asarray(x, float) for x in (latitude, longitude, east, north))
    )
    azimuth, distance = np.degrees(np.arctan2(east, north)), np.hypot(east, north)
    # pyproj takes an array of one element for a scalar, with a warning, and takes lists as they are.
    arguments: list[Any] = [
        x.ravel().tolist() if x.size == 1 else x for x in (longitude, latitude, azimuth, distance)
    ]
    new_longitude, new_latitude, _ = np.reshape(Geod(ellps="WGS84").fwd(*arguments), (3, *latitude.shape))
    return new_latitude, longitude + (new_longitude - longitude + 180) % 360 - 180
