"""Where on the Earth a profile's points lie, and the coordinate reference systems in which they are written."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.export.profile_tables import Table

WGS_84, WGS_84_WITH_HEIGHTS = "EPSG:4326", "EPSG:4979"
_ARCTIC, _ANTARCTIC = "EPSG:3413", "EPSG:3031"  # the polar stereographic maps of ICESat-2's own grids
_UTM_LATITUDES = -80, 84
_UTM_ZONE_WIDTH = 6  # degrees
_POLAR_LATITUDE = 60


class Places(NamedTuple):
    """Degrees on WGS 84, with longitudes from -180 to 180."""

    longitude: Float[np.ndarray, "line"]
    latitude: Float[np.ndarray, "line"]

    @property
    def known(self) -> Bool[np.ndarray, "line"]:
        return np.isfinite(self.longitude) & np.isfinite(self.latitude)


def places(table: Table) -> Places:
    """Return each row's place after the correction for refraction, or as it was read if it has no such place."""
    found = Places(table["longitude"], table["latitude"])
    for prefix in ("ground", "corrected"):
        if f"{prefix}_latitude" in table:
            corrected = Places(table[f"{prefix}_longitude"], table[f"{prefix}_latitude"])
            found = Places(*np.where(corrected.known, corrected, found))
    longitude = np.where(abs(found.longitude) > 180, (found.longitude + 180) % 360 - 180, found.longitude)
    return Places(longitude, found.latitude)


def heights(photons: Table) -> Float[np.ndarray, "line"]:
    return photons.get("corrected_height_m", photons["height_m"])


def is_located(tree: xr.DataTree) -> bool:
    """Return whether any segment has a latitude and a longitude."""
    maps = tree["maps"].to_dataset()
    return "latitude" in maps and "longitude" in maps and bool(_segment_places(tree).known.any())


def require_located(tree: xr.DataTree, path_name: str) -> None:
    if not is_located(tree):
        raise InputError(
            f"cannot write {path_name}: this profile has no latitudes and longitudes; write it as .csv, or fit "
            "photons that have them"
        )


def is_ellipsoidal(tree: xr.DataTree) -> bool:
    """Return whether the heights are known to be above the WGS 84 ellipsoid."""
    return tree.attrs.get("height_datum") == "ellipsoid"


def projected_crs(tree: xr.DataTree) -> str:
    """Return the UTM zone of the track's middle, or a polar stereographic map for a polar track that no zone suits."""
    segments = _segment_places(tree)
    longitude, latitude = (x[segments.known] for x in segments)
    middle = latitude.size // 2
    within_utm = _UTM_LATITUDES[0] <= latitude.min() and latitude.max() <= _UTM_LATITUDES[1]
    is_narrow = np.ptp(np.unwrap(longitude, period=360)) <= _UTM_ZONE_WIDTH
    is_north = latitude[middle] >= 0
    if abs(latitude[middle]) >= _POLAR_LATITUDE and not (within_utm and is_narrow):
        return _ARCTIC if is_north else _ANTARCTIC
    zone = int((longitude[middle] + 180) % 360 // _UTM_ZONE_WIDTH) + 1
    return f"EPSG:{(32600 if is_north else 32700) + zone}"


def _segment_places(tree: xr.DataTree) -> Places:
    maps = tree["maps"].to_dataset()
    return places({name: maps[name].values[0] for name in Places._fields})
