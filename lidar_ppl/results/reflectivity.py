"""Signal as a property of the surface: corrected for the dwell, and for the square of the distance."""

from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.measurement.selection import Selection
from lidar_ppl.results.arviz_adapter import to_arviz, to_tree
from lidar_ppl.results.distances import with_distances, with_range_offset
from lidar_ppl.results.maps import MAPS, PIXEL

_Z90 = 1.6449


def reflectivity(
    result: Any, panel: Any = None, panel_reflectivity: float | None = None, range_offset: Length = None
) -> Any:
    """The result with the maps `reflectivity` and `reflectivity_sd`; for layers, also those of each return.

    It is signal · distance² / dwell, which holds for a matt surface that faces the sensor and fills the pixel. The
    distance must be the true one, so a window that does not begin at the sensor needs its `range_offset`.

    Args:
        result: From `fit` or `load`. It is not changed.
        panel: The rows and columns of the maps that show a reference panel: "A:B,C:D", or two slices. With none, the
            reflectivity is relative to the scene's median.
        panel_reflectivity: The panel's, such as 0.18. By default 1.
        range_offset: As in `save`. By default the one that the result records.
    """
    metres = Geometry.of(range_offset=range_offset).range_offset
    return to_arviz(with_reflectivity(to_tree(result), panel, panel_reflectivity, metres))


def check_panel(panel: Any, known: float | None) -> float:
    """Returns the panel's reflectivity."""
    if panel is None and known is not None:
        raise InputError(
            "--panel-reflectivity is that of a panel; say where it is, as in --panel 10:20,30:40"
        )
    Selection.of(panel, 1, None, None)
    return checks.number(0, 100, above=True)("--panel-reflectivity", 1.0 if known is None else known)


def with_reflectivity(
    tree: xr.DataTree, panel: Any, known: float | None, range_offset: float | None
) -> xr.DataTree:
    value, tree = check_panel(panel, known), with_distances(with_range_offset(tree, range_offset))
    maps = tree["maps"].to_dataset()
    if not {"signal", "distance_m"} <= set(maps) or "height_m" in maps:
        raise InputError(
            f"this result of {tree.attrs['model']} has no signal at a distance, and so no reflectivity"
        )
    if (maps["distance_m"] <= 0).mean() > 0.01:
        raise InputError(
            "some surfaces are at no positive distance; give the range of bin 0 with --range-offset"
        )
    dwell = _dwell(tree, maps)
    found, spread = _corrected(maps, "", dwell)
    reference, doubt = _reference(found, spread, panel)
    for prefix in ("", *["return_"] * ("return_signal" in maps)):
        own, spread = (x * value / reference for x in _corrected(maps, prefix, dwell))
        for name, x in (("reflectivity", own), ("reflectivity_sd", np.hypot(spread, own * doubt))):
            scale = "the scene's median" if panel is None else f"a panel of {value:g}"
            maps[prefix + name] = x.astype(np.float32)
            maps[prefix + name].attrs = {
                "long_name": MAPS[prefix + name][0],
                "units": "1",
                "relative_to": scale,
            }
    tree["maps"] = maps
    return tree


def _dwell(tree: xr.DataTree, maps: xr.Dataset) -> xr.DataArray:
    """On the maps' pixels, which may be finer than the scan's."""
    dwell = tree["frames" if "frame" in maps.dims else "constant_data"].to_dataset()["dwell"]
    own = {x: np.arange(maps.sizes[x]) * dwell.sizes[x] // maps.sizes[x] for x in PIXEL}
    return dwell.where(dwell > 0).isel(own).drop_vars(PIXEL)


def _corrected(maps: xr.Dataset, prefix: str, dwell: xr.DataArray) -> tuple[Any, Any]:
    """And its standard deviation. Where the model gives the signal none, that of its photons' count stands in."""
    signal, distance = maps[f"{prefix}signal"], maps[f"{prefix}distance_m"]
    if f"{prefix}signal_sd" in maps:
        spread = maps[f"{prefix}signal_sd"]
    elif prefix:
        spread = (maps["return_signal_high"] - maps["return_signal_low"]) / (2 * _Z90)
    else:
        spread = signal**0.5
    factor = distance**2 / dwell
    return signal * factor, np.hypot(spread, 2 * signal * maps[f"{prefix}range_sd_m"] / distance) * factor


def _reference(found: xr.DataArray, spread: xr.DataArray, panel: Any) -> tuple[float, float]:
    """With its relative standard error."""
    rows, cols = Selection.of(panel, 1, None, None).kept((found.sizes["row"], found.sizes["col"]))
    values, spreads = (x.isel(row=list(rows), col=list(cols)).values for x in (found, spread))
    if not (seen := np.isfinite(values)).any() or not values[seen].any():
        where = "the scene" if panel is None else f"the panel at {panel}"
        raise InputError(f"no surface was detected in {where}, so nothing sets the scale of the reflectivity")
    if panel is None:
        return float(np.median(values[seen])), 0.0
    mean, variance = values[seen].mean(), np.mean(spreads[seen] ** 2) + values[seen].var()
    return float(mean), float(np.sqrt(variance / seen.sum()) / mean)
