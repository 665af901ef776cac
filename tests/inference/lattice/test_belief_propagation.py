import jax.numpy as jnp
import numpy as np
import pytest

from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.expectation_propagation import gaussian_marginals
from tests.reference import all_images

LENGTH, STATES = 6, 4
STEPS = np.array([0.05, 0.1, 0.4, 0.3, 0.15])


def grid_of(likelihood, prior, jumps, shifts=0, bonds=0.0):
    edges = (2, *likelihood.shape[:2])
    return bp.Grid(
        jnp.asarray(likelihood, float),
        jnp.broadcast_to(prior, likelihood.shape),
        jnp.array([STEPS] * 2)[..., None, None],
        *(jnp.broadcast_to(x, edges) for x in (jumps, shifts, bonds)),
        jnp.full(edges[1:], 0.2),
    )


@pytest.mark.parametrize("axis", [0, 1])
def test_a_sloping_chain_is_exact(axis):
    rng = np.random.default_rng(0)
    own, jump, shift = rng.random((LENGTH, STATES)) ** 3, rng.random(LENGTH) / 2, rng.integers(-1, 2, LENGTH)
    chains = all_images((1, LENGTH), STATES)[:, 0]
    stepped = np.pad(STEPS, 2)[np.diff(chains) - shift[:-1] + 4]
    pairs = (1 - jump[:-1]) * stepped + jump[:-1] / STATES
    weight = own[np.arange(LENGTH), chains].prod(1) * pairs.prod(1)
    exact = np.stack([np.bincount(states, weight) for states in chains.T]) / weight.sum()

    grid = grid_of(*(np.expand_dims(x, 1 - axis) for x in (own, 0 * own + 1 / STATES, jump, shift)))
    rows, columns, jumped = bp.propagate(grid, jnp.zeros_like(grid.likelihood))
    belief = np.exp(rows + columns).reshape(own.shape) * own
    np.testing.assert_allclose(belief / belief.sum(1, keepdims=True), exact, rtol=1e-4)
    np.testing.assert_allclose(
        jumped[axis].ravel()[:-1], weight @ (jump[:-1] / STATES / pairs) / weight.sum(), rtol=1e-4
    )


def test_pixels_that_say_nothing_favour_no_state():
    """Whatever the depths that jumps land on. The window's ends, where steps are lost, are far from the middle."""
    prior = np.exp(-abs(np.arange(64) - 32) / 2)
    grid = grid_of(np.ones((6, 6, 64)), prior / prior.sum(), 0.1, bonds=0.5)
    for messages in bp.propagate(grid, jnp.zeros_like(grid.likelihood))[:2]:
        np.testing.assert_allclose(messages[..., 22:42], 0, atol=1e-4)


def test_a_row_pools_the_rows_beside_it_but_never_a_pixels_own_photons():
    likelihood = np.ones((5, 6, 32))
    likelihood[2, 3, 16] = 50
    rows = bp.propagate(grid_of(likelihood, 1 / 32, 0.1, bonds=0.5), jnp.zeros((5, 6, 32)))[0]
    peak = rows[..., 16] - rows[..., 20]
    assert peak[2, 4] > peak[1, 4] > peak[0, 4] > 0.05
    np.testing.assert_allclose(peak[:, 3], 0, atol=0.01)


@pytest.mark.parametrize("axis", [0, 1])
def test_expectation_propagation_is_exact_on_a_gaussian_line(axis):
    rng = np.random.default_rng(1)
    mean, precision, difference = rng.normal(0, 2, 9), rng.uniform(0.2, 1, 9), np.diff(np.eye(9), axis=0)
    covariance = np.linalg.inv(np.diag(precision) + difference.T @ difference / 0.7**2)
    exact = covariance @ (precision * mean + difference.sum(0) / 0.7**2)

    weights = np.expand_dims(np.outer(np.arange(2) == axis, np.arange(9) < 8), 2 - axis)
    own = (jnp.expand_dims(x, 1 - axis) for x in (mean, precision))
    found, variance = gaussian_marginals(*own, lambda step: -0.5 * ((step - 1) / 0.7) ** 2, 1.0 * weights)
    np.testing.assert_allclose(found.ravel(), exact, atol=0.01)
    np.testing.assert_allclose(variance.ravel(), covariance.diagonal(), rtol=0.01)
