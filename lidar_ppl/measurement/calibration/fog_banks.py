"""Learns banks of fog or smoke in a part of the view. Each has a shape in time, and an amount in each pixel.

A bank is a connected set of blocks and cells with a broad excess of photons. So is a steep or rough surface. But a
surface returns all of a pixel's photons from one depth, so two photons of one pixel share a cell more often than two
photons of neighbouring pixels do. In fog they do not.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

from lidar_ppl.measurement.calibration.blocks import (
    SIDE,
    SIGMAS,
    Blocks,
    Mask,
    exceeds,
    in_blocks,
    later,
    with_neighbours,
)
from lidar_ppl.measurement.calibration.fog_fit import RAISED, FogBank
from lidar_ppl.measurement.stray_light import FOG, StrayLight

Labels = Int[np.ndarray, "block_row block_col cell"]

_MOST_BANKS = 8
_FEWEST_BLOCKS = 6  # In fewer, the blocks cannot show that they share one shape.
_CLUMPED = 0.25  # Fog has at most this share of the clumping that surfaces would have.


def learn_fog_banks(blocks: Blocks) -> list[StrayLight]:
    """Return one term for each bank."""
    for _ in range(2):  # The fog raises the first estimate of the background.
        broad = _broad(blocks)
        if not broad.any():
            return []
        blocks = blocks.levelled(blocks.clear & ~(broad | later(broad, 2) | later(broad, -2)))
    runs, number = ndimage.label(broad, np.pad(np.ones((1, 1, 3)), ((1, 1), (1, 1), (0, 0))))
    surplus, variance, of_surfaces = _clumping(blocks, runs, number)
    solid = surplus > _CLUMPED * of_surfaces.clip(0) + 3 * np.sqrt(variance)
    # What follows a narrow return at once is its tail.
    solid[runs[broad & later(blocks.piles, -2)]] = True
    solid[0] = False
    labels, number = ndimage.label(broad & ~solid[runs])
    bank = np.zeros(solid.size, int)
    bank[runs[broad]] = labels[broad]
    surplus, variance, of_surfaces = (np.bincount(bank, x)[1:] for x in (surplus, variance, of_surfaces))
    diffuse = (surplus < _CLUMPED * of_surfaces) & (of_surfaces - surplus > SIGMAS * np.sqrt(variance))

    banks, taken = [], solid[runs]
    for label in 1 + np.flatnonzero(diffuse)[np.argsort(-of_surfaces[diffuse])][:_MOST_BANKS]:
        own = (labels == label) & ~taken
        if own.any(-1).sum() >= _FEWEST_BLOCKS and (found := FogBank.fitted(blocks, own, taken)):
            banks.append(StrayLight(found.amounts[..., None], found.shape[None], (FOG,)))
            taken = taken | found.place.covered
    return banks


def _broad(blocks: Blocks) -> Mask:
    """Return the cells of each three stretches of time in a row that all stand above the background."""
    counts, expected = blocks.counts * blocks.clear, blocks.background() * blocks.clear
    found = np.zeros(counts.shape, bool)
    pooled = with_neighbours(counts), with_neighbours(expected)
    longer = tuple(x + later(x, 1) + later(x, -1) for x in pooled)
    for (photons, due), length in (((counts, expected), 1), (pooled, 1), (longer, 3)):
        raised = exceeds(photons, due, RAISED, SIGMAS)
        middle = raised & later(raised, length) & later(raised, -length)
        for lag in range(-length - 1, length + 2):
            found |= later(middle, lag)
    return found & blocks.clear


def _clumping(blocks: Blocks, runs: Labels, number: int) -> tuple[Float[np.ndarray, "run"], ...]:
    """Count the pairs of photons that share a pixel and a cell, in each run of cells in a block.

    Returns:
        Their surplus over what the pairs from different pixels predict, its variance in fog, and the surplus that
        one surface in each pixel would give.
    """
    used = np.flatnonzero(runs.ravel()[blocks.place])
    place, pixel = blocks.place[used], blocks.pixel[used]
    first = np.flatnonzero(np.diff(place, prepend=-1) | np.diff(pixel, prepend=-1))
    in_cell, run, pixel = (
        np.add.reduceat(1.0 * blocks.photons[used], first),
        runs.ravel()[place[first]],
        pixel[first],
    )
    first = np.flatnonzero(np.diff(run, prepend=-1) | np.diff(pixel, prepend=-1))
    in_pixel, own_run, pixel = np.add.reduceat(in_cell, first), run[first], pixel[first]

    def summed(label: np.ndarray, values: np.ndarray) -> np.ndarray:
        return np.bincount(label, values, number + 1).astype(float)

    inside = runs > 0
    label, in_block = runs[inside], blocks.counts[inside].astype(float)
    photons, cell_squares, pixel_squares = (
        summed(run, in_cell),
        summed(run, in_cell**2),
        summed(own_run, in_pixel**2),
    )
    between = photons**2 - pixel_squares
    chance = (summed(label, in_block**2) - cell_squares) / between.clip(1)
    expected = (pixel_squares - photons) * chance

    length = summed(label, np.broadcast_to(blocks.shape, runs.shape)[inside])
    background = blocks.pixel_background().ravel()[pixel] * length[own_run]
    squares = summed(own_run, in_pixel * (in_pixel - 1 - 2 * background))
    dwell_squares = np.broadcast_to(
        in_blocks(blocks.scan.exposure() ** 2)[..., None] * blocks.level**2, runs.shape
    )
    squares += summed(label, (dwell_squares * blocks.shape)[inside]) * length
    # This is the probability that two photons of one return share a cell, and `spread` is that for the run's excess.
    together = _chance_together(blocks)
    excess = in_block - blocks.background()[inside]
    spread = summed(label, excess**2 - in_block) / (summed(label, excess) ** 2 - photons).clip(1)
    of_surfaces = squares * (together - np.maximum(spread, chance).clip(0, together))
    # Cells of unequal probability add to the variance, but little, since the block's own photons set those.
    skew = (
        summed(label, in_block**3) / photons.clip(1) ** 3
        - (summed(label, in_block**2) / photons.clip(1) ** 2) ** 2
    )
    variance = (
        2 * expected
        + 4 * skew.clip(0) * summed(own_run, in_pixel * (in_pixel - 1) * (in_pixel - 2)) / SIDE**2
    )
    return cell_squares - photons - expected, variance + 1, of_surfaces


def _chance_together(blocks: Blocks) -> float:
    pulse = blocks.scan.require_response().values[0]
    return float(np.sum(np.convolve(pulse, np.ones(blocks.step)) ** 2) / blocks.step)
