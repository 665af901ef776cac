import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import stats
from scipy.special import logsumexp, softmax

import lidar_ppl as lp
from lidar_ppl.distributions import MarginalCounts
from lidar_ppl.models import FastDetection, MultiReturn, SpatialDetection
from lidar_ppl.priors import Gamma, Ising, PairField, Range
from tests.reference import (
    BAND_IRFS,
    BINS,
    INSTRUMENT,
    assert_mean,
    band_histograms,
    band_shapes,
    histograms,
    log_evidence,
    shape_at,
)

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
COUNTS = histograms(np.random.default_rng(0), [[5, 3, 0], [4, 2, 0]], [[40, 30, 0], [70, 50, 0]], 6)
SCAN = lp.Scan.from_counts(COUNTS, **INSTRUMENT)
SWAPPED = {
    "signal": dist.LogNormal(1.0, 0.6),
    "background": dist.HalfNormal(6.0),
    "depths": dist.TruncatedNormal(45.0, 15.0, low=0, high=95),
}


@pytest.fixture(scope="module")
def exact_presence():
    """On a grid of each prior's quantiles."""
    levels, depths = (np.arange(150) + 0.5) / 150, np.arange(0, 95, 0.5)
    signal, level = (
        stats.lognorm.ppf(levels, 0.6, scale=np.e),
        stats.halfnorm.ppf(levels, scale=6)[:, None] / BINS,
    )
    shape, weight, found = shape_at(depths), softmax(-0.5 * ((depths - 45) / 15) ** 2), []
    for y in COUNTS.reshape(6, -1):
        rates = level[..., None, None] + signal[:, None, None] * shape[:, y > 0]
        there = np.log(rates) @ y[y > 0] - signal[:, None] * shape.sum(1) - BINS * level[..., None]
        found.append(logsumexp(there, b=weight / 150) - logsumexp(y.sum() * np.log(level) - BINS * level))
    return 1 / (1 + np.exp(-np.reshape(found, (2, 3))))


@pytest.mark.slow
def test_quadrature_takes_over_in_fast_detection(exact_presence):
    maps = lp.fit(SCAN, FastDetection(**SWAPPED), progress=False)["maps"]
    np.testing.assert_allclose(maps["presence"], exact_presence, atol=0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [SpatialDetection(Ising(0.0), **SWAPPED), MultiReturn(max_returns=1, **SWAPPED)],
    ids=["spatial", "multi"],
)
def test_general_kernels_take_over_in_samplers(model, exact_presence):
    draws = 3000 if model.name == "multi-return" else 1000  # the other tries four returns in a sweep
    fields = lp.fit(SCAN, model, chains=30, warmup=150, draws=draws, progress=False)["posterior_fields"]
    assert_mean(
        fields["presence" if "presence" in fields else "n_returns"].mean("draw").values, exact_presence
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: lp.models.MatchedFilter(signal=dist.LogNormal()), "signal cannot take a LogNormal"),
        (lambda: FastDetection(signal=dist.Normal()), "negative photons"),
        (lambda: FastDetection(background=dist.Poisson(3.0)), "continuous"),
        (lambda: FastDetection(depths=lp.priors.Ising()), "cannot take a Ising"),
        (lambda: FastDetection(depths=dist.Normal(90.0, 9.0)), "outside the window"),
        (lambda: FastDetection(signal=dist.LogNormal()).with_options(signal_photons=3), "unknown option"),
    ],
)
def test_a_prior_that_a_model_cannot_take_is_refused_by_name(make, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(SCAN, make())


@pytest.mark.slow
def test_the_marginal_distribution_sums_over_class_and_depth():
    signal, depths = np.array([[5, 1, 2], [1, 2, 5.0]]), np.linspace(0, 2, BINS)
    counts = band_histograms(np.random.default_rng(0), signal[0], 92.0, np.full(3, 2))
    rates = np.r_[[[0, 0, 0]], signal][:, None, :, None] * band_shapes(np.arange(BINS)) + 2 / BINS
    exact = logsumexp(
        stats.poisson.logpmf(counts, rates).sum((2, 3)), b=np.outer([0.5, 0.2, 0.3], softmax(depths))
    )
    like = lp.Scan.blank((1, 1, 3, BINS), irf=BAND_IRFS)
    law = MarginalCounts(signal, 2.0, like, np.array([0.5, 0.2, 0.3]), depths)
    assert law.log_prob(counts[None, None]).item() == pytest.approx(exact, abs=1e-3)
    means = np.einsum("k,d,kdbt->b", [0.5, 0.2, 0.3], softmax(depths), rates)
    assert_mean(law.sample(jax.random.key(0), (2000,))[:, 0, 0].sum(-1), means)


@pytest.mark.slow
def test_nuts_agrees_with_our_own_engine():
    def program():
        signal = numpyro.sample("signal", dist.Gamma(2, 2 / 4).expand([2, 3]).to_event(2))
        background = numpyro.sample("background", dist.Exponential(1 / 6).expand([2, 3]).to_event(2))
        law = MarginalCounts(signal, background, SCAN)
        numpyro.sample("counts", law.to_event(2), obs=COUNTS)
        numpyro.deterministic("presence", law.label_probability(COUNTS)[..., 1])

    sampler = MCMC(NUTS(program), num_warmup=300, num_samples=6000, progress_bar=False)
    sampler.run(jax.random.key(0))
    maps = lp.fit(SCAN, FastDetection(Gamma(2, 4), Gamma(1, 6)), progress=False)["maps"]
    for name in ("presence", "background"):
        assert_mean(sampler.get_samples()[name].reshape(40, -1, 2, 3).mean(1), maps[name].values)


class Springs(PairField):
    stiffness: float | None = None

    @property
    def ranges(self):
        return {"stiffness": Range(0.1, 2.0, 100.0)}

    def log_pair(self, first, second, axis):
        return -self.stiffness * jnp.square(first - second) / 2


@pytest.mark.long
def test_a_users_field_is_sampled_exactly():
    counts, depths = COUNTS[:1, :2], np.arange(-0.375, BINS - 0.5, 0.25)
    own = [np.stack([0 * depths, log_evidence(y, (2, 4), (1, 6), depths)[0]]) for y in counts[0]]
    pair = -0.5 * ((depths - depths[:, None]) / SCAN.response.equivalent_width) ** 2 / 2
    joint = softmax(own[0][:, :, None, None] + own[1] + pair[:, None])
    model = SpatialDetection(Ising(0.0), Gamma(2, 4), Gamma(1, 6), depths=Springs(0.5))
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    fields = lp.fit(scan, model, chains=30, warmup=200, draws=600, progress=False)["posterior_fields"]
    assert_mean(fields["presence"].mean("draw").values[:, 0], [joint[1].sum(), joint[:, :, 1].sum()])
    assert_mean(fields["depth_bin"].mean("draw").values[:, 0, 0], joint.sum((0, 2, 3)) @ depths)
