"""Misfits of the background: pile-up, and a shape in time that is not the fitted one."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl.results.goodness.counted import SIGMAS, Counted
from lidar_ppl.results.goodness.tallies import Tallies

_PARTS = 16  # of the window
_GROUPS = 8  # of pixels, by brightness
_OFF = 0.15  # of the background in a part, from which it misfits
_LOST = 0.1  # of the pulses, from which pile-up matters
_UNEXPLAINED = 0.1  # of the fall's chi-square, which pile-up may leave
_BESIDE = 6  # free cells on either side of a return


class Broad(NamedTuple):
    """The free cells, summed into a few parts of the window.

    Attributes:
        counts, tails: The photons, and those expected from the returns.
        fitted, flat: The background of the fitted shape and of a flat one, each at the pixel's own level.
    """

    middles: Float[np.ndarray, "part"]
    counts: Float[np.ndarray, "pixel part"]
    tails: Float[np.ndarray, "pixel part"]
    fitted: Float[np.ndarray, "pixel part"]
    flat: Float[np.ndarray, "pixel part"]

    @classmethod
    def of(cls, tallies: Tallies) -> Self:
        parts, free = _parts(tallies), tallies.free.astype(np.float32)
        counts, tails = ((free * x) @ parts for x in (tallies.counts, tallies.returned))
        stray = (counts - tails).sum(1, keepdims=True).clip(0)
        weights = (free @ (x[:, None] * parts) for x in (tallies.shape, tallies.recorded))
        middles = (tallies.edges[1:] + tallies.edges[:-1] - 1) / 2 @ parts / parts.sum(0)
        fitted, flat = (stray * x / x.sum(1, keepdims=True).clip(1e-9) for x in weights)
        return cls(middles, counts, tails, fitted, flat)

    def summed(self, group: Int[np.ndarray, "pixel"]) -> "Broad":
        return Broad(self.middles, *(_sums(group, x) for x in self[1:]))

    def counted(self, own_fog: bool = False) -> Counted:
        """With `own_fog`, each row takes the mixture of the fitted shape and a flat one that suits it best."""
        expected = self.tails + self.fitted
        if own_fog:
            change = self.flat - self.fitted
            expected = (expected + _best_multiple(change, self.counts, expected) * change).clip(0)
        return Counted(self.middles, self.counts, expected)


def in_own_fog(tallies: Tallies, members: int) -> Float[np.ndarray, "pixel cell"]:
    """As `tallies.expected()`, but each patch of so many pixels mixes the fitted shape with a flat one as suits it."""
    expected, flat = tallies.expected(), tallies.free * tallies.recorded
    fitted = (expected - tallies.free * tallies.returned).clip(0)
    change = flat * (fitted.sum(1) / flat.sum(1).clip(1e-9))[:, None] - fitted
    pooled = (
        x.reshape(-1, members, x.shape[1]).sum(1) for x in (change, tallies.counts * tallies.free, expected)
    )
    # No mixture leaves a free cell without any background.
    return np.maximum(expected + _best_multiple(*pooled).repeat(members, 0) * change, _OFF * expected)


def _best_multiple(
    change: Float[np.ndarray, "row part"],
    counts: Float[np.ndarray, "row part"],
    expected: Float[np.ndarray, "row part"],
) -> Float[np.ndarray, "row 1"]:
    """Return the multiple of the change that brings each row's expected counts nearest to its counts."""
    weight = 1 / (expected + counts + 1)
    along, norm = ((weight * change * x).sum(1, keepdims=True) for x in (counts - expected, change))
    return along / norm.clip(1e-9)


def wrong_background(by_region: Counted, harmless: Float[np.ndarray, "region"]) -> str | None:
    """`harmless` are the photons by which any part may be off besides."""

    def worst(part: Counted, harmless: np.ndarray) -> float:
        counts = part.beyond(SIGMAS) > _OFF * part.expected + harmless[..., None]
        return float(np.max(counts * abs(part.counts - part.expected) / part.expected.clip(1)))

    if overall := worst(by_region.pooled(), np.asarray(harmless.sum())):
        return f"the background is not flat in time, nor as fitted: it is off by up to {overall:.0%}"
    if local := worst(by_region, harmless):
        return (
            f"the background's shape in time differs over the image, by up to {local:.0%} from the fitted one"
        )
    return None


def first_photon_pile_up(tallies: Tallies, broad: Broad, dwell: Float[np.ndarray, "pixel"]) -> str | None:
    """A detector that fires once a pulse sees a flat background in proportion to the pulses that have not yet fired.

    That has one unknown, the number of pulses. It must explain the fall, and do so better than the fitted shape.
    """
    brightness = tallies.counts.sum(1) / dwell.clip(1e-12)
    if not brightness.any():
        return None
    group = np.searchsorted(
        np.quantile(brightness[brightness > 0], np.arange(1, _GROUPS) / _GROUPS), brightness
    )
    pooled, parts = broad.summed(group), _parts(tallies)
    fired = _sums(group, tallies.counts) / np.bincount(group, dwell).clip(1e-12)[:, None]
    before = (fired.cumsum(1) - fired / 2) @ parts / parts.sum(0) / fired.sum(1).max()
    lost = np.r_[0:0.9:0.02, 0.9:1:0.005]  # by the end of the window, in the brightest group
    live = pooled.flat * (1 - lost[:, None, None] * before)
    live *= pooled.flat.sum(1, keepdims=True) / live.sum(2, keepdims=True).clip(1e-9)
    chi_square = (Counted(pooled.middles, pooled.counts, pooled.tails + live).deviations() ** 2).sum((1, 2))
    best, as_fitted = chi_square.argmin(), np.sum(pooled.counted().deviations() ** 2)
    left, fall = chi_square[best] - np.count_nonzero(pooled.flat), chi_square[0] - chi_square[best]
    if (
        lost[best] < _LOST
        or left > _UNEXPLAINED * fall
        or min(fall, as_fitted - chi_square[best]) < 2 * SIGMAS**2
    ):
        return None
    return (
        "the background falls through the window as it does when the detector fires once a pulse, by about "
        f"{lost[best]:.0%} in the brightest pixels"
    )


def dead_time_pile_up(tallies: Tallies) -> str | None:
    """A free-running detector keeps a flat background, but for a gap behind each strong return."""
    lit = np.flatnonzero(tallies.single)
    free, cells = tallies.free[lit], tallies.shape.size
    first, last = _return_cells(free, np.searchsorted(tallies.edges, tallies.depth[lit]).clip(1, cells) - 1)
    level, sides = tallies.level()[lit, None], []
    for cell in (first[:, None] - 1 - np.arange(_BESIDE), last[:, None] + 1 + np.arange(_BESIDE)):
        place = lit[:, None], cell.clip(0, cells - 1)
        used = (cell == place[1]) & tallies.free[place]
        sides.append([np.sum(used * x) for x in (tallies.counts[place], level * tallies.shape[place[1]])])
    (ahead, due_ahead), (behind, due) = sides
    due *= min(ahead / max(due_ahead, 1e-9), 1)
    if due - behind < SIGMAS * np.sqrt(2 * due + 1) + _OFF * due:
        return None
    return f"the background drops by {1 - behind / due:.0%} behind the returns, as it does while a detector is dead"


def _return_cells(free: np.ndarray, cell: Int[np.ndarray, "pixel"]) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last of the run of cells, around this one, that are not free."""
    ahead = np.arange(free.shape[1]) < cell[:, None]
    before, after = (free & ahead)[:, ::-1], free & ~ahead
    first = np.where(before.any(1), free.shape[1] - before.argmax(1), 0)
    return first, np.where(after.any(1), after.argmax(1), free.shape[1]) - 1


def _parts(tallies: Tallies) -> Float[np.ndarray, "cell part"]:
    cells = tallies.shape.size
    parts = min(cells, _PARTS)
    return np.eye(parts, dtype=np.float32)[np.arange(cells) * parts // cells]


def _sums(group: Int[np.ndarray, "row"], values: Float[np.ndarray, "row column"]) -> np.ndarray:
    return ((np.arange(group.max() + 1)[:, None] == group).astype(np.float32) @ values).astype(float)
