"""Clusters the nodes of a graph whose edges attract or repel.

Two clusters merge if the sum of all the edges between them is positive, and the strongest attractions go first. This
is greedy additive edge contraction, done in rounds in which many clusters merge at once. So a thin bridge does not join
two clusters that repel each other along a whole border.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

_GOLDEN = (np.sqrt(5) - 1) / 2  # Its multiples break ties in no spatial order, which keeps the rounds few.


def clusters(
    ends: Int[np.ndarray, "2 edge"], weight: Float[np.ndarray, "edge"], size: Float[np.ndarray, "node"]
) -> Int[np.ndarray, "node"]:
    """Return a label for each node. A cluster joins one of a larger `size`, and an edge may be listed several times."""
    label = np.arange(size.size)
    while True:
        apart = ends[0] != ends[1]
        graph = sparse.csr_array((weight[apart], np.sort(ends[:, apart], 0)), (size.size,) * 2).tocoo()
        ends, weight = np.stack([graph.row, graph.col]), graph.data
        if not (weight > 0).any():
            return label
        kept, joined = np.unique(_targets(ends, weight, size), return_inverse=True)
        label, ends, size = joined[label], joined[ends], np.bincount(joined, size, kept.size)


def _targets(
    ends: Int[np.ndarray, "2 edge"], weight: Float[np.ndarray, "edge"], size: Float[np.ndarray, "node"]
) -> Int[np.ndarray, "node"]:
    """Return the cluster that each one joins in this round, which is itself if it stays."""
    node = np.arange(size.size)
    rank = size + node * _GOLDEN % 1
    source, other = np.concatenate([x := ends[:, weight > 0], x[::-1]], 1)
    pull, strongest = np.tile(weight[weight > 0], 2), np.zeros(size.size, weight.dtype)
    np.maximum.at(strongest, source, pull)
    source, other = (x[pull == strongest[source]] for x in (source, other))
    best, order = node.copy(), np.argsort(rank[other])
    best[source[order]] = other[
        order
    ]  # Of equal attractions the last is kept, which is that of the largest cluster.
    wants = rank[best] > rank
    moves = wants & ~wants[best]
    # Two clusters that repel each other must not join the same one at once, so the less attracted one waits.
    first, second = ends[:, (weight < 0) & moves[ends].all(0) & (best[ends[0]] == best[ends[1]])]
    moves[np.where(strongest[first] < strongest[second], first, second)] = False
    return np.where(moves, best, node)
