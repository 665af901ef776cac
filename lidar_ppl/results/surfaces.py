"""What neighbouring pixels' depths say of the surface that a return lies on. NaN stands for no return."""

import numpy as np
from jaxtyping import Float

Depths = Float[np.ndarray, "row col layer"]
Image = Float[np.ndarray, "row col"]

REACH = 3  # pixels, from which `likeliest` may take a depth
_SURE = 0.9  # confidence, from which a mean stays where it is
_ENOUGH = 3  # neighbours, as a corner has. The mean already reflects any more
_NEARNESS = 8  # neighbours, that outweigh lying a whole interval nearer the mean
_NEIGHBOURS = [(down, across) for down in (-1, 0, 1) for across in (-1, 0, 1) if down or across]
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


def likeliest(mean: Image, low: Image, high: Image, confidence: Image, radius: float) -> Image:
    """The depth of the likeliest surface, where the posterior mean lies between surfaces.

    A result keeps no more of a posterior than these maps. Where its 90% interval spans one surface, the depth is the
    middle of that. Where it spans several, its ends lie on two of them, and neighbours that are sure may know others.
    Of these candidates, one is taken that many neighbours share and that lies near the mean.
    """
    narrow, sure = high - low <= 2 * radius, confidence >= _SURE
    depth = np.where(sure, mean, np.where(narrow, (low + high) / 2, np.nan))
    depth[np.isnan(mean)] = np.nan
    for turn in range(REACH):
        left = np.isfinite(mean) & np.isnan(depth)
        if not left.any():
            break
        around = np.stack([_beside(depth, *offset)[left] for offset in _NEIGHBOURS])
        inside = (around > low[left] - radius) & (around < high[left] + radius)
        candidates = np.concatenate([np.where(inside, around, np.nan), [low[left], high[left]]])
        agree = abs(candidates[:, None] - around) < radius
        away = abs(candidates - mean[left]) / (high[left] - low[left] + radius)
        best = (
            np.nan_to_num(agree.sum(1).clip(max=_ENOUGH) - _NEARNESS * away, nan=-np.inf).argmax(0),
            np.arange(left.sum()),
        )
        shared = agree[best[0], :, best[1]].T
        alone = (
            np.where(confidence[left] > 0.5, mean[left], candidates[best]) if turn == REACH - 1 else np.nan
        )
        depth[left] = np.where(
            shared.any(0), np.where(shared, around, 0).sum(0) / shared.sum(0).clip(1), alone
        )
    return depth
