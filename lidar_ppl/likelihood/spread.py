"""The shape of a return that is wider than the response, or has a tail.

    shape = response ∗ Normal(0, width²) ∗ ((1 − tail_share) · δ + tail_share · Exponential(tail_length))

On whole bins, the normal is the discrete Gaussian of Lindeberg (1990), which is the difference of two Poisson counts,
and the exponential is a geometric distribution. Both keep their moments exactly, however short they are. The shape is
tabulated on a ladder of widths and lengths, and is interpolated between the rungs, so a photon costs six look-ups.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from scipy import fft

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.likelihood.pulse import PaddedPulse, Pulse

# The rungs rise by √2: in the return's whole variance, and in the tail's length. The last width is 13 times the
# response's equivalent width, and the last length 63 times.
_WIDTHS, _LENGTHS = 21, 15
RUNGS = _WIDTHS * _LENGTHS
_BEFORE, _BEHIND = 16, 128  # The table reaches so many lengths of the response from it, if the window does.


class Spread(NamedTuple):
    """What a surface does to the response. All three are zero for a return that has the response's own shape.

    Attributes:
        width: The standard deviation of the depths within the pixel, in bins.
        tail_share: The share of the signal that is delayed below the surface.
        tail_length: The mean of that delay, in bins.
    """

    width: Any
    tail_share: Any
    tail_length: Any

    def is_any(self) -> bool:
        return bool(np.any(self.width) or np.any(self.tail_share))

    def drawn_delays(self, rng: np.random.Generator) -> Int[np.ndarray, "photon"]:
        """Draw a delay in bins for each entry."""
        rate, delayed = np.square(self.width) / 2, rng.random(np.shape(self.width)) < self.tail_share
        return (
            rng.poisson(rate) - rng.poisson(rate) + delayed * (rng.geometric(1 / (1 + self.tail_length)) - 1)
        )


class Ladder(NamedTuple):
    """The response at each rung. It holds NumPy's arrays if the response does.

    Attributes:
        pulse: It has `RUNGS` rows for each row of the response.
        unit: The response's equivalent width, in bins.
    """

    pulse: Pulse
    unit: Any

    @classmethod
    def of(cls, pulse: Pulse) -> Self:
        xp: Any = np if isinstance(pulse.table, np.ndarray) else jnp
        room, unit = pulse.room if isinstance(pulse, PaddedPulse) else pulse.bins, 1 / pulse.table[0].max()
        front, behind = min(room, _BEFORE * pulse.width), min(room, _BEHIND * pulse.width)
        size = front + pulse.width + behind
        length = fft.next_fast_len(size + front, real=True)
        turn = np.cos(2 * np.pi * np.arange(length // 2 + 1) / length) - 1
        widths = xp.exp(_rung(np.arange(_WIDTHS))[:, None] * unit**2 / (2 * np.pi) * turn)
        mean = _rung(np.arange(_LENGTHS))[:, None] * unit / 2
        tails = xp.fft.rfft((mean / (1 + mean)) ** np.arange(behind) / (1 + mean), length)
        own = xp.fft.rfft(xp.pad(pulse.table, ((0, 0), (front, 0))), length)
        table = xp.fft.irfft(own[:, None, None] * widths[:, None] * tails, length)[..., 1 : size - 1]
        table = xp.pad(table.reshape(-1, size - 2).clip(0), ((0, 0), (1, 1)))
        before = xp.cumsum(table, 1) - table + xp.repeat(pulse.before[:, :1], RUNGS, 0)
        parts = {"table": table, "slope": xp.roll(table, 1, 1) - table, "before": before, "after": 1 - before}
        rungs = pulse.replace(peak=pulse.peak + front, **{x: y.astype(np.float32) for x, y in parts.items()})
        if pulse.lost is None or isinstance(pulse, PaddedPulse):
            return cls(rungs, unit)
        return cls(rungs.with_gaps(pulse.background_at(jnp.arange(pulse.bins)) > 0), unit)

    def mixture(self, spread: Spread) -> tuple[Int[Array, "*shape 6"], Float[Array, "*shape 6"]]:
        """Return the rungs that make up each shape, and their weights."""
        xp: Any = np if all(isinstance(x, np.ndarray | np.generic) for x in (*spread, self.unit)) else jnp
        width, share, length = xp.broadcast_arrays(*spread)
        variance = xp.minimum(width**2, self.pulse.bins**2 / 16) * 2 * np.pi / self.unit**2
        (narrow, wider), (short, longer) = (
            _between(xp, variance, _WIDTHS),
            _between(xp, 2 * length / self.unit, _LENGTHS),
        )
        rows = _LENGTHS * xp.stack([narrow, narrow + 1], -1)[..., None]
        rows = rows + xp.stack([0 * short, short, short + 1], -1)[..., None, :]
        weights = xp.stack([1 - wider, wider], -1)[..., None]
        weights = weights * xp.stack([1 - share, share * (1 - longer), share * longer], -1)[..., None, :]
        return rows.reshape(*width.shape, 6), weights.reshape(*width.shape, 6)

    def shapes(self, spread: Spread) -> "Shapes":
        """Return the shapes of these returns in the first band, with one row for each that is distinct."""
        values = np.stack([np.ravel(x) for x in spread]).astype(float)
        _, first, kind = np.unique([1, np.pi, np.e] @ values, return_index=True, return_inverse=True)
        rows, weights = self.mixture(Spread(*values[:, first]))
        return Shapes.of(
            np.einsum("sk,skl->sl", weights, np.asarray(self.pulse.table)[rows]), self.pulse.peak, kind
        )


class Shapes(NamedTuple):
    """The shapes of many returns, on the host. Between whole bins they are interpolated linearly, as in `Pulse`.

    Attributes:
        table, running: The distinct shapes, and their sums before each column. Column `peak` marks the surface.
        kind: Each return's row.
    """

    table: Float[np.ndarray, "kind lag"]
    running: Float[np.ndarray, "kind lag"]
    peak: int
    kind: Int[np.ndarray, "return"]

    @classmethod
    def of(cls, table: np.ndarray, peak: int, kind: np.ndarray) -> Self:
        return cls(table.astype(np.float32), np.cumsum(table, 1, float) - table, peak, kind)

    def at(self, returns: Int[np.ndarray, "..."], lag: np.ndarray) -> np.ndarray:
        """Return the share of each of these returns in the bin at this lag behind its surface."""
        return self._read(self.table, returns, lag)

    def before(self, returns: Int[np.ndarray, "..."], lag: np.ndarray) -> np.ndarray:
        """Return its share in all the earlier bins."""
        return self._read(self.running, returns, lag)

    def equivalent_widths(self) -> Float[np.ndarray, "return"]:
        """Return each one's area over its height, in bins."""
        return 1 / self.table.max(1)[self.kind]

    def _read(self, table: np.ndarray, returns: np.ndarray, lag: np.ndarray) -> np.ndarray:
        place = np.clip(lag + self.peak, 0, table.shape[1] - 1)
        below = np.minimum(np.floor(place), table.shape[1] - 2)
        index = below.astype(np.intp) + self.kind[returns] * table.shape[1]
        low = table.take(index)
        return low + (place - below) * (table.ravel()[1:].take(index) - low)


def _rung(number: Any) -> Any:
    return 2 ** (number / 2) - 1


def _between(xp: Any, value: Any, rungs: int) -> tuple[Any, Any]:
    """Return the rung below each value, and the weight of the next one."""
    value = value.clip(0, _rung(rungs - 1))
    below = xp.floor(2 * xp.log2(1 + value)).clip(0, rungs - 2).astype(np.int32)
    return below, ((value - _rung(below)) / (_rung(below + 1) - _rung(below)))


class SpreadPulse(Struct):
    """Stands in for a `Pulse`, with each return's own shape. The last axis of a depth is that of the returns."""

    ladder: Pulse
    rows: Int[Array, "pixel return 6"]
    weights: Float[Array, "pixel return 6"]
    bands: int = static()

    @classmethod
    def of(cls, pulse: Pulse, spread: Spread, bands: int) -> Self:
        """The arrays of `spread` are on (row, col, return)."""
        if len(pulse.table) > bands:
            raise InputError(
                "a return's width and tail need one response for all pixels; give one, or leave them out of the Scene"
            )
        ladder = Ladder.of(pulse)
        rows, weights = (jnp.reshape(x, (-1, *x.shape[2:])) for x in ladder.mixture(spread))
        return cls(ladder.pulse, rows, weights, bands)

    def at(self, time: ArrayLike, whole: ArrayLike, rest: ArrayLike, histogram: ArrayLike) -> Array:
        """As `Pulse.at`."""
        return self._mixed(self.ladder.at, histogram, time, whole, rest)

    def missed(self, whole: ArrayLike, rest: ArrayLike, histogram: ArrayLike) -> Array:
        """As `Pulse.missed`."""
        return self._mixed(self.ladder.missed, histogram, whole, rest)

    def _mixed(self, function: Any, histogram: ArrayLike, *arguments: ArrayLike) -> Array:
        pixel, band = jnp.divmod(histogram, self.bands)
        own = pixel, jnp.arange(self.rows.shape[1])
        rows = self.rows[own] + RUNGS * band[..., None]
        return (self.weights[own] * function(*(jnp.asarray(x)[..., None] for x in arguments), rows)).sum(-1)
