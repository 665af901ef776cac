"""The photons by their lag behind each pixel's return, beside those that the rest of the light gives."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.inference.shapes.returns import Listed, Recording, Rest
from lidar_ppl.likelihood.spread import Shapes

ByLag = Float[np.ndarray, "pixel lag"]

_GROWTH = 1.25  # A cell of lag is a third of the response wide, or this much further out than the last.
_PHASES = 8  # A depth's place within its bin is taken in so many steps.
_RISE_SIGMAS = 3.5  # A rise away from a return is beyond chance from so many standard deviations.


def growing_edges(step: int, even: int, growth: float, last: int) -> Int[np.ndarray, "edge"]:
    """Return edges from zero to beyond `last`: so many `even` steps, and then each this much further than the last."""
    edges = list(range(0, even * step + 1, step))
    while edges[-1] <= last:
        edges.append(max(edges[-1] + step, int(edges[-1] * growth)))
    return np.array(edges)


class LagCounts(NamedTuple):
    """Each row is a pixel, or a weighted sum over a group of pixels.

    Attributes:
        edges: Those of the cells of lag, from the bin in which the depth lies.
        counts, background, others: The photons, and those expected of the background and of the other returns.
        exposure: The return's signal, times the share of the cell that was recorded.
        phase: The depth's place within its bin. For a group, two places that have its pixels' mean and variance.
    """

    edges: Int[np.ndarray, "lag+1"]
    counts: ByLag
    background: ByLag
    others: ByLag
    exposure: ByLag
    phase: Float[np.ndarray, "pixel place"]

    @classmethod
    def of(
        cls,
        recording: Recording,
        photons: Listed,
        depth: np.ndarray,
        signal: np.ndarray,
        rest: Rest,
        edges: np.ndarray | None = None,
    ) -> Self:
        """`depth` and `signal` are those of the pixels that `photons` lists. By default the cells span the window."""
        if edges is None:
            edges = growing_edges(max(round(recording.unit / 3), 1), 1, _GROWTH, recording.bins)
            edges = np.r_[-edges[:0:-1], edges]
        pixels = photons.pixels
        whole, cells = np.floor(depth).astype(int), edges.size - 1
        of_lag = np.r_[cells, np.arange(cells).repeat(np.diff(edges)), cells]
        cell = of_lag.take(photons.time - (whole + edges[0] - 1)[photons.owner], mode="clip")
        counts = np.bincount(photons.owner * (cells + 1) + cell, photons.photons, pixels.size * (cells + 1))
        counts = counts.reshape(-1, cells + 1)[:, :-1]
        starts, start = np.unique(whole, return_inverse=True)
        bins = (starts[:, None] + edges).clip(0, recording.bins)
        stray, recorded = (
            np.diff(np.r_[0, np.cumsum(x)][bins]) for x in (recording.level, recording.level > 0)
        )
        recorded = (recorded / np.diff(edges)).astype(np.float32)[start]
        others = rest.others_between(pixels, whole[:, None] + edges) * recorded
        stray = stray.astype(np.float32)[start] * np.asarray(rest.background[pixels, None], np.float32)
        return cls(
            edges,
            np.asarray(counts, np.float32),
            stray,
            others,
            np.asarray(signal[:, None], np.float32) * recorded,
            (depth - whole)[:, None],
        )

    def pooled(self, weights: Float[np.ndarray, "group pixel"]) -> "LagCounts":
        weights, own = weights.astype(np.float32), self.phase[:, 0]
        signal = weights * self.exposure.max(1) + 1e-20
        mean, square = (signal @ x / signal.sum(1) for x in (own, own**2))
        phase = mean[:, None] + np.sqrt((square - mean**2).clip(0))[:, None] * [-1, 1]
        counts, background, others, exposure = ((weights @ x).astype(float) for x in self[1:5])
        return LagCounts(self.edges, counts, background, others, exposure, phase)

    def log_likelihoods(
        self, shapes: Shapes, shift: np.ndarray, gain: np.ndarray
    ) -> Float[np.ndarray, "kind pixel"]:
        """Return each pixel's log-likelihood under each shape, up to a constant.

        Args:
            shift: The bins by which a shape's surface lies behind the depth.
            gain: The factor on the signal, from which one step of EM then fits each pixel's own.
        """
        pixel, cell = np.nonzero(self.counts)
        photons = Listed(pixel, cell, self.counts[pixel, cell], np.arange(len(self.counts)))
        rest, own = (
            (self.background[pixel, cell] + self.others[pixel, cell]) + 1e-12,
            self.exposure[pixel, cell],
        )
        phase = (self.phase[:, 0] * _PHASES).astype(int).clip(0, _PHASES - 1)
        places = self.edges - (np.arange(_PHASES)[:, None] + 0.5) / _PHASES
        index, contrast, logs = phase[pixel] * self.counts.shape[1] + cell, own / rest, []
        for kind, (moved, factor) in enumerate(zip(shift, gain, strict=True)):
            shares = np.asarray(factor * np.diff(shapes.before(np.array(kind), places - moved)), np.float32)
            odds, expected = contrast * shares.take(index), self.exposure @ shares.mean(0)
            scale = np.asarray((photons.sums(odds / (1 + odds)) + 1) / (expected + 1), np.float32)
            logs.append(photons.sums(np.log1p(odds * scale[pixel])) - scale * expected)
        return np.array(logs)

    def beyond_a_rise(self, recording: Recording) -> Bool[np.ndarray, "group lag"]:
        """Return the cells that may hold a further surface.

        A width and a tail only fall away from their return. So where the photons rise again, by more than the
        response does in these cells, the cells from there on say nothing in favour of either.
        """
        response = np.diff(recording.plain().before(np.zeros((), int), self.edges - 0.5))
        middle, excess = int(np.searchsorted(self.edges, 0)), self.counts - self.background - self.others
        size, marked = self.exposure * np.diff(self.edges), np.zeros(excess.shape, bool)
        terms = np.stack(
            [excess, self.exposure * response, np.maximum(self.counts, self.background) + 1, size]
        )
        for side in (slice(middle, None), slice(middle - 1, None, -1)):
            running = np.pad(terms[..., side].cumsum(-1), ((0, 0), (0, 0), (1, 0)))
            cells = running.shape[-1] - 1
            turn, near, far = (x.ravel() for x in np.meshgrid(np.arange(2, cells), [1, 2, 4], [1, 2, 4]))
            low = running[..., turn] - running[..., (turn - near).clip(1)]
            high = running[..., (turn + far).clip(max=cells)] - running[..., turn]
            rise, own = high[:2] / (high[3] + 1e-9) - low[:2] / (low[3] + 1e-9)
            error = np.sqrt(high[2] / (high[3] + 1e-9) ** 2 + low[2] / (low[3] + 1e-9) ** 2)
            first = np.where(rise - own.clip(0) > _RISE_SIGMAS * error, turn, cells + 1).min(
                1, initial=cells + 1
            )
            marked[:, side] = np.arange(cells) >= first[:, None] - 1
        return marked
