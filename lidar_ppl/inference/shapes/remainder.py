"""The photons around a return that its shape leaves over, and that are no further surface.

Ice scatters with a longer tail than any one exponential, and detectors have afterpulses and echoes. A search for
further surfaces must expect these photons. A surface shows as a rise, so whatever only falls away from a return is
left to that return.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.inference.shapes.lags import LagCounts, growing_edges
from lidar_ppl.inference.shapes.returns import Recording, Rest, Returns, blurred

# The cells of lag are half a response wide. So many are even, before and behind the return, and the others grow.
_EVEN, _GROWTH = (6, 24), 1.4
_PIXELS, _LINE_PIXELS = 3.0, 5.0  # The photons are pooled so widely, in an image and along a line.
_DIP_SIGMAS = 1.5  # A dip in the photons ends the fall if it is deeper than so many standard deviations.
_TAIL_SIGMAS = 2.0  # A tail must stand out by so many, in the whole image or in the pooled pixels.
_CLEAR = 0.2  # A cell shows the background if the returns give less than this share of its photons.
_MOST_ECHO = 0.1  # An echo has at most this share of its return's height.
_AFTERPULSE = 6  # Within so many cells, any such faint rise counts as an echo.
_ECHO_SIGMAS = 4.0


def remainder_edges(recording: Recording) -> Int[np.ndarray, "lag+1"]:
    step = max(round(recording.fwhm / 2), 1)
    before, behind = (
        growing_edges(step, even, _GROWTH, even * step * far)
        for even, far in zip(_EVEN, (3, 28), strict=True)
    )
    return np.r_[-before[:0:-1], behind]


class Remainder(NamedTuple):
    """`height` is in photons a bin for each photon of the return, and is even in a cell."""

    edges: Int[np.ndarray, "lag+1"]
    height: Float[np.ndarray, "pixel lag"]

    @classmethod
    def of(cls, recording: Recording, returns: Returns, rest: Rest) -> Self:
        edges, (probability, depth, signal, shapes) = remainder_edges(recording), returns
        size, middle = np.diff(edges).astype(np.float32), int(np.searchsorted(edges, 0))
        tally = LagCounts.of(recording, recording.photons, depth + 0.5, signal, rest, edges)
        kinds = np.arange(len(shapes.table))
        own = np.diff(shapes._replace(kind=kinds).before(kinds[:, None], edges)) / size
        own, weight = own.astype(np.float32)[shapes.kind], probability[:, None].astype(np.float32)
        exposure = tally.exposure * size
        background = tally.background * _background_factor(tally, own * exposure, probability)
        terms = weight * np.stack([tally.counts - background - tally.others, tally.counts, exposure])
        pixels = _PIXELS if min(recording.size) > 1 else _LINE_PIXELS
        pooled = blurred(terms.reshape(3, *recording.size, -1), pixels, (1, 2)).reshape(terms.shape)

        def upper(sums: np.ndarray, sigmas: float) -> np.ndarray:
            return (sums[0] + sigmas * np.sqrt(sums[1] / 2 + 0.25)) / (sums[2] + 1e-6)

        # Three cells together show a shallower dip than each alone. No other return lies within the first two.
        cell = np.arange(size.size) - middle + 0.5
        nearer = abs(cell)[:, None] - abs(cell)
        three = (cell[:, None] * cell > 0) & (nearer >= 0) & (nearer <= 2) & ((abs(cell) > 2) | (nearer == 0))
        longer = pooled @ three.T.astype(np.float32)
        ceiling = np.minimum(upper(pooled, _DIP_SIGMAS), upper(longer, _DIP_SIGMAS))
        ceiling[:, middle : middle + 2] = np.inf
        for side in (slice(middle, None), slice(middle - 1, None, -1)):
            ceiling[:, side] = np.minimum.accumulate(ceiling[:, side], 1)
        # The height is an upper bound, which would take the background's photons where there is no tail at all.
        excess = terms[0] - own * terms[2]
        in_image = three @ excess.sum(0) > _TAIL_SIGMAS * np.sqrt(three @ terms[1].sum(0) + 1)
        ceiling[~in_image & (upper(longer, -_TAIL_SIGMAS) < own)] = 0

        height = upper(pooled, 1) * (pooled[2] > 0)
        echoes = _echoes(excess, terms[1], depth / size[middle], probability * signal)
        echoes &= (cell > 0) & (size == size[middle])
        echoes |= abs(cell - _AFTERPULSE / 2) < _AFTERPULSE / 2
        echo = np.minimum(height - own, _MOST_ECHO / recording.unit) * echoes
        return cls(edges, np.maximum(np.minimum(ceiling, height) - own, echo).clip(0).astype(np.float32))

    def at(self, returns: np.ndarray, lag: np.ndarray) -> np.ndarray:
        """Return the height of each of these returns' remainders, at this lag."""
        cells, place = self.edges.size - 1, np.floor(lag + 1.5 - self.edges[0]).astype(np.intp)
        cell = np.r_[-1, np.arange(cells).repeat(np.diff(self.edges)), -1].take(place, mode="clip")
        return self.height.take(returns * cells + cell) * (cell >= 0)


def _background_factor(tally: LagCounts, returned: np.ndarray, weight: np.ndarray) -> float:
    """Return the factor by which the background is too low. A level that the photons never fall below is no tail."""
    counts, background, known = (
        weight @ x for x in (tally.counts, tally.background, tally.others + returned)
    )
    clear = (background > 0) & (known < _CLEAR * counts)
    factors = (counts - known + _DIP_SIGMAS * np.sqrt(counts + 1))[clear] / background[clear]
    return max(float(factors.min()), 1.0) if factors.size else 1.0


def _echoes(
    excess: np.ndarray, counts: np.ndarray, depth: np.ndarray, signal: np.ndarray
) -> Bool[np.ndarray, "lag"]:
    """Return the cells around a narrow rise that keeps its lag in the nearer and the farther returns alike.

    Behind a flat surface, such a rise could as well be a second one. `depth` is in cells.
    """
    farther = depth > np.average(depth, weights=signal + 1e-12)
    if farther.all() or not farther.any():
        return np.zeros(excess.shape[1], bool)
    near, far = (
        np.quantile(depth[x], 0.5, weights=signal[x] + 1e-12, method="inverted_cdf")
        for x in (~farther, farther)
    )
    found = np.full(excess.shape[1], far - near > 3)
    for half in (farther, ~farther):
        level, variance = (np.convolve(x[half].sum(0), np.ones(3), "same") for x in (excess, counts))
        beside = np.maximum(np.roll(level, 3), np.roll(level, -3))
        found &= (level > 2 * beside) & (level - beside.clip(0) > _ECHO_SIGMAS * np.sqrt(2 * variance + 1))
    return np.convolve(found, np.ones(5), "same") > 0
