import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from lidar_ppl import Scan
from lidar_ppl._compute import blocks
from lidar_ppl.inference.evidence.depth_states import DepthPrior, DepthStates
from lidar_ppl.inference.evidence.marginal import evidence, evidence_at
from lidar_ppl.priors import Gamma
from lidar_ppl.scenes import spad_response
from tests.reference import BINS, IRF, histograms, log_evidence


def assert_exact(counts, signal, background, irf=IRF):
    found, *_ = evidence(Scan.from_counts(counts[None], irf=irf), Gamma(*signal), Gamma(*background))
    for pixel, histogram in enumerate(counts):
        by_depth = log_evidence(histogram, signal, background, irf=irf)[0]
        assert found.log_bayes_factor[0, pixel] == pytest.approx(
            logsumexp(by_depth) - np.log(len(histogram)), abs=0.05
        )
        # The Bayes factor is defined on whole bins, but the photon means follow a depth between them.
        near = by_depth.argmax() + np.arange(-1.5, 1.5, 0.1)
        depths = (
            near[abs(near - (len(histogram) - 1) / 2) < len(histogram) / 2] if by_depth.max() > 100 else None
        )
        by_depth, returned, beside = log_evidence(histogram, signal, background, depths, irf)
        assert found.signal[0, pixel] == pytest.approx(softmax(by_depth) @ returned, rel=0.03)
        assert found.background[0, pixel] == pytest.approx(softmax(by_depth) @ beside, rel=0.03)


@pytest.mark.parametrize(("signal", "background"), [(0.5, 0.5), (4, 4), (3, 150), (60, 100), (300, 2)])
@pytest.mark.parametrize("shapes", [(2, 1), (0.7, 6), (12, 100)])
def test_evidence_is_the_exact_sum(signal, background, shapes):
    depth = np.array([0, 1.3, 30.5, 50, 93.2, 95, 40, 40])  # the window cuts off the first and the last
    counts = histograms(np.random.default_rng(0), signal * (np.arange(8) < 7), depth, background)
    counts[6] = 0
    assert_exact(counts, (shapes[0], signal), (shapes[1], background))


def test_two_rival_returns_are_both_counted():
    rng = np.random.default_rng(1)
    assert_exact(histograms(rng, 40, [20] * 6, 5) + histograms(rng, 40, [70] * 6, 5), (2, 40), (1, 10))


@pytest.mark.slow
def test_the_large_steps_of_an_accelerator_give_the_same_evidence(monkeypatch):
    """The scan takes several calls, and each of its blocks several slices and groups."""
    rng = np.random.default_rng(3)
    counts = histograms(rng, rng.choice([0, 5, 80], 9000), rng.uniform(0, BINS, 9000), 30)
    given = Scan.from_counts(counts.reshape(90, 100, BINS), irf=IRF), Gamma(2, 40), Gamma(1, 30)
    monkeypatch.setattr(blocks, "on_cpu", lambda: True)
    small = evidence(*given)
    monkeypatch.setattr(blocks, "on_cpu", lambda: False)
    large = evidence(*given)
    np.testing.assert_allclose(large.evidence, small.evidence, rtol=1e-4, atol=1e-3)
    np.testing.assert_allclose(large.depth, small.depth, atol=1e-2)


def test_a_coarse_depth_grid_loses_nothing():
    rng, irf = np.random.default_rng(2), spad_response(10)
    counts = histograms(rng, np.tile([0, 3, 10, 80], 3), np.repeat([4, 300.4, 590], 4), 30, irf, 600)
    assert_exact(counts, (2, 10), (1, 30), irf)


def test_evidence_at_a_depth_between_bins():
    counts = histograms(np.random.default_rng(3), 20, 90.4, 200)
    found = evidence_at(Scan.from_counts(counts, irf=IRF), Gamma(2, 20), Gamma(1, 200), 90.4)
    assert found.log_bayes_factor.item() == pytest.approx(
        log_evidence(counts, (2, 20), (1, 200), [90.4])[0], abs=0.01
    )


@pytest.mark.parametrize("signal", [3, 30, 1e3, 1e7])
def test_intervals_cover_the_truth_at_any_brightness(signal):
    rng, size = np.random.default_rng(4), (20, 50)
    depth = rng.uniform(-0.5, BINS - 0.5, size)
    counts = histograms(rng, rng.gamma(2, signal / 2, size), depth, rng.exponential(10, size))
    _, found, *_ = evidence(Scan.from_counts(counts, irf=IRF), Gamma(2, signal), Gamma(1, 10))
    covered = (found.low <= depth) & (depth <= found.high)
    assert covered.mean() == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / depth.size))
    assert np.median(abs(found.estimate - depth)) < 5 / np.sqrt(signal)


def test_dwell_scales_the_priors_and_none_leaves_even_odds():
    counts = histograms(np.random.default_rng(5), [[12, 0]], 40, [[30, 0]])
    found, *_ = evidence(Scan.from_counts(counts, irf=IRF, dwell=[[3, 0]]), Gamma(2, 4), Gamma(1, 10))
    exact = logsumexp(log_evidence(counts[0, 0], (2, 12), (1, 30))[0]) - np.log(BINS)
    np.testing.assert_allclose(found.log_bayes_factor[0], [exact, 0], atol=0.02)


@pytest.mark.parametrize("signal", [3, 25])
def test_a_prior_on_depth_weighs_the_same_evidence(signal):
    counts = histograms(np.random.default_rng(6), signal, 41, 10)
    by_depth = log_evidence(counts, (2, signal), (1, 10))[0]
    states = DepthStates.covering(abs(np.arange(BINS) - 45) < 20, 64)
    weights = 0.9 * softmax(-abs(states.first - 43.0) / 2)
    prior = np.bincount(states.first, weights, BINS) + 0.1 / BINS
    found, depth, quantiles = evidence(
        Scan.from_counts(counts, irf=IRF),
        Gamma(2, signal),
        Gamma(1, 10),
        depths=DepthPrior(states, np.float32(weights)[None, None]),
        levels=np.float32([[[0.05, 0.95]]]),
        overall=True,
    )
    assert found.log_bayes_factor.item() == pytest.approx(logsumexp(by_depth, b=prior), abs=0.05)
    assert depth.estimate.item() == pytest.approx(
        softmax(by_depth + np.log(prior)) @ np.arange(BINS), abs=0.15
    )
    np.testing.assert_allclose(quantiles.ravel(), [depth.low.item(), depth.high.item()], atol=1e-3)
