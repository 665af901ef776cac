import numpy as np
import pytest
from scipy.special import logsumexp

from lidar_ppl import Response
from lidar_ppl.planning import Experiment, Rates, photons_needed
from tests.reference import BINS, IRF, histograms, log_evidence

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
