"""Each pixel's probability of its photons given no surface, which turns a Bayes factor into a likelihood."""

import numpy as np
from scipy.special import gammaincinv, gammaln, logsumexp, ndtr, softmax, xlogy

from lidar_ppl.inference.evidence.marginal import GammaPrior, Map
from lidar_ppl.measurement.histograms import in_parts
from lidar_ppl.measurement.scan import Scan

_NODES = np.linspace(
    -6, 6, 49
)  # These are quantiles of the background's prior, as those of a standard normal.


def log_background_alone(scan: Scan, prior: GammaPrior) -> Map:
    if scan.stray is not None:
        return _beside_stray_light(scan, prior)
    photons = scan.histograms.totals().reshape(scan.rows, scan.cols, -1)
    scale = (np.asarray(prior.mean) * scan.exposure() / prior.shape)[..., None]
    total = gammaln(prior.shape + photons) - gammaln(prior.shape) + xlogy(photons, scale / scan.bins)
    level = scan.relative_background()
    orders = [
        np.bincount(e.histogram, gammaln(e.photons + 1) - xlogy(e.photons, level[e.bin]), size)
        for _, size, e in in_parts(scan.histograms)
    ]
    return np.sum(
        total - (prior.shape + photons) * np.log1p(scale) - np.concatenate(orders).reshape(total.shape), -1
    )


def _beside_stray_light(scan: Scan, prior: GammaPrior) -> Map:
    """With stray light there is no closed form, so the background is summed over quantiles of its prior."""
    assert scan.stray
    stray, dwell, level = scan.stray.scaled(scan.exposure()), scan.exposure(), scan.relative_background()
    pixel, time, photons = scan.histograms.entries(np.arange(dwell.size))
    rate, orders, logs = stray.at(pixel, time), gammaln(photons + 1), []
    for quantile in gammaincinv(prior.shape, ndtr(_NODES)):
        background = (quantile * np.asarray(prior.mean) * dwell / prior.shape).ravel()
        terms = xlogy(photons, rate + background[pixel] * level[time] / scan.bins) - orders
        logs.append(np.bincount(pixel, terms, dwell.size) - background)
    total = logsumexp(logs, 0, b=softmax(-(_NODES**2) / 2)[:, None]).reshape(dwell.shape)
    return total - stray.recorded_in(scan.shape, scan.recorded).photons()
