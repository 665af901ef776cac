"""The photons that surround a return beyond its response: from roughness, from scattering below it, or as its echo.

A further surface must show as a rise in the photons. So whatever falls steadily away from a return, in the pixels of
its sheet nearby, is taken for its tail. An echo does rise, but is faint, and keeps its lag wherever the return goes.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.likelihood.photons import Image

ByLag = Float[Array, "row col lag"]

# The edges of the cells of lag, in half widths of the response: even ones near the return, and then ever wider.
_BEFORE, _BEHIND = (
    np.r_[np.arange(even + 1), even * 1.4 ** np.arange(1, more + 1)] for even, more in ((6, 4), (24, 10))
)
_EDGES: np.ndarray = np.r_[-_BEFORE[:0:-1], _BEHIND].round()
_FIRST_BEHIND = _BEFORE.size - 1
CELLS = _EDGES.size - 1
_PIXELS, _LINE_PIXELS = 3.0, 5.0  # over which a tail is pooled, in an image and along a line
_RISING, _DIP_SIGMAS = 2, 1.5  # the first in cells
_MOST_ECHO = 0.1  # of its return's height
_AFTERPULSE = 6  # half widths, within which any such faint rise is an echo
_ECHO_SIGMAS, _ECHO_RELIEF = 6.0, 3.0  # the second in half widths, that its returns' depths must spread over


class Lags(NamedTuple):
    """Cells of the lag behind a return. Each is a whole number of bins."""

    half_width: Array

    @classmethod
    def of(cls, instrument: Instrument) -> Self:
        return cls(jnp.round(instrument.fwhm / 2).clip(1))

    @property
    def edges(self) -> Float[Array, "lag+1"]:
        return self.half_width * _EDGES

    def cell(self, lag: Array) -> tuple[Int[Array, "..."], Array]:
        """And whether the lag lies in any."""
        cell = jnp.searchsorted(self.edges, lag, "right", method="compare_all") - 1
        return cell.clip(0, CELLS - 1), (cell >= 0) & (cell < CELLS)

    def shares(self, instrument: Instrument, shift: Array) -> Float[Array, "... lag"]:
        """Of the response, if its peak lies at these lags."""
        running = jnp.cumsum(instrument.response[:, 0]) - instrument.response[:, 0] / 2
        return jnp.diff(_between(running, self.edges - shift[..., None] + instrument.peak))


def learn_tails(
    instrument: Instrument,
    counts: ByLag,
    elsewhere: ByLag,
    signal: Image,
    sharp: Image,
    depth: Image,
    weight: Image,
) -> ByLag:
    """Each pixel's tail, in photons a bin for each photon of its signal.

    Args:
        counts: Its photons in each cell of lag.
        elsewhere: Those that the background and its other returns lead one to expect.
        signal: At its own dwell.
        sharp: The share of that which is taken to have the response's own shape.
        weight: The probability of its return.
    """
    lags, pixels = Lags.of(instrument), _PIXELS if min(signal.shape) > 1 else _LINE_PIXELS
    size, core = jnp.diff(lags.edges), sharp[..., None] * lags.shares(instrument, jnp.zeros(()))
    seen, own = (
        jnp.moveaxis(blur(weight * jnp.moveaxis(x, -1, 0), pixels), 0, -1)
        for x in (counts, counts - elsewhere)
    )
    pooled = blur(weight * signal, pixels)[..., None] + 1e-6

    def bound(own: ByLag, seen: ByLag, size: Array, errors: float) -> ByLag:
        return (own + errors * jnp.sqrt(seen / 2 + 0.25)) / size / pooled

    # Only a dip that is beyond chance ends a tail. Three cells together show a shallower one than each alone.
    height, ceiling = bound(own, seen, size, 1), bound(own, seen, size, _DIP_SIGMAS)
    ceiling = jnp.minimum(
        ceiling, bound(_with_nearer(own), _with_nearer(seen), _with_nearer(size), _DIP_SIGMAS)
    )
    before, behind = jnp.split(ceiling, [_FIRST_BEHIND], -1)
    # No other return lies within a width, so there a tail may still rise.
    behind = behind.at[..., :_RISING].set(jnp.inf)
    falling = jnp.concatenate([lax.cummin(before, 2, reverse=True), lax.cummin(behind, 2)], -1)
    falling = jnp.minimum(falling, height)

    excess = weight[..., None] * (counts - elsewhere - signal[..., None] * core)
    echoes = _echoes(excess, (weight[..., None] * counts).sum((0, 1)), depth / lags.half_width)
    echo = jnp.minimum(height - core / size, _MOST_ECHO * instrument.height) * echoes
    # Where a measured response is cut off within a wide cell, its tail goes on at that cell's whole height.
    cut_off = (jnp.roll(core, -1, -1) < 1e-7) & (np.diff(_EDGES) > 1) & (_EDGES[1:] > 0)
    return jnp.maximum(falling - core / size * ~cut_off, echo).clip(0, instrument.height)


def background_shares(instrument: Instrument, depth: Image) -> ByLag:
    running = jnp.r_[0, jnp.cumsum(instrument.background)] / instrument.bins
    return jnp.diff(_between(running, Lags.of(instrument).edges + depth[..., None] + 0.5))


def _with_nearer(values: Float[Array, "*pixel lag"]) -> Float[Array, "*pixel lag"]:
    """Each cell's sum with the two that are nearer to the return, of those on its side and beyond its first width."""
    cell = np.arange(CELLS) - _FIRST_BEHIND + 0.5
    nearer = abs(cell)[:, None] - abs(cell)
    counted = (
        (cell[:, None] * cell > 0) & (nearer >= 0) & (nearer <= 2) & ((abs(cell) > _RISING) | (nearer == 0))
    )
    return jnp.matmul(values, np.float32(counted.T), precision="highest")


def _echoes(excess: ByLag, counts: Float[Array, "lag"], depth: Image) -> Float[Array, "lag"]:
    """One for each cell that may hold an echo: a narrow rise, whose lag is no coincidence of two flat surfaces."""
    size, cell = np.diff(_EDGES), np.arange(CELLS) - _FIRST_BEHIND

    def around(values: Array) -> Array:
        return values + jnp.roll(values, 1, -1) + jnp.roll(values, -1, -1)

    level = around(excess / size)
    sides = jnp.roll(level, 3, -1), jnp.roll(level, -3, -1)
    rise, height = level - (sides[0] + sides[1]) / 2, level.sum((0, 1))
    narrow = height > 2 * jnp.maximum(*(x.sum((0, 1)) for x in sides))
    total = rise.sum((0, 1)).clip(1e-6)
    clear = total > _ECHO_SIGMAS * jnp.sqrt(2 * around(counts) + 1)
    lag = depth[..., None] - (rise * depth[..., None]).sum((0, 1)) / total
    # Most of the rise must come from returns far from its mean depth, and not from a few stray ones.
    spread = (rise * (abs(lag) > _ECHO_RELIEF / 2)).sum((0, 1)) > total / 2
    found = narrow & clear & spread & (size == 1) & (cell > 0)
    return 1.0 * ((around(around(1.0 * found)) > 0) | ((cell >= 0) & (cell < _AFTERPULSE)))


def _between(table: Float[Array, "place"], place: Array) -> Array:
    place = place.clip(0, len(table) - 1.001)
    below = place.astype(int)
    return table[below] + (place - below) * (table[below + 1] - table[below])
