"""Finds the surfaces one slot at a time, each by the lattice engine against the background and the other slots.

Where two surfaces overlap, the first pass takes a patchwork of both, and the next takes the rest. Grouped into sheets
and solved again, each then has all its neighbours to draw on.
"""

from collections.abc import Callable

import numpy as np

from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl.inference.lattice.engine.problem import Problem, Variant
from lidar_ppl.inference.lattice.engine.solution import Solution, solve
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.models.layers.line import solve_line
from lidar_ppl.models.layers.line_cells import LineCells
from lidar_ppl.models.layers.sheets import by_sheet, find_sheets
from lidar_ppl.models.layers.slots import Found, Slots, filled, left_for, reordered

_NOTICEABLE = 0.03  # of the returns, that must have changed slots for all slots to be solved again
_MOST_SWEEPS = 3  # after each new slot


class Peeling:
    """
    Attributes:
        solutions: The last of each slot that was tried. Only the first `used` slots hold returns.
    """

    def __init__(
        self, problem: Problem, variant: Variant, weights: Weights | None, most: int, with_tails: bool
    ) -> None:
        self.photons, self.instrument = problem.photons, problem.instrument
        self._problem, self._variant, self._weights, self._with_tails = problem, variant, weights, with_tails
        self.slots, self.used = Slots.empty(most, self.photons.total.shape), 0
        self.background = np.ones_like(self.photons.total)
        self.solutions: dict[int, Solution] = {}

    def run(self, advance: Callable[[int], object]) -> None:
        """Until a new slot stays empty."""
        for slot in range(len(self.slots.depth)):
            self._solve(slot)
            found = self._found().sum((1, 2))
            if not found[slot]:
                break
            self.used, changed = slot + 1, found[slot] / found.sum()
            for _ in range(_MOST_SWEEPS * (slot > 0)):
                if max(changed, self._regroup()) < _NOTICEABLE:
                    break
                for each in range(self.used):
                    self._solve(each)
                changed = 0
            advance(1)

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
        total, others = left_for(slot, self.slots, self.background, self.photons, self.instrument)
        problem = self._problem._replace(photons=self.photons._replace(total=total), others=others)
        if isinstance(problem.cells, LineCells):
            found = tuned_jit(solve_line, 4)(*problem[:4], self._variant, others)
        else:
            solution = tuned_jit(solve, 1)(problem, self._variant, self._weights)[0]
            found = Found(solution, solution.depth[-1], np.ones_like(total))
        self.slots = filled(slot, self.slots, found, self.photons, self.instrument, self._with_tails)
        self.background, self.solutions[slot] = (
            np.asarray(found.solution.light.background.mean),
            found.solution,
        )

    def _regroup(self) -> float:
        """Gives the share of the returns that were not in the slot in which most of their new slot's were."""
        order, found = np.indices(self.slots.depth.shape)[0], self._found()
        order[: self.used] = by_sheet(self.sheets()[: self.used])
        self.slots = reordered(self.slots, order)
        moved = zip(order, np.take_along_axis(found, order, 0), strict=True)
        stayed = sum(np.bincount(source[there], minlength=1).max() for source, there in moved)
        return 1 - stayed / max(found.sum(), 1)
