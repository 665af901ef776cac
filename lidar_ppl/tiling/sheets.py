"""Joins the tiles' sheets across their seams, with no more than a tile in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from lidar_ppl.io.export.pieces import Place
from lidar_ppl.models.layers.agglomeration import clusters
from lidar_ppl.models.layers.sheets import affinities
from lidar_ppl.results.maps import PIXEL

_REACH = 2  # pixels over which `affinities` links two returns


def join_sheets(maps: Any, cores: Sequence[Place]) -> None:
    """Renumbers `return_sheet` by falling size, in the open group of a file where each core has its own numbers."""
    stored, sizes = maps["return_sheet"], np.zeros(0, int)
    for core in cores:
        sheet = stored[core]
        stored[core] = np.where(sheet < 0, -1, sheet + sizes.size)
        sizes = np.r_[sizes, np.bincount(sheet[sheet >= 0])]
    if not sizes.size:
        return
    # The borders within the tiles count too, or two sheets that a tile keeps apart could join through the next one.
    ends, weights = zip(*(_between_sheets(maps, core, sizes.size) for core in cores), strict=True)
    joined = clusters(np.concatenate(ends, 1), np.concatenate(weights), 1.0 * sizes)
    rank = np.argsort(np.argsort(-np.bincount(joined, sizes), kind="stable"))
    number = np.r_[rank[joined], -1]
    for core in cores:
        stored[core] = number[stored[core]]


def _between_sheets(maps: Any, core: Place, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Return pairs of sheets and their summed `affinities`, in a core and across its first row and its first column."""
    place = tuple(slice(max(x.start - _REACH, 0), x.stop) for x in core)
    depth, sheet = (np.moveaxis(maps[name][place], -1, 0) for name in ("return_bin", "return_sheet"))
    slopes = np.zeros((2, *depth.shape))
    if "return_row_slope_bin" in maps.variables:
        slopes = np.stack([np.moveaxis(maps[f"return_{axis}_slope_bin"][place], -1, 0) for axis in PIXEL])
    ends, weight = affinities(depth, slopes, maps["return_confidence"].attrs["radius_bin"])
    summed = sparse.coo_array((weight, sheet.ravel()[ends]), (number, number)).tocsr().tocoo()
    return np.stack([summed.row, summed.col]), summed.data
