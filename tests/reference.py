"""Exact answers in float64, by methods that share nothing with the package.

Most tests use the one instrument below, since each new one costs a compilation.
"""

import itertools

import numpy as np
from scipy.special import gammaln, logsumexp

BINS = 96
_LAG = np.arange(-6, 20)
IRF = np.exp(-0.5 * (_LAG / 1.6) ** 2) + 0.25 * np.exp(-_LAG / 4) * (_LAG > 1)
IRF /= IRF.sum()
INSTRUMENT = {"irf": IRF, "bin_width": 1e-10}

BAND_IRFS = np.stack([np.pad(IRF, (delay, 5 - delay)) for delay in (0, 5, 2)])


def shape_at(depth, irf=IRF, bins=BINS):
    """h(t − depth) on the window's bins, for an array of depths."""
    lag = np.arange(-1, irf.size + 1) - irf.argmax()
    return np.interp(np.arange(bins) - np.asarray(depth, float)[..., None], lag, np.pad(irf, 1))


def histograms(rng, signal, depth, background, irf=IRF, bins=BINS):
    signal, depth, background = np.broadcast_arrays(signal, depth, background)
    return rng.poisson(signal[..., None] * shape_at(depth, irf, bins) + background[..., None] / bins)


def band_shapes(depth):
    """As `shape_at`, on (..., band, bin), for `BAND_IRFS`."""
    return shape_at(np.asarray(depth)[..., None] + [0, 5, 2])


def band_histograms(rng, signal, depth, background):
    return rng.poisson(signal[..., None] * band_shapes(depth) + np.asarray(background)[..., None] / BINS)


def log_evidence(counts, signal, background, depths=None, irf=IRF):
    """log BF at each depth, and the means of signal and background there. Priors are (shape, mean).

    Expands ∏(r·hᵢ + b) over the photons, and integrates each power of r and b in closed form.
    """
    bins, photons = counts.size, int(counts.sum())
    shape = shape_at(np.arange(bins) if depths is None else depths, irf, bins)
    terms = np.full((len(shape), photons + 1), -np.inf)
    terms[:, 0] = 0
    with np.errstate(divide="ignore"):
        for log_height in np.log(shape[:, np.repeat(np.arange(bins), counts)]).T:
            terms[:, 1:] = np.logaddexp(terms[:, 1:], terms[:, :-1] + log_height[:, None])
    k, rate = np.arange(photons + 1), signal[0] / signal[1]
    seen, window = rate + shape.sum(1, keepdims=True), bins * (1 + background[0] / background[1])
    terms += (
        signal[0] * np.log(rate)
        + gammaln(signal[0] + k)
        - gammaln(signal[0])
        - (signal[0] + k) * np.log(seen)
    )
    terms += gammaln(background[0] + photons - k) - gammaln(background[0] + photons) + k * np.log(window)
    total = logsumexp(terms, 1)
    returned = np.exp(terms - total[:, None]) @ k
    return total, (signal[0] + returned) / seen[:, 0], (background[0] + photons - returned) * bins / window


def return_number_posterior(counts, signal, background, most):
    """P(k) for a few photons. Each subset of them gets its weight as one return's, and k returns share them out."""
    times = np.repeat(np.arange(counts.size), counts)
    shape = shape_at(np.arange(-0.375, counts.size - 0.5, 0.25))
    subsets = np.arange(2**times.size)
    members = (subsets[:, None] >> np.arange(times.size)) % 2 == 1

    def moment(power, exposure, prior):
        rate = prior[0] / prior[1]
        return (
            np.exp(gammaln(prior[0] + power) - gammaln(prior[0]))
            * rate ** prior[0]
            / (rate + exposure) ** (prior[0] + power)
        )

    one = np.array(
        [np.mean(shape[:, times[own]].prod(1) * moment(own.sum(), shape.sum(1), signal)) for own in members]
    )
    weights = [moment(members.sum(1), 1, background) / float(counts.size) ** members.sum(1)]
    for _ in range(most):
        weights.append(
            np.array(
                [
                    np.sum((one * weights[-1][whole ^ subsets])[subsets & whole == subsets])
                    for whole in subsets
                ]
            )
        )
    return np.array(weights)[:, -1] / np.array(weights)[:, -1].sum()


def all_images(shape, labels=2):
    """Every image of these labels, on (image, row, col)."""
    return np.indices([labels] * np.prod(shape)).reshape(*shape, -1).transpose(2, 0, 1)


def agreeing_pairs(images, neighbours):
    """The pairs of neighbours with the same label, each counted once."""
    pixels, total = list(np.ndindex(images.shape[1:])), 0
    for a, b in itertools.combinations(pixels, 2):
        if np.hypot(*np.subtract(a, b)) < (1.5 if neighbours == 8 else 1.1):
            total = total + (images[:, *a] == images[:, *b])
    return total


def split_rhat(halves):
    """Of one value, from the draws of each half chain. It is one where they are all equal."""
    within = np.mean([np.var(x, ddof=1) for x in halves])
    pooled = np.mean([np.var(x) for x in halves]) + np.var([np.mean(x) for x in halves], ddof=1)
    return np.sqrt(pooled / within) if pooled else 1.0


def assert_mean(draws, expected, sigmas=4.5, least_error=0):
    """The mean over the first axis, whose entries are independent, is as expected within Monte Carlo error.

    `least_error` is a known lower bound on that standard error, for an event so rare that no draw may show it.
    """
    draws = np.asarray(draws, float)
    error = sigmas * np.maximum(draws.std(0, ddof=1) / np.sqrt(len(draws)), least_error)
    assert np.all(abs(draws.mean(0) - expected) <= error + 1e-6), (draws.mean(0), expected, error)
