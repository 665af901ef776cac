import jax
import numpy as np
import pytest
from scipy import stats

from lidar_ppl import Scan
from lidar_ppl.likelihood.poisson import Scene, log_likelihood, log_poisson
from lidar_ppl.likelihood.simulate import draw_photons
from tests.reference import BINS, IRF, shape_at

IRFS = np.stack([np.pad(IRF, (0, 3)), np.pad(IRF, (3, 0))])  # the second band lags by three bins
DEPTHS = np.array([1.25, 92.6])


def two_bands_two_returns(level, pixels):
    signal, background = level * np.array([[3.0, 1], [0.5, 2]]), level * np.array([2.0, 4])
    rate = np.stack([signal[band] @ shape_at(DEPTHS + 3 * band) + background[band] / BINS for band in (0, 1)])
    return Scene(*(np.broadcast_to(x, (1, pixels, *x.shape)) for x in (signal, DEPTHS, background))), rate


@pytest.mark.parametrize("level", [1, 500], ids=["sparse", "dense"])
def test_log_likelihood_is_the_sum_over_all_bins(level):
    scene, rate = two_bands_two_returns(level, 3)
    counts = np.random.default_rng(0).poisson(rate, (1, 3, *rate.shape))
    found = jax.jit(log_likelihood)(scene, Scan.from_counts(counts, irf=IRFS))
    np.testing.assert_allclose(found, stats.poisson.logpmf(counts, rate).sum((2, 3)), rtol=1e-4)


@pytest.mark.parametrize("level", [1, 500], ids=["by photon", "by bin"])
def test_simulated_photons_follow_the_rate(level):
    scene, rate = two_bands_two_returns(level, 4000)
    scan = draw_photons(jax.random.key(0), scene, Scan.blank((1, 4000, 2, BINS), irf=IRFS))
    misfit = (scan.counts().sum((0, 1)) - 4000 * rate) ** 2 / (4000 * rate)
    assert 0.001 < stats.chi2.sf(misfit.sum(), rate.size) < 0.999


def test_float32_holds_at_ten_million_counts_and_at_none():
    assert log_poisson(10**7, 1.0003e7) == pytest.approx(stats.poisson.logpmf(10**7, 1.0003e7), abs=0.01)
    assert jax.grad(lambda rate: log_poisson(0, rate))(0.0) == -1
