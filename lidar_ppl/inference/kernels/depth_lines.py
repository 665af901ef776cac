"""Draws whole rows or columns of `depth` under a pair prior, given the lines beside them.

Each pixel gets a pool of its present depth and a few others, and a line chooses among its pools by forward filtering
and backward sampling (Neal's embedded hidden Markov model, 2003). That is exact for continuous depths, and takes any
`log_pair`. A line's pools lie either about its present depths, or about those of the lines beside it.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, State, algorithm, init
from lidar_ppl.inference.kernels.depth_target import DepthTarget, margins
from lidar_ppl.inference.lattice.lines import draw_chains
from lidar_ppl.likelihood.photons import Image

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

Pool = Float[Array, "member row col"]
_ANYWHERE = 0.1  # of the depths that are drawn about the lines beside


def build_kernel(others: int = 3) -> Kernel:
    """`others` is the number of further depths in each pixel's pool. A step takes either the rows or the columns."""

    def kernel(rng_key: PRNGKeyArray, state: State, target: DepthTarget) -> tuple[State, AcceptanceInfo]:
        old, (for_axis, for_halves) = state.position["depth"], jax.random.split(rng_key)
        axis = jax.random.bernoulli(for_axis).astype(jnp.int32)

        def along(function: Callable[..., Any], *given: Array) -> Any:
            return lax.switch(axis, [partial(function, target, x) for x in (0, 1)], *given)

        def half(parity: Array, depth: Image) -> Image:
            for_pool, for_lines = jax.random.split(jax.random.fold_in(for_halves, parity))
            pool, log_weight = along(_pools, draw_uniform(for_pool, (others + 1, 2, *depth.shape)), depth)
            own = log_weight.at[1:].add(target.log_likelihood_ratios(pool[1:], depth))
            return along(_draw, for_lines, pool, own, parity)

        new = lax.fori_loop(0, 2, half, old)
        return State({"depth": new}), AcceptanceInfo(jnp.mean(new != old))

    return kernel


def as_top_level_api(target: DepthTarget, others: int = 3) -> "SamplingAlgorithm":
    """
    Args:
        target: The depths' conditional posterior.
        others: The further depths in each pixel's pool.
    """
    return algorithm(build_kernel(others), target)


def log_pool_weight(density: Pool) -> Pool:
    """A member counts by the inverse of the density from which the pool is drawn."""
    return -jnp.log(density)


def _pools(
    target: DepthTarget, axis: int, levels: Float[Array, "member 2 row col"], depth: Image
) -> tuple[Pool, Pool]:
    """For lines along an axis, with each member's log-weight. The present depth comes first."""
    across, bins, (own, rest) = 1 - axis, target.photons.pulse.bins, (levels[0], levels[1:])
    kind, length = (lax.index_in_dim(x, 0, axis) for x in (own[0], 16 * own[0] % 1))
    scale = target.stride * jnp.exp(3 * length - 2)
    # About a centre that is itself a step away, the present depth is one more draw like the others.
    near = depth + scale * (as_normal(own[1]) + as_normal(rest[:, 0]))
    if depth.shape[across] == 1:
        return jnp.concatenate([depth[None], near]), jnp.zeros((len(levels), *depth.shape))

    wide, size = jnp.pad(depth, margins(across, 1, 1), "reflect"), depth.shape[across]
    sides = [lax.slice_in_dim(wide, x, x + size, axis=across) for x in (0, 2)]
    copied = jnp.where(rest[:, 1] < (1 + _ANYWHERE) / 2, sides[0], sides[1]) + scale * jnp.tan(
        jnp.pi * (rest[:, 0] - 0.5)
    )
    copied = jnp.where(rest[:, 1] < _ANYWHERE, rest[:, 0] * bins - 0.5, copied)
    pool = jnp.concatenate([depth[None], jnp.where(kind < 0.5, near, copied)])
    cauchy: Any = sum(scale / (jnp.pi * (scale**2 + (pool - side) ** 2)) for side in sides) / 2
    return pool, jnp.where(kind < 0.5, 0, log_pool_weight((1 - _ANYWHERE) * cauchy + _ANYWHERE / bins))


def _draw(target: DepthTarget, axis: int, key: PRNGKeyArray, pool: Pool, own: Pool, parity: Array) -> Image:
    depth, across = pool[0], 1 - axis

    def beside(member: Image) -> Image:
        before, after = target.log_pairs(depth, member, across), target.log_pairs(member, depth, across)
        return jnp.pad(before, margins(across, 1, 0)) + jnp.pad(after, margins(across, 0, 1))

    own += jax.vmap(beside)(pool)
    pairs = jax.vmap(lambda first: jax.vmap(lambda second: target.log_pairs(first, second, axis))(pool))(pool)
    lines = depth.shape[across]
    chosen = jnp.minimum(parity + 2 * jnp.arange((lines + 1) // 2), lines - 1)
    own, pairs = (jnp.moveaxis(x, axis - 2, 0)[..., chosen] for x in (own, pairs))
    member = jnp.moveaxis(draw_chains(key, own, pairs).repeat(2, 1)[:, :lines], 0, axis)
    moved = jnp.indices(depth.shape)[across] % 2 == parity
    return jnp.take_along_axis(pool, jnp.where(moved, member, 0)[None], 0)[0]
