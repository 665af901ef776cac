"""A profile's maps in distances and heights."""

from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.maps import MAPS, PIXEL

# The far end of a depth's interval is the low end of a height's.
_ENDS = {"": "", "_low": "_high", "_high": "_low"}


def is_profile(tree: Any) -> bool:
    return "segment_m" in tree.attrs


def is_terrain(tree: Any) -> bool:
    return tree.attrs.get("family") == "terrain"


def with_heights(maps: xr.Dataset, scan: Scan) -> xr.Dataset:
    """All are doubles, since float32 steps by a metre at an orbit's distances."""
    assert scan.profile
    profile, step = scan.profile, scan.metres_per_bin
    found = {"along_track_m": profile.along, **profile.places(), "window_top_m": profile.top}
    added = {name: xr.Variable(PIXEL, x[None]) for name, x in found.items()}
    for name, kind in (("height", "depth"), ("return_height", "return")):
        for end, other in _ENDS.items() if "range_m" in maps else ():
            if (source := f"{kind}{other}_bin") in maps:
                height = added["window_top_m"] - step * maps[source].variable.astype(float)
                added[f"{name}{end}_m"] = height.where(maps["detected"].variable)
    for name, variable in added.items():
        variable.attrs = {"long_name": MAPS[name][0], "units": MAPS[name][1]}
    return maps.assign(added)


def surfaces(maps: xr.Dataset) -> dict[str, np.ndarray]:
    """Each segment's surfaces from the top down, on (col, layer), whether the model allows several or one."""
    if "return_height_m" in maps:
        names = {
            x: f"return_{x}" for x in ("height_m", "height_low_m", "height_high_m", "signal", "bin", "sheet")
        }
        names["probability"] = "return_probability" if "return_probability" in maps else "return_confidence"
    else:
        names = {x: x for x in ("height_m", "height_low_m", "height_high_m", "signal")}
        names |= {"bin": "depth_bin", "probability": "presence"}
    found = {x: maps[name].values.reshape(maps.sizes["col"], -1) for x, name in names.items() if name in maps}
    there = np.isfinite(found.setdefault("height_m", np.full((maps.sizes["col"], 1), np.nan)))
    return {name: np.where(there, x, np.nan) for name, x in found.items()}
