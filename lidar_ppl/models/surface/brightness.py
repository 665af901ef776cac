"""Learns each pixel's signal and background from the photons at given depths, and from its surroundings."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.local_means import Rates, darker_side, local_priors
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors.smooth_image import LEVEL_PIXELS

_SAME_SURFACE = 1.5  # widths of the response
_NARROWEST = 20.0  # the signal's shape; a narrower prior would be too sure beside an edge
# Nats that a pixel is expected to gain from its return. A prior on fainter ones could not tell a surface from none.
_FAINTEST = 0.1
_ABSENT_WEIGHT = 0.3  # of a pixel with no surface, in its neighbours' signal
_OUTLIER = 6.0  # nats that it costs a pixel to have a signal of its own, unlike its surroundings'


class Given(NamedTuple):
    """What a user says of the prior on signal or background. Whatever is negative is learned, pixel by pixel."""

    shape: Array
    mean: Image
    spread: Array

    def combined(self, local: LocalGamma, overall: Array, others: Image, dwell: Image) -> LocalGamma:
        """With a given spread, the local mean is a measurement of a log-normal level, from the `others`' dwell."""
        mean = jnp.where(self.mean < 0, overall, self.mean).clip(1e-12)
        shape = jnp.where(self.shape < 0, local.shape, self.shape)
        noise = (2 / mean + dwell / shape) / others
        trust = jnp.where(self.spread < 0, 1, self.spread**2 / (self.spread**2 + noise))
        unexplained = ((1 - trust) * dwell).sum() / dwell.sum().clip(1e-9) * self.spread**2
        mean = jnp.exp((1 - trust) * jnp.log(mean) + trust * jnp.log(local.mean.clip(1e-20)))
        return LocalGamma(shape / (1 + (1 + shape) * unexplained), mean)


class Brightness(NamedTuple):
    """At unit dwell.

    Attributes:
        signal, background: The priors, from the other pixels.
        own_signal, signal_sd, own_background: The posteriors, the first two given a surface.
        overall: The scene's mean signal and background.
        outlier: The probability that the signal's prior is the pixel's own, and negative if it is the darker for it.
    """

    signal: LocalGamma
    background: LocalGamma
    own_signal: Image
    signal_sd: Image
    own_background: Image
    overall: Float[Array, "2"]
    outlier: Image

    @classmethod
    def start(cls, photons: PhotonList, instrument: Instrument, contrast: float) -> Self:
        """Every return's peak is `contrast` times its background, whatever the pixel's count."""
        level = (photons.total.sum() + 1) / photons.dwell.sum().clip(1e-9)
        share = jnp.minimum(contrast / (instrument.height * instrument.bins), 0.5)
        own, narrow = (photons.total + 1) / (photons.dwell + 1 / level), jnp.float32(300)
        signal, background = share * own, (1 - share) * own
        priors = LocalGamma(narrow, signal), LocalGamma(narrow, background)
        return cls(*priors, signal, signal, background, level * jnp.array([share, 1 - share]), 0 * own)

    @property
    def price(self) -> Image:
        """The nats to take from the evidence under these priors."""
        return _OUTLIER * abs(self.outlier)

    def worth(self, instrument: Instrument, dwell: Image) -> Image:
        """The nats that each pixel is expected to gain from a return at a known depth."""
        odds = instrument.bins * self.signal.mean / self.own_background
        return instrument.information(odds).divergence * self.signal.mean * dwell

    def odds(self, instrument: Instrument) -> Image:
        return instrument.bins * self.own_signal / self.own_background


class Returns(NamedTuple):
    """The expected `photons` of each pixel's return, under a response `stretch` times as wide.

    `decided` says whether `presence` has been.
    """

    photons: Image
    stretch: Image
    presence: Image
    surface: Surface
    decided: Array


def update(
    last: Brightness,
    photons: PhotonList,
    instrument: Instrument,
    returns: Returns,
    given: tuple[Given, Given],
) -> Brightness:
    """One step of Fisher scoring."""
    rates, dwell = _measured(last, photons, instrument, returns), photons.dwell
    (counts, stray), (exposure, watched), overall = rates.counts, rates.exposure, rates.overall.ravel()
    shapes, means = local_priors(rates, returns.surface, _SAME_SURFACE * instrument.fwhm * returns.stretch)
    others = (blur(dwell, LEVEL_PIXELS) - dwell).clip(1e-9)
    background = given[1].combined(LocalGamma(shapes[1], means[1]), overall[1], others, dwell)
    own_background = (background.shape + stray.clip(0)) / (background.shape / background.mean + watched)

    mean = darker_side(means[0], counts, exposure, returns.decided & (returns.presence > 0.5))
    shape, mean = given[0].combined(LocalGamma(shapes[0], mean), overall[0], others, dwell)
    learned, usual = given[0].spread < 0, dwell.sum().clip(1e-9) / (dwell > 0).sum().clip(1)
    narrowest = jnp.where(given[0].shape < 0, jnp.minimum(shape, _NARROWEST), shape)
    outlier = learned * _outlier(counts.clip(0), mean * exposure, narrowest)
    own = (counts.clip(0) + 0.5) / (exposure + 1e-12)
    mean = jnp.exp((1 - abs(outlier)) * jnp.log(mean) + abs(outlier) * jnp.log(own))

    faintest = (given[0].mean < 0) * instrument.signal_for(_FAINTEST, own_background * usual) / usual
    own_signal = jnp.maximum(shape + counts, 0.3 * shape) / (shape / mean + exposure)
    own_signal, signal = (
        jnp.maximum(own_signal, 0.3 * faintest),
        LocalGamma(narrowest, jnp.maximum(mean, faintest)),
    )
    deviation = jnp.sqrt(own_signal / ((1 - abs(outlier)) * shape / signal.mean + exposure))
    return Brightness(signal, background, own_signal, deviation, own_background, overall, outlier)


def _measured(last: Brightness, photons: PhotonList, instrument: Instrument, returns: Returns) -> Rates:
    """A background is measured where no return covers it, and a signal as if a share of it were counted in the dark."""
    (returned, stretch, presence, surface, _), dwell, inside = returns, photons.dwell, photons.inside
    information = instrument.information(last.odds(instrument) / stretch)
    covered = presence * (information.covered * stretch / instrument.bins).clip(0, 0.9)
    stray = photons.total - presence * returned - covered * last.own_background * dwell
    watched, share = (1 - covered) * dwell, information.share.clip(0.05, 1)
    level = (stray.sum().clip(0) + 0.5) / watched.sum().clip(1e-9)

    seen = instrument.recorded(surface.depth)[0].clip(1e-4) * dwell
    counts, exposure = returned - (1 - share) * last.own_signal * seen, share * seen
    spare = 3 * exposure.sum() / inside.sum() + 1e-12
    overall = ((counts * presence).sum().clip(0) + spare * last.overall[0]) / (
        (exposure * presence).sum() + spare
    )
    # A glint would raise the mean of all the pixels around.
    weight = jnp.maximum(presence, _ABSENT_WEIGHT) * inside * (1 - last.outlier.clip(0))
    links = last.own_background / level, jnp.ones_like(inside)
    if photons.guide:
        links = _likelier(links[0], photons.guide.grey, counts, exposure, weight), photons.guide.grey
    of_signal = counts, exposure, weight, links[0], overall.reshape(1, 1)
    of_background = stray, watched, inside, links[1], level.reshape(1, 1)
    return Rates(*map(jnp.stack, zip(of_signal, of_background, strict=True)))


def _likelier(first: Image, second: Image, counts: Image, exposure: Image, weight: Image) -> Image:
    """That of two images in proportion to which the counts vary more nearly, within small patches."""
    links = jnp.stack([first, second]).clip(1e-3)
    local = blur(weight * counts, LEVEL_PIXELS).clip(0) / (
        blur(weight * exposure * links, LEVEL_PIXELS) + 1e-12
    )
    rate = links * local + 1e-12
    fit = (weight * (counts * jnp.log(rate) - rate * exposure)).sum((1, 2))
    return jnp.where(fit[0] > fit[1], first, second)


def _outlier(counts: Image, expected: Image, shape: Array) -> Image:
    """As in `Brightness`, from the deviance of a negative binomial count."""
    counts, expected = counts + 1e-6, expected + 1e-6
    deviance = counts * (jnp.log1p(shape / expected) - jnp.log1p(shape / counts))
    deviance += shape * jnp.log((expected + shape) / (counts + shape))
    return jnp.sign(counts - expected) * jax.nn.sigmoid(3 * (deviance - _OUTLIER))
