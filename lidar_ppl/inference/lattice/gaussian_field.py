"""A Gaussian Markov random field whose precision matrix is diag(own precision) + a weighted graph Laplacian.

It stands for the errors of a smoothed map. The first term is each node's own Fisher information, and the second is what
its neighbours add. The mean over a large region then has one over the summed information as its variance, however
strong the links are. A draw perturbs the terms by noise and solves for the mode (Papandreou and Yuille 2010).
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

ByNode = Float[np.ndarray, "node"]

# These are tried as a link's weight over a node's own precision, each at so many frequencies along an axis.
_STRENGTHS, _FREQUENCIES = np.r_[0, np.geomspace(1e-3, 1e4, 80)], 48
# This is β, the share of the links' own noise that is drawn. At one, the draws are those of the field. But a smoothed
# map errs mostly by smoothed noise, and little by detail that it lacks.
_DETAIL = 0.1
_PROBES = 16  # The power of smoothed noise is estimated from so many draws.


class GaussianField(NamedTuple):
    """`noise` turns standard normals into the perturbations, and `solver` is the factorised precision matrix.

    `part` numbers the connected parts.
    """

    precision: ByNode
    part: Int[np.ndarray, "node"]
    noise: sparse.csr_array
    solver: sparse.linalg.SuperLU

    @classmethod
    def of(
        cls, precision: ByNode, variance: ByNode, ends: Int[np.ndarray, "2 link"], least_share: float = 0.0
    ) -> "GaussianField":
        """Choose the links' weights so that each node has about this `variance`, but at least this share of its own."""
        nodes = precision.size
        joined = sparse.coo_array((np.ones(ends.shape[1]), ends), (nodes, nodes)).tocsr()
        joined, part = joined + joined.T, connected_components(joined, directed=False)[1]
        # The mean of a connected part is no more in doubt than its nodes are.
        precision = np.maximum(precision, 1 / (variance * np.bincount(part)[part]))
        nearby, degree = precision, joined.sum(1)
        for _ in range(2):
            nearby = (nearby + joined @ nearby) / (1 + degree)
        # A node that is in more doubt than its own photons leave it gets no more than that much precision.
        precision = precision / np.maximum(nearby * variance, 1)
        weight = nearby * _strength(np.maximum(nearby * variance, least_share), on_line=degree <= 2)
        links = np.arange(ends.shape[1])
        steps = sparse.coo_array(
            (np.outer([1, -1], np.sqrt(weight[ends].min(0))).ravel(), (ends.ravel(), np.r_[links, links])),
            (nodes, links.size),
        )
        own = sparse.diags_array(np.sqrt(precision))
        noise = sparse.hstack([own, np.sqrt(_DETAIL) * steps], "csr")
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return cls(precision, part, noise, splu((own @ own + steps @ steps.T).tocsc(), **options))

    def smoothed(self, values: ByNode) -> ByNode:
        """Return the field's mean, given that each node has measured this value with its own precision."""
        return self.solver.solve(self.precision * values)

    def shrunk(self, smoothed: ByNode, rng: np.random.Generator) -> ByNode:
        """Return smoothed values, scaled in each part by the share of their power that is not noise (James–Stein)."""
        white = rng.standard_normal((_PROBES, smoothed.size)) / np.sqrt(self.precision)
        noise = np.mean([self.smoothed(x) ** 2 for x in white], 0)
        noise, power = (np.bincount(self.part, self.precision * x) for x in (noise, smoothed**2))
        return smoothed * ((power - noise).clip(0) / np.maximum(power, noise))[self.part]

    def draw(self, rng: np.random.Generator) -> ByNode:
        return self.solver.solve(self.noise @ rng.standard_normal(self.noise.shape[1], np.float32))


def _strength(share: ByNode, on_line: np.ndarray) -> ByNode:
    """Return the ratio κ of link to own precision that leaves a node this share of its own variance.

    On an endless line or lattice, that share is the mean of (1 + βκs) / (1 + κs)² over the Laplacian's eigenvalues s.
    """
    return np.where(on_line, *(np.interp(1 / share, 1 / _shares(axes), _STRENGTHS) for axes in (1, 2)))


@cache
def _shares(axes: int) -> Float[np.ndarray, "strength"]:
    # The nodes crowd at the low frequencies, which hold most of the variance under strong links.
    place = (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES
    values, weights = 2 - 2 * np.cos(np.pi * place**3), 3 * place**2 / _FREQUENCIES
    if axes == 2:
        values, weights = np.add.outer(values, values).ravel(), np.outer(weights, weights).ravel()
    terms = np.outer(_STRENGTHS, values)
    return (1 + _DETAIL * terms) / (1 + terms) ** 2 @ weights / weights.sum()
