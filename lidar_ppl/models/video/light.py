"""Learns the signal and the background as frames come, and follows a change in either.

A return is measured at the depth that was predicted without the pixel's own photons, so that luck adds nothing to it.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, neighbour_sum
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image

_KEPT = 0.9  # of the sums, after a frame
_PIXELS = 2.0  # over which means are pooled
_FIRST_CONTRAST = 4.0  # of a return's peak over its background, before any is measured
_FAINTEST = 0.05  # nats that a pixel is expected to gain from a return in one frame
_DARKEST = 0.4  # of the scene's signal; a patch that learned less could not refute a ghost
_SHAPE = 20.0  # of a pixel's background about its neighbours'
_SIGNAL_SHAPE = 4.0  # the same for its signal
_CHANGED = 3.0  # standard deviations, beyond which the light of the whole scene has changed


class Light(NamedTuple):
    """Fading sums, at unit dwell.

    Attributes:
        returned, exposure: The photons of a pixel's present surface, and the dwell in which they were counted.
        stray, watched: The same for its background.
        signal: The scene's mean.
        given: The two means that a user has fixed, and negative for any that is learned.
        bonds: How far a camera shows each neighbour to be like the pixel.
    """

    returned: Image
    exposure: Image
    stray: Image
    watched: Image
    signal: Array
    given: Array
    bonds: Stack | None = None

    @classmethod
    def unknown(cls, size: tuple[int, ...], given: Array) -> Self:
        none = jnp.zeros(size)
        return cls(none, none, none, none, jnp.zeros(()), given)

    def facing(self, photons: PhotonList, instrument: Instrument, presence: Image) -> Self:
        """Before a frame is weighed: with a guess where nothing is known, and at the daylight that its count shows."""
        total, dwell = photons.total.sum(), photons.dwell
        share = jnp.minimum(_FIRST_CONTRAST / (instrument.height * instrument.bins), 0.5)
        signal = jnp.where(self.signal > 0, self.signal, share * total / dwell.sum().clip(1e-9))
        share, fresh = jnp.minimum(0.7 * signal * dwell.sum() / (total + 1), 0.9), self.watched.sum() < 1e-6
        stray = (dwell * self.own_background()).sum() + 1e-9
        expected = stray + (dwell * presence * self.local_signal()).sum()
        gain = 1 + (_beyond_chance(total - expected, expected + 1) / stray).clip(-0.9)
        return self._replace(
            stray=jnp.where(fresh, 0.1 * (1 - share) * photons.total, gain * self.stray),
            watched=jnp.where(fresh, 0.1 * dwell, self.watched),
            signal=signal,
        )

    def priors(self, instrument: Instrument, shapes: Array) -> tuple[LocalGamma, LocalGamma]:
        background = self.own_background()
        faintest = (self.given[0] < 0) * instrument.signal_for(_FAINTEST, background)
        return (
            LocalGamma(shapes[0], jnp.maximum(self.local_signal(), faintest)),
            LocalGamma(jnp.where(self.given[1] < 0, _SHAPE, shapes[1]), background),
        )

    def local_signal(self) -> Image:
        returned, exposure = self._pooled(self.returned, self.exposure)
        overall = self.signal.clip(1e-9)
        local = (returned + 4 * _SIGNAL_SHAPE) / (exposure + 4 * _SIGNAL_SHAPE / overall)
        return jnp.where(self.given[0] < 0, jnp.maximum(local, _DARKEST * overall), self.given[0])

    def own_signal(self) -> tuple[Image, Image]:
        """Its mean and its standard deviation."""
        rate = _SIGNAL_SHAPE / self.local_signal() + self.exposure
        shape = (_SIGNAL_SHAPE + self.returned).clip(0.3 * _SIGNAL_SHAPE)
        return shape / rate, jnp.sqrt(shape) / rate

    def background(self) -> Array:
        return (self.stray.sum().clip(0) + 0.5) / self.watched.sum().clip(1e-9)

    def own_background(self) -> Image:
        overall = self.background()
        usual = jnp.minimum(self.stray, 4 * overall * self.watched + 4)  # a hot pixel is its own affair
        stray, watched = self._pooled(usual, self.watched)
        local = (stray.clip(0) + 2) / (watched + 2 / overall)
        own = (self.stray.clip(0) + _SHAPE) / (self.watched + _SHAPE / local)
        return jnp.where(self.given[1] < 0, own, self.given[1])

    def _pooled(self, *images: Image) -> Stack:
        if self.bonds is None:
            return blur(jnp.stack(images), _PIXELS)
        pooled = jnp.stack(images, -1)
        for _ in range(round(1.5 * _PIXELS**2)):  # each adds two thirds of a pixel² to the variance
            pooled = (pooled + neighbour_sum(pooled, bonds=self.bonds)) / 9
        return 2 * jnp.pi * _PIXELS**2 * jnp.moveaxis(pooled, -1, 0)

    def counted(
        self,
        photons: PhotonList,
        instrument: Instrument,
        priors: tuple[LocalGamma, LocalGamma],
        predicted: tuple[Image, Image, Image],
        same: Image,
        presence: Image,
    ) -> Self:
        """With this frame's photons.

        Args:
            predicted: Each pixel's depth, the probability of that, and the factor by which to widen the response.
            same: Whether a pixel shows the surface of the last frame.
        """
        (depth, chance, stretch), (signal, background), dwell = predicted, priors, photons.dwell
        odds = instrument.bins * signal.mean / background.mean
        near, *_ = photon_sums(
            photons, instrument, LowRank(instrument.background[None]), depth, odds, stretch
        )
        worth = instrument.information(odds / stretch)
        level = instrument.background[jnp.round(depth).astype(int).clip(0)]
        covered = (worth.covered * stretch / instrument.bins * jnp.minimum(level, 1)).clip(0, 0.9)
        # Of a background photon `near` counts `covered`, and of a signal photon `share`.
        share = (worth.share - covered).clip(0.02) * instrument.recorded(depth)[0]
        excess = near - covered * photons.total
        # A doubtful prediction may be right more often than it claims, and the signal would then be overrated.
        returned, exposure = chance**2 * excess, chance**2 * chance.clip(0.7) * share * dwell

        expected = (exposure * self.local_signal()).sum() + 1e-9
        noise = (chance**4 * (near + 1e-3)).sum() + (0.1 * expected) ** 2
        gain = 1 + (_beyond_chance(returned.sum() - expected, noise) / expected).clip(-0.7, 10)
        # Sums are kept in photons, of which each counts for less against a brighter background.
        returned = _KEPT * same * gain * self.returned + returned
        exposure = _KEPT * same * self.exposure + exposure
        spare = 3 / (gain * self.signal).clip(1e-9)
        overall = (returned.sum().clip(0) + 3) / (exposure.sum() + spare)

        sure = chance > 0.5
        unseen = jnp.where(sure, excess / share, presence * self.local_signal() * dwell)
        weight = jnp.where(sure, 1, 1 - 0.9 * presence)
        stray = _KEPT * self.stray + weight * (photons.total - unseen)
        return self._replace(
            returned=returned,
            exposure=exposure,
            stray=stray,
            watched=_KEPT * self.watched + weight * dwell,
            signal=overall,
        )


def _beyond_chance(excess: Array, variance: Array) -> Array:
    return excess * (1 - _CHANGED**2 * variance / (excess**2 + 1e-12)).clip(0)
