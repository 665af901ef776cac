"""Photons along a track in a data frame or a Dataset, as SlideRule and icepyx return them, or in a Parquet file."""

from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.io.text.body import Words
from lidar_ppl.io.tracks.assembly import assemble
from lidar_ppl.io.tracks.columns import Column, find_roles
from lidar_ppl.measurement.track import Track

NAME = Path("the data frame")  # what messages call an input that is no file


def is_data_frame(source: object) -> bool:
    """Tell a data frame or a Dataset by its methods, so that reading a file imports neither library."""
    return hasattr(source, "to_dataframe") or hasattr(source, "to_xarray")


def read_geoparquet(path: Path, choice: Choice) -> Track:
    """A Parquet file with no geometry is read as a plain data frame."""
    import pandas as pd

    optional("pyarrow")
    has_geometry = b"geo" in (import_module("pyarrow.parquet").read_schema(path).metadata or {})
    return track_in_frame(path, (optional("geopandas") if has_geometry else pd).read_parquet(path), choice)


def track_in_frame(path: Path, frame: Any, choice: Choice) -> Track:
    if hasattr(frame, "data_vars"):
        frame = _photons_of_dataset(path, frame, choice)
    if not hasattr(frame, "columns"):
        raise InputError("the input is a single column; give a whole data frame or Dataset of photons")
    if not len(frame):
        return Track.of([], [])
    lists = {str(name): frame.index.get_level_values(name) for name in frame.index.names if name is not None}
    lists |= {str(name): values for name, values in frame.items()}
    crs = None
    if geometry := getattr(frame, "active_geometry_name", None):
        crs, points = frame.crs, lists.pop(geometry)
        lists = _places(path, points, lists) | lists
    columns = [Column(name, partial(_loaded, values)) for name, values in lists.items()]
    track = assemble(path, columns, _roles(path, list(lists)), choice)
    # SlideRule keeps the name "height" when it is asked for heights above the geoid, and says so in the CRS.
    return track.replace(datum="geoid") if crs and crs.is_vertical and choice.var is None else track


def _roles(path: Path, names: list[str]) -> dict[str, list[int]]:
    if not (roles := find_roles(names, True)):
        raise InputError(
            f"{path} has the columns {some_of(names)}, but is read only as photons along a track; give it h_ph or "
            "height, with along_track or with latitude and longitude"
        )
    return roles


def _photons_of_dataset(path: Path, dataset: Any, choice: Choice) -> Any:
    """icepyx puts the heights on (spot, gran_idx, photon_idx), with NaN where a photon is another beam's."""
    import pandas as pd

    names = list(map(str, dataset.variables))
    heights = [names[at] for at in _roles(path, names)["height"]]
    height = dataset[choice.var if choice.var in heights else heights[0]]
    places = dict(zip(height.dims, np.nonzero(height.notnull().values), strict=True))
    return pd.DataFrame(
        {
            name: variable.values[tuple(places[axis] for axis in variable.dims)]
            for name, variable in dataset.variables.items()
            if variable.dims and set(variable.dims) <= set(places)
        }
    )


def _places(path: Path, points: Any, lists: dict[str, Any]) -> dict[str, Any]:
    """Return the longitudes and latitudes of a GeoDataFrame's points, unless it also has columns of them."""
    if {"latitude", "longitude"} <= set(find_roles([*lists, "along_track", "height"], True) or ()):
        return {}
    if not points.geom_type.dropna().eq("Point").all():
        raise InputError(f"the geometry of {path} is not points; give a row with a point for each photon")
    if points.crs is None:
        return {"geometry": points.to_wkt()}
    if not points.crs.is_geographic:
        points = points.to_crs("EPSG:4326")
    return {"longitude": points.x, "latitude": points.y}


def _loaded(values: Any) -> np.ndarray | Words:
    import pandas as pd

    if pd.api.types.is_numeric_dtype(values := pd.Series(values).infer_objects()):
        return values.to_numpy(float, na_value=np.nan)
    which, distinct = pd.factorize(values.astype(str), use_na_sentinel=False)
    return Words(list(map(str, distinct)), which)
