import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lidar_ppl.inference.lattice.switching_chain import BandedMoves, Chain, DenseMoves
from tests.reference import assert_mean


@pytest.mark.parametrize("banded", [True, False])
def test_marginals_and_joint_draws_are_those_of_enumeration(banded):
    rng, pixels, kinds, cells = np.random.default_rng(0), 4, 3, 4
    likelihood, anywhere = rng.random((pixels, kinds, cells)) ** 3, rng.dirichlet(np.full(cells, 4))
    steps, jumps = rng.dirichlet(np.full(3, 2), pixels), rng.uniform(0.05, 0.4, (pixels, 1, 1))
    switches, start = rng.dirichlet(np.ones(kinds), kinds), rng.random((kinds, cells))
    step = np.arange(cells) - np.arange(cells)[:, None]
    matrix = (1 - jumps) * (abs(step) < 2) * steps[:, step.clip(-1, 1) + 1] + jumps * anywhere
    paths = np.array(list(itertools.product(range(kinds * cells), repeat=pixels)))
    kind, cell = np.divmod(paths, cells)
    moved = matrix[np.arange(pixels - 1), cell[:, :-1], cell[:, 1:]] * switches[kind[:, :-1], kind[:, 1:]]
    weight = start[kind[:, 0], cell[:, 0]] * moved.prod(1) * likelihood[np.arange(pixels), kind, cell].prod(1)
    weight /= weight.sum()

    moves = (
        BandedMoves(steps, jumps.ravel(), np.tile(anywhere, (pixels, 1))) if banded else DenseMoves(matrix)
    )
    chain = jax.tree.map(jnp.asarray, Chain(likelihood, start, switches, moves))
    posterior = (chain.forward() * chain.backward() * likelihood).reshape(pixels, -1)
    exact = [np.bincount(x, weight) for x in paths.T]
    np.testing.assert_allclose(posterior / posterior.sum(1, keepdims=True), exact, atol=1e-5)
    kinds, cells = jax.vmap(chain.draw, (None, 0))(chain.forward(), rng.random((4000, pixels, 2)))
    assert_mean(np.diff(cells) ** 2, weight @ np.diff(cell) ** 2)
    assert_mean(kinds[:, 1:] == kinds[:, :-1], weight @ (kind[:, 1:] == kind[:, :-1]))
    assert_mean(kinds * cells, weight @ (kind * cell))
