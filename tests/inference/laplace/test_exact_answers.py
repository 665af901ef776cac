"""The Laplace engine against sums over grids, which share no code with it.

Errors are in posterior standard deviations, as a root mean square over the pixels. The default 300 draws leave at
least 0.06 by chance.
"""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import sample
from scipy import stats
from scipy.special import logsumexp, softmax

import lidar_ppl as lp
from lidar_ppl.distributions import Scene
from tests.inference.laplace.programs import bump, findings, fit, observe, pixels, scan_of

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
DEPTHS = np.arange(5.025, 59, 0.05)


def poisson_logs(counts, rate):
    """Return the log-likelihood on (row, col, *grid), from rates on (*grid, bin)."""
    return np.tensordot(counts, np.log(rate), (-1, -1)) - rate.sum(-1)


def log_grid(prior, low, high, number=80):
    """Return values that are even in the logarithm, and the logarithm of the prior's mass at each."""
    values = np.geomspace(low, high, number)
    return values, prior.logpdf(values) + np.log(values * np.log(high / low) / (number - 1))


def assert_agrees(result, name, weights, values, tolerance=0.13):
    """Compare the draws' mean and deviation with those of `weights` on (row, col, value)."""
    draws = result["posterior_fields"][name].values
    mean = weights @ values
    deviation = np.sqrt((weights * (values - mean[..., None]) ** 2).sum(-1))
    error, ratio = (draws.mean((0, 1)) - mean) / deviation, draws.std((0, 1)) / deviation
    assert np.sqrt(np.mean(error**2)) < tolerance
    assert np.median(ratio) == pytest.approx(1, abs=0.06)


def test_presence_and_a_skewed_signal_from_few_photons():
    def sparse_surfaces(scan):
        with pixels(scan):
            depth, signal = (
                sample("depth_bin", dist.Uniform(5.0, 59.0)),
                sample("signal", dist.Gamma(1.0, 0.25)),
            )
            observe(
                scan,
                (sample("presence", dist.Bernoulli(0.4)) * signal)[..., None] * bump(depth, xp=jnp) + 0.05,
            )

    rng = np.random.default_rng(0)
    signal = rng.exponential(4, (8, 9, 1)) * (rng.random((8, 9, 1)) < 0.4)
    counts = rng.poisson(signal * bump(rng.uniform(5, 59, (8, 9))) + 0.05)
    result = fit(scan_of(counts), sparse_surfaces)

    signals, prior = log_grid(stats.expon(scale=4), 1e-3, 80)
    present = poisson_logs(counts, signals[:, None, None] * bump(DEPTHS) + 0.05)
    absent = np.broadcast_to(poisson_logs(counts, np.full((1, 1, 64), 0.05)), present.shape)
    logs = np.stack([absent + np.log(0.6), present + np.log(0.4)], 2) + prior[:, None]
    weights = softmax(logs, (2, 3, 4))
    assert abs(result["maps"]["presence"].values - weights[:, :, 1].sum((2, 3))).mean() < 0.025
    assert_agrees(result, "signal", weights.sum((2, 4)), signals)
    assert_agrees(result, "depth_bin", weights.sum((2, 3)), DEPTHS)
    assert findings(result) == []


@pytest.mark.slow
def test_bright_returns_of_any_width_up_to_the_ends_of_the_prior():
    """The peaks are down to a hundredth of a cell wide, and depth and signal are far from their priors' means."""

    def broadened(scan):
        with pixels(scan):
            depth, width = (
                sample("depth_bin", dist.Uniform(10.0, 54.0)),
                sample("width", dist.LogNormal(0.7, 0.4)),
            )
            signal = sample("signal", dist.LogNormal(3.0, 3.0))
            observe(scan, signal[..., None] * bump(depth, width[..., None], jnp) + 0.05)

    rng, size = np.random.default_rng(1), (5, 6)
    depth, width = rng.uniform(10, 54, size), rng.lognormal(0.7, 0.3, size)
    depth[0, :4] = 9.9, 54.02, 10.6, 53.3
    signal = np.geomspace(30, 30_000, 30).reshape(size)[::-1]
    counts = rng.poisson(signal[..., None] * bump(depth, width[..., None]) + 0.05)
    result, steps = fit(scan_of(counts), broadened), np.linspace(-1, 1, 41)

    errors, ratios = [], []
    for place in np.ndindex(size):
        reach = 7 / np.sqrt(signal[place])
        low, high = np.clip(depth[place] + reach * width[place] * steps[[0, -1]], [10, 10.01], [53.99, 54])
        depths = low + (high - low) * (np.arange(41) + 0.5) / 41
        widths, signals = (x[place] * np.exp(reach * steps) for x in (width, signal))
        rate = signals[:, None] * bump(depths[:, None, None], widths[:, None, None]) + 0.05
        prior = stats.norm(0.7, 0.4).logpdf(np.log(widths))[:, None] + stats.norm(3, 3).logpdf(
            np.log(signals)
        )
        weights = softmax(poisson_logs(counts[place], rate) + prior)
        for name, values in zip(
            ("depth_bin", "width", "signal"), np.ix_(depths, widths, signals), strict=True
        ):
            draws, mean = result["posterior_fields"][name].values[..., *place], (weights * values).sum()
            deviation = np.sqrt((weights * (values - mean) ** 2).sum())
            errors.append((draws.mean(dtype=float) - mean) / deviation)
            ratios.append(draws.std(dtype=float) / deviation)
    assert np.sqrt(np.mean(np.square(errors))) < 0.13
    assert 0.7 < min(ratios) < max(ratios) < 1.35
    assert findings(result) == []


@pytest.mark.slow
def test_two_sharp_peaks_with_the_same_photons_are_equally_likely():
    def one_return(scan):
        with pixels(scan):
            observe(scan, 300 * bump(sample("depth_bin", dist.Uniform(5.0, 59.0)), xp=jnp) + 2)

    rng = np.random.default_rng(5)
    half = rng.poisson(300 * bump(rng.uniform(14, 18, (6, 7))) + 2)[..., :32]
    draws = fit(scan_of(np.concatenate([half, half], -1)), one_return)["posterior_fields"]["depth_bin"]
    assert abs((draws > 32).mean(["chain", "draw"]) - 0.5).mean() < 0.15


class Springs(lp.priors.PairField):
    stiffness: float | None = None

    @property
    def ranges(self):
        return {"stiffness": lp.priors.Range(low=0.01, start=2.0, high=100.0)}

    def log_pair(self, first, second, axis):
        return -self.stiffness * (first - second) ** 2


@pytest.mark.slow
def test_a_line_of_binary_frames_under_a_field_with_both_kinds_of_hyperparameter():
    def frames(scan):
        mean = numpyro.param("mean_signal", 2.0, constraint=dist.constraints.positive)
        depth = sample("depth_bin", lp.distributions.FieldPrior(Springs(window=64.0), (1, 150)))
        with pixels(scan):
            signal = sample("signal", dist.Gamma(3.0, 3 / mean))
            fired = -jnp.expm1(-(signal[..., None] * bump(depth, xp=jnp) + 0.05) / 5)
            sample("counts", dist.Binomial(5, fired).to_event(1), obs=scan.counts())

    rng = np.random.default_rng(2)
    walk = np.cumsum(rng.normal(0, 1, (1, 150)), 1)
    rate = rng.gamma(3, 4, (1, 150, 1)) * bump(32 + walk - walk.mean()) + 0.05
    counts = rng.binomial(5, -np.expm1(-rate / 5))
    result = fit(scan_of(counts), frames)

    depths, signals = np.arange(0.05, 64, 0.1), np.geomspace(0.1, 100, 60)
    each = (signals[:, None, None] * bump(depths) + 0.05) / 5
    logs = np.tensordot(counts[0], np.log(np.expm1(each)), (-1, -1)) - 5 * each.sum(-1)
    likelihood = np.exp(logs - logs.max((1, 2), keepdims=True))

    def exact(mean, stiffness):
        """Return the log marginal likelihood, and the marginals on (pixel, signal, depth)."""
        joint = likelihood * softmax(log_grid(stats.gamma(3, scale=mean / 3), 0.1, 100, 60)[1])[:, None]
        own, steps = joint.sum(1), stats.norm(0, (2 * stiffness) ** -0.5).pdf(depths - depths[:, None])
        forward, backward, total = np.ones_like(own), np.ones_like(own), 0.0
        for place in range(1, 150):
            before, after = forward[place - 1] * own[place - 1], backward[-place] * own[-place]
            forward[place], backward[-place - 1] = before @ steps / before.sum(), after @ steps / after.sum()
            total += np.log(before.sum())
        joint *= (forward * backward)[:, None]
        return total + np.log(joint[-1].sum()), joint / joint.sum((1, 2), keepdims=True)

    learned = lp.learned(result)
    mean, stiffness = learned["mean_signal"], learned["depth_bin.stiffness"]
    value, weights = exact(mean, stiffness)
    # The mean is within half a standard error of its maximum. The stiffness comes from the contrast with one sweep of
    # the prior, which is less efficient than the likelihood, and is within two and a half.
    assert max(exact(x * mean, stiffness)[0] for x in (0.95, 1.05)) < value
    assert max(exact(mean, x * stiffness)[0] for x in np.geomspace(0.5, 2, 7)) < value + 2.5**2 / 2
    assert_agrees(result, "depth_bin", weights.sum(1)[None], depths)
    assert_agrees(result, "signal", weights.sum(2)[None], signals)


@pytest.mark.slow
def test_a_potts_field_of_two_bands_on_sparse_counts_behind_a_gate():
    spectra = np.array([[0.0, 0.0], [4.0, 1.0], [1.5, 3.0]])

    def classes(scan):
        field = lp.priors.Potts(0.3, neighbours=4, classes=3)
        label = sample(
            "label", lp.distributions.FieldPrior(field, (3, 3), jnp.log(jnp.array([0.2, 0.5, 0.3])))
        )
        with pixels(scan):
            depth = scan.from_input_bins(sample("depth_bin", dist.Uniform(25.0, 45.0)))
            signal = sample("gain", dist.Gamma(3.0, 3.0)) * jnp.moveaxis(jnp.asarray(spectra)[label], 2, 0)
            sample(
                "counts", lp.distributions.Counts(Scene.in_bands(signal, depth, 1.0), scan), obs=scan.counts()
            )

    rng = np.random.default_rng(3)
    signal = rng.gamma(3, 1 / 3, (3, 3, 1, 1)) * spectra[[[1, 1, 2], [1, 1, 2], [0, 0, 2]]][..., None]
    counts = rng.poisson(signal * bump(rng.uniform(25, 45, (3, 3, 1))) + 1 / 50)
    scan = scan_of(counts, irf=[bump(np.array(32.0))[20:45]] * 2).gate(10, 60)
    result = fit(scan, classes, draws=600)

    (gains, prior), depths = log_grid(stats.gamma(3, scale=1 / 3), 0.01, 10, 50), np.arange(25.05, 45, 0.1)
    rate = np.multiply.outer(spectra, gains[:, None, None] * bump(depths))[..., 10:60] + 1 / 50
    logs = sum(poisson_logs(counts[:, :, band, 10:60], rate[:, band]) for band in range(2)) + prior[:, None]
    own = logsumexp(logs, (3, 4)) + np.log([0.2, 0.5, 0.3])
    members = np.array(list(itertools.product(range(3), repeat=9))).reshape(-1, 3, 3, 1) == np.arange(3)
    alike = (members[:, 1:] & members[:, :-1]).sum((1, 2, 3)) + (members[:, :, 1:] & members[:, :, :-1]).sum(
        (1, 2, 3)
    )
    chances = np.tensordot(softmax((members * own).sum((1, 2, 3)) + 0.6 * alike), members, 1)
    found = (result["posterior_fields"]["label"].values[..., None] == np.arange(3)).mean((0, 1))
    assert abs(found - chances).max() < 0.05
    weights = chances[..., None, None] * softmax(logs, (3, 4))
    assert_agrees(result, "gain", weights.sum((2, 4)), gains, 0.08)
    assert_agrees(result, "depth_bin", weights.sum((2, 3)), depths, 0.08)


@pytest.mark.slow
def test_a_shared_site_has_its_marginal_posterior_and_can_be_fixed():
    def common_width(scan):
        width = sample("width", dist.LogNormal(0.0, 1.0))
        with pixels(scan):
            observe(scan, 15 * bump(sample("depth_bin", dist.Normal(32.0, 5.0)), width, jnp) + 0.05)

    rng = np.random.default_rng(4)
    counts = rng.poisson(15 * bump(rng.normal(32, 5, (6, 7)), 3.5) + 0.05)
    result, (widths, prior) = fit(scan_of(counts), common_width), log_grid(stats.lognorm(1), 2.8, 4.4, 60)
    logs = poisson_logs(counts, 15 * bump(DEPTHS, widths[:, None, None]) + 0.05) + stats.norm(32, 5).logpdf(
        DEPTHS
    )
    weights = softmax(logsumexp(logs, 3).sum((0, 1)) + prior)
    mean, deviation = weights @ widths, np.sqrt(weights @ widths**2 - (weights @ widths) ** 2)
    assert lp.learned(result)["width"] == pytest.approx(mean, abs=0.3 * deviation)
    assert float(result["posterior"]["width"].std()) == pytest.approx(deviation, rel=0.2)
    assert_agrees(result, "depth_bin", np.einsum("rcwd,w->rcd", softmax(logs, 3), weights), DEPTHS)
    (again,) = lp.replicate(result, scan_of(counts), model=common_width)
    assert again.photons == pytest.approx(counts.sum(), rel=0.15)
    with pytest.raises(lp.InputError, match=r"width is \[1, 2\]; give numbers of shape \(\)"):
        fit(scan_of(counts), common_width, width=[1, 2])
