"""Draws of whole images from a fit's maps. Each pixel keeps about its marginal, and neighbours err together.

Depths on one surface follow a `GaussianField`. Whether a pixel has a surface, and which of two it has, follow a
t copula: the event happens where a smooth random image lies below the quantile of its probability. The image's scale
varies from draw to draw, so unlikely events come together, as the pixels of an object that was overlooked would.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.inference.lattice.gaussian_field import GaussianField

Returns = Float[np.ndarray, "row col layer"]
Marks = Bool[np.ndarray, "row col layer"]

# The copula's image is a sum of white noise under Gaussians of so many pixels, with these shares of the variance.
_SCALES, _SHARES = (0.0, 1.0, 4.0), (0.35, 0.4, 0.25)
_FREEDOM = 10  # These are its degrees of freedom.
_NEGLIGIBLE = 1e-3  # A return with a lower probability is never drawn.
_NODES = 10  # The mean number of surfaces is computed at so many scales of the copula.
_BLOCK = 128  # No link crosses the borders of squares of this side, so the cost grows only with the area.
_AROUND = sorted(product(range(-2, 3), repeat=2), key=np.linalg.norm)[1:]


class Marginals(NamedTuple):
    """Lengths are in bins, and a depth is NaN where there is no return.

    Attributes:
        confidence: The probability that a return lies within `width` of its depth.
        deviation: Its standard deviation on that surface.
        residual, own_deviation: How much further its own photons alone put it, or NaN; and how surely.
        low, high: Its 5% and 95% points.
        down, across: Its slopes.
    """

    presence: Returns
    depth: Returns
    confidence: Returns
    deviation: Returns
    residual: Returns
    own_deviation: Returns
    low: Returns
    high: Returns
    down: Returns
    across: Returns
    width: float


class Drawn(NamedTuple):
    """A return that is not `there` still has a depth, if the maps give it one."""

    there: Marks
    depth: Returns


class JointDraws:
    """With a `least_share`, the draws are smoothed no further than to that share of each pixel's own variance."""

    def __init__(self, marginals: Marginals, least_share: float = 0.0) -> None:
        self._marginals, self._least_share = marginals, least_share
        self._nodes = np.isfinite(marginals.depth) & (marginals.presence > _NEGLIGIBLE)
        self._links = _links(marginals, self._nodes)

    def surfaces(self, rng: np.random.Generator) -> Iterator[Drawn]:
        """Yield draws without end."""
        own = self._marginals
        residual = np.nan_to_num(own.residual).clip(-own.width, own.width)
        errors = self.errors(own.confidence / own.own_deviation**2, own.deviation, residual, rng)
        other, copula = _other_surface(own), _Copula(own.depth.shape)
        side, wide = np.sign(other - own.depth), own.high - own.low > 2 * own.width
        elsewhere = (1 - own.confidence / special.erf(own.width / own.deviation / np.sqrt(2))).clip(0, 1)
        may_move = self._nodes & (np.isfinite(other) | wide)
        present, moved = _quantile(own.presence * self._nodes), _quantile(elsewhere * may_move)
        for error in errors:
            # Where an edge moves, the pixels on both sides of it agree on the direction.
            level = copula.draw(rng)
            leaves, depth = np.nan_to_num(side, nan=1) * level < moved, own.depth + error
            anywhere = rng.uniform(own.low[leaves], own.high[leaves])
            depth[leaves] = np.where(np.isnan(other[leaves]), anywhere, other[leaves] + error[leaves])
            yield Drawn(copula.draw(rng) < present, depth)

    def errors(
        self, precision: Returns, deviation: Returns, residual: Returns, rng: np.random.Generator
    ) -> Iterator[Returns]:
        """Yield the errors of a map that was smoothed along each surface, from each return's own `precision`.

        Smoothing flattens a curved surface, and leaves what it took in the residuals. So the errors are centred on
        the smoothed residuals, which is Tukey's twicing. On a flat surface those are only noise, so they are shrunk,
        unless the draws are to be averaged.
        """
        nodes = self._nodes
        own, variance = (self._marginals.presence * precision)[nodes], deviation[nodes] ** 2
        field = (
            GaussianField.of(own.astype(float), variance.astype(float), self._links, self._least_share)
            if nodes.any()
            else None
        )
        centre = field.smoothed(residual[nodes]) if field else np.zeros(0)
        if field and not self._least_share:
            centre = field.shrunk(centre, rng)
        while True:
            error = np.zeros(nodes.shape)
            error[nodes] = centre + field.draw(rng) if field else 0
            yield error


def drawn_counts(
    presence: Float[np.ndarray, "row col"], rng: np.random.Generator, size: tuple[int, ...]
) -> np.ndarray:
    """Draw the number of surfaces, with no images.

    Given the copula's scale it is taken as normal, with a variance that is of first order in the correlations.
    """
    quantile, scales = _quantile(presence.astype(np.float32)), _scales(rng, size)
    nodes = np.geomspace(scales.min(), scales.max(), _NODES, dtype=np.float32)
    means = [special.ndtr(x * quantile).sum(dtype=float) for x in nodes]
    chance, density = special.ndtr(quantile), np.exp(-(quantile**2) / 2) / np.sqrt(2 * np.pi)
    variance = np.sum(chance * (1 - chance))
    for scale, share in zip(_SCALES[1:], _SHARES[1:], strict=True):
        around = 4 * np.pi * scale**2 * ndimage.gaussian_filter(density, np.sqrt(2) * scale, mode="constant")
        variance += share * np.sum(density * (around - density))
    return np.interp(np.log(scales), np.log(nodes), means) + np.sqrt(variance) * rng.standard_normal(size)


def _scales(rng: np.random.Generator, size: tuple[int, ...] = ()) -> np.ndarray:
    """A normal image over one of these has Student's t distribution."""
    return np.sqrt(rng.chisquare(_FREEDOM, size) / _FREEDOM)


def _quantile(probability: np.ndarray) -> np.ndarray:
    """Return that distribution's quantiles, from a table that is even in the log-odds."""
    log_odds = np.linspace(-30, 30, 241)
    table = np.sign(log_odds) * -special.stdtrit(_FREEDOM, special.expit(-abs(log_odds)))
    return np.interp(special.logit(probability), log_odds, table)


class _Copula:
    """Images that have Student's t distribution in each pixel."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._kernels = [np.exp(-0.5 * (np.arange(-3 * x, 3 * x + 1) / (x or 1)) ** 2) for x in _SCALES]
        self._weights = [
            np.sqrt(share / self._blurred(np.ones(shape, np.float32), kernel**2))
            for share, kernel in zip(_SHARES, self._kernels, strict=True)
        ]

    def draw(self, rng: np.random.Generator) -> Returns:
        parts = (
            weight * self._blurred(rng.standard_normal(weight.shape, np.float32), kernel)
            for weight, kernel in zip(self._weights, self._kernels, strict=True)
        )
        return sum(parts, np.zeros(())) / _scales(rng)

    @staticmethod
    def _blurred(images: np.ndarray, kernel: np.ndarray) -> np.ndarray:
        for axis in (0, 1):
            images = ndimage.correlate1d(images, kernel, axis, mode="constant")
        return images


def _links(own: Marginals, nodes: Marks) -> Int[np.ndarray, "2 link"]:
    """Return the pairs of returns in neighbouring pixels that lie on one surface, by their numbers among the nodes."""
    number, depth = np.cumsum(nodes).reshape(nodes.shape) - 1, np.where(nodes, own.depth, np.nan)
    pairs = []
    for axis, slope in enumerate((own.down, own.across)):
        first = np.flatnonzero(np.arange(1, depth.shape[axis]) % _BLOCK)
        here, there = (
            [x.take(first + step, axis).reshape(-1, *shape) for x in (depth, slope, number)]
            for step, shape in enumerate([(depth.shape[2], 1), (1, depth.shape[2])])
        )
        linked = abs(there[0] - here[0] - (here[1] + there[1]) / 2) < own.width
        pairs.append([np.broadcast_to(x[2], linked.shape)[linked] for x in (here, there)])
    return np.concatenate(pairs, 1)


def _other_surface(own: Marginals) -> Returns:
    """Return the depth at which the nearest other surface would pass through each pixel, or NaN if none is near."""
    other, (rows, cols, layers) = np.full(own.depth.shape, np.nan), own.depth.shape
    if layers > 1:  # Each surface has its own return.
        return other
    sure = np.where(own.presence * own.confidence > 0.5, own.depth, np.nan)
    wide = np.pad([sure, own.down, own.across], [(0, 0), (2, 2), (2, 2), (0, 0)], constant_values=np.nan)
    for down, across in _AROUND:
        depth, *slopes = wide[:, 2 + down : 2 + down + rows, 2 + across : 2 + across + cols]
        carried = depth - down * slopes[0] - across * slopes[1]
        other = np.where(np.isnan(other) & (abs(carried - own.depth) > own.width), carried, other)
    return other
