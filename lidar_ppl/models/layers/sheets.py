"""Groups returns into connected sheets, and gives each sheet a slot of its own."""

from itertools import combinations, pairwise, product

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.models.layers.agglomeration import clusters

Slots = Float[np.ndarray, "slot row col"]

_OFFSETS = (0, 1), (1, 0), (1, 1), (1, -1), (0, 2), (2, 0)  # the last two bridge a return that was missed
_SAME_SHEET = 1.0  # widths of the response, beyond what the slopes lead one to expect
_JUMP = 2.0  # Neighbours that miss each other's planes by so many widths are of two sheets.
_REPULSION = (
    3.0  # Five offsets cross each pixel of a smooth border, and a pixel of jump weighs about as much.
)
_JUNCTION = 3.0  # widths; two returns of a pixel that are closer could each continue the same sheet
_SMALL = 4  # returns, up to which a sheet is too small for its slot to matter
_OVERLAP = 0.25  # of a sheet, that may share pixels with others in its slot, as beside an edge


def find_sheets(
    depth: Slots, slopes: Float[np.ndarray, "2 slot row col"], width: float
) -> Int[np.ndarray, "slot row col"]:
    """Each return's sheet, numbered from 0 by falling size, and −1 where `depth` is NaN.

    Two pieces are of one sheet if their returns continue each other along more of their border than they jump or
    overlap. So a few returns between an object and the wall behind it do not join the two.
    """
    found = np.isfinite(depth)
    ends, weight = affinities(depth, slopes, width)
    label = np.full(depth.shape, -1)
    label[found] = clusters((np.cumsum(found) - 1)[ends], weight, np.ones(found.sum()))
    # A sheet has one return in a pixel. Where a few still overlap, the nearer ones are set apart.
    label = label * len(depth) + ((label[:, None] == label) & (depth[:, None] > depth)).sum(1)
    return by_size(label, found)


def affinities(
    depth: Slots, slopes: Float[np.ndarray, "2 slot row col"], width: float
) -> tuple[Int[np.ndarray, "2 pair"], Float[np.ndarray, "pair"]]:
    """Return pairs of returns by their flat indices, and how much each pair suggests one sheet, or if negative two.

    Returns in nearby pixels attract each other if each lies on the other's plane. Where two sheets meet, as a lake's
    bed meets its surface, that holds only for returns of the same rank in their pixels. Neighbours across a jump repel
    each other, and so do the returns of one pixel.
    """
    slots, rows, cols = depth.shape
    index, pairs, weights = np.arange(depth.size).reshape(depth.shape), [], []
    gaps = abs(depth[:, None] - depth) + np.where(np.eye(slots), np.inf, 0)[..., None, None]
    clear, rank = ~(gaps < _JUNCTION * width).any(1), (depth[:, None] > depth).sum(1)
    for (down, across), first, second in product(_OFFSETS, range(slots), range(slots)):
        here = first, slice(max(rows - down, 0)), slice(max(-across, 0), max(cols - max(across, 0), 0))
        there = second, slice(down, None), slice(max(across, 0), cols - max(-across, 0))
        rise = sum(step * (x[here] + x[there]) / 2 for step, x in zip((down, across), slopes, strict=True))
        miss = abs(depth[there] - depth[here] - rise) / width
        linked = (miss < _SAME_SHEET) & ((clear[here] & clear[there]) | (rank[here] == rank[there]))
        chosen = linked | ((miss > _JUMP) & (down + abs(across) == 1))
        pairs.append((index[here][chosen], index[there][chosen]))
        weights.append(np.where(linked, 1 - miss / _SAME_SHEET, -_REPULSION)[chosen])
    for first, second in combinations(range(slots), 2):
        both = np.isfinite(gaps[first, second])
        pairs.append((index[first][both], index[second][both]))
        weights.append(np.full(both.sum(), -2 * _REPULSION))
    return np.concatenate(pairs, 1), np.concatenate(weights)


def by_size(label: Int[np.ndarray, "*place"], found: Bool[np.ndarray, "*place"]) -> Int[np.ndarray, "*place"]:
    """The labels of the returns that were `found`, numbered from 0 by falling size. The others get −1."""
    _, inverse, sizes = np.unique(label[found], return_inverse=True, return_counts=True)
    sheet = np.full(label.shape, -1)
    sheet[found] = np.argsort(np.argsort(-sizes, kind="stable"))[inverse]
    return sheet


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
