"""The general engine's moves against exact answers, and the programs that it refuses."""

import json

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import optimize, stats
from scipy.special import softmax

import lidar_ppl as lp
from lidar_ppl.distributions import FieldPrior
from lidar_ppl.priors import GammaField, Ising, PairField
from tests.inference.mcmc.starts import first_positions
from tests.reference import BINS, INSTRUMENT, agreeing_pairs, all_images, assert_mean, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SIZE, THIRD = (2, 3), np.arange(BINS) // 32
COUNTS = np.random.default_rng(0).poisson(np.array([0.1, 0.3, 0.02])[THIRD], (*SIZE, BINS))
SCAN, TOTAL = lp.Scan.from_counts(COUNTS, **INSTRUMENT), COUNTS.sum(-1)
SEEN = np.array([[1.5, -0.3, 0.4], [-1.0, 0.2, 2.0]])
MANY = {"chains": 16, "warmup": 150, "draws": 600, "progress": False}


def pixels(scan=SCAN):
    return numpyro.plate_stack("pixel", scan.shape[:2])


def observe(rate, scan):
    sample("counts", dist.Poisson(rate).to_event(1), obs=scan.counts())


def by_chain(result, name):
    group = result["posterior_fields"] if name in result["posterior_fields"] else result["posterior"]
    return group[name].mean("draw").values


def every_kind(scan):
    """Parts that do not touch, so that each has an exact posterior."""
    level = sample("level", dist.Gamma(2.0, 1.0))
    sample("alarms", dist.Poisson(level), obs=5)
    kind = sample("kind", dist.Categorical(np.array([0.5, 0.3, 0.2])))
    sample("reading", dist.Normal(kind, 1.0), obs=1.7)
    flag = sample("flag", FieldPrior(Ising(0.2), SIZE))
    with pixels(scan):
        sample("flag_seen", dist.Normal(flag, 1.0), obs=SEEN)
        number = sample("number", dist.Poisson(4.0))
        sample("number_seen", dist.Binomial(number + 2, 0.5), obs=np.full(SIZE, 2))
        top = sample("top", dist.Uniform(1.0, 3.0))
        sample("below", dist.Uniform(0.0, top))
        numpyro.factor("taller", jnp.log(top))
        total = sample("total", dist.Gamma(3.0, 0.5))
        shares = sample("shares", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
        observe(total[..., None] * shares[..., THIRD] / 32, scan)


@pytest.mark.slow
def test_every_kind_of_site_has_its_exact_posterior():
    result = lp.fit(SCAN, every_kind, **MANY)
    thirds, images, numbers = COUNTS.reshape(*SIZE, 3, -1).sum(-1), all_images(SIZE), np.arange(40)
    flags = softmax(0.4 * agreeing_pairs(images, 8) - 0.5 * ((images - SEEN) ** 2).sum((1, 2)))
    weights = stats.poisson.pmf(numbers, 4) * stats.binom.pmf(2, numbers + 2, 0.5)
    exact = {
        "level": 7 / 2,
        "kind": softmax(np.log([0.5, 0.3, 0.2]) - 0.5 * (np.arange(3) - 1.7) ** 2) @ np.arange(3),
        "flag": np.tensordot(flags, images, 1),
        "number": weights @ numbers / weights.sum(),
        "top": 13 / 6,
        "below": 13 / 12,
        "total": (3 + TOTAL) / 1.5,
        "shares": (thirds + np.array([1, 2, 3])) / (6 + TOTAL[..., None]),
    }
    for name, expected in exact.items():
        assert_mean(by_chain(result, name), expected)
    maps = result["maps"]
    np.testing.assert_allclose(maps["total"], by_chain(result, "total").mean(0), rtol=1e-5)
    np.testing.assert_allclose(maps["total_sd"], np.sqrt(3 + TOTAL) / 1.5, rtol=0.1)
    assert maps["shares"].dims == ("row", "col", "shares_dim_0")
    assert "level by NUTS; kind one by one" in json.loads(result.attrs["diagnostics"])["Engine"]
    assert np.all(abs(maps["rhat"] - 1) < 0.1)


def test_a_program_starts_at_given_values_or_says_why_not():
    def layered(scan):
        with pixels(scan):
            top = sample("top", dist.Uniform(1.0, 3.0))
            observe(sample("below", dist.Uniform(0.0, top))[..., None] * jnp.ones(BINS), scan)

    for position in first_positions(SCAN, layered, init={"top": 2.5, "below": TOTAL / 20}):
        np.testing.assert_allclose(position["values"]["below"], TOTAL / 20)
    with pytest.raises(lp.InputError, match=r"init\['below'\] holds 2.9; give values within the support"):
        lp.fit(SCAN, layered, init={"top": 2.5, "below": 2.9})


@pytest.mark.slow
def test_a_blur_between_pixels_goes_to_nuts():
    blur = (np.eye(6) + np.roll(np.eye(6), 1, 0)) / 2

    def blurred(scan):
        with pixels(scan):
            level = sample("level", dist.Normal(0.0, 1.0))
            sample("seen", dist.Normal((blur @ level.ravel()).reshape(SIZE), 0.3), obs=SEEN)
            observe(sample("total", dist.Gamma(3.0, 0.5))[..., None] * jnp.ones(BINS) / BINS, scan)

    result = lp.fit(SCAN, blurred, **MANY)
    covariance = np.linalg.inv(np.eye(6) + blur.T @ blur / 0.09)
    mean = covariance @ blur.T @ SEEN.ravel() / 0.09
    draws = result["posterior_fields"]["level"].values.reshape(16, -1, 6)
    assert_mean(draws.mean(1), mean)
    assert_mean(((draws - mean) ** 2).mean(1), np.diag(covariance))
    assert "total pixel by pixel; level by NUTS" in json.loads(result.attrs["diagnostics"])["Engine"]


@pytest.mark.slow
def test_mmle_finds_the_maximum_of_the_marginal_likelihood():
    rng = np.random.default_rng(0)
    counts = rng.poisson(rng.gamma(2, 15, (12, 16, 1)) / BINS, (12, 16, BINS))
    seen = rng.normal(-1.5, np.sqrt(2), (12, 16))

    def program(scan):
        mean = numpyro.param("mean", 5.0, constraint=dist.constraints.positive)
        with pixels(scan):
            sample(
                "seen", dist.Normal(sample("level", dist.Normal(numpyro.param("centre", 1.0))), 1), obs=seen
            )
            observe(sample("total", dist.Gamma(2.0, 2 / mean))[..., None] * jnp.ones(BINS) / BINS, scan)

    def loss(mean):
        return -stats.nbinom.logpmf(counts.sum(-1), 2, 2 / (2 + mean)).sum()

    result = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), program, draws=20, progress=False)
    best = optimize.minimize_scalar(loss, bounds=(1, 100)).x
    assert lp.learned(result) == pytest.approx({"mean": best, "centre": seen.mean()}, rel=0.04)


@pytest.mark.slow
def test_a_million_counts_keep_their_precision():
    counts = np.random.default_rng(0).poisson(2e5, (*SIZE, BINS))

    def bright(scan):
        with pixels(scan):
            observe(sample("level", dist.Gamma(2.0, 1e-5))[..., None] * jnp.ones(BINS), scan)

    maps = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), bright, progress=False)["maps"]
    deviation = np.sqrt(counts.sum(-1)) / BINS
    assert (abs(maps["level"] - counts.mean(-1)) < 0.4 * deviation).all()
    np.testing.assert_allclose(maps["level_sd"], deviation, rtol=0.2)


def flat(scan, name="counts", bins=BINS, obs=lambda x: x, rate=lambda x: x, event=1):
    with pixels(scan):
        level = rate(sample("level", dist.Exponential(1.0)))[..., None] * jnp.ones(bins)
        sample(name, dist.Poisson(level).to_event(event), obs=obs(scan.counts()))


def after(first):
    return lambda scan: (first(), flat(scan))


class Centred(PairField):
    def log_pair(self, first, second, axis):
        return -((first - first.mean() - second) ** 2) / 100


def counted_together(scan):
    flags = sample("flags", dist.Bernoulli(0.5).expand([300]).to_event(1))
    flat(scan, rate=lambda level: level * (1 + flags.sum()))


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (lambda scan: flat(scan, name="photons"), "has no site 'counts'"),
        (lambda scan: flat(scan, obs=lambda _: None), "does not observe its site 'counts'"),
        (lambda scan: flat(scan, obs=lambda x: x[..., 1:]), r"'counts' observes shape \(2, 3, 95\)"),
        (lambda scan: flat(scan, bins=95), r"'counts' has shape \(2, 3, 95\)"),
        (lambda scan: flat(scan, event=0), "site 'counts' does not fit its plates"),
        (lambda scan: flat(scan, rate=lambda x: 0 * x), "site 'counts' is not finite in 6 pixels"),
        (lambda scan: flat(scan, rate=np.exp), "use jax.numpy"),
        (after(lambda: numpyro.factor("never", -jnp.inf)), "site 'never' is not finite"),
        (after(lambda: sample("level", dist.Normal())), "two sites named 'level'"),
        (after(lambda: sample("draw", dist.Normal())), "another use for the name 'draw'"),
        (after(lambda: sample("x", dist.Uniform(0, numpyro.param("top", 1.0)))), "support of 'x'"),
        (
            after(lambda: sample("z", FieldPrior(Ising(sample("c", dist.HalfNormal())), SIZE))),
            "'z' depends on",
        ),
        (after(lambda: sample("b", FieldPrior(GammaField(), SIZE))), "GammaField has no mean"),
        (after(lambda: sample("d", FieldPrior(Centred(), SIZE))), "site 'd' cannot take this Centred"),
        (after(lambda: numpyro.param("draws", 1.0)), "'draws' has the name of an option"),
        (after(lambda: numpyro.param("pair", {"a": 1.0})), "param 'pair' does not start at one"),
        (
            after(numpyro.handlers.scale(lambda: sample("z", FieldPrior(Ising(0.1), SIZE)), 2.0)),
            "cannot be scaled",
        ),
        (counted_together, "discrete site 'flags'"),
    ],
)
def test_a_faulty_program_gets_one_error_that_names_the_site(program, message):
    with pytest.raises(lp.InputError, match=message):
        lp.fit(SCAN, program, progress=False)


def test_an_unknown_option_is_refused():
    with pytest.raises(lp.InputError, match="did you mean 'warmup'"):
        lp.fit(SCAN, flat, warmpu=30)


@pytest.mark.long
def test_a_shared_depth_visits_both_of_two_equal_peaks():
    counts = np.zeros((*SIZE, BINS), int)
    counts[..., [20, 70]] = 4

    def wall(scan):
        with numpyro.handlers.scope(prefix="wall"):
            sample("height", dist.Normal())
        depth = sample("depth_bin", dist.Uniform(5.0, 90.0))
        observe(0.1 + 5 * jnp.exp(-((jnp.arange(BINS) - depth) ** 2) / 4), scan)

    result = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), wall, **MANY)
    near = (result["posterior"]["depth_bin"].values < 45).mean(1)
    assert_mean(near, 0.5)
    assert near.std() < 0.2
    assert "wall.height" in result["posterior"]


@pytest.mark.slow
def test_a_rare_switch_that_reaches_the_next_pixel_is_not_taken_for_local():
    def spilling(scan):
        with pixels(scan):
            flag = sample("flag", dist.Bernoulli(1e-4))
            observe(0.1 + 0.1 * (flag + jnp.roll(flag, 1, 1))[..., None] * jnp.ones(BINS), scan)

    result = lp.fit(SCAN, spilling, warmup=20, draws=20, progress=False)
    assert json.loads(result.attrs["diagnostics"])["Engine"] == "general: flag one by one"


@pytest.mark.slow
def test_a_masked_pixel_is_left_out_and_a_depth_on_the_wrong_axis_is_named():
    counts = histograms(np.random.default_rng(0), np.full(SIZE, 50), 60, 5)
    scan = lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), mask=np.eye(*SIZE)).gate(40, 80)

    def program(scan):
        spread = numpyro.param("spread", 5.0, constraint=dist.constraints.positive)
        with pixels(scan):
            depth = sample("depth_bin", dist.Uniform(0.0, 39.0))[..., None]
            rate = scan.exposure()[..., None] * (0.05 + 10 * jnp.exp(-((jnp.arange(40) - depth) ** 2) / 6))
            sample("counts", dist.NegativeBinomial2(rate, spread).to_event(1), obs=scan.counts())

    result = lp.fit(scan, program, warmup=60, draws=200, progress=False)
    assert np.isfinite(lp.learned(result)["spread"])
    assert np.array_equal(result["maps"]["depth_sd_bin"] > 5, np.eye(*SIZE))
    assert "must count the input's" in result.attrs["warnings"]
