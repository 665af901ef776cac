import itertools

import jax
import numpy as np

from lidar_ppl.inference.lattice.switching_chain import Chain, solve_chain
from tests.reference import assert_mean


def test_marginals_and_joint_draws_are_those_of_enumeration():
    rng, pixels, cells = np.random.default_rng(0), 4, 4
    logs, anywhere = rng.normal(0, 1.5, (pixels, cells)), rng.dirichlet(np.full(cells, 4))
    steps, jumps = rng.dirichlet(np.full(3, 2), pixels), rng.uniform(0.05, 0.4, pixels)
    paths = np.array(list(itertools.product(range(2 * cells), repeat=pixels)))
    there, cell = np.divmod(paths, cells)
    step, edge = np.diff(cell), np.arange(pixels - 1)
    moved = (1 - jumps[edge]) * (abs(step) < 2) * steps[edge, step.clip(-1, 1) + 1]
    weight = (moved + jumps[edge] * anywhere[cell[:, 1:]]) * np.where(np.diff(there), 0.2, 0.8)
    weight = anywhere[cell[:, 0]] * weight.prod(1) * np.exp((there * logs[np.arange(pixels), cell]).sum(1))
    weight /= weight.sum()

    chain = Chain(logs, anywhere, jax.numpy.array(steps), jax.numpy.array(jumps), 0.2)
    prior, present, drawn = jax.vmap(solve_chain, (None, 0))(chain, rng.random((4000, pixels)))
    posterior = np.exp(prior[0] + np.stack([0 * logs, logs], 1)).reshape(pixels, -1)
    exact = [np.bincount(x, weight) for x in paths.T]
    np.testing.assert_allclose(posterior / posterior.sum(1, keepdims=True), exact, atol=1e-5)
    assert_mean(np.diff(drawn), weight @ step)
    assert_mean(present[:, 1:] & present[:, :-1], weight @ (there[:, 1:] * there[:, :-1]))
