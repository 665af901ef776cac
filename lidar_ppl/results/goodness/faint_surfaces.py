"""The test for a second surface of any strength that much of the image shares."""

import numpy as np
from jaxtyping import Bool

from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.returns import CHANCE, is_widespread
from lidar_ppl.results.goodness.rises import STEPS, Rises, Windows, is_like_a_return, open_pairs
from lidar_ppl.results.goodness.tallies import Tallies

_SIDES = 1, 2, 4  # Patches are pooled in squares with these sides, since one may have too few photons.
_SHARED = 0.25  # This share of the squares must show it. Fewer may be the pixels along an edge.


def faint_surface(tallies: Tallies, patches: Patches, echoes: Bool[np.ndarray, "pixel cell"]) -> str | None:
    """Return the evidence, if there is any. The cells of `echoes` are not tested."""
    windows, members = Windows.of(tallies), patches.pixels.shape[1]
    tested = open_pairs(tallies) & tallies.confirmed[:, None] & ~(echoes | np.roll(echoes, -1, 1))
    by_patch = Rises.of(windows, tested, members)
    row, col = np.divmod(np.arange(len(patches.pixels)), patches.grid[1])
    left = tested.reshape(len(row), -1).any(1)
    for side in _SIDES:
        if not left.any():
            break
        square = np.full(row.size, -1)
        square[left] = np.unique((row // side * row.size + col // side)[left], return_inverse=True)[1]
        cell, chance = (by_patch if side == 1 and left.all() else by_patch.summed(square)).highest()
        found = left & (chance[square] < CHANCE)
        if is_widespread(chance, chance.size, _SHARED):
            first, pixel = cell[square].repeat(members), np.flatnonzero(found.repeat(members))
            pixel = pixel[tested[pixel, first[pixel]]]
            rise = windows.at(pixel, first[pixel, None] + STEPS).thirds()
            if is_like_a_return(rise, tallies, windows):
                strength = 100 * rise.surplus()[1] / tallies.signal[pixel].sum()
                return (
                    f"about {np.mean(chance < CHANCE):.0%} of the pixels with a surface hold a second surface "
                    f"that the fit leaves out, with about {float(f'{strength:.2g}'):g}% as many photons"
                )
        # A rise that a few patches show by themselves must not speak for the larger squares that they lie in.
        left &= ~found
    return None
