"""What neighbouring pixels' depths say of the surface that a return lies on. NaN stands for no return."""

import numpy as np
from jaxtyping import Float

Depths = Float[np.ndarray, "row col layer"]

_TEAR_STEPS = 8  # times the median step to a neighbour


def largest_step(depth: Depths, radius: float) -> float:
    """Between neighbours on one surface, in bins. `radius` is the response's full width."""
    steps = abs(np.stack([_step(depth, 1, 0), _step(depth, 0, 1)]))
    steps = np.fmax(*steps)
    usual = np.median(steps[np.isfinite(steps)]) if np.isfinite(steps).any() else 0.0
    return float(max(_TEAR_STEPS * usual, radius / 2))


def slopes_of(depth: Depths, limit: float) -> list[Depths]:
    """The change in depth to the next row and column: the mean of the steps to either side that are within `limit`."""
    slopes = []
    for down, across in ((1, 0), (0, 1)):
        steps = np.stack([_step(depth, down, across), -_step(depth, -down, -across)])
        near = abs(steps) <= limit
        slopes.append(np.where(near, steps, 0).sum(0) / near.sum(0).clip(1))
    return slopes


def _beside(image: np.ndarray, down: int, across: int) -> np.ndarray:
    rows, cols = image.shape[:2]
    padded = np.pad(image, [(1, 1), (1, 1), *[(0, 0)] * (image.ndim - 2)], constant_values=np.nan)
    return padded[1 + down : 1 + down + rows, 1 + across : 1 + across + cols]


def _step(depth: Depths, down: int, across: int) -> Depths:
    """To the nearest of that neighbour's returns."""
    nearest = np.full(depth.shape, np.inf)
    for other in np.moveaxis(_beside(depth, down, across), -1, 0):
        step = other[..., None] - depth
        nearest = np.where(abs(step) < abs(nearest), step, nearest)
    return nearest + np.where(np.isfinite(nearest), 0, np.nan)
