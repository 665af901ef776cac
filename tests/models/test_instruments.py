import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import lidar_ppl as lp
from lidar_ppl.likelihood.poisson import Scene, log_likelihood
from lidar_ppl.likelihood.simulate import draw_photons
from tests.reference import BINS, INSTRUMENT, histograms, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
TIME = np.arange(BINS)
RECORDED = (TIME < 40) | (TIME >= 47)
FOG = RECORDED * (1 + 10 * np.exp(-TIME / 15))
FOG = FOG / FOG.sum()
PHOTONS = {"signal_photons": 4, "background_photons": 12}
SHAPES = np.array([shape_at(depth) for depth in TIME]) * RECORDED


def spoilt(counts):
    return lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), exclude="40:47", background_shape=FOG)


@pytest.fixture(scope="module")
def foggy():
    """Counts, and their exact log Bayes factors from a grid over signal and background."""
    rng = np.random.default_rng(0)
    counts = rng.poisson(4 * SHAPES[[3, 10, 38, 41, 44, 48, 70, 90] * 2] + 12 * FOG)[None]
    levels = (np.arange(150) + 0.5) / 150
    signal, background = stats.gamma.ppf(levels, 2, scale=2), stats.expon.ppf(levels, scale=12)
    exact = []
    for own in counts[0]:
        lit = own > 0
        rate = signal[:, None, None, None] * SHAPES[:, None, lit] + background[:, None] * FOG[lit]
        present = np.log(rate) @ own[lit] - signal[:, None, None] * SHAPES.sum(1)[:, None] - background
        absent = np.log(background[:, None] * FOG[lit]) @ own[lit] - background
        exact.append(logsumexp(present) - np.log(150 * BINS) - logsumexp(absent))
    return spoilt(counts), np.array(exact)


def test_the_evidence_is_exact_in_fog_with_excluded_bins(foggy):
    maps = lp.fit(foggy[0], "fast-detection", progress=False, **PHOTONS)["maps"]
    np.testing.assert_allclose(maps["log_bayes_factor"][0], foggy[1], atol=0.1)


@pytest.mark.slow
def test_the_samplers_share_that_likelihood(foggy):
    options = {"max_returns": 1, "chains": 4, "warmup": 300, "draws": 3000}
    maps = lp.fit(foggy[0], "multi-return", progress=False, **options, **PHOTONS)["maps"]
    np.testing.assert_allclose(maps["n_returns_probability"][0, :, 1], 1 / (1 + np.exp(-foggy[1])), atol=0.05)


@pytest.mark.parametrize("level", [1, 300])
def test_simulator_likelihood_and_distribution_agree(level):
    like, rate = spoilt(np.zeros((20, 20, BINS), int)), level * (5 * shape_at(38.3) * RECORDED + 8 * FOG)
    scene = Scene.single(np.full((20, 20), 5.0 * level), 38.3, 8.0 * level)
    scan = draw_photons(jax.random.key(0), scene, like)
    assert (abs(scan.pooled() - 400 * rate) <= 4.5 * np.sqrt(400 * rate)).all()
    exact = stats.poisson.logpmf(scan.counts(), rate).sum(-1)
    np.testing.assert_allclose(log_likelihood(scene, scan), exact, rtol=1e-3)
    np.testing.assert_allclose(lp.distributions.Counts(scene, like).log_prob(scan.counts()), exact, rtol=1e-3)


def test_reversed_and_wrapped_time_give_the_clean_depths(tmp_path):
    depth = 44.0 + np.arange(16)
    counts = histograms(np.random.default_rng(0), np.full((12, 16), 300), depth, 10)
    np.savez(tmp_path / "a.npz", counts=np.roll(counts, 45, -1)[..., ::-1], irf=INSTRUMENT["irf"][::-1])
    scan = lp.read(tmp_path / "a.npz", reversed=True, periodic=True, bin_width="100ps")
    result = lp.fit(scan, "fast-detection", progress=False)
    found = result["maps"]["depth_bin"].values
    assert -0.5 <= found.min() < found.max() < BINS
    assert abs((found - depth - 45 + BINS / 2) % BINS - BINS / 2).max() < 0.7
    assert not lp.residuals(result, scan).findings


@pytest.mark.parametrize("signal", [0.3, 3])
def test_pile_up_is_undone_and_the_intervals_allow_for_it(signal):
    rng, pulses = np.random.default_rng(0), 3000
    depth = rng.uniform(30, 60, (12, 16))
    flux = signal * np.reshape([shape_at(x) for x in depth.ravel()], (12, 16, -1)) + 0.5 / BINS
    first = np.exp(flux - flux.cumsum(-1)) - np.exp(-flux.cumsum(-1))
    counts = rng.multinomial(pulses, np.dstack([first, 1 - first.sum(-1)]))[..., :-1]
    scan = lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), pulses=pulses)
    maps = lp.fit(scan, "fast-detection", progress=False)["maps"]
    assert (
        0.83
        < np.mean((maps["depth_low_bin"].values < depth) & (depth < maps["depth_high_bin"].values))
        < 0.97
    )
    assert np.mean(maps["signal"].values) == pytest.approx(signal * pulses, rel=0.03)
    with pytest.raises(lp.InputError, match="one at most"):
        lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), pulses=100)
    with pytest.raises(lp.InputError, match="already been corrected"):
        lp.correct(scan, pulses=pulses)


def first_photons(flux, pulses):
    chance = -np.diff(np.exp(-flux.cumsum(-1)), prepend=1, append=0)
    return lp.Scan.from_counts(np.random.default_rng(0).multinomial(pulses, chance)[..., :-1], **INSTRUMENT)


def test_a_fit_learns_the_pulses_and_its_checks_remember_them():
    flux = np.repeat([0.2, 2.5], 8) * np.ones((12, 1))
    scan = first_photons(flux[..., None] * shape_at(50.3) + 0.2 / BINS, 800)
    result = lp.fit(scan, "fast-detection", progress=False)
    assert result.attrs["learned_pulses"] == pytest.approx(800, rel=0.01)
    assert "were learned" in result.attrs["notes"]
    for half in np.s_[:, :8], np.s_[:, 8:]:
        assert np.mean(result["maps"]["signal"].values[half] / flux[half]) == pytest.approx(800, rel=0.05)
        assert result["maps"]["depth_bin"].values[half].mean() == pytest.approx(50.3, abs=0.08)
    assert not lp.residuals(result, scan).findings
    assert lp.replicate(result, scan)[0].photons == pytest.approx(scan.photons, rel=0.02)


@pytest.mark.long
def test_a_program_with_counts_has_the_detectors_own_likelihood():
    def program(scan):
        flux, depth = (
            numpyro.sample("flux", dist.Uniform(1, 9)),
            numpyro.sample("depth_bin", dist.Uniform(45, 55)),
        )
        arrived = 300 * scan.exposure()
        scene = Scene.single(flux * arrived, scan.from_input_bins(depth), 0.4 * arrived * scan.bins / BINS)
        numpyro.sample("counts", lp.distributions.Counts(scene, scan), obs=scan.counts())

    scan = lp.correct(
        first_photons(np.full((4, 4, 1), 6) * shape_at(50.3) + 0.4 / BINS, 300), pulses=300
    ).gate(30, 70)
    result = lp.fit(scan, program, warmup=100, draws=150, chains=1, progress=False)
    for name, true, widest in ("flux", 6, 0.25), ("depth_bin", 50.3, 0.08):
        draws = result["posterior"][name].values
        assert abs(draws.mean() - true) < 3.5 * draws.std() < 3.5 * widest
    assert lp.replicate(result, scan, model=program)[0].detector == scan.detector


def test_a_result_remembers_the_fog_and_the_hot_pixels_that_it_found():
    rng, fog = np.random.default_rng(0), 1 + 10 * np.exp(-TIME / 25)
    counts = rng.poisson(np.full((24, 24, 1), 15) * shape_at(70) + 60 * fog / fog.sum())
    counts[5, 5] = rng.poisson(30, BINS)
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    result = lp.fit(scan, "fast-detection", progress=False)
    assert all(words in result.attrs["notes"] for words in ("1 hot", "not flat"))
    assert not lp.residuals(result, scan).findings
    assert lp.replicate(result, scan)[0].pooled()[:20].sum() == pytest.approx(
        scan.pooled()[:20].sum(), rel=0.1
    )
