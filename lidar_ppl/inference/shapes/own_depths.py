"""What each pixel's own photons say of its depth, given its return's shape.

The leading edge of a tail makes this likelihood skewed, so it is taken on a grid. A Gaussian with its moments is shared
with the neighbours, and the grid then corrects the result, as in expectation propagation.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl.inference.shapes.returns import ByEntry, Listed, Recording, Returns

ByChosen = Float[np.ndarray, "chosen"]

_NODES = np.linspace(-3, 3, 15)[:, None]  # The grid spans so many standard deviations of a broad Gaussian.
_SPACING = 6 / 14
_MOST_ZOOMS = 8
_LEAST_PRECISION = 0.1  # A pixel's own precision is taken to be at least this share of that Gaussian's.


class OwnDepths(NamedTuple):
    """The log-likelihood at the depths centre + scale · `_NODES`, and the Gaussian that stands for it."""

    centre: ByChosen
    scale: ByChosen
    logs: Float[np.ndarray, "node chosen"]
    mean: ByChosen
    precision: ByChosen

    @classmethod
    def of(cls, recording: Recording, photons: Listed, returns: Returns, rest: ByEntry) -> Self:
        """`rest` is the rate of all other light. The grid is made finer wherever it does not resolve the peak."""
        _, depth, signal, shapes = returns
        pixels = photons.pixels
        centre, scale = depth[pixels], shapes.equivalent_widths()[pixels].astype(float) / 2
        logs, open_pixels = np.zeros((_NODES.size, pixels.size)), np.ones(pixels.size, bool)
        odds = signal[pixels][photons.owner] / rest
        for zoom in range(_MOST_ZOOMS + 1):
            part, own = photons.of_pixels(open_pixels), odds[open_pixels[photons.owner]]
            grid = (centre + scale * _NODES)[:, open_pixels]
            # Photons that no depth on the grid can explain are passed over.
            pixel, lag = part.pixels[part.owner], part.time - grid[_NODES.size // 2, part.owner]
            reach = 4 * scale[open_pixels][part.owner] + 1
            near = own * (shapes.before(pixel, lag + reach) - shapes.before(pixel, lag - reach)) > 1e-3
            part, own, pixel = part.where(near), own[near], pixel[near]
            each = (part.sums(np.log1p(own * shapes.at(pixel, part.time - x[part.owner]))) for x in grid)
            seen = recording.recorded(shapes, part.pixels, grid)
            logs[:, open_pixels] = np.array(list(each)) - signal[part.pixels] * seen
            mean, variance = _moments(_NODES, logs - _NODES**2 / 2)
            open_pixels = (variance < _SPACING**2 / 3) & (zoom < _MOST_ZOOMS)
            if not open_pixels.any():
                break
            centre = centre + open_pixels * scale * mean
            scale = scale * np.where(open_pixels & (abs(mean) < _NODES[-2]), _SPACING, 1)
        variance = variance.clip(_SPACING**2 / 12)
        precision = (1 / variance - 1).clip(_LEAST_PRECISION)
        return cls(centre, scale, logs, centre + scale * mean / variance / precision, precision / scale**2)

    def corrected(self, mean: ByChosen, variance: ByChosen, rng: np.random.Generator) -> tuple[ByChosen, ...]:
        """Return the mean, the variance and a draw of a posterior that was found with the Gaussian in our place."""
        grid, deviation = self.centre + self.scale * _NODES, np.sqrt(variance)
        missing = self.logs + self.precision * (grid - self.mean) ** 2 / 2
        nodes = 1.25 * _NODES
        place = ((mean + deviation * nodes - grid[0]) / self.scale / _SPACING).clip(0, _NODES.size - 1.001)
        low, high = (np.take_along_axis(missing, place.astype(int) + x, 0) for x in (0, 1))
        logs = low + place % 1 * (high - low) - nodes**2 / 2
        shift, factor = _moments(nodes, logs)
        drawn = nodes[(logs + rng.gumbel(size=logs.shape)).argmax(0), 0]
        return mean + deviation * shift, variance * factor.clip(_SPACING**2), mean + deviation * drawn


def _moments(nodes: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = special.softmax(logs, 0)
    mean = (weights * nodes).sum(0)
    return mean, (weights * (nodes - mean) ** 2).sum(0)
