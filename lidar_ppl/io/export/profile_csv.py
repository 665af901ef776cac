"""A profile's segments and photons as CSV."""

from collections.abc import Iterable
from functools import cache
from pathlib import Path

import numpy as np
import xarray as xr

from lidar_ppl.io.export.profile_tables import WHOLE_NUMBERS, Table, photon_tables, rows, segment_table
from lidar_ppl.io.export.tables import as_text

_ROWS_AT_ONCE = 2**15


def write_profile_csv(tree: xr.DataTree, path: Path) -> None:
    _write(path, [segment_table(tree)])


def write_photons_csv(tree: xr.DataTree, path: Path) -> None:
    _write(path, photon_tables(tree))


def _write(path: Path, parts: Iterable[Table]) -> None:
    """Write the parts of one table. NaN leaves its cell empty; the first column never holds one."""
    text = np.frompyfunc(cache(as_text), 1, 1)
    with path.open("w", encoding="utf-8", newline="") as file:
        for number, table in enumerate(parts):
            if number == 0:
                file.write(",".join(map(as_text, table)) + "\n")
            line = ",".join(map(_format, table)) + "\n"
            for first in range(0, len(table["segment"]), _ROWS_AT_ONCE):
                columns = rows(table, slice(first, first + _ROWS_AT_ONCE)).values()
                cells = np.column_stack([text(x) if x.dtype == object else x for x in columns])
                file.write((line * len(cells) % tuple(cells.ravel().tolist())).replace(",nan", ","))


def _format(column: str) -> str:
    if column.endswith("_name"):
        return "%s"
    if column.endswith(("latitude", "longitude")):
        return "%.8f"
    return "%.0f" if column in WHOLE_NUMBERS else "%.4f"
