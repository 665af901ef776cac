"""The posterior of a field of depths whose likelihood is a table, and its moves.

The move of patches counts depths from −0.5, and so a depth here is the site's value less one half.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.stats import norm
from jaxtyping import Array, Float, PRNGKeyArray
from scipy.special import logsumexp, softmax

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.kernels.depth_target import margins
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE
from lidar_ppl.inference.laplace.table import Intervals, Table
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import PairField

_AT_PEAK, _ANYWHERE = (
    0.6,
    0.1,
)  # These shares of the proposals go to the peak, and of the others to any cell alike.
_WIDENING = 1.2
_JUMP, _STEP, _REFLECTION = range(3)
_MOVES = _JUMP, _REFLECTION, _STEP, _REFLECTION


class OwnDepths(NamedTuple):
    """Proposes depths from each pixel's own evidence: from a Gaussian at its peak, or from one of its cells.

    Attributes:
        running: The cumulative probability of the cells.
    """

    low: Float[Any, "pixel"]
    step: Float[Any, "pixel"]
    running: Float[Any, "pixel cell"]
    mean: Float[Any, "pixel"]
    deviation: Float[Any, "pixel"]

    @classmethod
    def of(cls, table: Table, intervals: Intervals) -> Self:
        cells = table.at_cells.shape[2]
        chances = (1 - _ANYWHERE) * softmax(logsumexp(table.at_cells, 0), 1) + _ANYWHERE / cells
        best = logsumexp(intervals.log_mass[..., cells:], 2).argmax(0), np.arange(table.low.shape[1])
        start, length, log_mass = (x[best][:, cells:] for x in intervals)
        weights, middle = softmax(log_mass, 1), start + length / 2
        mean = (weights * middle).sum(1)
        variance = (weights * ((middle - mean[:, None]) ** 2 + length**2 / 12)).sum(1)
        return cls(
            table.low[0], table.step[0], chances.cumsum(1), mean, _WIDENING * np.sqrt(variance).clip(1e-6)
        )

    def draw(self, key: PRNGKeyArray) -> Float[Array, "pixel"]:
        kind, level, within = draw_uniform(key, (3, len(self.low)))
        cell = jax.vmap(jnp.searchsorted)(self.running, level * self.running[:, -1])
        at_peak = self.mean + self.deviation * as_normal(level)
        return jnp.where(kind < _AT_PEAK, at_peak, self.low + (cell + within) * self.step)

    def log_density(self, depth: Float[Array, "pixel"]) -> Float[Array, "pixel"]:
        cell = jnp.floor((depth - self.low) / self.step).astype(int).clip(0, self.running.shape[1] - 1)
        here, before = (self.running[jnp.arange(len(cell)), x] for x in (cell, cell - 1))
        in_cell = (here - jnp.where(cell > 0, before, 0)) / self.step
        return jnp.log(_AT_PEAK * norm.pdf(depth, self.mean, self.deviation) + (1 - _AT_PEAK) * in_cell)


class TableTarget(NamedTuple):
    """`log_likelihood` takes the site's own values. `unit` is the response's width, in the input's bins."""

    log_likelihood: Callable[[Image], Image]
    own: OwnDepths
    field: PairField
    unit: Any
    size: tuple[int, ...]

    @property
    def bins(self) -> float:
        return self.field.window

    def log_pairs(self, first: Image, second: Image, axis: int) -> Image:
        return jnp.fmax(self.field.log_pairs(first + 0.5, second + 0.5, axis), IMPOSSIBLE)

    def log_likelihood_ratios(
        self, tried: Float[Array, "try row col"], depth: Image
    ) -> Float[Array, "try row col"]:
        logs = lax.map(self.log_likelihood, jnp.concatenate([depth[None], tried]) + 0.5)
        return jnp.where(logs[1:] > IMPOSSIBLE, logs[1:] - logs[0], -jnp.inf)

    def jump(self, key: PRNGKeyArray, depth: Image) -> tuple[Image, Image]:
        tried = self.own.draw(key)
        log_ratio = self.own.log_density(depth.ravel() + 0.5) - self.own.log_density(tried)
        return tried.reshape(depth.shape) - 0.5, log_ratio.reshape(depth.shape)

    def strength(self) -> Image:
        return (self.unit / self.own.deviation).reshape(self.size) ** 2

    def reach(self, strength: Image) -> Image:
        return 2.5 * self.unit / jnp.sqrt(1 + strength)

    def pixel_moves(self, key: PRNGKeyArray, depth: Image) -> tuple[Image, Array]:
        """Move the pixels of each colour of a chessboard in each of the `_MOVES`. Also return the share accepted.

        A jump is nearly an independent draw for a bright pixel. A step by the difference of two neighbours has the
        scale of the surface, or crosses an edge. A reflection about the neighbours' median is overrelaxation, which
        carries a smooth error away far faster than a random walk.
        """
        for_jump, for_rest = jax.random.split(key)
        jumped, log_hastings = self.jump(for_jump, depth)
        first, second, noise, *tests = draw_uniform(for_rest, (3 + len(_MOVES), *depth.shape))
        noise = as_normal(noise) * self.own.deviation.reshape(self.size) / 8
        colour, log_tests = np.indices(depth.shape).sum(0) % 2, jnp.log(jnp.stack(tests))

        def update(turn: Array, last: tuple[Image, Image, Array]) -> tuple[Image, Image, Array]:
            (now, logs, accepted), move, around = last, jnp.array(_MOVES)[turn // 2], _neighbours(last[0])
            one, other = (
                lax.select_n(jnp.int32(x * len(around)).clip(0, len(around) - 1), *around)
                for x in (first, second)
            )
            # On a line the median is the mean of the two, and in an image that of the middle two.
            ends = reduce(jnp.minimum, around) + reduce(jnp.maximum, around)
            reflected = (ends if len(around) < 4 else sum(around) - ends) - now
            tried = unfused(
                jnp.select([move == _JUMP, move == _STEP], [jumped, now + one - other + noise], reflected)
            )
            new, is_free = self.log_likelihood(tried + 0.5), colour == turn % 2
            gain = (
                new
                - logs
                + (move == _JUMP) * log_hastings
                + self.field.log_change(tried + 0.5, now + 0.5, is_free)
            )
            taken = unfused(is_free & (new > IMPOSSIBLE) & (gain > log_tests[turn // 2]))
            return (
                jnp.where(taken, tried, now),
                jnp.where(taken, new, logs),
                accepted + taken.mean() / len(_MOVES),
            )

        start = depth, self.log_likelihood(depth + 0.5), jnp.zeros(())
        depth, _, accepted = lax.fori_loop(0, 2 * len(_MOVES), update, start)
        return depth, accepted


def _neighbours(image: Image) -> list[Image]:
    """Return those along each axis that has any, mirrored at the border. A lone pixel gets a constant."""
    found = []
    for axis in np.flatnonzero(np.array(image.shape) > 1).tolist():
        wide, length = jnp.pad(image, margins(axis, 1, 1), "reflect"), image.shape[axis]
        found += [lax.slice_in_dim(wide, first, first + length, axis=axis) for first in (0, 2)]
    return found or [jnp.zeros_like(image)]
