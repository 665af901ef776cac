"""Each move is applied to exact draws, which it must leave exact; and fails to if its ratio is broken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import softmax

from lidar_ppl import Scan
from lidar_ppl.inference.kernels import DepthTarget, Photons, depth_lines, depth_patches, levels
from lidar_ppl.inference.kernels.base import State
from lidar_ppl.priors import GammaField, HierarchicalGamma, PairField
from tests.reference import BINS, IRF, assert_mean, histograms, shape_at

COPIES, UNIT = 6000, 4.0
CUT = (np.arange(2 * COPIES - 1) % 2 == 0)[None]


def log_step(step, xp=np):
    return xp.logaddexp(-2 * abs(step - 0.2), -4.0)


class Squares(PairField):
    """Independent images of 2 × 2 pixels, side by side."""

    def log_pair(self, first, second, axis):
        return log_step(second - first, jnp) * (CUT if axis else 1)


@pytest.fixture(scope="module")
def depths():
    """The target, and exact draws from it, by summing out the ring of four pixels on a fine grid."""
    rng, grid = np.random.default_rng(5), np.arange(-0.4, BINS - 0.5, 0.2)
    counts, rate = histograms(rng, 1.5, [[30, 31], [29, 60]], 3), 1.5 * shape_at(grid)
    a, b, c, d = np.exp(counts @ np.log1p(rate * BINS / 3).T - rate.sum(1)).reshape(4, -1)
    pair = np.exp(log_step((grid - grid[:, None]) / UNIT))

    def draw(weights):
        return (np.cumsum(weights / weights.sum(-1, keepdims=True), -1) < rng.random((COPIES, 1))).sum(-1)

    first, last = np.divmod(
        rng.choice(
            pair.size,
            COPIES,
            p=softmax(np.log(a[:, None] * d * (pair * b @ pair) * (pair * c @ pair))).ravel(),
        ),
        grid.size,
    )
    second, third = (draw(pair[first] * own * pair.T[last]) for own in (b, c))
    drawn = grid[np.array([[first, second], [third, last]])] + rng.uniform(-0.1, 0.1, (2, 2, COPIES))
    photons, ones = (
        Photons.of(Scan.from_counts(np.tile(counts, (1, COPIES, 1)), irf=IRF)),
        jnp.ones((2, 2 * COPIES)),
    )
    target = DepthTarget(photons, 1.5 * ones, 3 * ones, Squares(window=BINS / UNIT), UNIT)
    return target, jnp.asarray(drawn.swapaxes(1, 2).reshape(2, -1))


def depth_changes(module, target, start):
    def statistics(depth):
        x = np.asarray(depth, float).reshape(2, COPIES, 2).swapaxes(0, 1).reshape(COPIES, 4)
        steps = x[:, [1, 2, 3, 3]] - x[:, [0, 0, 1, 2]]
        return np.c_[x, abs(x - 30) < 2, abs(x - 60) < 2, abs(steps) < 1, abs(steps) < 6, steps.clip(-3, 3)]

    step, keys = module.as_top_level_api(target).step, jax.random.split(jax.random.key(0), 30)
    end = jax.lax.scan(lambda state, key: step(key, state), State({"depth": start}), keys)[0].position[
        "depth"
    ]
    assert np.mean(abs(end - start) > 5) > 0.05
    return statistics(end) - statistics(start)


@pytest.mark.parametrize("module", [depth_lines, depth_patches])
def test_a_block_move_keeps_the_depths_posterior(module, depths):
    assert_mean(depth_changes(module, *depths), 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("module", "part", "broken"),
    [
        (depth_lines, "log_pool_weight", jnp.zeros_like),
        (depth_patches, "log_bond_weight", lambda log_pair, *_: log_pair),
    ],
)
def test_but_not_with_a_broken_ratio(module, part, broken, depths, monkeypatch):
    monkeypatch.setattr(module, part, broken)
    changes = depth_changes(module, *depths)
    with pytest.raises(AssertionError):
        assert_mean(changes, 0)


def test_scaled_squares_keep_a_gamma_fields_posterior_but_not_without_the_exposure():
    field = GammaField(3.0, 2.0, layers=600)
    start = field.sample(jax.random.key(0), (5, 6), 100)
    counts = np.float32(np.random.default_rng(0).poisson(0.5 * start.values))

    @jax.jit
    def moved(exposure):
        def move(state, key):
            return levels.scale_squares(key, field, state, counts, exposure), None

        return jax.lax.scan(move, start, jax.random.split(jax.random.key(1), 6))[0]

    def statistics(state):
        values, corners = map(np.log, state)
        images = values, values**2, values * np.log1p(counts), corners, abs(corners[:, 1:, 1:] - values)
        return np.transpose([x.mean((1, 2)) for x in images])

    assert_mean(statistics(moved(0.5)) - statistics(start), 0)
    with pytest.raises(AssertionError):
        assert_mean(statistics(moved(0.0)) - statistics(start), 0)


def test_stretched_signals_keep_the_posterior_but_not_without_the_jacobian(monkeypatch):
    prior, rng, number = HierarchicalGamma(2.0, 0.5), np.random.default_rng(0), 20_000
    shape, scale = rng.gamma(1.1, size=3 * number), 2 / rng.gamma(1, size=3 * number)
    shape, scale = (x[shape * scale > 0.5][:number] for x in (shape, scale))
    signal, presence = (
        rng.gamma(shape, scale, (1, 4, number)).clip(1e-15).transpose(2, 0, 1),
        np.arange(4)[None] > 0,
    )
    start = {"signal": signal, "signal_shape": shape, "signal_scale": scale}
    counts = np.float32(rng.poisson(0.3 * signal))

    def changes():
        def move(key, x, counts):
            return levels.stretch_signals(key, prior, x, jnp.asarray(presence), counts, 0.3)

        def statistics(x):
            logs = np.log(np.c_[x["signal_shape"], x["signal_scale"], x["signal"][:, 0, 1]]).clip(-4, 4)
            return np.c_[logs, logs**2, logs * np.log1p(counts[:, 0, 1:2])]

        end = jax.jit(jax.vmap(move))(jax.random.split(jax.random.key(0), number), start, counts)
        return statistics(jax.device_get(end)) - statistics(start)

    assert_mean(changes(), 0)
    monkeypatch.setattr(levels, "log_stretch_jacobian", jnp.zeros_like)
    with pytest.raises(AssertionError):
        assert_mean(changes(), 0)
