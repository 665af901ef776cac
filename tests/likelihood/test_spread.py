import jax
import numpy as np
import pytest
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.likelihood.distributions import Counts
from lidar_ppl.likelihood.poisson import Scene, log_likelihood
from lidar_ppl.likelihood.simulate import draw_photons
from tests.reference import BINS, IRF, shape_at

IRFS = np.stack([np.pad(IRF, (0, 3)), np.pad(IRF, (3, 0))])  # the second band lags by three bins
SIGNAL, BACKGROUND = np.array([[3.0, 1], [0.5, 2]]), np.array([2.0, 4])
DEPTHS, WIDTHS, SHARES, LENGTHS = np.array([[-1.75, 70.6], [3.3, 0], [0.2, 0.7], [4, 21]])


def shape_by_sums(depth, width, share, length):
    delay = np.arange(-60, 200)
    normal = stats.skellam.pmf(delay, width**2 / 2, width**2 / 2) if width else delay == 0
    tail = (1 - share) * (delay == 0) + share * stats.geom.pmf(delay + 1, 1 / (1 + length))
    return np.convolve(normal, tail)[60 : 60 + delay.size] @ shape_at(depth + delay)


def two_bands_two_returns(pixels):
    shapes = [list(map(shape_by_sums, DEPTHS + 3 * band, WIDTHS, SHARES, LENGTHS)) for band in (0, 1)]
    rate = np.einsum("br,brt->bt", SIGNAL, shapes) + BACKGROUND[:, None] / BINS
    scene = Scene(*(np.broadcast_to(x, (1, pixels, *x.shape)) for x in (SIGNAL, DEPTHS, BACKGROUND)))
    return scene.with_spread(*(x[None, None] for x in (WIDTHS, SHARES, LENGTHS))), rate


def test_the_rate_is_the_response_convolved_with_the_width_and_the_tail():
    scene, rate = two_bands_two_returns(1)
    like = lp.Scan.blank((1, 1, 2, BINS), irf=IRFS)
    np.testing.assert_allclose(Counts(scene, like).mean[0, 0], rate, rtol=0.02)
    plain = scene.replace(spread=None)
    np.testing.assert_allclose(Counts(plain.with_spread(), like).mean, Counts(plain, like).mean, rtol=1e-4)


def test_the_sparse_likelihood_is_the_sum_over_the_recorded_bins_and_has_its_gradient():
    scene, rate = two_bands_two_returns(3)
    recorded = abs(np.arange(BINS) - 80) > 3
    counts = np.random.default_rng(0).poisson(rate * recorded, (1, 3, *rate.shape))
    scan = lp.Scan.from_counts(counts, irf=IRFS).replace(recorded=recorded)
    found, slopes = jax.jit(jax.value_and_grad(lambda *x: log_likelihood(*x).sum()))(scene, scan)

    def exact(width):
        moved = scene.replace(spread=scene.spread._replace(width=scene.spread.width + np.array([width, 0])))
        return stats.poisson.logpmf(counts, np.asarray(Counts(moved, scan).mean, float)).sum()

    assert found == pytest.approx(exact(0), rel=1e-4)
    assert slopes.spread.width[..., 0].sum() == pytest.approx((exact(0.01) - exact(-0.01)) / 0.02, rel=0.02)
    assert all(np.isfinite(x).all() for x in slopes.spread)


def test_simulated_photons_follow_the_rate():
    scene, rate = two_bands_two_returns(4000)
    scan = draw_photons(jax.random.key(0), scene, lp.Scan.blank((1, 4000, 2, BINS), irf=IRFS))
    misfit = (scan.counts().sum((0, 1)) - 4000 * rate) ** 2 / (4000 * rate)
    assert 0.001 < stats.chi2.sf(misfit.sum(), rate.size) < 0.999


@pytest.mark.parametrize(
    "given", [{"width": -1}, {"tail_share": 1.5}, {"tail_length": np.ones(3)}, {"width": np.nan}]
)
def test_an_impossible_spread_is_refused_by_name(given):
    with pytest.raises(lp.InputError, match=next(iter(given))):
        Scene.single(np.ones((2, 3)), 5, 1).with_spread(**given)
