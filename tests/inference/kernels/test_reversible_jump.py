"""Each pixel is a copy of one histogram, and so an independent chain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

from lidar_ppl import Scan
from lidar_ppl.inference.kernels import return_moves, reversible_jump
from lidar_ppl.inference.kernels.returns import Returns
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.priors import Gamma
from lidar_ppl.priors.uniform import Uniform
from tests.reference import BINS, IRF, assert_mean, log_evidence, return_number_posterior

COPIES, MOST = (1, 3000), 3
COUNTS = np.bincount([1, 2, 40, 41, 44, 46, 80], minlength=BINS)
PHOTONS = Photons.of(Scan.from_counts(np.broadcast_to(COUNTS, (*COPIES, BINS)), irf=IRF))
BOTH = ("birth-death", "split-merge")


def finish(jumps, power, fewest=0, most=MOST, signal=Gamma(2, 6)):  # noqa: B008
    target = reversible_jump.Target(PHOTONS, signal, Gamma(1, 2), fewest, power)
    start = Returns.none(most, COPIES).plus(jnp.full(COPIES, 60.0), jnp.ones(COPIES))
    if jumps == ("split-merge",):  # returns that lie far apart are slow to meet, so start from the prior
        rng, start = np.random.default_rng(0), Returns.none(most, COPIES)
        number = rng.integers(fewest, most + 1, COPIES)
        for slot in range(most):
            start = start.plus(rng.uniform(-0.5, BINS - 0.5, COPIES), rng.gamma(2, 3, COPIES), slot < number)
    state, _ = run_inference_algorithm(
        jax.random.key(0),
        reversible_jump.as_top_level_api(target, jumps),
        400,
        initial_position=start._asdict() | {"background": jnp.ones(COPIES)},
        transform=lambda *_: None,
    )
    return {name: np.asarray(x)[..., 0, :] for name, x in state.position.items()}


def assert_prior(found, fewest=0):
    numbers = np.arange(fewest, MOST + 1)
    assert_mean(found["number"][:, None] == numbers, 1 / len(numbers))
    used = np.arange(MOST)[:, None] < found["number"]
    assert_mean(found["signal"][used], 6)
    assert_mean(abs(found["depth"][used] - 42) < 6, 12 / BINS)
    assert_mean(found["background"], 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("jumps", "fewest", "signal"),
    [(BOTH[:1], 0, Uniform(6.0)), (BOTH, 0, Gamma(2, 6)), (BOTH[1:], 1, Gamma(2, 6))],
)
def test_with_the_likelihood_off_the_prior_is_kept(jumps, fewest, signal):
    assert_prior(finish(jumps, 0.0, fewest, signal=signal), fewest)


@pytest.mark.slow
def test_without_the_jacobian_it_is_not(monkeypatch):
    monkeypatch.setattr(return_moves, "log_split_jacobian", jnp.zeros_like)
    with pytest.raises(AssertionError):
        assert_prior(finish(BOTH, 0.0))


def test_the_number_of_returns_matches_enumeration():
    exact = return_number_posterior(COUNTS, (2, 6), (1, 2), MOST)
    assert_mean(finish(BOTH, 1.0)["number"][:, None] == np.arange(MOST + 1), exact)


def test_one_return_that_relocates_matches_its_exact_posterior():
    depths = np.arange(-0.375, BINS - 0.5, 0.25)
    log_weight, signal, background = log_evidence(COUNTS, (2, 6), (1, 2), depths)
    exact = np.average([depths, depths < 10, signal, background], 1, np.exp(log_weight))
    found = finish(("relocate",), 1.0, fewest=1, most=1)
    assert_mean(
        np.c_[found["depth"][0], found["depth"][0] < 10, found["signal"][0], found["background"]], exact
    )
