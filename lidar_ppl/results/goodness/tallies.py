"""The photons of the tested pixels beside those that the fit expects: through the window, and around each return."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.spread import Ladder, Spread
from lidar_ppl.measurement.histograms import Entries
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.goodness.patches import Patches

_MOST_CELLS = 256
_CORE = 0.02  # of the response's peak; what is lower is its tail
_MARGIN = 2  # response widths beside that core, which belong to the return
_LAGS = np.arange(-9, 16)  # edges, in thirds of the response's width
_CLEAR = 6.0  # standard deviations, at which a return needs no neighbour to confirm it

Cells = Float[np.ndarray, "pixel cell"]


def cell_width(scan: Scan) -> int:
    """In bins: the response's width, unless the window is very long."""
    return max(1, round(scan.require_response().fwhm), -(-scan.bins // _MOST_CELLS))


class Tallies(NamedTuple):
    """Pixels are in the order of `Patches.pixels`.

    Attributes:
        edges: Of the cells into which the window is cut, in the scan's bins.
        counts, returned: The photons in each cell, and those expected from the fitted returns.
        free: The cells that were recorded and lie clear of the pixel's returns.
        shape, recorded: The fitted background's weight in each cell, and that of a flat one.
        background: The fit's, for a unit of `shape`.
        signal, depth: The strongest return's photons and the place of its peak.
        confirmed: It shows in the pixel's own photons, and either clearly or in its neighbours too.
        single: It is confirmed, is the pixel's only one, and has no excluded bin near it.
        lags: The edges of the steps around it, in bins.
        lag_counts, lag_returned, lag_shape: As `counts`, `returned` and `shape`, in those steps.
    """

    edges: Int[np.ndarray, "cell+1"]
    counts: Cells
    returned: Cells
    free: Bool[np.ndarray, "pixel cell"]
    shape: Float[np.ndarray, "cell"]
    recorded: Float[np.ndarray, "cell"]
    background: Float[np.ndarray, "pixel"]
    signal: Float[np.ndarray, "pixel"]
    depth: Float[np.ndarray, "pixel"]
    confirmed: Bool[np.ndarray, "pixel"]
    single: Bool[np.ndarray, "pixel"]
    lags: Int[np.ndarray, "lag+1"]
    lag_counts: Float[np.ndarray, "pixel lag"]
    lag_returned: Float[np.ndarray, "pixel lag"]
    lag_shape: Float[np.ndarray, "pixel lag"]

    @classmethod
    def of(cls, scene: Scene, scan: Scan, patches: Patches) -> Self:
        chosen, inside = patches.pixels.ravel(), patches.inside.ravel()
        part, pixels, fwhm = scan.take(chosen), chosen.size, scan.require_response().fwhm
        entries = part.histograms.entries(np.arange(pixels * scan.bands))
        owner, time = entries.histogram // scan.bands, entries.bin
        photons = entries.photons * inside[owner]
        place = np.divmod(chosen, scan.cols)
        signals = np.asarray(scene.signal)[place].sum(1) * inside[:, None]
        depths = np.asarray(scene.depth)[place].astype(float)
        strongest = np.arange(pixels), signals.argmax(1)
        signal = signals[strongest]
        pulses = _Pulses.of(part, entries, depths[strongest])

        width, relative = cell_width(scan), scan.relative_background()
        edges = np.r_[0 : scan.bins : width, scan.bins]
        cells = edges.size - 1
        running, seen = (np.r_[0, np.cumsum(x)] for x in (relative, relative > 0))
        shape, recorded = (np.diff(x[edges]).astype(np.float32) for x in (running, seen))
        counts = _table(owner, time // width, photons, (pixels, cells))
        returned, free = np.zeros_like(counts), np.tile(recorded > 0, (pixels, 1))
        each = pulses.of_returns(scene, scan, place)
        for own, depth, pulses in zip(signals.T, depths.T, each, strict=True):
            reach = np.arange(min(cells, pulses.running.shape[1] // width + 2) + 1)
            lit = np.flatnonzero(own > 0)
            first = ((depth[lit] - pulses.peak) // width).astype(int).clip(0, cells + 1 - reach.size)
            cell = first[:, None] + reach
            returned[lit[:, None], cell[:, :-1]] += own[lit, None] * pulses.between(edges[cell], depth, lit)
            low, high = (
                (depth + x)[lit, None] for x in (pulses.low - _MARGIN * fwhm, pulses.high + _MARGIN * fwhm)
            )
            free[lit] &= (edges[1:] <= low) | (edges[:-1] > high)
        returned *= recorded / np.diff(edges).astype(np.float32)

        pulses = _Pulses.among(each, strongest[1])
        step, peak = max(1, round(fwhm / 3)), depths[strongest] + pulses.delay
        centre = np.round(peak).astype(int) - step // 2
        around = (centre[:, None] + step * _LAGS).clip(0, scan.bins)
        lag = (time - centre[owner]) // step - _LAGS[0]
        near = (lag >= 0) & (lag < _LAGS.size - 1)
        lag_counts = _table(owner[near], lag[near], photons[near], (pixels, _LAGS.size - 1))
        lag_returned = signal[:, None] * pulses.between(around, depths[strongest], np.arange(pixels))
        lag_shape = np.diff(running[around])

        core = slice(-_LAGS[0] - 2, -_LAGS[0] + 3)
        background = np.asarray(scene.background)[place].sum(1) * inside / scan.bins
        under = _level(counts - returned, free, shape, background) * lag_shape[:, core].sum(1)
        found = lag_counts[:, core].sum(1)
        shows = (signal > 0) & (found > under + np.sqrt(under))
        clear = 2 * (np.sqrt(found) - np.sqrt(under)) > _CLEAR
        where = np.where(shows, depths[strongest], np.nan).reshape(patches.pixels.shape)
        agreeing = (abs(where[:, :, None] - where[:, None]) < 2 * fwhm).sum(2).ravel()
        confirmed = shows & (clear | (agreeing >= 3))
        whole = np.ptp(seen[around], axis=1) == np.ptp(around, axis=1)
        single = confirmed & whole & ((signals > 0).sum(1) == 1)
        by_lag = step * _LAGS - step // 2, lag_counts, lag_returned, lag_shape
        by_cell = edges, counts, returned, free, shape, recorded, background
        return cls(*by_cell, signal, peak, confirmed, single, *by_lag)

    def level(self) -> Float[np.ndarray, "pixel"]:
        """As `background`, but from the pixel's free cells if it has any, so that no prior can bias it."""
        return _level(self.counts - self.returned, self.free, self.shape, self.background)

    def expected(self) -> Cells:
        """In the free cells, and zero in the others."""
        return self.free * (self.returned + self.level()[:, None] * self.shape)


class _Pulses(NamedTuple):
    """Each pixel's response, summed over its bands. `delay`, `low` and `high` are the lags of its peak and core."""

    running: Float[np.ndarray, "pixel_or_1 width+1"]
    peak: int
    delay: Int[np.ndarray, "pixel_or_1"]
    low: Int[np.ndarray, "pixel_or_1"]
    high: Int[np.ndarray, "pixel_or_1"]
    row: Int[np.ndarray, "pixel"] | None = None  # Each pixel's row of `running`, if the returns have shapes.

    @classmethod
    def of(cls, part: Scan, entries: Entries, depth: Float[np.ndarray, "pixel"]) -> Self:
        response = part.require_response()
        rows = response.values
        if response.bands > 1:
            # Not every model has a signal for each band, so the photons at each band's peak weight the bands.
            histogram, delay = entries.histogram, rows.argmax(1) - response.peak
            lag = entries.bin - depth[histogram // part.bands] - delay[histogram % len(rows)]
            excess = (abs(lag) < 1.5 * response.fwhm) - min(3 * response.fwhm / part.bins, 0.5)
            weight = np.bincount(histogram, entries.photons * excess, len(part.histograms)).clip(1e-9)
            weight = weight.reshape(-1, 1, part.bands)
            rows = (weight @ rows.reshape(-1, part.bands, rows.shape[1]))[:, 0] / weight.sum(2)
        core = rows > _CORE * rows.max(1, keepdims=True)
        columns = rows.argmax(1), core.argmax(1), core.shape[1] - 1 - core[:, ::-1].argmax(1)
        running = np.pad(rows.cumsum(1), ((0, 0), (1, 0)))
        return cls(running, response.peak, *(x - response.peak for x in columns))

    def of_returns(self, scene: Scene, scan: Scan, place: tuple[np.ndarray, ...]) -> list["_Pulses"]:
        """Return the pulses of each return, with its width and its tail. The tail is no part of the core."""
        if scene.spread is None:
            return [self] * scene.depth.shape[-1]
        spread = Spread(*(np.asarray(x)[place].T for x in scene.spread))
        shapes = Ladder.of(Pulse.of(scan.require_response(), scan.bins)).shapes(spread)
        delay = shapes.table.argmax(1) - shapes.peak
        return [
            _Pulses(shapes.running, shapes.peak, delay[row], self.low - 2 * width, self.high + 2 * width, row)
            for row, width in zip(shapes.kind.reshape(spread.width.shape), spread.width, strict=True)
        ]

    @staticmethod
    def among(each: list["_Pulses"], chosen: Int[np.ndarray, "pixel"]) -> "_Pulses":
        """Return the pulses of the chosen return in each pixel."""
        if each[0].row is None:
            return each[0]
        own = (np.array([x[field] for x in each])[chosen, np.arange(chosen.size)] for field in range(2, 6))
        return _Pulses(*each[0][:2], *own)

    def between(
        self,
        edges: Int[np.ndarray, "chosen edge"],
        depth: Float[np.ndarray, "pixel"],
        chosen: Int[np.ndarray, "chosen"],
    ) -> Float[np.ndarray, "chosen edge-1"]:
        """The share of a return between these edges. It is interpolated linearly, as in `Pulse`."""
        rows, columns = self.running.shape
        at = (edges - depth[chosen, None] + self.peak).clip(0, columns - 1)
        whole = at.astype(int).clip(max=columns - 2)
        index = whole + (chosen % rows if self.row is None else self.row[chosen])[:, None] * columns
        below = self.running.take(index)
        return np.diff(below + (at - whole) * (self.running.take(index + 1) - below))


def _table(row: np.ndarray, column: np.ndarray, photons: np.ndarray, size: tuple[int, int]) -> Cells:
    return np.bincount(row * size[1] + column, photons, size[0] * size[1]).reshape(size).astype(np.float32)


def _level(
    stray: Cells, free: np.ndarray, shape: np.ndarray, fitted: np.ndarray
) -> Float[np.ndarray, "pixel"]:
    used = free.astype(np.float32)
    weight = used @ shape
    level = np.where(weight > 0, np.einsum("pc,pc->p", used, stray) / weight.clip(1e-9), fitted)
    return level.clip(0).astype(np.float32)
