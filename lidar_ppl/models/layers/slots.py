"""The surfaces that have been found so far, and what they leave of the photons for one more."""

from itertools import permutations
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl._compute.buckets import padded
from lidar_ppl.inference.lattice.engine.problem import Others, Problem
from lidar_ppl.inference.shapes.remainder import Remainder, remainder_edges
from lidar_ppl.inference.shapes.reshaping import Reshaped
from lidar_ppl.inference.shapes.returns import Recording, Rest, Returns
from lidar_ppl.likelihood.spread import Spread

Stack = Float[np.ndarray, "slot row col"]


class Slots(NamedTuple):
    """Depths are in the scan's own bins, and signals at unit dwell.

    Attributes:
        presence: The probability of a surface at any depth.
        probability: That there is one, and within its return's own width of `depth`.
        confidence: That a surface lies within the response's width of `depth`, if there is one.
        down, across: Its slopes.
        own_depth, own_step, own_precision: Its `Own`.
        width, tail_share, tail_length: Its `Spread`.
        cut: One where the surface may lie outside the window.
        described: The share of the signal that has that shape. The solver of a line also counts broader photons.
        remainder: The heights of its `Remainder`.
    """

    presence: Stack
    probability: Stack
    depth: Stack
    deviation: Stack
    low: Stack
    high: Stack
    confidence: Stack
    down: Stack
    across: Stack
    signal: Stack
    signal_sd: Stack
    own_depth: Stack
    own_step: Stack
    own_precision: Stack
    width: Stack
    tail_share: Stack
    tail_length: Stack
    cut: Stack
    described: Stack
    remainder: Float[np.ndarray, "slot row col lag"]

    @classmethod
    def empty(cls, number: int, recording: Recording) -> Self:
        size, lags = (number, *recording.size), remainder_edges(recording).size - 1
        return cls._make(
            [*np.zeros((len(cls._fields) - 1, *size), np.float32), np.zeros((*size, lags), np.float32)]
        )

    @property
    def spread(self) -> Spread:
        return Spread(self.width, self.tail_share, self.tail_length)

    def reordered(self, order: Int[np.ndarray, "slot row col"]) -> "Slots":
        return Slots(*(x[order, *np.indices(order.shape[1:])] for x in self))

    def fill(self, slot: int, found: Reshaped, described: np.ndarray) -> None:
        """Put what was found into one slot, with no remainder."""
        solution, signal = found.solution, found.solution.light.signal
        chances = solution.presence, solution.presence * found.near
        own = *chances, *solution.depth, *solution.surface[1:], signal.mean, signal.deviation, *solution.own
        for stack, image in zip(self, (*own, *found.spread, found.cut, described, 0), strict=True):
            stack[slot] = image

    def kept_apart(self, width: float) -> "Slots":
        """Return the slots with each return joined to any stronger one that lies within this width of it.

        The search keeps returns apart, but refining a depth may move it onto another slot's return.
        """
        presence, probability, signal = np.array([self.presence, self.probability, self.signal])
        for weak, strong in permutations(range(len(signal)), 2):
            both = (probability[weak] > 0.5) & (probability[strong] > 0.5)
            joined = (
                both & (abs(self.depth[weak] - self.depth[strong]) < width) & (signal[weak] <= signal[strong])
            )
            signal[strong] += joined * probability[weak] * signal[weak]
            presence[weak, joined] = probability[weak, joined] = 0
        return self._replace(presence=presence, probability=probability, signal=signal)

    def returns(self, slot: int, recording: Recording) -> Returns:
        """Return those of one slot, with their own shapes."""
        probability, depth, signal = (
            x[slot].ravel() for x in (self.probability, self.depth, self.signal * self.described)
        )
        shapes = recording.shapes(Spread(*(x[slot] for x in self.spread)))
        return Returns(probability, depth, signal * recording.dwell, shapes)

    def beside(self, slot: int, recording: Recording) -> list[Returns]:
        """Return those of the other slots."""
        return [
            self.returns(x, recording)
            for x in range(len(self.depth))
            if x != slot and self.probability[x].any()
        ]


def left_for(
    slot: int, slots: Slots, background: np.ndarray, recording: Recording, problem: Problem
) -> Problem:
    """Return the problem of one slot, in which the other slots' returns and their remainders are known.

    A pixel's total is then its photons that are not expected to be of those.
    """
    photons, listed, edges = problem.photons, recording.photons, remainder_edges(recording)
    known, rest = np.zeros(listed.time.size), Rest(recording, background.ravel() * recording.dwell).at(listed)
    for each in np.flatnonzero(slots.probability.any((1, 2))).tolist():
        returns = slots.returns(each, recording)
        remainder = Remainder(edges, slots.remainder[each].reshape(-1, edges.size - 1))
        rate = rest if each == slot else known
        rate += returns.rate(listed) + returns.rate(listed, remainder.at)
    taken = listed.sums(known / (known + rest)).reshape(recording.size)
    total = (np.asarray(photons.total) - taken).clip(0).astype(np.float32)
    presence = slots.probability * (np.arange(len(slots.depth)) != slot)[:, None, None]
    others: Any = (
        padded(recording.bins * known, len(photons.time)),
        slots.depth,
        presence,
        problem.instrument.unit,
    )
    return problem._replace(photons=photons._replace(total=total), others=Others(*others))
