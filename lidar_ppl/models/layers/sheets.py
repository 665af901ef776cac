"""Groups returns into connected sheets, and gives each sheet a slot of its own."""

from itertools import pairwise, product

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components

Slots = Float[np.ndarray, "slot row col"]

_OFFSETS = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)  # the last two bridge a return that was missed
_SAME_SHEET = 1.0  # widths of the response, beyond what the slopes lead one to expect
_JUNCTION = 3.0  # widths; two returns of a pixel that are closer could each continue the same sheet
_SMALL = 4  # returns, up to which a sheet is too small for its slot to matter
_OVERLAP = 0.25  # of a sheet, that may share pixels with others in its slot, as beside an edge


def find_sheets(
    depth: Slots, slopes: Float[np.ndarray, "2 slot row col"], width: float
) -> Int[np.ndarray, "slot row col"]:
    """Each return's sheet, numbered from 0 by falling size, and −1 where `depth` is NaN.

    Two returns in nearby pixels are of one sheet if each lies on the other's plane. Where two sheets meet, as a lake's
    bed meets its surface, each return joins only the one that continues it best.
    """
    slots, rows, cols = depth.shape
    index, links = np.arange(depth.size).reshape(depth.shape), []
    gaps = abs(depth[:, None] - depth) + np.where(np.eye(slots), np.inf, 0)[..., None, None]
    clear = ~(gaps < _JUNCTION * width).any(1)
    for (down, across), first, second in product(_OFFSETS, range(slots), range(slots)):
        here = first, slice(max(rows - down, 0)), slice(max(-across, 0), max(cols - max(across, 0), 0))
        there = second, slice(down, None), slice(max(across, 0), cols - max(-across, 0))
        rise = sum(step * (x[here] + x[there]) / 2 for step, x in zip((down, across), slopes, strict=True))
        linked = abs(depth[there] - depth[here] - rise) < _SAME_SHEET * width
        rank_kept = _rank(depth, here) == _rank(depth, there)
        linked &= (clear[here] & clear[there]) | rank_kept
        links.append((index[here][linked], index[there][linked]))
    ends = np.concatenate(links, 1)
    graph = sparse.coo_array((np.ones(ends.shape[1], bool), ends), (depth.size,) * 2)
    label = connected_components(graph, directed=False)[1].reshape(depth.shape)
    # A sheet that folds back over itself is cut into its nearer and its farther parts.
    label = label * slots + ((label[:, None] == label) & (depth[:, None] > depth)).sum(1)
    return by_size(label, np.isfinite(depth))


def by_size(label: Int[np.ndarray, "*place"], found: Bool[np.ndarray, "*place"]) -> Int[np.ndarray, "*place"]:
    """The labels of the returns that were `found`, numbered from 0 by falling size. The others get −1."""
    _, inverse, sizes = np.unique(label[found], return_inverse=True, return_counts=True)
    sheet = np.full(label.shape, -1)
    sheet[found] = np.argsort(np.argsort(-sizes, kind="stable"))[inverse]
    return sheet


def _rank(depth: Slots, place: tuple[int, slice, slice]) -> Int[np.ndarray, "row col"]:
    return (depth[:, place[1], place[2]] < depth[place]).sum(0)


def by_sheet(sheet: Int[np.ndarray, "slot row col"]) -> Int[np.ndarray, "slot row col"]:
    """For `take_along_axis`: each pixel's order of slots in which, as far as can be, a sheet keeps to one slot.

    The largest sheets choose first, and each takes the first slot that is free where it lies.
    """
    slots, flat = len(sheet), sheet.reshape(len(sheet), -1)
    order, placed = np.full(flat.shape, -1), np.zeros(flat.shape, bool)
    members = np.argsort(flat, None, kind="stable")
    ends = np.cumsum(np.bincount(flat.ravel() + 1))
    for start, stop in pairwise(ends):
        if stop - start <= _SMALL:
            break
        source, pixel = np.divmod(members[start:stop], flat.shape[1])
        taken: Bool[np.ndarray, "slot member"] = order[:, pixel] >= 0
        slot = np.maximum(taken.mean(1), _OVERLAP).argmin()
        source, pixel = source[~taken[slot]], pixel[~taken[slot]]
        order[slot, pixel], placed[source, pixel] = source, True
    # What is left fills the free slots in turn, the returns first.
    left = np.argsort(2 * placed + (flat < 0), 0, kind="stable")
    turn = (np.cumsum(order < 0, 0) - 1).clip(0, slots - 1)
    return np.where(order < 0, np.take_along_axis(left, turn, 0), order).reshape(sheet.shape)
