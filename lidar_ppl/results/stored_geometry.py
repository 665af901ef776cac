"""The geometry that a result keeps: the root's `geometry` and `range_offset_m`, and any map in `constant_data`."""

import json

import numpy as np
import xarray as xr

from lidar_ppl.measurement.geometry import MAPS, Geometry
from lidar_ppl.results.distances import with_range_offset


def with_geometry(tree: xr.DataTree, geometry: Geometry) -> xr.DataTree:
    """A shallow copy that records this geometry in place of all of its own. `with_distances` then updates the maps."""
    tree, given = with_range_offset(tree, geometry.range_offset or 0.0), geometry.given
    given.pop("range_offset", None)
    constants = tree["constant_data"].to_dataset().drop_vars(MAPS, errors="ignore")
    for name in given.keys() & MAPS:
        constants[name] = ("input_row", "input_col", f"{name}_part"), given[name]
        given[name] = f"constant_data/{name}"
    tree["constant_data"] = constants
    tree.attrs.pop("geometry", None)
    if given:
        tree.attrs["geometry"] = json.dumps(given, default=np.ndarray.tolist)
    return tree


def stored_geometry(tree: xr.DataTree) -> Geometry:
    """Return the result's geometry, in which nothing is given if it was saved with none."""
    given = json.loads(tree.attrs.get("geometry", "{}"))
    given |= {name: tree["constant_data"][name].values for name in given.keys() & MAPS}
    return Geometry.of(**given, range_offset=tree.attrs.get("range_offset_m") or None)
