"""Learns the prior means of signal and background by maximising the pixelwise marginal likelihood,

    Σ [ log(1 − π + π · BF) + log p(counts | no surface) ],

together with the share π of pixels that hold a surface. All terms are exact, so no stochastic gradient is
needed: this is EM on a sample of pixels, with π maximised outright and secant steps for the signal.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int
from scipy import special

from lidar_ppl.inference.evidence.marginal import evidence
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.gamma import Gamma
from lidar_ppl.priors.numpyro_prior import NumPyroPrior

_SAMPLE = 600  # pixels; the means then err by a few per cent, which the evidence hardly feels
_TOLERANCE = 0.04  # in the logarithms of the means
_MOST_STEPS = 12


class PhotonMeans(NamedTuple):
    """The priors with their means filled in. `faint`: the signal's reached `detectable_signal`."""

    signal: Gamma
    background: Gamma
    faint: bool = False


def learn_photon_means(scan: Scan, signal: Gamma, background: Gamma) -> PhotonMeans:
    """Fill in the means that are None. The result depends on the photons alone, not on a seed."""
    if signal.mean is not None and background.mean is not None:
        return PhotonMeans(signal, background)
    if any(
        isinstance(prior, NumPyroPrior) for prior in (signal, background)
    ):  # an exponential stands in for it
        known = [Gamma(1.0, x.mean) if isinstance(x, NumPyroPrior) else x for x in (signal, background)]
        means = learn_photon_means(scan, known[0], known[1])
        return (
            means._replace(signal=signal) if known[1] is background else means._replace(background=background)
        )
    # With no photons at all, one in the whole scan is the least that can be told from none.
    least = 1 / max(scan.exposure().sum(), 1)
    level = max(scan.photons * least, least)
    pixels, weight = _sample(scan)
    sample = scan.take(pixels)
    dwell = sample.exposure()[0]

    def prior(given: Gamma, mean: float) -> Gamma:
        if given.mean is None:
            return given.replace(mean=mean)
        return given.replace(mean=np.broadcast_to(given.mean, (scan.rows, scan.cols)).ravel()[pixels][None])

    def floor(noise: float) -> float:
        return detectable_signal(scan, noise if background.mean is None else float(np.mean(background.mean)))

    bright, noise, before = max(level / 2, floor(level)), level, None
    for _ in range(_MOST_STEPS * (pixels.size > 0)):
        found = evidence(sample, prior(signal, bright), prior(background, noise)).evidence
        log_bayes_factor, returned, beside, alone = (part[0].astype(float) for part in found)
        log_odds = best_log_odds(log_bayes_factor, weight)
        present = special.expit(log_bayes_factor + log_odds)
        new_noise = max(np.average((present * beside + (1 - present) * alone) / dwell, weights=weight), least)
        move = np.log(np.average(returned / dwell, weights=weight * present + 1e-300) / bright)
        # EM creeps where single pixels say little, so the slope of its map is used to jump ahead.
        stretch = 1.0
        if before is not None and move != before[1]:
            stretch = float(np.clip((np.log(bright) - before[0]) / (before[1] - move), 1, 8))
        before = np.log(bright), move
        new_bright = max(bright * np.exp(move + np.clip((stretch - 1) * move, -1, 1)), floor(new_noise))
        changes = [np.log(new_bright / bright) * (signal.mean is None), np.log(new_noise / noise)]
        bright, noise = float(new_bright), float(new_noise)
        if max(map(abs, changes)) < _TOLERANCE:
            break
    lowest = floor(noise)
    bright = max(bright, lowest)
    return PhotonMeans(
        signal.replace(mean=bright) if signal.mean is None else signal,
        background.replace(mean=noise) if background.mean is None else background,
        signal.mean is None and bright <= lowest,
    )


def detectable_signal(scan: Scan, background: float) -> float:
    """The photons at unit dwell at which a return's expected log-likelihood ratio pays for not knowing its depth.

    Without this floor, pure background is fitted best by a return in every pixel that is too faint to see.
    """
    response = scan.require_response()
    dwell = float(scan.exposure()[scan.exposure() > 0].mean()) if scan.exposure().any() else 1.0
    pulse, level = response.values[0], dwell * background / scan.bins
    price = max(np.log(scan.bins / response.fwhm), 1.0)

    def surplus(log_signal: float) -> float:
        rate = np.exp(log_signal) * pulse
        return np.sum((rate + level) * np.log1p(rate / level) - rate) - price

    return max(1.0, float(np.exp(scipy.optimize.brentq(surplus, -20, 40)))) / dwell


def rough_background(scan: Scan) -> float:
    """A first guess at one band's background, from the emptiest sixteenth of the window."""
    level = scan.relative_background()
    counts, weights = (
        np.array_split(x[level > 0], min(16, int(np.sum(level > 0)))) for x in (scan.pooled(), level)
    )
    least = min((own.sum() + 1) / weight.sum() for own, weight in zip(counts, weights, strict=True))
    return float(least * scan.bins / (scan.bands * scan.exposure().sum() or 1))


def _sample(scan: Scan) -> tuple[Int[np.ndarray, "pixel"], Float[np.ndarray, "pixel"]]:
    """Pixels and their weights. Bright ones are favoured, or a few of them would make the means erratic."""
    exposed = np.flatnonzero(scan.exposure())
    photons = scan.pixel_photons().ravel()[exposed]
    size = photons + (photons.sum() + 1) / max(exposed.size, 1)
    chance = np.minimum(1, _SAMPLE * size / size.sum()) if exposed.size > 2 * _SAMPLE else np.ones_like(size)
    chosen = np.random.default_rng(0).random(exposed.size) < chance
    return exposed[chosen], 1 / chance[chosen]


def best_log_odds(log_bayes_factor: Float[np.ndarray, "pixel"], weight: Float[np.ndarray, "pixel"]) -> float:
    """logit(π)."""

    def loss(log_odds: float) -> float:
        return weight @ (
            np.logaddexp(0, log_odds) - np.logaddexp(0, log_odds + log_bayes_factor.clip(max=50))
        )

    return float(scipy.optimize.minimize_scalar(loss, bounds=(-12, 12), method="bounded").x)
