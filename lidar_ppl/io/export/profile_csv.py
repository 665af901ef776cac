"""A profile's surfaces and photons as CSV."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.results.heights import surfaces

_FORMATS = {"latitude": "%.8f", "longitude": "%.8f"} | dict.fromkeys(
    ("photon", "segment", "layer", "sheet"), "%.0f"
)
_PLACES = "along_track_m", "latitude", "longitude"
_ROWS_AT_ONCE = 2**15


def write_profile_csv(tree: xr.DataTree, path: Path) -> None:
    """A row for each surface. A segment with none has one row, with empty cells, so that gaps show."""
    maps = tree["maps"].to_dataset()
    found = {name: x for name, x in surfaces(maps).items() if name != "bin"}
    there = np.isfinite(found["height_m"])
    listed = there.copy()
    listed[:, 0] |= ~there.any(1)
    segment, layer = np.nonzero(listed)
    columns = {"segment": segment, **{x: maps[x].values[0, segment] for x in _PLACES if x in maps}}
    columns["layer"] = np.where(there[listed], layer, np.nan)
    _write(path, columns | {name: x[listed] for name, x in found.items()})


def write_photons_csv(tree: xr.DataTree, path: Path) -> None:
    """A row for each photon, in the order of its file."""
    photons = tree["photons"].to_dataset()
    columns = {x: photons[x].values for x in ("photon", "segment", *_PLACES, "height_m") if x in photons}
    chance = photons["probability"].values
    _write(path, columns | {f"probability_{layer}": x for layer, x in enumerate(chance.T)})


def refuse_geometry(geometry: Geometry) -> None:
    if geometry.given:
        raise InputError(
            f"a profile has distances and heights of its own, and no use for {geometry.flags}; drop that"
        )


def _write(path: Path, columns: Mapping[str, np.ndarray]) -> None:
    line = ",".join(_FORMATS.get(name, "%.4f") for name in columns) + "\n"
    with path.open("w", encoding="ascii", newline="") as file:
        file.write(",".join(columns) + "\n")
        for first in range(0, len(columns["segment"]), _ROWS_AT_ONCE):
            rows = np.column_stack([x[first : first + _ROWS_AT_ONCE] for x in columns.values()])
            file.write((line * len(rows) % tuple(rows.ravel().tolist())).replace("nan", ""))
