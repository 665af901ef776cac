"""A weighted graph on the pixels of an image, with the colourings and the groups of pixels that its moves need."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError

_STRONG = 0.25  # Two groups merge only by a tie that is at least this share of the strongest tie of either.
_FEWER = 0.9  # A level is kept if it has at most this share of the groups of the last one kept.


class Levels(NamedTuple):
    """Ever larger groups of strongly tied pixels. The last level's are the graph's connected parts.

    Attributes:
        group: The number of each pixel's group.
        colour: That group's colour. No edge joins two groups of one colour.
    """

    group: Int[np.ndarray, "level pixel"]
    colour: Int[np.ndarray, "level pixel"]


class Graph:
    """Which pixels of an image are tied to which, and how strongly. It keeps a copy of its arrays, which is read-only.

    Args:
        shape: The image's (rows, cols).
        edges: Pairs of pixels, on (edge, 2). Pixels are numbered row by row, as `np.ravel_multi_index` does. A pair
            that is listed twice counts twice.
        weights: Each edge's weight, from zero on, or one weight for all.

    >>> Graph((2, 3), [[0, 5], [1, 4]], weights=[2.0, 0.5])
    Graph(2 x 3 pixels, 2 edges)
    """

    def __init__(self, shape: tuple[int, int], edges: ArrayLike, weights: ArrayLike = 1.0) -> None:
        if np.shape(shape) != (2,):
            raise InputError(f"the graph's shape is {shape!r}; give the image's (rows, cols)")
        self.shape = tuple(checks.whole(1)("a side of the graph's shape", x) for x in shape)
        self.pixels = self.shape[0] * self.shape[1]
        pairs = _checked_edges(edges, self.pixels)
        each = _checked_weights(weights, len(pairs))
        self.edges, self.weights = pairs[each > 0], each[each > 0]
        self.edges.flags.writeable = self.weights.flags.writeable = False

    def __repr__(self) -> str:
        return f"Graph({self.shape[0]} x {self.shape[1]} pixels, {len(self.edges):,} edges)"

    def check_size(self, size: tuple[int, ...]) -> None:
        if tuple(size) != self.shape:
            raise InputError(
                f"the graph is of {self.shape[0]} x {self.shape[1]} pixels but the image has shape {tuple(size)}; "
                "make the graph for the pixels that are fitted, after any crop or binning"
            )

    @cached_property
    def ties(self) -> sparse.csr_array:
        """The symmetric matrix of the summed weights between two pixels."""
        one_way = sparse.coo_array((self.weights.astype(float), self.edges.T), (self.pixels, self.pixels))
        return sparse.csr_array(one_way + one_way.T)

    @cached_property
    def colours(self) -> Int[np.ndarray, "row col"]:
        """No edge joins two pixels of one colour."""
        return _coloured(self.ties).reshape(self.shape)

    @cached_property
    def levels(self) -> Levels:
        """As in algebraic multigrid, each group merges with the one to which it is most strongly tied."""
        rng, ties, group = np.random.default_rng(0), self.ties, np.arange(self.pixels)
        kept, last_kept = [], self.pixels
        while ties.nnz:
            merged = _merged(rng, ties, np.bincount(group))
            members = sparse.csr_array((np.ones(merged.size), (np.arange(merged.size), merged)))
            ties, group = sparse.csr_array(members.T @ ties @ members), merged[group]
            ties = sparse.csr_array(ties - sparse.diags_array(ties.diagonal()))
            if ties.shape[0] <= _FEWER * last_kept or not ties.nnz:
                kept.append((group, _coloured(ties)[group]))
                last_kept = ties.shape[0]
        return Levels(*np.array(kept, np.int32).swapaxes(0, 1))


def _checked_edges(edges: ArrayLike, pixels: int) -> Int[np.ndarray, "edge 2"]:
    pairs = _numbers("edges", edges)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size:
        raise InputError(
            f"the graph's edges have shape {pairs.shape}; give one or more pairs of pixels, on (edge, 2)"
        )
    if not (valid := np.isin(pairs, np.arange(pixels))).all():
        raise InputError(
            f"the graph's edges hold {pairs[~valid][0]:g}; number the pixels row by row, from 0 to {pixels - 1}"
        )
    if (loops := pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(
            f"an edge of the graph joins pixel {pairs[loops][0, 0]:g} to itself; drop such edges"
        )
    return pairs.astype(np.int32)


def _checked_weights(weights: ArrayLike, edges: int) -> Float[np.ndarray, "edge"]:
    given = _numbers("weights", weights)
    if given.shape not in ((), (edges,)):
        raise InputError(
            f"the graph has {edges:,} edges but weights of shape {given.shape}; give one weight for each edge"
        )
    if not (valid := (given >= 0) & (given <= np.finfo(np.float32).max)).all():
        raise InputError(f"the graph's weights hold {given[~valid][0]:g}; give finite numbers from 0 on")
    each = np.broadcast_to(given, edges).astype(np.float32)
    if not each.any():
        raise InputError(
            "all the graph's weights are zero, so it ties no pixels; give some a positive weight"
        )
    return each


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(
            f"the graph's {name} are no array of known numbers; give a NumPy array, which may not depend on a "
            "program's sites or params"
        ) from None


def _coloured(ties: sparse.csr_array) -> Int[np.ndarray, "node"]:
    """Give each node, from the most connected one down, the first colour that none of its neighbours has."""
    colour = np.full(ties.shape[0], -1, np.int32)
    for node in np.argsort(-np.diff(ties.indptr), kind="stable"):
        taken = set(colour[ties.indices[ties.indptr[node] : ties.indptr[node + 1]]].tolist())
        colour[node] = min(set(range(len(taken) + 1)) - taken)
    return colour


def _merged(rng: np.random.Generator, ties: sparse.csr_array, sizes: np.ndarray) -> Int[np.ndarray, "group"]:
    """Return each group's number on the next level. A group that has only weak ties left waits for its neighbours."""
    listed = ties.tocoo()
    own, other = listed.row, listed.col
    strength, best = listed.data / np.sqrt(sizes[own] * sizes[other]), np.zeros(len(sizes))
    np.maximum.at(best, own, strength)
    strong = strength >= _STRONG * np.maximum(best[own], best[other])
    # Without the noise, equal weights would chain a whole lattice into one group.
    order = np.argsort(-strength[strong] * rng.uniform(0.5, 1, strong.sum()))
    choosers, first = np.unique(own[strong][order], return_index=True)
    links = sparse.coo_array((np.ones(choosers.size), (choosers, other[strong][order][first])), ties.shape)
    return connected_components(links, directed=False)[1]
