"""A profile's segments and photons as tables, from which its CSV, GeoPackage and LAS files are written."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Shaped

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.results.heights import is_terrain, surfaces
from lidar_ppl.results.maps import PIXEL

Table = dict[str, Shaped[np.ndarray, "line"]]

WHOLE_NUMBERS = (
    "photon",
    "segment",
    "layer",
    "sheet",
    "cover",
    "classification",
)  # These columns are stored as floats where a value may be missing.
_PLACES = "along_track_m", "latitude", "longitude"
_TERRAIN_PREFIXES = "cover", "ground_", "water_", "canopy_", "attenuation_", "geoid_"
_OF_PHOTONS = (
    "photon",
    "segment",
    *_PLACES,
    "height_m",
    "classification",
    "classification_probability",
    "corrected_height_m",
    "above_geoid_m",
    "corrected_latitude",
    "corrected_longitude",
)
_PHOTONS_AT_ONCE = 2**18


def refuse_geometry(geometry: Geometry) -> None:
    if geometry.given:
        raise InputError(
            f"a profile has distances and heights of its own, and no use for {geometry.flags}; drop that"
        )


def segment_table(tree: xr.DataTree) -> Table:
    """Return a row for each segment of a result of `terrain`, and a row for each surface of any other."""
    maps = tree["maps"].to_dataset()
    return _terrain_table(maps) if is_terrain(tree) else _surface_table(maps)


def photon_tables(tree: xr.DataTree, min_confidence: float = 0.0) -> Iterator[Table]:
    """Yield a row for each photon, in the order of its file, in parts of a bounded size. There is always one part.

    With a `min_confidence` above zero, only those photons are kept that are signal with at least that confidence.
    """
    photons = tree["photons"].to_dataset()
    for first in range(0, max(photons.sizes["photon"], 1), _PHOTONS_AT_ONCE):
        part = photons.isel(photon=slice(first, first + _PHOTONS_AT_ONCE))
        table = _columns({name: part[name] for name in _OF_PHOTONS if name in part})
        if "probability" in part:
            table |= {f"probability_{layer}": x for layer, x in enumerate(part["probability"].values.T)}
        if min_confidence:
            is_signal, confidence = signal_and_confidence(table)
            table = rows(table, is_signal & (confidence >= min_confidence))
        yield table


def signal_and_confidence(photons: Table) -> tuple[Bool[np.ndarray, "line"], Float[np.ndarray, "line"]]:
    """Return whether each photon is classed as signal, and the probability of its class.

    A model other than `terrain` has only the classes signal and noise.
    """
    if "classification" in photons:
        return photons["classification_name"] != "noise", photons["classification_probability"]
    layers = (x for name, x in photons.items() if name.startswith("probability_"))
    signal = sum(layers, np.zeros(photons["photon"].size, np.float32)).clip(0, 1)
    return signal > 0.5, np.maximum(signal, 1 - signal)


def rows(table: Table, chosen: Bool[np.ndarray, "line"] | slice) -> Table:
    return {name: values[chosen] for name, values in table.items()}


def _terrain_table(maps: xr.Dataset) -> Table:
    names = [name for name in _PLACES if name in maps]
    for prefix in _TERRAIN_PREFIXES:
        names += [
            name
            for name in map(str, maps)
            if name.startswith(prefix) and not name.endswith("_bin") and maps[name].dims == PIXEL
        ]
    return {"segment": np.arange(maps.sizes["col"]), **_columns({name: maps[name][0] for name in names})}


def _surface_table(maps: xr.Dataset) -> Table:
    """A segment with no surface has one row, with missing values, so that gaps show."""
    found = {name: x for name, x in surfaces(maps).items() if name != "bin"}
    there = np.isfinite(found["height_m"])
    listed = there.copy()
    listed[:, 0] |= ~there.any(1)
    segment, layer = np.nonzero(listed)
    columns = {"segment": segment, **{x: maps[x].values[0, segment] for x in _PLACES if x in maps}}
    columns["layer"] = np.where(there[listed], layer, np.nan)
    return columns | {name: x[listed] for name, x in found.items()}


def _columns(variables: dict[str, xr.DataArray]) -> Table:
    """A variable of codes, which has the CF attribute `flag_meanings`, is followed by a column of their names."""
    table: Table = {}
    for name, variable in variables.items():
        table[name] = codes = variable.values
        if "flag_meanings" in variable.attrs:
            table[f"{name}_name"] = _names(codes, variable.attrs)
    return table


def _names(codes: Shaped[np.ndarray, "line"], attributes: dict[str, Any]) -> Shaped[np.ndarray, "line"]:
    names = np.full(codes.size, "", object)
    for code, meaning in zip(attributes["flag_values"], attributes["flag_meanings"].split(), strict=True):
        names[codes == code] = meaning
    return names
