"""A profile as a GeoPackage with the layers `segments` and `photons`, through `pyogrio`."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr
from jaxtyping import Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.export import georeference
from lidar_ppl.io.export.profile_tables import WHOLE_NUMBERS, Table, photon_tables, segment_table

# These are geometry types of well-known binary. pyogrio 0.10 does not take ISO's code for a point in 3D.
_WKB_POINT, _WKB_POINT_Z = 1, 0x80000001
_METADATA = "model", "beam", "segment_m", "height_datum"
_VERSION = "1.2"  # Older releases of GDAL and QGIS warn of the later ones.


def missing_package() -> str | None:
    """Return how to install what a GeoPackage needs, or None if that is installed."""
    try:
        optional("pyogrio")
    except InputError as error:
        return str(error)
    return None


def write_geopackage(tree: xr.DataTree, path: Path, min_confidence: float = 0.0) -> None:
    georeference.require_located(tree, path.name)
    errors = optional("pyogrio").errors
    # pyogrio reads a path as a URI, so it would write elsewhere if the user's path held a "!" or a ";".
    with tempfile.TemporaryDirectory() as scratch:
        draft = Path(scratch, "profile.gpkg")
        try:
            _append(draft, "segments", segment_table(tree), tree)
            if "photons" in tree.children:
                for photons in photon_tables(tree, min_confidence):
                    _append(draft, "photons", photons, tree)
            _require_indexes(draft)
        except (errors.DataSourceError, errors.DataLayerError) as error:
            raise InputError(
                f"cannot build {path.name} in {draft.parent.parent}: {error}; free some space there, or name another "
                "folder in the environment variable TMPDIR"
            ) from error
        shutil.copyfile(draft, path)


def _require_indexes(path: Path) -> None:
    """GDAL builds a spatial index as it closes the file, and pyogrio does not report a full disk at that point."""
    pyogrio = optional("pyogrio")
    for layer, _ in pyogrio.list_layers(path):
        if not pyogrio.read_info(path, layer=layer)["capabilities"]["fast_spatial_filter"]:
            raise pyogrio.errors.DataLayerError(f"the spatial index of the {layer} was not written")


def _append(path: Path, layer: str, table: Table, tree: xr.DataTree) -> None:
    """Add rows to a layer, which is made if need be. Only photons with ellipsoidal heights are points in 3D."""
    places, is_ellipsoidal = georeference.places(table), georeference.is_ellipsoidal(tree)
    has_z = is_ellipsoidal and layer == "photons"
    coordinates = np.column_stack([*places, georeference.heights(table)] if has_z else places)
    if beam := tree.attrs.get("beam"):
        table = table | {"beam": np.array([str(beam)], object).repeat(len(coordinates))}
    missing = {
        name: np.isnan(x) for name, x in table.items() if name in WHOLE_NUMBERS and x.dtype.kind == "f"
    }
    table = table | {name: np.nan_to_num(table[name]).astype(np.int32) for name in missing}
    metadata = {name: str(tree.attrs[name]) for name in _METADATA if tree.attrs.get(name)}
    optional("pyogrio").raw.write(
        str(path),
        _points(coordinates),
        field_data=[np.ascontiguousarray(values) for values in table.values()],
        fields=list(table),
        field_mask=[missing.get(name) for name in table],
        layer=layer,
        driver="GPKG",
        geometry_type="Point Z" if has_z else "Point",
        crs=georeference.WGS_84_WITH_HEIGHTS if is_ellipsoidal else georeference.WGS_84,
        append=path.exists(),
        layer_metadata=metadata,
        dataset_options={"VERSION": _VERSION},
    )


def _points(coordinates: Shaped[np.ndarray, "line axis"]) -> Shaped[np.ndarray, "line"]:
    """Return each point as well-known binary, or None where a coordinate is missing."""
    count, axes = coordinates.shape
    records = np.empty(count, [("little_endian", "u1"), ("type", "<u4"), ("coordinates", "<f8", (axes,))])
    records["little_endian"] = 1
    records["type"] = _WKB_POINT_Z if axes == 3 else _WKB_POINT
    records["coordinates"] = coordinates
    points = records.view(f"V{records.itemsize}").astype(object)
    points[~np.isfinite(coordinates).all(1)] = None
    return points
