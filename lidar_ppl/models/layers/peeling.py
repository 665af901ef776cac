"""Finds the surfaces one slot at a time, each by the lattice engine against the background and the other slots.

Where two surfaces overlap, the first pass takes a patchwork of both, and the next takes the rest. Grouped into sheets
and solved again, each then has all its neighbours to draw on.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl.inference.lattice.engine.solution import Solution, solve
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.inference.shapes.piled_up import most_probability
from lidar_ppl.inference.shapes.remainder import Remainder
from lidar_ppl.inference.shapes.reshaping import Reshaped, Reshaping
from lidar_ppl.inference.shapes.returns import Rest
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.layers.line import solve_line
from lidar_ppl.models.layers.line_cells import LineCells
from lidar_ppl.models.layers.sheets import by_sheet, find_sheets
from lidar_ppl.models.layers.slots import Slots, left_for
from lidar_ppl.results.goodness.see_through import OneReturn, seen_through

_NOTICEABLE = 0.03  # of the returns, that must have changed slots for all slots to be solved again
_MOST_SWEEPS = 3  # after each new slot


class Peeling:
    """
    Attributes:
        solutions, footprints: The last of each slot that was tried. Only the first `used` slots hold returns.
    """

    def __init__(self, reshaping: Reshaping, weights: Weights | None, most: int, with_tails: bool) -> None:
        self.photons, self.instrument = reshaping.problem.photons, reshaping.problem.instrument
        self._reshaping, self._weights, self._with_tails = reshaping, weights, with_tails
        self.slots, self.used = Slots.empty(most, reshaping.recording), 0
        self.background = np.ones_like(self.photons.total)
        self.solutions: dict[int, Solution] = {}
        self.footprints: dict[int, float | None] = {}
        self._bare: dict[int, tuple[Reshaped, Any]] = {}

    def run(self, advance: Callable[[int], object]) -> None:
        """Add slots until a new one stays empty, and then learn the returns' shapes."""
        for slot in range(len(self.slots.depth)):
            if slot == 1:
                self._look_behind_thin_returns()
            self._solve(slot)
            found = self._found().sum((1, 2))
            if not found[slot]:
                break
            self.used, changed = slot + 1, found[slot] / found.sum()
            for _ in range(_MOST_SWEEPS * (slot > 0)):
                order, moved = self._regrouping()
                if max(changed, moved) < _NOTICEABLE:
                    break
                self.slots, changed = self.slots.reordered(order), 0
                for each in range(self.used):
                    self._solve(each)
            advance(1)
        if self._with_tails:
            self._learn_shapes()
        self.slots = self.slots.kept_apart(self._reshaping.recording.unit)

    def _look_behind_thin_returns(self) -> None:
        """Move the returns through which a surface is seen to the second slot, so that the first can follow it."""
        scan, slots = self._reshaping.recording.scan, self.slots
        maps = slots.depth[0], slots.signal[0] * self._found()[0], self.background
        depth, signal, background = (x[: scan.rows, : scan.cols] for x in maps)
        thin = seen_through(OneReturn(depth, signal * scan.exposure(), background * scan.exposure()), scan)
        if thin.any():
            order = np.indices(slots.depth.shape)[0]
            order[:2, *np.nonzero(thin)] = [[1], [0]]
            self.slots = slots.reordered(order)
            self._solve(0)

    def _bound_by(self, piled_up: Scan, slot: int) -> None:
        """Make no return of this slot likelier than the photons that the detector recorded allow."""
        recording, slots = self._reshaping.recording, self.slots
        rest = Rest(recording, self.background.ravel() * recording.dwell, slots.beside(slot, recording))
        slopes = np.reshape([slots.down[slot], slots.across[slot]], (2, -1))
        bound = most_probability(recording, piled_up, slots.returns(slot, recording), slopes, rest)
        for chance in slots.presence, slots.probability:
            chance[slot] = np.minimum(chance[slot], bound.reshape(recording.size))

    def sheets(self) -> np.ndarray:
        depth, slopes = (
            np.where(self._found(), self.slots.depth, np.nan),
            np.stack([self.slots.down, self.slots.across]),
        )
        used = slice(max(self.used, 1))
        sheets = find_sheets(depth[used], slopes[:, used], float(self.instrument.fwhm))
        return np.concatenate([sheets, np.full(depth[len(sheets) :].shape, -1)])

    def _found(self) -> np.ndarray:
        return (np.asarray(self.slots.probability) > 0.5) & (np.asarray(self.photons.inside) > 0)

    def _solve(self, slot: int) -> None:
        """Search one slot under the bare response, beside the other slots' returns and their remainders."""
        recording, problem, variant, *_ = self._reshaping
        problem = left_for(slot, self.slots, self.background, recording, problem)
        if isinstance(problem.cells, LineCells):
            *solved, sharp = tuned_jit(solve_line, 4)(*problem[:4], variant, problem.others)
        else:
            solved, sharp = tuned_jit(solve, 1)(problem, variant, self._weights), 1.0
        self._bare[slot], others = (Reshaped.plain(*solved), sharp), self.slots.beside(slot, recording)
        self._keep(slot, self._reshaping.of(self._bare[slot][0], others, with_spreads=False))
        if (
            np.sum(self.slots.presence[slot] > 0.5) >= np.sum(self.solutions[slot].presence > 0.5) / 2
        ):  # Else its returns were false.
            self.background = np.asarray(self.solutions[slot].light.background.mean)
        if self._with_tails and self._found()[slot].any():
            rest = Rest(recording, self.background.ravel() * recording.dwell, others)
            remainder = Remainder.of(recording, self.slots.returns(slot, recording), rest)
            self.slots.remainder[slot] = remainder.height.reshape(*recording.size, -1)

    def _learn_shapes(self) -> None:
        """Fit the stated model, with no remainders. All the surfaces are known by now, so no tail can replace one.

        If several slots have shapes, each is fitted once more beside those of the others.
        """
        slots = list(range(self.used))
        for _ in range(2):
            for slot in slots:
                others = self.slots.beside(slot, self._reshaping.recording)
                found = self._reshaping.of(self._bare[slot][0], others)
                self._keep(slot, found)
                self.background = np.where(
                    found.shaped, found.solution.light.background.mean, self.background
                )
            slots = [x for x in slots if Spread(*(own[x] for own in self.slots.spread)).is_any()]
            if len(slots) < 2:
                return

    def _keep(self, slot: int, found: Reshaped) -> None:
        self.slots.fill(slot, found, np.where(found.shaped, 1, self._bare[slot][1]))
        self.solutions[slot], self.footprints[slot] = found.solution, found.footprint
        if self._reshaping.piled_up:
            self._bound_by(self._reshaping.piled_up, slot)

    def _regrouping(self) -> tuple[np.ndarray, float]:
        """Return the order that gives each sheet a slot, and the share of the returns that it moves."""
        order, found = np.indices(self.slots.depth.shape)[0], self._found()
        order[: self.used] = by_sheet(self.sheets()[: self.used])
        moved = zip(order, np.take_along_axis(found, order, 0), strict=True)
        stayed = sum(np.bincount(source[there], minlength=1).max() for source, there in moved)
        return order, 1 - stayed / max(found.sum(), 1)
