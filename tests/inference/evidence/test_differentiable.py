import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy.special import logsumexp

import lidar_ppl as lp
from lidar_ppl.priors import Gamma
from tests.reference import BINS, INSTRUMENT, IRF, histograms, log_evidence

# Empty, faint, bright, mostly background, and cut off by each end of the window.
SIGNAL, DEPTH, BACKGROUND = np.array(
    [[0, 3, 150, 8, 30, 20], [40, 40, 40.3, 60, 95, -2], [0, 10, 2, 150, 3, 3]]
)
COUNTS = histograms(np.random.default_rng(0), SIGNAL, DEPTH, BACKGROUND)
SCAN = lp.Scan.from_counts(COUNTS.reshape(2, 3, -1), **INSTRUMENT)


def exact(signal, background, irf=IRF):
    return np.array(
        [logsumexp(log_evidence(y, signal, background, irf=irf)[0]) - np.log(BINS) for y in COUNTS]
    )


@pytest.mark.parametrize(
    ("signal", "background"), [((2, 5), (1, 10)), ((0.1, 5), (0.1, 10)), ((100, 1000), (1000, 3))]
)
def test_it_is_the_exact_evidence(signal, background):
    found = lp.log_bayes_factor(SCAN, Gamma(*signal), Gamma(*background))
    np.testing.assert_allclose(found.ravel(), exact(signal, background), atol=0.01)


def test_dwell_scales_the_priors():
    dwell = np.array([[0, 1, 1], [0.5, 0.5, 0.5]])
    found = lp.log_bayes_factor(SCAN.replace(dwell=dwell), Gamma(2, 10), Gamma(1, 20))
    assert found[0, 0] == 0
    np.testing.assert_allclose(found[1], exact((2, 5), (1, 10))[3:], atol=0.01)


def test_the_gradients_in_the_priors_and_the_response_are_those_of_the_exact_evidence():
    def response(power, xp):
        return (values := xp.asarray(IRF) ** power) / values.sum()

    def total(x):
        priors = dist.Gamma(x[0], x[0] / x[1]), dist.Gamma(x[2], x[2] / x[3])
        return lp.log_bayes_factor(SCAN, *priors, response(x[4], jax.numpy), int(IRF.argmax())).sum()

    def reference(x):
        return exact(x[:2], x[2:4], response(x[4], np)).sum()

    at = np.array([2.0, 5.0, 1.5, 10.0, 0.8])
    slopes = [(reference(at + step) - reference(at - step)) / 2e-5 for step in 1e-5 * np.eye(5)]
    np.testing.assert_allclose(jax.jit(jax.grad(total))(at), slopes, rtol=2e-3, atol=2e-3)


@pytest.mark.slow
def test_fog_and_excluded_bins_count_as_in_fast_detection():
    scan = lp.correct(SCAN, exclude="42:44").replace(background_shape=np.linspace(3, 1, BINS))
    fitted = lp.fit(scan, "fast-detection", signal_photons=5, background_photons=10, progress=False)
    found = lp.log_bayes_factor(scan, Gamma(2, 5), Gamma(1, 10))
    np.testing.assert_allclose(found, fitted["maps"]["log_bayes_factor"], atol=0.05)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"signal": dist.LogNormal()}, "signal is a LogNormal"),
        ({"signal": Gamma(2.0)}, "no mean yet"),
        ({"background": dist.Gamma(1.0, np.ones(3))}, r"background has shape \(3,\)"),
        ({"irf": -IRF}, "negative"),
        ({"irf": IRF, "peak": 99}, "peak is 99"),
        ({"peak": 3}, "give irf too"),
        ({"scan": lp.Scan.blank((1, 1, 2, BINS), **INSTRUMENT)}, "one band"),
    ],
)
def test_bad_input_is_refused(change, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.log_bayes_factor(**{"scan": SCAN, "signal": Gamma(2, 5), "background": Gamma(1, 10)} | change)
