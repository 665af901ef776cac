"""Each pixel's signal and background, from its photons at a given depth and from the other pixels."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, widening_sums
from lidar_ppl.inference.lattice.trained.controls import LEVELS, RateControls
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors.smooth_image import LEVEL_PIXELS

_FIRST_CONTRAST = 2.0  # Before any brightness is known, a return's peak is this many times its background.
# A prior on fainter returns than one with this expected log Bayes factor could not tell a surface from none.
FAINTEST = 0.1
# The scatter of the counts is measured under a Gaussian of so many pixels, where at least so many photons are expected.
_SCATTER_PIXELS, FEW_PHOTONS = 7.0, 2.0
LEAST_SPREAD = 0.05  # The spread of a level's logarithm is not learned to be less.


class Rate(NamedTuple):
    """A rate of photons at unit dwell: its prior, which comes from the other pixels, and its gamma posterior."""

    prior: LocalGamma
    posterior: LocalGamma

    @property
    def mean(self) -> Image:
        return self.posterior.mean

    @property
    def deviation(self) -> Image:
        return self.posterior.mean / self.posterior.shape**0.5


class Measured(NamedTuple):
    """What a pixel's own photons say of a rate, as a Poisson count with this exposure.

    The count is an unbiased estimate, so it need not be whole and may be negative.
    """

    counts: Image
    exposure: Image

    def overall(self, weight: Image) -> Array:
        """Return the mean rate of the whole image."""
        return ((weight * self.counts).sum().clip(0) + 0.5) / (weight * self.exposure).sum().clip(1e-9)

    def times(self, share: Image) -> "Measured":
        return Measured(share * self.counts, share * self.exposure)

    def deviance(self, prior: LocalGamma) -> Image:
        """Return the deviance of the count under this prior's negative binomial, with the sign of its residual."""
        expected, shape = prior.mean * self.exposure + 1e-6, prior.shape
        counts = self.counts.clip(1e-6)
        deviance = counts * (jnp.log1p(shape / expected) - jnp.log1p(shape / counts))
        return jnp.sign(counts - expected) * (
            deviance + shape * jnp.log((expected + shape) / (counts + shape))
        )

    def excess_variance(self, mean: Image, weight: Image) -> Image:
        """Return the relative variance by which the counts nearby scatter about `mean` beyond Poisson's.

        It is estimated from the absolute deviations, which a few pixels at an edge hardly raise, and one standard error
        is taken off.
        """
        expected = mean * self.exposure
        weight = weight * (expected > FEW_PHOTONS)
        deviation = jnp.minimum(abs(self.counts - expected) / jnp.sqrt(expected + 1e-9), 5)
        total, counts, pixels = blur(
            weight * jnp.stack([deviation, expected, jnp.ones_like(mean)]), _SCATTER_PIXELS
        )
        ratio = (total / (pixels + 1e-9) - 0.6 / jnp.sqrt(2 * pixels + 1e-9)).clip(0) ** 2 * jnp.pi / 2
        return (ratio - 1).clip(0) * pixels / (counts + 1e-9)

    def local_bias(self, mean: Image) -> Image:
        """Return the log-ratio of the counts nearby to this `mean`, shrunk as far as chance explains it.

        Each pixel's residual is relative, so that a bright neighbour counts for no more than a dim one.
        """
        expected = mean * self.exposure
        weight = 1 / (1 + expected)
        terms = jnp.stack([weight * (self.counts - expected), weight * expected, weight**2 * expected])
        excess, total, variance = blur(terms, LEVEL_PIXELS)
        share = (1 - variance / (excess**2 + 1e-12)).clip(0)
        return jnp.log1p((share * excess / (total + 1e-12)).clip(-0.5, 1))

    def updating(self, prior: LocalGamma) -> Rate:
        shape = jnp.maximum(prior.shape + self.counts, 0.3 * prior.shape)
        return Rate(prior, LocalGamma(shape, shape / (prior.shape / prior.mean + self.exposure)))


class Brightness(NamedTuple):
    """The signal is that of a surface, if the pixel has one."""

    signal: Rate
    background: Rate

    @classmethod
    def first(cls, photons: PhotonList, instrument: Instrument) -> Self:
        """Every return has the same contrast, whatever the pixel's count, so the evidence is a matched filter."""
        level = (photons.total.sum() + 1) / photons.dwell.sum().clip(1e-9)
        share = jnp.minimum(_FIRST_CONTRAST / (instrument.height * instrument.bins), 0.5)
        own = (photons.total + 1) / (photons.dwell + 1 / level)
        signal, background = (LocalGamma(jnp.full(own.shape, 300.0), x * own) for x in (share, 1 - share))
        return cls(Rate(signal, signal), Rate(background, background))

    def odds(self, instrument: Instrument) -> Image:
        return instrument.bins * self.signal.mean / self.background.mean

    def expected_log_bayes_factor(self, instrument: Instrument, dwell: Image) -> Image:
        """Return that of a return at a known depth."""
        odds = instrument.bins * self.signal.prior.mean / self.background.mean
        return instrument.information(odds).divergence * self.signal.prior.mean * dwell

    def faintest(self, instrument: Instrument, dwell: Image) -> Image:
        """Return the least mean that the signal's prior is learned to have."""
        usual = usual_dwell(dwell)
        return instrument.signal_for(FAINTEST, self.background.mean * usual) / usual


def usual_dwell(dwell: Image) -> Image:
    """Return the geometric mean of the dwell of the measured pixels nearby, or of all where there is none."""
    terms = (dwell > 0) * jnp.stack([jnp.log(dwell + 1e-30), jnp.ones_like(dwell)])
    overall, (logs, pixels) = terms[0].sum() / terms[1].sum().clip(1), blur(terms, LEVEL_PIXELS)
    return jnp.exp((logs + 0.01 * overall) / (pixels + 0.01))


class Returns(NamedTuple):
    """The expected number of `photons` of each pixel's return at `depth`, under a response `stretch` times as wide."""

    photons: Image
    depth: Image
    stretch: Image
    presence: Image


def without_known_light(
    photons: PhotonList, instrument: Instrument, shape: LowRank, odds: Image, returns: Returns
) -> PhotonList:
    """Return the photons with a `total` of those that are expected to be of these returns or of the background.

    The first total was made with no knowledge of the returns, and lacks a part of any that lies in the light that is
    already known: stray light, or the returns of other surfaces.
    """
    if photons.crowding is None:
        return photons
    level = shape.at(photons.owner, photons.time)
    weighted = photons._replace(photons=photons.photons * level / (level + photons.crowding).clip(1e-9))
    alone = weighted.fold(lambda total, owner, _, count, __: total.at[owner].add(count), jnp.zeros(odds.size))
    taken = photon_sums(weighted, instrument, shape, returns.depth, odds, returns.stretch)[0]
    return photons._replace(total=alone.reshape(odds.shape) + returns.presence * (returns.photons - taken))


def measured(
    last: Brightness, photons: PhotonList, instrument: Instrument, returns: Returns
) -> tuple[Measured, Measured]:
    """Return the counts of the signal and of the background, by one step of Fisher scoring.

    The background is measured where no return covers it. The signal is measured as if a share of its photons, the
    expected probability that such a photon is signal, were counted with no background.
    """
    (returned, depth, stretch, presence), dwell = returns, photons.dwell
    information = instrument.information(last.odds(instrument) / stretch)
    covered = presence * (information.covered * stretch / instrument.bins).clip(0, 0.9)
    stray = photons.total - presence * returned - covered * last.background.mean * dwell
    share, seen = information.share.clip(0.05, 1), instrument.recorded(depth)[0].clip(1e-4) * dwell
    signal = Measured(returned - (1 - share) * last.signal.mean * seen, share * seen)
    return signal, Measured(stray, (1 - covered) * dwell)


class LocalLevel(NamedTuple):
    """The mean rate of the pixels around each pixel, and the variance of its logarithm that is due to noise."""

    mean: Image
    noise: Image

    @classmethod
    def smooth(cls, own: Measured, weight: Image, precision: Image, overall: Array, shape: Array) -> Self:
        """Average the other pixels by their `precision`, under the Gaussian that smooths the stated level."""
        terms = jnp.stack([precision * own.counts, precision * own.exposure, weight * own.exposure, weight])
        counts, exposure, whole, pixels = (blur(terms, LEVEL_PIXELS) - terms).clip(0)
        noise = (1 / (whole * overall + 1e-3) + 1 / (shape * pixels + 1e-3)) / 2
        spare = (exposure + 1e-12) / (whole + 1e-12)  # One photon's worth of `overall` is added.
        return cls((counts + spare) / (exposure + spare / overall), noise)

    def spread(self, overall: Array, weight: Image) -> Array:
        """Return the standard deviation of the level's logarithm about `overall`, by the method of moments."""
        weight = weight / (1 + self.noise) ** 2
        variance = (weight * (jnp.log(self.mean / overall) ** 2 - self.noise)).sum() / weight.sum().clip(1e-9)
        return jnp.sqrt(variance.clip(LEAST_SPREAD**2, 100**2))

    def shrunk(self, overall: Array, spread: Array) -> Image:
        """Return the level's posterior median, under a log-normal prior with this spread about `overall`."""
        trust = spread**2 / (spread**2 + self.noise)
        return jnp.exp(trust * jnp.log(self.mean) + (1 - trust) * jnp.log(overall))


def steered_level(
    own: Measured, controls: RateControls, inside: Image, links: Stack, usual: Image, depth: Image | None
) -> Image:
    """Return the mean of a rate's prior, as the network steers it.

    It is a geometric mixture of averages over the other pixels. They have several sizes, and each is also taken in
    proportion to the images in `links`. Each has one photon's worth of the `usual` rate added.

    Args:
        depth: In widths of the response. Pixels count less for each other the more it differs.
    """
    links = jnp.concatenate([jnp.ones_like(links[:1]), links])
    weight = jax.nn.sigmoid(controls.weight) * inside
    place = controls.likeness

    def carried(_: Array, other: Stack, sums: Stack) -> Stack:
        likeness = jnp.exp(-((other[:2] - place) ** 2).sum(0))
        return sums * (
            likeness
            if depth is None
            else likeness / (1 + (gap := ((other[2] - depth) / 3) ** 2) + gap**2 / 4)
        )

    terms = weight * jnp.concatenate([own.counts[None], own.exposure * links])
    guide = place if depth is None else jnp.concatenate([place, depth[None]])
    sums = widening_sums(terms, LEVELS, guide, carried).clip(0)
    logs = jnp.log(sums[:, :1] + 1) - jnp.log(sums[:, 1:] / links + 1 / usual)
    logs = (jax.nn.softmax(controls.levels, 0)[:, None] * logs).sum(0)
    linked = (controls.links[: len(links) - 1] * (logs[1:] - logs[0])).sum(0)
    return jnp.exp(logs[0] + (linked + controls.offset).clip(-8, 8))
