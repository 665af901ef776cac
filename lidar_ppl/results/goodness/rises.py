"""A further surface shows as a narrow rise in the photons. A tail only falls, and fog is broad."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from lidar_ppl.results.goodness.tallies import Tallies

STEPS = np.arange(-2, 4)  # These are the cells of a rise: two before it, its own two, and two behind it.
_APART = 3  # A rise begins at least so many cells from the peak of the pixel's own return.
_RIPPLE = 0.15  # A background may be uneven by this share without any surface.
_FLANK = 0.3  # A surface may have this share of its photons more in a flank than the fitted return has.


class Windows(NamedTuple):
    """The photons in some cells of each pixel, beside those that the fit expects there."""

    counts: Float[np.ndarray, "*pixel cell"]
    expected: Float[np.ndarray, "*pixel cell"]

    @classmethod
    def of(cls, tallies: Tallies) -> Self:
        """Take all the cells, including those of the fitted returns."""
        everywhere = tallies.expected() + ~tallies.free * (
            tallies.returned + tallies.level()[:, None] * tallies.shape
        )
        return cls(tallies.counts, everywhere.astype(np.float32))

    def surplus(self) -> Float[np.ndarray, "*pixel cell"]:
        return self.counts - self.expected

    def at(self, pixels: Int[np.ndarray, "chosen"], cells: Int[np.ndarray, "chosen step"]) -> "Windows":
        """Return these cells of these pixels. A cell outside the window is empty."""
        inside = cells.clip(0, self.counts.shape[-1] - 1)
        return Windows(*(x[pixels[:, None], inside] * (inside == cells) for x in self))

    def thirds(self) -> "Windows":
        """Sum windows of `STEPS` over the pixels, into the flank before the rise, the rise and the flank behind."""
        return Windows(*(x.sum(0, dtype=float).reshape(3, 2).sum(1) for x in self))


def own_cells(tallies: Tallies) -> Float[np.ndarray, "pixel"]:
    """Return the place of each pixel's strongest return, in cells from the start of the window."""
    return (tallies.depth + 0.5) / (tallies.edges[1] - tallies.edges[0])


def pair_around(place: Float[np.ndarray, "pixel"]) -> Int[np.ndarray, "pixel"]:
    """Return the first of the two cells that hold most of a return at this place."""
    return np.round(place).astype(int) - 1


def open_pairs(tallies: Tallies) -> Bool[np.ndarray, "pixel cell"]:
    """Mark the first cells of the rises that can be tested: recorded with both flanks, and apart from the return."""
    cell = np.arange(tallies.shape.size)
    whole = np.pad(tallies.recorded > 0, (-STEPS[0], STEPS[-1]))[cell[:, None] + STEPS - STEPS[0]].all(1)
    return whole & (abs(cell + 1 - own_cells(tallies)[:, None]) >= _APART + 1)


class Rises(NamedTuple):
    """Each pair of neighbouring cells, by its first, and the pairs on either side of it."""

    before: Windows
    pair: Windows
    behind: Windows

    @classmethod
    def of(cls, windows: Windows, tested: Bool[np.ndarray, "pixel cell"], members: int) -> Self:
        """Sum the pairs that are `tested` over each run of so many pixels."""
        cells = tested.shape[1]
        padded = [np.pad(x, ((0, 0), (-STEPS[0], STEPS[-1]))) for x in windows]
        pairs = [x[:, 1:] + x[:, :-1] for x in padded]
        return cls(
            *(
                Windows(
                    *(
                        (x[:, first : first + cells] * tested).reshape(-1, members, cells).sum(1)
                        for x in pairs
                    )
                )
                for first in (0, 2, 4)
            )
        )

    def summed(self, group: Int[np.ndarray, "row"]) -> "Rises":
        """Sum the rows by their groups. A row of the group −1 is left out."""
        member = (np.arange(group.max() + 1)[:, None] == group).astype(np.float32)
        return Rises(*(Windows(*(member @ x for x in part)) for part in self))

    def highest(self) -> tuple[Int[np.ndarray, "row"], Float[np.ndarray, "row"]]:
        """Return each row's most surprising pair, and the chance that noise gives the row such a pair."""
        # The pair must stand above both flanks, as far as those exceed the fit by more than their noise.
        flanks = (x.surplus() - np.sqrt(x.expected) for x in (self.before, self.behind))
        due = np.maximum(self.pair.expected + np.maximum(*flanks).clip(0), 1e-3)
        uneven = self.pair.counts > due + _RIPPLE * self.pair.expected
        cell = (uneven * (np.sqrt(self.pair.counts) - np.sqrt(due))).argmax(1)
        best, tries = (np.arange(len(cell)), cell), (self.pair.expected > 0).sum(1).clip(1)
        chance = special.gammainc(self.pair.counts[best].clip(1), due[best], dtype=float) * tries
        return cell, np.where(uneven[best], chance.clip(max=1), 1)


def is_like_a_return(rise: Windows, tallies: Tallies, windows: Windows) -> bool:
    """Whether these `thirds` rise above both flanks, and are about as narrow as the photons of the fitted returns."""
    lit = np.flatnonzero(tallies.confirmed)
    cells = pair_around(own_cells(tallies)[lit])[:, None] + STEPS
    stray = Windows(windows.counts, windows.expected - tallies.returned)
    own, surplus = stray.at(lit, cells).thirds().surplus(), rise.surplus()
    allowed = (own[::2] / max(own[1], 1e-9)).clip(0) + _FLANK
    return bool(rise.counts[1] > rise.counts[::2].max() and np.all(surplus[::2] < allowed * surplus[1]))
