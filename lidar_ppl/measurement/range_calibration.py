"""How a sensor's depths err against known distances, and how much of that error a correction leaves.

    true depth = depth − time zero + Σ over terms of coefficient · term(depth, signal)

All depths are in the input's bins, so that the correction holds in any medium.
"""

import json
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from lidar_ppl._util.errors import InputError

Values = Float[np.ndarray, "*return"]
ByWall = Float[np.ndarray, "wall"]
Terms = tuple[str, ...]

SCALE, CURVE, WALK, LOG_WALK = TERMS = "scale", "curve", "walk", "log walk"
_CHOICES = [(SCALE,), *((SCALE, x) for x in TERMS[1:]), (SCALE, CURVE, WALK), (SCALE, CURVE, LOG_WALK)]
_PER_TERM = 1.5  # the factor by which a further term must lower the mean square error
_MARGIN = 0.05  # of the walls' span of depths, within which a return is no extrapolation
_BRIGHTER = 1.5  # the same, as a factor on their signals


class RangeCalibration(NamedTuple):
    """
    Attributes:
        depths, signals: Those of each wall. A signal is in photons at unit dwell.
        terms: Those of `TERMS` that the walls support.
        coefficients: One for each term, in bins.
        error: The standard deviation of a corrected depth, in bins, from leaving walls out.
        pulses_given: Whether the walls' pile-up was corrected. If it was not, it is part of the range walk.
    """

    depths: tuple[float, ...]
    signals: tuple[float, ...]
    terms: Terms = ()
    coefficients: tuple[float, ...] = ()
    error: float = 0.0
    pulses_given: bool = False

    def correction(self, depth: Values, signal: Values) -> Values:
        """Return the bins to add to a depth. Beyond the walls only the scale goes on."""
        spans = (min(self.depths), max(self.depths)), (min(self.signals), max(self.signals))
        held = self.columns(depth.clip(*spans[0]), signal.clip(*spans[1]))
        columns = np.where(np.array(("", *self.terms)) == SCALE, self.columns(depth, signal), held)
        return columns[..., 1:] @ np.array(self.coefficients)

    def deviation(self, depth: Values, signal: Values) -> Values:
        """Return the standard deviation of a corrected depth. It grows beyond what the walls cover."""
        columns, walls = (
            self.columns(depth, signal),
            self.columns(np.array(self.depths), np.array(self.signals)),
        )
        covariance = np.linalg.pinv(walls.T @ walls)
        leverage, at_walls = (np.sum(x @ covariance * x, -1) for x in (columns, walls))
        growth = ((1 + leverage) / (1 + at_walls.max())).clip(1)
        left_out = columns[..., 1:] @ np.array(self.coefficients) - self.correction(depth, signal)
        return np.sqrt(self.error**2 * growth + left_out**2)

    def extrapolates(self, depth: Values, signal: Values) -> Bool[np.ndarray, "*return"]:
        """Mark the returns that lie beyond the walls, or are brighter or darker than the walls about their depth."""
        order = np.argsort(self.depths)
        at, level = np.array(self.depths)[order], np.log(self.signals)[order]
        first, second = np.triu_indices(at.size)
        share = (at[:, None] - at[first]) / (at[second] - at[first]).clip(1e-9)
        mixed = np.where(
            (share >= 0) & (share <= 1), level[first] + share * (level[second] - level[first]), np.nan
        )
        low, high = (np.exp(np.interp(depth, at, x)) for x in (np.nanmin(mixed, 1), np.nanmax(mixed, 1)))
        far = abs(depth - (at[0] + at[-1]) / 2) > (0.5 + _MARGIN) * np.ptp(at)
        return far | (signal < low / _BRIGHTER) | (signal > high * _BRIGHTER)

    def columns(self, depth: Values, signal: Values) -> Float[np.ndarray, "*return column"]:
        """Return a one and the value of each term. A signal counts as at least a hundredth of the dimmest wall's."""
        place = (depth - min(self.depths)) / np.ptp(self.depths) - 0.5
        share = np.maximum(signal, min(self.signals) / 100) / max(self.signals)
        values = {SCALE: place, CURVE: place**2, WALK: share, LOG_WALK: np.log(share)}
        return np.stack([np.ones_like(place), *(values[x] for x in self.terms)], -1)

    def to_json(self) -> str:
        return json.dumps(self._asdict())

    @classmethod
    def from_json(cls, text: str) -> Self:
        try:
            given = cls(**json.loads(text))
            terms, spread = tuple(given.terms), float(given.error)
            depths, signals = np.array([given.depths, given.signals], float).reshape(2, -1)
            coefficients = np.array(given.coefficients, float).reshape(len(terms))
        except (TypeError, ValueError) as error:
            raise InputError(
                "the range calibration is not one that `calibrate` wrote; calibrate again"
            ) from error
        faults = {
            "has an unknown term": any(term not in TERMS for term in terms),
            "holds NaN or infinite values": not np.isfinite([*depths, *signals, *coefficients, spread]).all(),
            "has a negative error": spread < 0,
            "has no two walls at different depths": np.unique(depths).size < 2,
            "has a wall whose signal is not positive": (signals <= 0).any(),
        }
        if found := [fault for fault, there in faults.items() if there]:
            raise InputError(f"the range calibration {found[0]}; calibrate again")
        walls = tuple(depths.tolist()), tuple(signals.tolist())
        return cls(*walls, terms, tuple(coefficients.tolist()), spread, bool(given.pulses_given))


def learn_range(depth: ByWall, signal: ByWall, true: ByWall) -> tuple[RangeCalibration, float]:
    """Return the calibration and time zero, from each wall's depth and signal and its true distance in bins.

    The terms are chosen by leaving walls out. The error comes from leaving out each wall in turn and choosing
    them again, since the least of several errors would flatter the choice.
    """
    bare = RangeCalibration(tuple(depth.tolist()), tuple(signal.tolist()))
    columns = {terms: bare._replace(terms=terms).columns(depth, signal) for terms in ((), *_CHOICES)}
    wanted, walls = true - depth, np.arange(depth.size)

    def learned(used: Int[np.ndarray, "used"]) -> tuple[Terms, Float[np.ndarray, "column"]]:
        def cost(terms: Terms) -> float:
            hat = columns[terms][used] @ np.linalg.pinv(columns[terms][used])
            left_out = (wanted[used] - hat @ wanted[used]) / (1 - hat.diagonal()).clip(1e-9)
            return float(np.mean(left_out**2) * _PER_TERM ** len(terms))

        possible = [x for x in _CHOICES if len(x) == 1 or len(x) + 3 <= used.size]
        terms = min(possible, key=cost) if np.ptp(true[used]) else ()
        return terms, np.linalg.pinv(columns[terms][used]) @ wanted[used]

    errors = []
    for wall in walls:
        terms, solution = learned(np.delete(walls, wall))
        errors.append(wanted[wall] - columns[terms][wall] @ solution)
    # Few walls tell their own error poorly, so a 90% interval is that of Student's t.
    wider = special.stdtrit(depth.size - 1, 0.95) / special.ndtri(0.95)
    error = float(wider * np.sqrt(np.mean(np.square(errors))))
    terms, solution = learned(walls)
    return bare._replace(terms=terms, coefficients=tuple(solution[1:].tolist()), error=error), -float(
        solution[0]
    )
