import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from lidar_ppl.priors import DepthField, GammaField, Ising, Potts
from lidar_ppl.priors.gamma_field import GammaFieldState
from tests.reference import agreeing_pairs, all_images, assert_mean

KEYS = jax.random.split(jax.random.key(0), 20_000)


@pytest.mark.parametrize("prior", [Ising(0.15), Ising(0.3, neighbours=4), Potts(0.25, classes=3)], ids=repr)
def test_label_fields_match_enumeration(prior):
    images = all_images((2, 3), prior.classes)
    log_weight = 2 * prior.coupling * agreeing_pairs(images, prior.neighbours)
    np.testing.assert_allclose(jax.vmap(prior.log_density)(images), log_weight, rtol=1e-6)
    draws = jax.vmap(lambda key: prior.sample(key, (2, 3), sweeps=30))(KEYS)
    seen = np.bincount(
        np.ravel_multi_index(np.int64(draws).reshape(-1, 6).T, [prior.classes] * 6), minlength=len(images)
    )
    assert stats.chisquare(seen, len(KEYS) * softmax(log_weight)).pvalue > 0.001


def test_the_gamma_fields_sweep_samples_its_log_density():
    """Stein's identity: under p, the slope of log p along any coordinate's logarithm has mean −1."""
    field = GammaField(3.0, mean=7.0)
    draws = jax.vmap(lambda key: field.sample(key, (2, 3), sweeps=60))(KEYS[:5000])
    slopes = jax.vmap(jax.grad(field.log_density))(draws)
    assert_mean(slopes.values * draws.values, -1)
    assert_mean(slopes.corners * draws.corners, -1)


@pytest.mark.slow
def test_one_pixel_of_a_gamma_field_has_the_marginal_of_its_formula():
    field, grid = GammaField(2.0, mean=1.0), np.geomspace(1e-4, 1e3, 4000)
    weight = grid**2 * (grid + 3) ** -8.0  # b^ν, times (b + ring)^−ν for each corner
    draws = jax.vmap(lambda key: field.sample(key, (1, 1), sweeps=30))(KEYS)
    assert isinstance(draws, GammaFieldState)
    assert_mean(np.log(draws.values.ravel()), np.average(np.log(grid), weights=weight))


@pytest.mark.parametrize("size", [(1, 3), (2, 2)])
def test_the_depth_fields_sweep_samples_its_log_density(size):
    field = DepthField(1.5, jump_odds=0.2, edge_weight=0, window=6.0)
    draws = jax.vmap(lambda key: field.sample(key, size, sweeps=60))(KEYS[:5000])
    anywhere = np.random.default_rng(0).uniform(0, 6, (1_000_000, *size))
    weight = softmax(np.float64(jax.vmap(field.log_density)(anywhere)))
    for statistic in (lambda x: abs(x[:, 0, 0] - x[:, 0, 1]), lambda x: abs(x[:, 0, 0] - x[:, -1, -1]) < 1):
        assert_mean(statistic(draws), weight @ statistic(anywhere))


def test_with_no_jumps_the_depth_field_is_total_variation():
    field, depth = DepthField(1.5, jump_odds=0, edge_weight=0), jnp.array([[1.0, 4], [2, 2]])
    assert field.log_density(depth) - field.log_density(0 * depth) == pytest.approx(-1.5 / 2 * 6)
