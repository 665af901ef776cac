"""What a scene or a detector does to the given response, which must not be taken for the instrument's own shape."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl.measurement.calibration.common_shape import Estimate, delayed, stretched
from lidar_ppl.measurement.cleaning import Curve, full_width

Curves = Float[np.ndarray, "trial cell"]

_FLUXES = 0.3, 0.6, 1.0, 1.5, 2.2, 3.0, 4.0, 5.5  # photons in a pulse
_SIGMAS, _GAP = 4.0, 1e-5
_FOOT, _FLANK = 0.15, 0.6  # of the peak; between them the rise has its own slope


class Match(NamedTuple):
    """The chi-square for one photon that a curve leaves, without its noise, and the cells by which it was moved."""

    misfit: float
    shift: float


class Target(NamedTuple):
    """The shapes that two halves of the pixels give. The product of their residuals is free of their noise."""

    halves: Float[np.ndarray, "2 cell"]
    weight: Curve
    given: Curve

    @classmethod
    def of(cls, halves: list[Curve], background: float, given: Curve) -> Self:
        """`background` is that in one cell, for one photon of the return."""
        level = ndimage.uniform_filter1d(np.maximum(np.mean(halves, 0), given), 3)
        return cls(np.stack(halves), 1 / (level + background + 1e-3 * given.max()), given)

    def noise(self) -> float:
        """Return the standard deviation of a misfit that is truly zero."""
        return float(np.sqrt(np.sum((self.weight * np.diff(self.halves, axis=0) ** 2 / 2) ** 2) / 3))

    def as_given(self) -> Match:
        return self._best(self.given[None], fog=False)

    def in_fog(self) -> Match:
        return self._best(self.given[None])

    def wider_or_narrower(self) -> Match:
        ratio = full_width(self.halves.mean(0)) / full_width(self.given)
        return self._best(np.array([stretched(self.given, ratio * x) for x in np.geomspace(0.7, 1.4, 36)]))

    def piled_up(self) -> Match:
        """Match the first photons of pulses that hold several."""
        arrived = np.outer(_FLUXES, np.r_[0, np.cumsum(self.given)])
        return self._best(-np.diff(np.exp(-arrived)))

    def two_surfaces(self) -> Match:
        """Match a second copy at least a width away, whose distance may vary by another width."""
        width, cells = full_width(self.given), self.given.size
        apart = np.arange(width, cells, max(width / 8, 0.5))
        peak, varied = self.given.argmax(), ndimage.uniform_filter1d(self.given, round(width) | 1)
        lags = np.r_[-apart[apart < peak], apart[apart < cells - peak]]
        copies = [
            np.interp(np.arange(cells) - lags[:, None], np.arange(cells), x) for x in (self.given, varied)
        ]
        return self._best(self.given[None], np.concatenate(copies))

    def with_tail(self) -> Match:
        """Match a share of the photons that is delayed exponentially."""
        lengths = full_width(self.given) * np.geomspace(0.25, 6, 16)
        return self._best(self.given[None], np.array([delayed(self.given, x) for x in lengths]))

    def _best(self, mains: Curves, extras: Curves | None = None, fog: bool = True) -> Match:
        """Fit each main curve with each extra one by least squares, at every shift.

        With `fog` they stand on a level that may slope, and may step at the return.
        """
        cells, width, root = self.given.size, full_width(self.given), np.sqrt(self.weight)
        level = np.stack([np.ones(cells), np.arange(cells) / cells, np.cumsum(self.given)], 1)
        basis = np.linalg.qr(level * root[:, None])[0] * fog

        def projected(curves: np.ndarray) -> np.ndarray:
            return curves * root - (curves * root) @ basis @ basis.T

        shifts = width * np.linspace(-1.2, 1.2, 97)
        index = np.arange(cells) - shifts[:, None]
        below, share = np.floor(index).astype(int), index % 1

        def at_shifts(curves: Curves) -> Float[np.ndarray, "trial shift cell"]:
            early, late = (curves.take(below + x, 1, mode="clip") for x in (0, 1))
            return projected(early * (1 - share) + late * share)

        first, second = projected(self.halves)
        mean, main = (first + second) / 2, at_shifts(mains)
        main /= np.linalg.norm(main, axis=-1, keepdims=True)
        amount = main @ mean
        explained = amount.clip(0) ** 2
        if extras is not None:
            extra = at_shifts(extras)
            overlap = np.sum(extra * main, -1)
            spare = (np.sum(extra**2, -1) - overlap**2).clip(1e-12)
            further = ((extra @ mean - overlap * amount) / spare).clip(0)
            alone = (extra @ mean).clip(0) ** 2 / np.sum(extra**2, -1).clip(1e-12)
            explained = np.where(amount > further * overlap, explained + further**2 * spare, alone)
        return Match(float(first @ second - explained.max()), float(shifts[explained.max(0).argmax()]))


def without_other_light(shape: Curve, estimate: Estimate, everywhere: Estimate, given: Curve) -> Curve:
    """Return the part of the learned `shape` that is one pulse, with the `given` one where the photons say nothing.

    A pulse rises at least exponentially, and falls without a second peak. Other light stays only as far as the given
    response has it too. `estimate` is of the pixels that gave the shape. A second peak shows better `everywhere`.
    """
    peak, width, lag = int(shape.argmax()), full_width(shape), np.arange(shape.size) - shape.argmax()
    pulse = np.where(lag > width / 2, _smoothed_tail(estimate, lag, given, shape), shape)
    ceiling = np.full(shape.size, np.inf)

    def last_below(share: float) -> int:
        return int(np.flatnonzero(np.r_[True, shape[1:peak] < share * shape[peak]])[-1])

    foot = last_below(_FOOT)
    flank = max(last_below(_FLANK), foot + 1)
    valleys = np.flatnonzero(np.diff(shape[foot : peak + 1]) < 0) + foot + 1
    if valleys.size and shape[valleys[-1]] < _FLANK * shape[peak]:
        foot, flank = valleys[-1], peak
    rise = np.log(shape[flank] / shape[foot]) / max(flank - foot, 1)
    ceiling[:foot] = np.maximum(shape[foot] * np.exp(rise * (np.arange(foot) - foot)), given[:foot])

    span = round(width) | 1
    smooth = ndimage.uniform_filter1d(everywhere.values, span)[peak:]
    error = np.sqrt(ndimage.uniform_filter1d(1 / everywhere.precision, span) / span)[peak:]
    if (risen := smooth - np.minimum.accumulate(smooth + error) > _SIGMAS * error).any():
        valley = peak + int(smooth[: risen.argmax()].argmin())
        # The second return's own foot fills the valley, so the decay is measured before it.
        late = max(valley - round(width / 2), peak + 1)
        early = (peak + late) // 2
        levels = np.maximum(smooth, error)[[early - peak, late - peak]]
        decay = max(np.log(levels[0] / levels[1]) / (late - early), 0.1 / width)
        echoes = given[late:] * (given[late:] > 1.5 * np.minimum.accumulate(given[late:]))
        ceiling[late:] = np.maximum(
            min(pulse[late], levels[1]) * np.exp(-decay * np.arange(shape.size - late)), echoes
        )
    pulse = np.minimum(pulse, ceiling)
    # Islands apart from the pulse are noise, unless the given response has an echo there.
    runs, given_runs = (ndimage.label(x > _GAP * x.max())[0] for x in (pulse, given))
    island = (runs > 0) & (runs != runs[peak]) & np.isin(given_runs, [0, given_runs[given.argmax()]])
    return np.where(ndimage.binary_dilation(island), np.minimum(pulse, _GAP * pulse.max()), pulse)


def _smoothed_tail(estimate: Estimate, lag: np.ndarray, given: Curve, shape: Curve) -> Curve:
    """Average each value over as few neighbours as make it precise. One that stays in doubt keeps the given value."""
    reach = np.minimum(np.arange(lag.size // 4)[:, None], abs(lag) // 3)
    low, high = ((np.arange(lag.size) + x).clip(0, lag.size) for x in (-reach, reach + 1))
    mean, variance = (
        (sums[high] - sums[low]) / (high - low)
        for sums in (np.r_[0, np.cumsum(x)] for x in (estimate.values, 1 / estimate.precision))
    )
    error = np.sqrt(variance / (high - low))
    precise = mean > 2 * _SIGMAS * error
    chosen = np.where(precise.any(0), precise.argmax(0), -1), np.arange(lag.size)
    mean, error = mean[chosen], error[chosen]
    doubtful = np.minimum(given, mean.clip(0) + error)
    return np.where(reach[chosen] == 0, shape, np.where(mean > _SIGMAS / 2 * error, mean, doubtful))
