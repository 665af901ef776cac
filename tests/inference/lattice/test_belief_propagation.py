import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.expectation_propagation import gaussian_marginals
from lidar_ppl.inference.lattice.presence_field import neighbours_log_odds
from tests.reference import agreeing_pairs, all_images

LENGTH, STATES = 6, 4
STEPS = np.array([0.05, 0.1, 0.4, 0.3, 0.15])


def grid_of(likelihood, prior, jumps, steps=STEPS[:, None, None]):
    size = likelihood.shape[:2]
    return bp.Grid(
        jnp.log(likelihood),
        jnp.broadcast_to(prior, likelihood.shape),
        jnp.ones(likelihood.shape[2], bool),
        jnp.broadcast_to(steps, (2, len(steps), *size)),
        jnp.broadcast_to(jumps, (2, *size)),
    )


def pooling(size):
    return bp.Powers(jnp.ones(size), jnp.full((2, 2, *size), 0.5), jnp.full((2, *size), 0.2))


@pytest.mark.parametrize("axis", [0, 1])
def test_a_chain_whose_steps_differ_by_edge_is_exact(axis):
    rng = np.random.default_rng(0)
    own, jump = rng.random((LENGTH, STATES)) ** 3, rng.random(LENGTH) / 2
    steps = np.stack([np.roll(np.pad(STEPS, 1), shift) for shift in rng.integers(-1, 2, LENGTH)])
    chains = all_images((1, LENGTH), STATES)[:, 0]
    pairs = (1 - jump[:-1]) * steps[np.arange(LENGTH - 1), np.diff(chains) + 3] + jump[:-1] / STATES
    weight = own[np.arange(LENGTH), chains].prod(1) * pairs.prod(1)
    exact = np.stack([np.bincount(states, weight) for states in chains.T]) / weight.sum()

    line = (np.expand_dims(x, 1 - axis) for x in (own, 0 * own + 1 / STATES, jump))
    grid = grid_of(*line, np.expand_dims(steps.T, 2 - axis))
    rows, columns = bp.propagate(grid, jnp.zeros_like(grid.log_likelihood))
    belief = np.exp(rows + columns).reshape(own.shape) * own
    np.testing.assert_allclose(belief / belief.sum(1, keepdims=True), exact, rtol=1e-4)


def test_pixels_that_say_nothing_favour_no_state():
    """Whatever the depths that jumps land on. The window's ends, where steps are lost, are far from the middle."""
    prior = np.exp(-abs(np.arange(64) - 32) / 2)
    grid = grid_of(np.ones((6, 6, 64)), prior / prior.sum(), 0.1)
    for messages in bp.propagate(grid, jnp.zeros_like(grid.log_likelihood), pooling((6, 6))):
        np.testing.assert_allclose(messages[..., 22:42], 0, atol=1e-4)


def test_a_row_pools_the_rows_beside_it_but_never_a_pixels_own_photons():
    likelihood = np.ones((5, 6, 32))
    likelihood[2, 3, 16] = 50
    rows = bp.propagate(grid_of(likelihood, 1 / 32, 0.1), jnp.zeros((5, 6, 32)), pooling((5, 6)))[0]
    peak = rows[..., 16] - rows[..., 20]
    assert peak[2, 4] > peak[1, 4] > 0.05
    np.testing.assert_allclose(peak[:, 3], 0, atol=0.01)


def test_the_written_gradient_of_a_step_is_that_of_finite_differences():
    rng = np.random.default_rng(0)
    check_grads(
        bp.stepped, (jnp.asarray(rng.random((3, 9))), jnp.asarray(rng.random((5, 3)))), 1, ["rev"], eps=0.01
    )


@pytest.mark.parametrize(("size", "number"), [((1, 7), 8), ((7, 1), 4)])
def test_the_marginals_of_presence_are_exact_on_a_line(size, number):
    own, images = np.random.default_rng(0).normal(0, 2, size), all_images(size)
    weight = np.exp((images * own).sum((1, 2)) + 2 * 0.6 * agreeing_pairs(images, number))
    found = jax.nn.sigmoid(own + neighbours_log_odds(own, jnp.ones(size), 0.6, number))
    np.testing.assert_allclose(found, np.tensordot(weight, images, 1) / weight.sum(), atol=1e-4)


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
