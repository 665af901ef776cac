"""A profile's photons as a classified LAS 1.4 point cloud on a projected map, through `laspy`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float, UInt8
from pyproj import CRS, Transformer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.export import georeference
from lidar_ppl.io.export.las import header_for
from lidar_ppl.io.export.profile_tables import Table, photon_tables, rows, signal_and_confidence

# The ASPRS standard classes, and from 40 on those of its topo-bathy domain profile.
CLASSES = {
    "unclassified": 1,
    "ground": 2,
    "canopy": 4,
    "top_of_canopy": 5,
    "noise": 7,
    "bathymetry": 40,
    "sea_surface": 41,
    "water_column": 45,
}
_FINEST = 1e-3  # metres
_EXTRA_DIMENSIONS = {"photon": "i8", "segment": "i4", "along_track_m": "f8", "above_geoid_m": "f4"}
# WKT 1, which LAS requires, has no projected system in 3D. Datum type 2002 is its way to state ellipsoidal heights.
_ELLIPSOIDAL_HEIGHTS = (
    'VERT_CS["Ellipsoid (metre)",VERT_DATUM["Ellipsoid",2002],UNIT["metre",1],AXIS["Ellipsoidal height",UP]]'
)


def write_profile_las(tree: xr.DataTree, path: Path, min_confidence: float = 0.0) -> None:
    """The photons are read twice, since the header needs their extent. Those with no place are left out."""
    georeference.require_located(tree, path.name)
    if "photons" not in tree.children:
        raise InputError(f"cannot write {path.name}: this result lists no photons; write it as .gpkg or .csv")
    laspy = optional("laspy")
    crs = CRS(georeference.projected_crs(tree))
    corners = np.empty((3, 0))
    for xyz, _ in _projected(tree, crs, min_confidence):
        if xyz.size:
            corners = np.column_stack([corners, xyz.min(1), xyz.max(1)])

    header = header_for(corners, point_format=6, finest=_FINEST)
    header.vlrs.extend([_crs_record(crs, georeference.is_ellipsoidal(tree)), _class_names_record()])
    extras = {name: kind for name, kind in _EXTRA_DIMENSIONS.items() if name in tree["photons"].variables}
    header.add_extra_dims([laspy.ExtraBytesParams(*x) for x in {"confidence": "f4", **extras}.items()])
    with laspy.open(path, "w", header=header) as file:
        for xyz, photons in _projected(tree, crs, min_confidence):
            points = laspy.ScaleAwarePointRecord.zeros(xyz.shape[1], header=header)
            points.x, points.y, points.z = xyz
            points["classification"], points["confidence"] = _classes(photons)
            points["return_number"] = points["number_of_returns"] = np.ones(len(points), np.uint8)
            for name in extras:
                points[name] = photons[name]
            file.write_points(points)


def _projected(
    tree: xr.DataTree, crs: CRS, min_confidence: float
) -> Iterator[tuple[Float[np.ndarray, "3 line"], Table]]:
    """Yield the photons that have a place, in parts, with their eastings, northings and heights."""
    to_map = Transformer.from_crs(georeference.WGS_84, crs, always_xy=True)
    for photons in photon_tables(tree, min_confidence):
        # Lists are passed because pyproj takes an array of one element for a scalar.
        on_map = to_map.transform(*(x.tolist() for x in georeference.places(photons)))
        xyz = np.array([*on_map, georeference.heights(photons)])
        placed = np.isfinite(xyz).all(0)
        yield xyz[:, placed], rows(photons, placed)


def _classes(photons: Table) -> tuple[UInt8[np.ndarray, "line"], Float[np.ndarray, "line"]]:
    """Return each photon's class in LAS, and the probability of that class."""
    is_signal, confidence = signal_and_confidence(photons)
    codes = np.where(is_signal, CLASSES["unclassified"], CLASSES["noise"]).astype(np.uint8)
    if "classification_name" in photons:
        for name, code in CLASSES.items():
            codes[photons["classification_name"] == name] = code
    return codes, confidence


def _crs_record(crs: CRS, is_ellipsoidal: bool) -> Any:
    text = crs.to_wkt("WKT1_GDAL")
    if is_ellipsoidal:
        text = f'COMPD_CS["{crs.name} + Ellipsoid (metre)",{text},{_ELLIPSOIDAL_HEIGHTS}]'
    return optional("laspy").vlrs.known.WktCoordinateSystemVlr(text)


def _class_names_record() -> Any:
    """The record has an entry for each of the 256 codes. laspy reads back only letters, digits and spaces."""
    record = optional("laspy").vlrs.known.ClassificationLookupVlr()
    names = {code: name.replace("_", " ") for name, code in CLASSES.items()}
    for code in range(256):
        record[code] = names.get(code, "")
    return record
