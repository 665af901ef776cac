"""Each pixel's signal photons, and its score in depth, at one depth: a pass over the photons that looks up no volume.

`odds` is bins · signal / background, so that a photon's odds of being signal are odds · h(t − depth) / g(t).
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import fft, ndimage

from lidar_ppl._compute.buckets import grown, padded
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up, unfused
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.measurement.scan import Scan

# `Information` is kept at these logarithms of the return's peak over the background.
LOG_CONTRASTS = np.linspace(-8, 24, 65)
_LEAST_TABLE = 4096
_SMOOTHED_FROM = 8.0  # bins of full width; a narrower response has no noise to speak of between its bins


class Information(NamedTuple):
    """What one signal photon is worth, at some odds.

    Attributes:
        share: Its expected probability of being signal.
        precision: Its Fisher information on the depth, in bins⁻².
        bias: Its expected score at the true depth, which smoothing the response leaves.
        divergence: Its part in the expected log-likelihood ratio of the return.
        covered: The sum over the bins of the probability that a photon there is signal.
    """

    share: Array
    precision: Array
    bias: Array
    divergence: Array
    covered: Array


class Instrument(NamedTuple):
    """The response and the window, in tables whose lengths are buckets.

    Attributes:
        response: On each lag, the response and its step to the next.
        background: g(t), which is zero where nothing was recorded.
        seen: At each depth, the share of a return that is recorded, and its slope.
        unit, height: The response's equivalent width, and its peak.
    """

    response: Float[Array, "lag 2"]
    background: Float[Array, "bin"]
    seen: Float[Array, "bin 2"]
    table: Float[Array, "contrast 5"]
    peak: Array
    bins: Array
    fwhm: Array
    unit: Array
    height: Array

    @classmethod
    def of(cls, scan: Scan) -> Self:
        response, level = scan.require_response(), scan.relative_background()
        pulse, peak, fwhm = np.pad(response.values[0], 2), response.peak + 2, max(response.fwhm, 1.0)
        # The slope of a measured response is mostly noise, which would pass for information on the depth.
        smooth = (
            ndimage.gaussian_filter1d(pulse, fwhm / 10, mode="constant") if fwhm > _SMOOTHED_FROM else pulse
        )
        smooth[[0, 1, -2, -1]] = 0
        length = fft.next_fast_len(scan.bins + pulse.size, real=True)
        spectrum = fft.rfft(1.0 * (level > 0), length)[:, None] * fft.rfft(
            np.c_[pulse, -np.gradient(smooth)][::-1], length, 0
        )
        seen = fft.irfft(spectrum, length, 0)[pulse.size - 1 - peak :][: scan.bins + 1]

        odds = np.exp(LOG_CONTRASTS)[:, None] / pulse.max()
        # The response is linear between its bins, so its slope is taken half way.
        halfway, smooth_halfway = ((x[1:] + x[:-1]) / 2 for x in (pulse, smooth))
        score, rate, share = (
            -odds * np.diff(smooth) / (1 + odds * smooth_halfway),
            odds * pulse,
            odds * smooth / (1 + odds * smooth),
        )
        table = (
            share @ pulse,
            score @ -np.diff(pulse),
            score @ (halfway - smooth_halfway),
            np.sum((1 + rate) * np.log1p(rate) - rate, 1) / odds[:, 0],
            share.sum(1),
        )
        bins = grown(scan.bins + 1, _LEAST_TABLE)
        fields: Any = (
            padded(np.c_[smooth, np.roll(smooth, -1) - smooth], grown(pulse.size + 1, _LEAST_TABLE)),
            padded(level, bins),
            padded(seen, bins),
            np.float32(np.transpose(table)),
            *np.array([peak, scan.bins, fwhm, response.equivalent_width, pulse.max()], np.float32),
        )
        return cls(*fields)

    def information(self, odds: Image) -> Information:
        place = (jnp.log(odds * self.height + 1e-30) - LOG_CONTRASTS[0]) / np.diff(LOG_CONTRASTS)[0]
        return Information(*_interpolate(self.table, place.clip(0, len(self.table) - 1.001)))

    def at(self, lag: Array) -> tuple[Array, Array]:
        """The response so many bins behind its peak, and its slope there."""
        place = jnp.clip(lag + self.peak, 0, len(self.response) - 1)
        row = self.response.at[place.astype(int)].get(mode="promise_in_bounds")
        return row[..., 0] + (place % 1) * row[..., 1], row[..., 1]

    def recorded(self, depth: Image) -> Float[Array, "2 row col"]:
        """H(depth), and its slope."""
        return _interpolate(self.seen, depth.clip(0, self.bins - 1))

    def signal_for(self, divergence: float | Array, background: Image) -> Image:
        """The photons at which a return at a known depth has this expected log-likelihood ratio."""
        odds = jnp.exp(LOG_CONTRASTS) / self.height
        wanted = jnp.log(divergence * self.bins / background)
        return (
            jnp.exp(jnp.interp(wanted, jnp.log(self.table[:, 3] * odds), jnp.log(odds)))
            * background
            / self.bins
        )


def photon_sums(
    photons: PhotonList, instrument: Instrument, shape: LowRank, depth: Image, odds: Image, stretch: Image
) -> tuple[Image, ...]:
    """The expected signal photons, and their part of the score. The response is `stretch` times as wide.

    If the background's `shape` has two terms, a third sum is the score of moving weight from the first to the second.
    """
    by_pixel = unfused(jnp.stack([depth, odds / stretch, 1 / stretch], -1).reshape(-1, 3))

    def add(total: Array, owner: Array, time: Array, count: Array, crowding: Array) -> Array:
        own, odds, shrink = by_pixel.at[owner].get(mode="promise_in_bounds").T
        height, slope = instrument.at((time - own) * shrink)
        level = (shape.at(owner, time) + crowding).clip(1e-9)
        terms = [height * odds / level, -slope * odds / level]
        terms += [look_up(shape.shapes[1] - shape.shapes[0], time) / level] if len(shape.shapes) == 2 else []
        added = jnp.stack(terms, 1) * (count / (1 + terms[0]))[:, None]
        return total.at[owner].add(unfused(added), mode="promise_in_bounds")

    start = jnp.zeros((depth.size, 2 + (len(shape.shapes) == 2)))
    signal, score, *more = photons.fold(add, start).T.reshape(-1, *depth.shape)
    return signal, score / stretch, *more


def _interpolate(table: Float[Array, "place column"], place: Image) -> Float[Array, "column row col"]:
    below, rest = place.astype(int), (place % 1)[..., None]
    return jnp.moveaxis(table[below] * (1 - rest) + table[below + 1] * rest, -1, 0)
