import jax
import numpy as np
import pytest
from scipy import special, stats

import lidar_ppl as lp
from lidar_ppl.distributions import Counts, MarginalCounts, Scene, StrayLight
from lidar_ppl.inference.evidence.background_only import log_background_alone
from lidar_ppl.likelihood.poisson import log_likelihood
from lidar_ppl.likelihood.simulate import draw_photons

BINS, RNG = 60, np.random.default_rng(0)
DWELL = np.array([[1.0, 2.0, 0.5]])
LIKE = lp.correct(lp.Scan.blank((1, 3, BINS), irf=[1, 3, 1], dwell=DWELL), exclude="10:14")
STRAY = StrayLight(RNG.uniform(1, 6, (1, 3, 2)), RNG.dirichlet(np.full(BINS, 0.3), 2), ("window", "fog"))
RATE = STRAY.amounts @ STRAY.shapes * LIKE.recorded
SCENE = Scene.single(3 * DWELL, 30.0, 2 * DWELL)


@pytest.mark.slow
def test_the_sparse_and_the_dense_likelihood_add_the_stray_light_of_the_scene_or_the_scan():
    plain = np.asarray(Counts(SCENE, LIKE).mean)
    for scene, like, rate in (
        (SCENE.replace(stray=STRAY), LIKE, plain + RATE),
        (SCENE, LIKE.replace(stray=STRAY), plain + RATE * DWELL[..., None]),
    ):
        scan = draw_photons(jax.random.key(0), scene, like)
        true = stats.poisson.logpmf(scan.counts(), rate).sum(-1)
        assert np.asarray(log_likelihood(scene, scan)) == pytest.approx(true, 1e-4)
        assert np.asarray(Counts(scene, like).log_prob(scan.counts())) == pytest.approx(true, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1, 100], ids=["by photon", "by bin"])
def test_simulated_photons_have_that_rate(factor):
    scene = SCENE.replace(stray=STRAY).scaled(np.full((1, 3), factor))
    counts = sum(draw_photons(jax.random.key(seed), scene, LIKE).counts() for seed in range(100))
    expected = 100 * np.asarray(Counts(scene, LIKE).mean)
    assert not counts[expected == 0].any()
    assert np.mean((counts - expected)[expected > 0] ** 2 / expected[expected > 0]) < 1.4


@pytest.mark.slow
def test_the_marginal_likelihoods_sum_over_depth_and_background_beside_stray_light():
    scan = draw_photons(jax.random.key(1), SCENE, LIKE.replace(stray=STRAY))
    counts, flat = scan.counts(), (DWELL[..., None] * scan.relative_background() / BINS)

    def poisson(rate):
        return stats.poisson.logpmf(counts, rate + RATE * DWELL[..., None]).sum(-1)

    pulses = [np.convolve(np.eye(BINS)[x], [0.2, 0.6, 0.2], "same") * scan.recorded for x in range(BINS)]
    present = special.logsumexp([poisson(2 * flat + 3 * DWELL[..., None] * x) for x in pulses], 0, b=1 / BINS)
    found = MarginalCounts(3.0, 2.0, scan).log_prob(counts)
    assert np.asarray(found) == pytest.approx(np.logaddexp(present, poisson(2 * flat)) - np.log(2), abs=1e-3)
    levels = stats.gamma(8, scale=0.25).ppf((np.arange(4000) + 0.5) / 4000)
    alone = special.logsumexp([poisson(x * flat) for x in levels], 0, b=1 / 4000)
    assert log_background_alone(scan, lp.priors.Gamma(8.0, 2.0)) == pytest.approx(alone, abs=0.05)


def test_stray_light_of_the_wrong_shape_or_kind_is_refused():
    with pytest.raises(lp.InputError, match="row, col, term"):
        StrayLight(np.ones((3, 2)), STRAY.shapes, STRAY.kinds)
    with pytest.raises(lp.InputError, match="window, fog, glare"):
        STRAY.replace(kinds=("window", "smoke"))
    with pytest.raises(lp.InputError, match="the scan's pixels and bins"):
        Counts(SCENE.replace(stray=STRAY), LIKE.gate(0, 50))
