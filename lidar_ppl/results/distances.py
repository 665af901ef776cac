"""Ranges from the sensor. They are always derived afresh from `range_m`, so that no offset is added twice."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from lidar_ppl.measurement.units import METRES_PER_SECOND
from lidar_ppl.results.maps import MAPS
from lidar_ppl.results.migrations import root_attribute

DISTANCES = {"distance_m": "range_m", "return_distance_m": "return_range_m"}  # each with its source


def with_range_offset(tree: xr.DataTree, metres: float | None) -> xr.DataTree:
    """A shallow copy that records this offset in place of its own. None keeps that. No map is read or changed."""
    tree = tree.copy()
    tree.attrs["range_offset_m"] = root_attribute(tree.attrs, "range_offset_m") if metres is None else metres
    return tree


def metres_per_bin(attributes: Mapping[Any, Any]) -> float:
    """The range that one of the input's bins spans, from a result's attributes."""
    return float(attributes["bin_width_s"] * _metres_per_second(attributes))


def _metres_per_second(attributes: Mapping[Any, Any]) -> float:
    return METRES_PER_SECOND / root_attribute(attributes, "refractive_index")


def first_bin_distance(attributes: Mapping[Any, Any]) -> float:
    """Return the distance in metres of the input's bin 0, from a result's attributes."""
    delay, offset = (root_attribute(attributes, name) for name in ("acquisition_offset_s", "range_offset_m"))
    return float(delay * _metres_per_second(attributes) + offset)


def with_distances(tree: xr.DataTree) -> xr.DataTree:
    """A shallow copy whose distances agree with its offsets. A result with no depth has none."""
    tree, maps = tree.copy(), tree["maps"].to_dataset()
    for name, source in DISTANCES.items():
        if "range_m" in maps and source in maps:
            # Doubles, since float32 steps by 2 mm at 20 km.
            metres = maps[source].values.astype(float) + first_bin_distance(tree.attrs)
            maps[name] = maps[source].dims, metres, {"long_name": MAPS[name][0], "units": MAPS[name][1]}
    tree["maps"] = maps
    return tree
