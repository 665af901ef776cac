"""The width and the tail that a group of returns has in common, from their pooled photons by lag.

    counts[lag] ~ Poisson(gain · exposure[lag] · shape(lag − shift) + level · background[lag] + others[lag])

It is fitted by Levenberg–Marquardt steps with neither term, with each, and with both. Schwarz's criterion chooses.
Ice decays more slowly than one exponential, and a fit of its far tail alone would put the surface too deep. So a last
variant adds a longer tail, which is then left to the background.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from lidar_ppl.inference.shapes.lags import LagCounts
from lidar_ppl.inference.shapes.returns import Recording
from lidar_ppl.inference.shapes.screening import LEAST_WIDTH
from lidar_ppl.likelihood.spread import Shapes, Spread

ByGroup = Float[np.ndarray, "group"]
# The parameters are the shift, log(1 + width²), the tail's share, the logarithm of its length, the photons of the far
# tail, and the logarithms of the gain and the level. Lengths are in equivalent widths of the response.
Parameters = Float[np.ndarray, "fit 7"]

_STEPS = 16
# Each variant says whether it has a width, from which length its tail starts, and whether it has a far tail.
_WIDE, _FIRST_LENGTH, _FAR = np.array(
    [[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 9, 0], [1, 2, 0], [1, 9, 0], [1, 2, 1]]
).T
_FURTHER = 8.0  # The far tail is so many times as long.
# A shorter tail cannot be told from a width, nor a longer one than this share of the window from the background.
_SHORTEST, _LONGEST = 1.0, 1 / 3
_WIDEST, _MOST_LENGTH = 12.0, 60.0  # The ladder of shapes ends just beyond these.


class Candidates(NamedTuple):
    """Shapes that returns may have.

    Attributes:
        shift: The bins by which the surface lies behind the depth that the bare response gives.
        doubt: The variance of that shift.
        gain, level: The factors on the signal and on the background.
        far: The photons of the far tail, for each one of the signal.
    """

    width: ByGroup
    tail_share: ByGroup
    tail_length: ByGroup
    shift: ByGroup
    doubt: ByGroup
    gain: ByGroup
    level: ByGroup
    far: ByGroup

    @classmethod
    def of_widths(cls, width: ByGroup) -> "Candidates":
        zero = np.zeros(width.size)
        return cls(width, zero, zero, zero, zero, 1 + zero, 1 + zero, zero)

    @property
    def spread(self) -> Spread:
        return Spread(*self[:3])

    def shapes(self, recording: Recording) -> Shapes:
        """Return the shapes, with their far tails on top."""
        near = recording.ladder.shapes(self.spread)
        example = np.unique(near.kind, return_index=True)[1]
        width, _, length = (x[example] for x in self.spread)
        far = recording.ladder.shapes(Spread(width, np.ones_like(width), _FURTHER * length))
        return Shapes.of(near.table + self.far[example, None] * far.table[far.kind], near.peak, near.kind)

    def take(self, index: np.ndarray) -> "Candidates":
        return Candidates(*(x[index] for x in self))

    def joined(self, other: "Candidates") -> "Candidates":
        return Candidates(*map(np.concatenate, zip(self, other, strict=True)))


def price(photons: np.ndarray | float) -> np.ndarray:
    """Return the log-likelihood that one more parameter must gain. It is twice Schwarz's, since many are tried."""
    return np.log(np.maximum(photons, 20))


def fit_groups(recording: Recording, groups: LagCounts) -> tuple[Candidates, Bool[np.ndarray, "group"]]:
    """Return each group's best shape, and whether it has a width or a tail."""
    unit, number = recording.unit, len(groups.counts)
    censored = groups.beyond_a_rise(recording)
    group, variant = np.divmod(np.arange(number * _WIDE.size), _WIDE.size)
    each, censored = LagCounts(groups.edges, *(x[group] for x in groups[1:])), censored[group]
    wide, tailed, far = (x[variant] > 0 for x in (_WIDE, _FIRST_LENGTH, _FAR))
    longest = np.clip(_LONGEST * recording.bins / unit, _SHORTEST, _MOST_LENGTH)
    widest = np.where(wide, min(_WIDEST, recording.bins / unit / 6), LEAST_WIDTH * ~tailed)
    low = np.array([-_WIDEST, 0, 0, np.log(_SHORTEST), 0, -3, -8])
    high = np.stack(
        np.broadcast_arrays(_WIDEST, np.log1p(widest**2), tailed, np.log(longest), 10 * far, 5, 1), 1
    )
    start = np.broadcast_arrays(
        0, 0.2 * wide, 0.3, np.log(_FIRST_LENGTH[variant].clip(1) * 1.01), 0.5, 0.2 * tailed, 0
    )
    best = np.stack(start, 1).clip(low, high)

    (fit, score, information), damping = _scored(recording, each, censored, best), np.full(len(best), 1e-2)
    for _ in range(_STEPS):
        free = ~(((best <= low) & (score <= 0)) | ((best >= high) & (score >= 0)) | (high <= low))
        matrix = information * (free[:, None] & free[:, :, None]) * (1 + damping[:, None, None] * np.eye(7))
        step = np.linalg.solve(matrix + 0.1 * np.eye(7), (score * free)[..., None])[..., 0]
        if np.max((step * score).sum(1)) < 0.02:
            break
        tried = (best + step / abs(step).max(1, keepdims=True).clip(1)).clip(low, high)
        found = _scored(recording, each, censored, tried)
        better = found[0] > fit
        for kept, new in zip((best, fit, score, information), (tried, *found), strict=True):
            kept[better] = new[better]
        damping *= np.where(better, 0.2, 10)

    paid = (wide + 2 * tailed + far) * price(each.exposure.max(1))
    chosen = (fit - paid).reshape(number, -1).argmax(1) + _WIDE.size * np.arange(number)
    free = (high > low) & (best > low) & (best < high)
    doubt = np.linalg.inv(information * (free[:, None] & free[:, :, None]) + 0.1 * np.eye(7))[:, 0, 0]
    width, share, length = _spread(best, unit)
    fits = Candidates(
        width,
        share,
        length * (share > 0),
        unit * best[:, 0],
        unit**2 * doubt,
        np.exp(best[:, 5]),
        np.exp(best[:, 6]),
        best[:, 4],
    )
    return fits.take(chosen), variant[chosen] > 0


def _spread(parameters: Parameters, unit: float) -> Spread:
    return Spread(
        unit * np.sqrt(np.expm1(parameters[:, 1])), parameters[:, 2], unit * np.exp(parameters[:, 3])
    )


def _scored(
    recording: Recording, groups: LagCounts, censored: np.ndarray, parameters: Parameters
) -> tuple[Float[np.ndarray, "fit"], Parameters, Float[np.ndarray, "fit 7 7"]]:
    """Return the log-likelihood, its gradient and the Fisher information. An excess in a censored cell is free."""
    ladder, unit, small = recording.ladder, recording.unit, 1e-7
    nudged = parameters + small * np.eye(7)[:5, None]
    near = _spread(nudged.reshape(-1, 7), unit)
    rows, weights = ladder.mixture(near)
    far_rows, far_weights = ladder.mixture(Spread(near.width, np.ones(()), _FURTHER * near.tail_length))
    delayed = np.arange(6) % 3 > 0
    rows = np.c_[rows, far_rows[:, delayed]].reshape(5, len(parameters), -1)
    weights = np.c_[weights, far_weights[:, delayed] * nudged[..., 4].reshape(-1, 1)].reshape(rows.shape)
    weights[1:] = (weights[1:] - weights[0]) / small * (rows[1:] == rows[0]).all(-1, keepdims=True)
    table, running = np.asarray(ladder.pulse.table), np.asarray(ladder.pulse.before)
    rungs = Shapes(table, running, ladder.pulse.peak, np.arange(len(table)))
    lag = (groups.edges - (unit * parameters[:, :1] + groups.phase)[..., None])[:, None]
    before = rungs.before(rows[0][..., None, None], lag).mean(2)
    density = rungs.at(rows[0][..., None], lag.mean(2) - 0.5)
    shares = np.diff(weights.swapaxes(0, 1) @ before)
    by_shift = -unit * np.diff(weights[0][:, None] @ density)

    signal, stray = (
        np.exp(parameters[:, 5:6]) * groups.exposure,
        np.exp(parameters[:, 6:]) * groups.background,
    )
    rate = signal * shares[:, 0].clip(0) + stray + groups.others + 1e-6
    slopes = np.concatenate([by_shift, shares[:, 1:], shares[:, :1]], 1) * signal[:, None]
    slopes = np.concatenate([slopes, stray[:, None]], 1)
    counted = ~censored | (groups.counts < rate)
    fit = counted * (groups.counts * np.log(rate / groups.counts.clip(1e-9)) - rate + groups.counts)
    weighted = slopes * (counted / rate)[:, None]
    return (
        fit.sum(1),
        (weighted @ (groups.counts - rate)[..., None])[..., 0],
        weighted @ slopes.swapaxes(1, 2),
    )
