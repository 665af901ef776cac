"""Cells of the ground's height that are fine where it may lie, and coarse elsewhere."""

import numpy as np
from jaxtyping import Float, Int
from scipy import ndimage

CELLS = 96
_EVEN, _AT_PHOTONS = 0.25, 0.3  # the shares of the cells that are spread evenly, and that follow the photons
_PHOTONS_REACH, _POSTERIOR_REACH = 0.3, 0.2  # m by which each is blurred

Density = Float[np.ndarray, "col bin"]


def near_photons(counts: Int[np.ndarray, "col bin"], step: float) -> Density:
    """Return a density that is high where the photons of the nearby segments crowd, even if they are few."""
    pooled = _blurred(counts.astype(np.float32), 7, _PHOTONS_REACH / step)
    return _normalised(np.sqrt((pooled - pooled.mean(1, keepdims=True) / 2).clip(0)))


def cell_edges(
    photons: Density,
    step: float,
    last: tuple[Int[np.ndarray, "col edge"], Float[np.ndarray, "col cell"]] | None,
) -> Int[np.ndarray, "col edge"]:
    """Return the edges of the cells in whole bins. Where the window has too few bins, some cells are empty.

    Args:
        photons: From `near_photons`.
        last: The edges of the last pass, and the probability of the ground in its cells.
    """
    (segments, bins), wanted = photons.shape, photons
    if bins <= CELLS:
        return np.tile(np.arange(CELLS + 1, dtype=np.int32).clip(0, bins), (segments, 1))
    if last:
        widths = np.diff(last[0])
        posterior = (
            np.repeat(last[1] / widths.clip(1), widths.ravel()).reshape(photons.shape).astype(np.float32)
        )
        wanted = _normalised(np.sqrt(_blurred(posterior, 3, _POSTERIOR_REACH / step).clip(0)))
    density = _EVEN / bins + _AT_PHOTONS * photons + (1 - _EVEN - _AT_PHOTONS) * wanted
    for _ in range(3):  # No cell is narrower than a bin.
        density = np.minimum(_normalised(density), 1 / CELLS)
    running = _normalised(density).cumsum(1, dtype=float) + 2 * np.arange(segments)[:, None]
    levels = np.arange(1, CELLS) / CELLS + 2 * np.arange(segments)[:, None]
    inner = np.searchsorted(running.ravel(), levels) - bins * np.arange(segments)[:, None]
    return np.pad(inner, ((0, 0), (1, 1)), constant_values=(0, bins)).astype(np.int32)


def _blurred(values: Density, segments: int, bins: float) -> Density:
    return ndimage.uniform_filter(values, (segments, 2 * round(1.5 * bins) + 1))


def _normalised(values: Density) -> Density:
    values = values + np.float32(1e-12)
    return values / values.sum(1, keepdims=True)
