"""Maximum-likelihood estimates of one return in each pixel."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from lidar_ppl._compute.blocks import PixelBlock, map_pixels
from lidar_ppl._compute.xla import first_maximum
from lidar_ppl.inference.evidence import peak
from lidar_ppl.inference.evidence.correlation import DepthGrid, correlate
from lidar_ppl.inference.evidence.marginal import Depth, Map
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.scan import Scan

_OFFSETS = np.linspace(-0.75, 0.75, 7, dtype=np.float32)  # tried around the best whole bin
_FLAT = 1e-3, 1e-3  # photons that keep the odds of signal to background finite


class Estimate(NamedTuple):
    """Depth and its Cramér–Rao deviation in the scan's own bins; photons at the pixel's own dwell."""

    depth: Map
    deviation: Map
    signal: Map
    background: Map

    def as_depth(self, scan: Scan) -> Depth:
        """The summary of a Gaussian with this mean and deviation."""
        reach = special.ndtri(0.95) * self.deviation
        low, high = (np.clip(self.depth + side * reach, -0.5, scan.bins - 0.5) for side in (-1, 1))
        confidence = special.erf(scan.require_response().fwhm / self.deviation / np.sqrt(2))
        return Depth(self.depth, self.deviation, low, high, confidence)


def matched_filter(
    scan: Scan, signal: Map | float, background: Map | float, progress: bool = False
) -> Estimate:
    """The likeliest depth for these photons at unit dwell, and then the likeliest photons for that depth."""
    grid = DepthGrid.of(Pulse.in_window(scan), step=1)
    by_pixel = np.float32(signal * scan.exposure()), np.float32(scan.bins * np.divide(signal, background))
    floats = grid.cells + 2 * grid.reach
    whole, found = map_pixels(
        _estimate, scan, by_pixel, grid, floats_per_pixel=floats, label="Filtering", progress=progress
    )
    return found._replace(depth=np.asarray(whole, float) + found.depth)


def _estimate(block: PixelBlock, by_pixel: tuple[Array, Array], grid: DepthGrid) -> tuple[Array, Estimate]:
    (expected, signal_odds), pulse = by_pixel, grid.pulse
    score = correlate(block, grid, signal_odds[:, None])[..., 0] + expected[:, None] * pulse.missed(
        grid.depths
    )
    score = jnp.where(grid.widths > 0, score, -jnp.inf)
    whole = jnp.where(block.total > 0, first_maximum(score), pulse.bins // 2)
    near = peak.near_return(block, pulse, whole, _OFFSETS[0], _OFFSETS[-1])

    def add(score: Array, time: Array, photons: Array) -> Array:
        height = pulse.height(time[..., None], whole[:, None], _OFFSETS)
        return score + (photons[..., None] * jnp.log1p(signal_odds[:, None] * height)).sum(0)

    score = near.fold(add, expected[:, None] * pulse.missed(whole[:, None], _OFFSETS))
    rest = (_OFFSETS[0] + _vertex(score) * (_OFFSETS[1] - _OFFSETS[0])) * (block.total > 0)
    rest = jnp.clip(rest, -0.5 - whole, pulse.bins - 0.5 - whole)

    cut = pulse.missed(whole, rest)
    odds = jnp.exp(peak.share_mode(near, pulse, whole, rest, pulse.bins, cut, _FLAT, block.total > 0)[0])
    background = block.total / (1 + odds * (1 - cut))
    signal = odds * background

    table = signal[:, None] * pulse.table[0]
    rate = (table[:, 1:] + table[:, :-1]) / 2 + background[:, None] / pulse.bins
    information = (jnp.diff(table) ** 2 / jnp.clip(rate, 1e-30)).sum(1)
    deviation = (information + 12 / pulse.bins**2) ** -0.5  # never wider than the window
    return whole, Estimate(rest, deviation, signal, background)  # type: ignore[arg-type]


def _vertex(score: Float[Array, "pixel depth"]) -> Float[Array, "pixel"]:
    """The fractional index at which a parabola through the best score and its neighbours peaks."""
    best = first_maximum(score)
    before, here, after = jnp.take_along_axis(score, best[:, None] + jnp.arange(-1, 2), 1, mode="clip").T
    bend = 2 * here - before - after
    inside = (best > 0) & (best < score.shape[1] - 1) & (bend > 0)
    return best + jnp.where(inside, (after - before) / (2 * bend), 0.0)
