import jax
import numpy as np
import pytest
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.models import FastDetection
from tests.reference import BINS, INSTRUMENT, histograms, log_evidence, shape_at

MODEL = FastDetection().with_options(signal_photons=5, background_photons=12)


def test_log_density_is_the_generative_story():
    params, scan = MODEL.simulate(jax.random.key(0), lp.Scan.blank((3, 4, BINS), **INSTRUMENT))
    z, d, r, b = (np.float64(params[name]) for name in ("presence", "depth_bin", "signal", "background"))
    expected = stats.poisson.logpmf(
        scan.counts(), (z * r)[..., None] * shape_at(d) + b[..., None] / BINS
    ).sum()
    expected += (
        stats.gamma.logpdf(r, 2, scale=2.5) + stats.expon.logpdf(b, scale=12) - np.log(2 * BINS)
    ).sum()
    assert MODEL.log_density(params, scan) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("prior", [0.5, np.linspace(0.02, 0.4, 8000).reshape(80, 100)])
@pytest.mark.filterwarnings("ignore:too-few-photons")
def test_presence_is_calibrated_on_draws_from_the_model(prior):
    model = MODEL.with_options(presence_probability=prior)
    params, scan = model.simulate(jax.random.key(1), lp.Scan.blank((80, 100, BINS), **INSTRUMENT))
    stated = lp.fit(scan, model)["maps"]["presence"].values
    for group in (np.floor(5 * stated).clip(max=4) == fifth for fifth in range(5)):
        error = (np.asarray(params["presence"])[group] - stated[group]).sum()
        assert abs(error) < 4 * np.sqrt((stated * (1 - stated))[group].sum())


def test_the_clean_up_removes_false_alarms_and_fills_holes():
    there = np.broadcast_to(np.arange(40) < 20, (40, 40))
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(0), 6 * there, 50, 12), **INSTRUMENT)
    alone, cleaned = (lp.fit(scan, MODEL, smoothness=weight)["maps"]["detected"].values for weight in (0, 5))
    assert np.mean(alone != there) > 0.08
    assert np.mean(cleaned != there) < 0.02


def test_known_and_plugged_in_depths_test_one_depth():
    counts = histograms(np.random.default_rng(1), 9, 33.5, 12)
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    for options in ({"known_depth": 33.5}, {"depth": "plug-in"}):
        maps = lp.fit(scan, MODEL, **options)["maps"]
        assert maps["depth_bin"].item() == pytest.approx(33.5, abs=1.5 * ("depth" in options))
        exact = log_evidence(counts, (2, 5), (1, 12), [maps["depth_bin"].item()])[0]
        assert maps["log_bayes_factor"].item() == pytest.approx(exact, abs=0.01)
    with pytest.raises(lp.InputError, match="outside the window"):
        lp.fit(scan, MODEL, known_depth=200)


@pytest.mark.parametrize("name", ["fast-detection", "matched-filter"])
def test_depths_stay_on_the_inputs_axis_through_a_gate_and_rebinning(name):
    depth = np.random.default_rng(2).uniform(45, 60, (10, 20))
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(2), 500, depth, 10), **INSTRUMENT)
    error = lp.fit(scan.gate(21, 90).rebin(2), name)["maps"]["depth_bin"].values - depth
    assert abs(error.mean()) < 0.1
    assert error.std() < 0.25


@pytest.mark.long
def test_the_measured_head_is_found(measured):
    path = measured("hw_head_1ms.mat")
    detected = lp.fit(lp.read(path, irf=f"{path}:h", bin_width="2ps"), "fast-detection")["maps"][
        "detected"
    ].values
    assert detected[55:150, 65:125].mean() > 0.99  # model-labelled: the face, and a strip of sky
    assert detected[:, :15].mean() < 0.001
