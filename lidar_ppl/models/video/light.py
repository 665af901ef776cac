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
_SOUGHT = 0.8  # by which that guess falls in each frame that shows no return
_FAINTEST = 0.05  # nats that a pixel is expected to gain from a return in one frame
_DARKEST = 0.4  # of the scene's signal; a patch that learned less could not refute a ghost
_SHAPE = 20.0  # of a pixel's background about its neighbours'
_SIGNAL_SHAPE = 4.0  # the same for its signal
_CHANGED = 3.0  # standard deviations, beyond which the light of the whole scene has changed
_OUTLIER = 4.0  # times what is usual: the most that a glint or a hot pixel counts for in any mean
_PARTS = 4  # along each side of the image, most of which must show a change in the daylight


class Light(NamedTuple):
    """Fading sums, at unit dwell.

    Attributes:
        returned, exposure: The photons of a pixel's present surface, and the dwell in which they were counted.
        stray, watched: The same for its background.
        signal, measured: The scene's mean, and whether any return has yet told it.
        given: The two means that a user has fixed, and negative for any that is learned.
        bonds: How far a camera shows each neighbour to be like the pixel.
    """

    returned: Image
    exposure: Image
    stray: Image
    watched: Image
    signal: Array
    measured: Array
    given: Array
    bonds: Stack | None = None

    @classmethod
    def unknown(cls, size: tuple[int, ...], given: Array) -> Self:
        none = jnp.zeros(size)
        return cls(none, none, none, none, jnp.zeros(()), jnp.array(False), given)

    def facing(self, photons: PhotonList, instrument: Instrument, presence: Image) -> Self:
        """Before a frame is used: with a guess where nothing is known, and at the daylight that its counts show."""
        total, dwell = photons.total.sum(), photons.dwell
        share = jnp.minimum(_FIRST_CONTRAST / (instrument.height * instrument.bins), 0.5)
        signal = jnp.where(self.signal > 0, self.signal, share * total / dwell.sum().clip(1e-9))
        signal = jnp.maximum(
            signal,
            (total > 0) * instrument.signal_for(_FAINTEST, self.background() * self.watched.any() + 1e-9),
        )
        share, fresh = jnp.minimum(0.7 * signal * dwell.sum() / (total + 1), 0.9), self.watched.sum() < 1e-6
        gain = _daylight_gain(
            photons.total, dwell * self.own_background(), dwell * presence * self.expected_signal()
        )
        return self._replace(
            stray=jnp.where(fresh, 0.1 * (1 - share) * photons.total, gain * self.stray),
            watched=jnp.where(fresh, 0.1 * dwell, self.watched),
            signal=signal,
        )

    def priors(
        self, photons: PhotonList, instrument: Instrument, shapes: Array
    ) -> tuple[LocalGamma, LocalGamma]:
        """More photons than a surface would explain are taken for a lamp, so that only their times can show one."""
        background, dwell = self.own_background(), photons.dwell
        most = (background + self.expected_signal()) * dwell
        total, most, dwell = self._pooled(photons.total, most, dwell)
        background += (
            (self.given[1] < 0) * _beyond_chance(total - most, most / 2 + 1).clip(0) / (dwell + 1e-9)
        )
        faintest = (self.given[0] < 0) * instrument.signal_for(_FAINTEST, background)
        return (
            LocalGamma(shapes[0], jnp.maximum(self.expected_signal(), faintest)),
            LocalGamma(jnp.where(self.given[1] < 0, _SHAPE, shapes[1]), background),
        )

    def expected_signal(self) -> Image:
        """That of its surroundings, unless the pixel is far brighter."""
        local, own = self._local_signal(), self.own_signal()[0]
        return jnp.where(self.given[0] < 0, jnp.where(own > 2 * local, own, local), self.given[0])

    def own_signal(self) -> tuple[Image, Image]:
        """Its mean and its standard deviation."""
        rate = _SIGNAL_SHAPE / self._local_signal() + self.exposure
        shape = (_SIGNAL_SHAPE + self.returned).clip(0.3 * _SIGNAL_SHAPE)
        return shape / rate, jnp.sqrt(shape) / rate

    def _local_signal(self) -> Image:
        overall = self.signal.clip(1e-9)
        returned, exposure = self._pooled(_bounded(self.returned, overall * self.exposure), self.exposure)
        local = (returned + 4 * _SIGNAL_SHAPE) / (exposure + 4 * _SIGNAL_SHAPE / overall)
        return jnp.where(self.given[0] < 0, jnp.maximum(local, _DARKEST * overall), self.given[0])

    def background(self) -> Array:
        return (self.stray.sum().clip(0) + 0.5) / self.watched.sum().clip(1e-9)

    def own_background(self) -> Image:
        overall = self.background()
        stray, watched = self._pooled(_bounded(self.stray, overall * self.watched), self.watched)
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

        expected = exposure * self.expected_signal()
        found, due = _bounded(returned, expected).sum(), expected.sum() + 1e-9
        noise = (chance**4 * jnp.minimum(near + 1e-3, _OUTLIER * (expected + 1))).sum()
        # Returns that are gone altogether tell of an object that left, and nothing of the laser.
        lit = found > _CHANGED * jnp.sqrt(noise + 1)
        gain = 1 + lit * (_beyond_chance(found - due, noise + (0.1 * due) ** 2) / due).clip(-0.9, 10)
        returned, exposure = (
            _KEPT * same * gain * self.returned + returned,
            _KEPT * same * self.exposure + exposure,
        )
        usual = (gain * self.signal).clip(1e-9)
        overall = (_bounded(returned, usual * exposure).sum().clip(0) + 3) / (exposure.sum() + 3 / usual)

        sure = chance > 0.5
        unseen = jnp.where(sure, excess / share, presence * self.expected_signal() * dwell)
        # What a bright return leaves over says little of a faint background.
        weight = jnp.where(sure, 1, 1 - 0.9 * presence) / (
            1 + (0.1 * unseen) ** 2 / (background.mean * dwell + 1)
        )
        return self._replace(
            returned=returned,
            exposure=exposure,
            stray=_KEPT * self.stray + weight * (photons.total - unseen),
            watched=_KEPT * self.watched + weight * dwell,
            signal=jnp.where(lit, overall, self.signal * jnp.where(self.measured, 1, _SOUGHT)),
            measured=self.measured | lit,
        )


def _daylight_gain(total: Image, stray: Image, returned: Image) -> Array:
    """By which the background has changed. An object that comes or goes changes only a few parts of the image."""
    variance = stray + returned + returned**2 + 1e-9
    terms = stray / variance * jnp.stack([total - stray - returned, stray])
    high, wide = (min(_PARTS, side) for side in total.shape)
    score, information = terms.reshape(2, high, total.shape[0] // high, wide, -1).sum((2, 4)).reshape(2, -1)
    whole = _beyond_chance(score.sum(), information.sum()) / (information.sum() + 1e-9)
    most = jnp.nanmedian(jnp.where(information > 0.1 * information.mean(), score / information, jnp.nan))
    return 1 + jnp.clip(jnp.nan_to_num(most), jnp.minimum(whole, 0), jnp.maximum(whole, 0)).clip(-0.9)


def _bounded(photons: Image, usual: Image) -> Image:
    return jnp.minimum(photons, _OUTLIER * (usual + 1))


def _beyond_chance(excess: Array, variance: Array) -> Array:
    return excess * (1 - _CHANGED**2 * variance / (excess**2 + 1e-12)).clip(0)
