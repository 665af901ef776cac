import jax
import numpy as np
import pytest
from scipy.special import logsumexp

import lidar_ppl as lp
from lidar_ppl import Response
from lidar_ppl.distributions import Counts, Scene
from lidar_ppl.planning import Experiment, Rates, photons_needed
from tests.reference import BINS, INSTRUMENT, IRF, histograms, log_evidence, shape_at

EXPERIMENT = Experiment(Response.from_histogram(IRF), BINS, sbr=0.5)


def test_rates_match_an_independent_simulation():
    rng, trials = np.random.default_rng(0), 600
    for signal, found in zip((4, 0), EXPERIMENT.rates(12)[1:], strict=True):
        counts = histograms(rng, signal, rng.uniform(-0.5, BINS - 0.5, trials), 8)
        exact = np.mean([logsumexp(log_evidence(y, (2, 4), (1, 8))[0]) > np.log(BINS) for y in counts])
        assert found == pytest.approx(exact, abs=4 * np.sqrt(exact * (1 - exact) * (1 / trials + 1 / 2000)))


def test_knowing_the_depth_helps_and_plugging_it_in_raises_false_alarms():
    known, marginal, plugged = (
        EXPERIMENT._replace(depth=how).rates(12) for how in ("known", "marginal", "plug-in")
    )
    assert known.detection > marginal.detection + 0.05
    assert plugged.false_alarm > 2 * marginal.false_alarm


def test_the_photons_needed_give_the_rate_asked_for():
    needed = photons_needed(list(EXPERIMENT.curve(until=0.9)), 0.9)
    assert EXPERIMENT._replace(seed=1).rates(needed.photons).detection == pytest.approx(0.9, abs=0.035)
    assert photons_needed([Rates(10, 0.5, 0.1)], 0.9) is None
    assert photons_needed([Rates(2, 0.95, 0.9), Rates(3, 0.96, 0.4)], 0.9).photons == 3


def test_the_bound_of_a_gaussian_in_the_dark_is_its_deviation_over_the_root_of_the_photons():
    dark = Experiment(Response.gaussian(2.3548 * 8), 400, sbr=1e6)
    assert dark.bound(100) == pytest.approx(0.8, rel=0.02)


def test_the_bound_under_pile_up_is_that_of_the_multinomial_counts():
    def chances(depth, signal, background):
        return -np.diff(np.exp(-np.cumsum(signal * shape_at(depth) + background / BINS)), prepend=1, append=0)

    variances = []
    for place in (0.125, 0.375, 0.625, 0.875):
        middle = np.array([BINS // 2 + place, 1, 2])
        slopes = np.array([chances(*middle + 1e-6 * x) - chances(*middle) for x in np.eye(3)]) / 1e-6
        variances.append(np.linalg.inv(500 * slopes / chances(*middle) @ slopes.T)[0, 0])
    assert EXPERIMENT.bound(1500, 500) == pytest.approx(np.sqrt(np.mean(variances)), rel=0.01)


def test_a_detector_that_recovers_takes_a_higher_flux():
    (first, worse), (running, better) = EXPERIMENT.best_flux(), EXPERIMENT.best_flux(dead_time=20)
    assert 0.5 < first < running
    assert better < worse
    assert EXPERIMENT.bound(10, 10_000, dead_time=20) == pytest.approx(EXPERIMENT.bound(10), rel=0.01)


def test_the_bound_of_a_free_running_detector_is_the_curvature_of_its_likelihood():
    like = lp.correct(lp.Scan.blank((1, 200, BINS), **INSTRUMENT), pulses=300, dead_time="3ns")
    true = np.array([BINS // 2 + 0.375, 300, 600])

    def counts_at(unknowns):
        return Counts(Scene.single(unknowns[1] + np.zeros((1, 200)), unknowns[0], unknowns[2]), like)

    scores = jax.jacfwd(lambda x, y: counts_at(x).log_prob(y))(
        true, counts_at(true).sample(jax.random.key(0))
    )[0]
    spread = np.sqrt(np.linalg.inv(np.cov(scores.T))[0, 0])
    assert EXPERIMENT.bound(900, 300, dead_time=30) == pytest.approx(spread, rel=0.15)
