"""The public evidence on cells of depth, and the way back to a result, against the exact sums."""

import numpy as np
import pytest
import xarray as xr
from scipy.special import expit, logsumexp, softmax

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, histograms, log_evidence

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
COUNTS = histograms(np.random.default_rng(0), [[5, 3, 0], [4, 20, 0]], [[1, 30, 0], [94, 60, 0]], 6)
SCAN, MEANS = lp.Scan.from_counts(COUNTS, **INSTRUMENT), {"signal_photons": 4, "background_photons": 6}
# Each pixel's log Bayes factor, signal and background at each whole bin.
EXACT, SIGNAL, BACKGROUND = np.moveaxis(
    [[log_evidence(y, (2, 4), (1, 6)) for y in row] for row in COUNTS], 2, 0
)
DEPTHS = np.arange(BINS)


def test_the_evidence_is_the_exact_sum_in_each_cell():
    evidence = lp.evidence(SCAN, **MEANS)
    assert evidence.dims == ("row", "col", "depth_bin")
    assert evidence.attrs == MEANS
    np.testing.assert_array_equal(evidence["depth_bin"], DEPTHS)
    np.testing.assert_allclose(evidence, EXACT, atol=0.05)


def test_a_log_prior_gives_the_exact_posterior():
    centre, chance = np.array([[10, 40, 50], [80, 58, 20]]), np.array([[0.2, 0.5, 0.9]] * 2)
    log_prior = 7 - 0.5 * ((DEPTHS - centre[..., None]) / [[[9], [9], [3]], [[9], [2], [3]]]) ** 2
    maps = lp.from_cells(SCAN, log_prior=log_prior, presence_probability=chance, **MEANS)["maps"]
    joint = EXACT + log_prior - logsumexp(log_prior, -1, keepdims=True)
    presence, mass = expit(logsumexp(joint, -1) + np.log(chance / (1 - chance))), softmax(joint, -1)
    np.testing.assert_allclose(maps["presence"], presence, atol=0.01)
    np.testing.assert_allclose(maps["signal"], (mass * SIGNAL).sum(-1), rtol=0.02)
    alone = (COUNTS.sum(-1) + 1) / (1 + 1 / 6)
    background = presence * (mass * BACKGROUND).sum(-1) + (1 - presence) * alone
    np.testing.assert_allclose(maps["background"], background, rtol=0.02)
    for name, level in (("depth_low_bin", 0.05), ("depth_high_bin", 0.95)):
        point = np.apply_along_axis(lambda x, q=level: np.interp(q, x.cumsum(), DEPTHS + 0.5), -1, mass)
        np.testing.assert_allclose(maps[name], point, atol=0.35)


def test_a_flat_prior_is_fast_detection_even_for_a_depth_finer_than_a_cell_and_through_a_gate():
    irf = np.exp(-0.5 * (np.arange(-30, 31) / 8) ** 2)
    counts = histograms(
        np.random.default_rng(0), [[3, 30, 3e4]], [[90, 120.3, 150.6]], 6, irf / irf.sum(), 256
    )
    scan = lp.Scan.from_counts(counts, irf=irf, bin_width=1e-10).gate(20, 243)
    evidence = lp.evidence(scan, **MEANS)
    assert np.isfinite(evidence).all()
    assert evidence["width_bin"].sum() == 223 > 2 * evidence.sizes["depth_bin"]
    assert evidence.idxmax("depth_bin")[0, 2] == pytest.approx(150.6, abs=2)
    ours, usual = lp.from_cells(scan, log_prior=0.0, **MEANS), lp.fit(scan, "fast-detection", **MEANS)
    for name in ("presence", "depth_bin", "depth_sd_bin", "depth_low_bin", "signal", "background"):
        np.testing.assert_allclose(ours["maps"][name], usual["maps"][name], 0.002, 0.02, err_msg=name)
    assert ours["maps"]["depth_sd_bin"][0, 2] < 0.1


def test_a_posterior_overrules_the_photons_and_gives_a_result_that_can_be_saved(tmp_path):
    evidence = lp.evidence(SCAN)
    chance = xr.DataArray([1.0, 0.8, 0.0], dims="col")
    posterior = (chance * (evidence["depth_bin"] == 63)).transpose("depth_bin", "col")
    result = lp.from_cells(SCAN, posterior=posterior)
    assert lp.learned(result) == evidence.attrs
    lp.save(result, tmp_path / "out")
    maps = lp.load(tmp_path / "out")["maps"]
    np.testing.assert_allclose(maps["presence"], [[1, 0.8, 0]] * 2, atol=1e-6)
    np.testing.assert_allclose(maps["depth_bin"][:, :2], 63, atol=0.01)
    np.testing.assert_allclose(maps["depth_sd_bin"][:, :2], 12**-0.5, atol=0.01)
    assert np.isfinite(maps["depth_bin"]).all()
    assert lp.replicate(result, SCAN)[0].photons > 10


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "exactly one of the two"),
        ({"log_prior": 0, "posterior": 0}, "exactly one of the two"),
        ({"posterior": 0, "presence_probability": 0.3}, "drop presence_probability"),
        ({"log_prior": 0, "presence_probability": np.ones((3, 2))}, r"has shape \(3, 2\)"),
        ({"log_prior": np.zeros(95)}, r"has shape \(95,\) but the evidence has \(2, 3, 96\)"),
        ({"log_prior": np.zeros((3, 96))}, r"has shape \(3, 96\)"),
        ({"log_prior": "flat"}, "no array of numbers"),
        ({"log_prior": np.where(DEPTHS, 0, np.nan)}, "holds NaN"),
        ({"log_prior": -np.inf}, "in all cells of a pixel"),
        ({"log_prior": xr.DataArray(0 * DEPTHS, {"depth_bin": DEPTHS + 5})}, "another depth_bin axis"),
        ({"log_prior": xr.DataArray(0 * DEPTHS, dims="time")}, "has the axis 'time'"),
        ({"posterior": np.ones(BINS)}, "sums to 96"),
        ({"posterior": -np.ones(BINS)}, "not their logarithms"),
    ],
)
def test_what_is_no_prior_or_posterior_on_these_cells_is_refused(given, message):
    with pytest.raises(lp.InputError, match=message):
        lp.from_cells(SCAN, **given, **MEANS)
