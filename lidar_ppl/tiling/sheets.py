"""Joins the tiles' sheets across their seams, with no more than a tile in memory."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lidar_ppl.io.export.pieces import Place
from lidar_ppl.models.layers.sheets import find_sheets
from lidar_ppl.results.maps import PIXEL

_REACH = 2  # pixels over which `find_sheets` links two returns


def join_sheets(maps: Any, cores: Sequence[Place]) -> None:
    """Renumbers `return_sheet` by falling size, in the open group of a file where each core has its own numbers."""
    stored, sizes = maps["return_sheet"], np.zeros(0, int)
    for core in cores:
        sheet = stored[core]
        stored[core] = np.where(sheet < 0, -1, sheet + sizes.size)
        sizes = np.r_[sizes, np.bincount(sheet[sheet >= 0])]
    if not sizes.size:
        return
    # The sheets found afresh in the strip along a seam are further nodes, which tie the tiles' own together.
    links, nodes = [np.zeros((2, 0), int)], sizes.size
    for seam in (seam for core in cores for seam in _seams(core)):
        own, shared = stored[seam], _sheets_in(maps, seam)
        links.append(np.unique([own[own >= 0], nodes + shared[own >= 0]], axis=1))
        nodes += shared.max() + 1
    ends = np.concatenate(links, 1)
    graph = sparse.coo_array((np.ones(ends.shape[1], bool), ends), (nodes, nodes))
    joined = connected_components(graph, directed=False)[1][: sizes.size]
    rank = np.argsort(np.argsort(-np.bincount(joined, sizes), kind="stable"))
    number = np.r_[rank[joined], -1]
    for core in cores:
        stored[core] = number[stored[core]]


def _seams(core: Place) -> list[Place]:
    """The strips about its first row and its first column, where another tile lies beyond."""
    wide = [slice(max(x.start - _REACH, 0), x.stop) for x in core]
    rows, cols = (slice(x.start - _REACH, x.start + _REACH) for x in core)
    return [seam for seam, own in zip([(rows, wide[1]), (wide[0], cols)], core, strict=True) if own.start]


def _sheets_in(maps: Any, place: Place) -> np.ndarray:
    depth = np.moveaxis(maps["return_bin"][place], -1, 0)
    slopes = np.zeros((2, *depth.shape))
    if "return_row_slope_bin" in maps.variables:
        slopes = np.stack([np.moveaxis(maps[f"return_{axis}_slope_bin"][place], -1, 0) for axis in PIXEL])
    return np.moveaxis(find_sheets(depth, slopes, maps["return_confidence"].attrs["radius_bin"]), 0, -1)
