"""Random arrays, several times as fast on the CPU as those of `jax.random`."""

import math
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.random import threefry_2x32
from jax.scipy.special import erfinv
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

from lidar_ppl._compute.xla import unfused

_TINY = 1e-15  # a draw of zero would have no logarithm
_GROUP = 8  # elements that share each later try


def draw_uniform(key: PRNGKeyArray, size: tuple[int, ...]) -> Float[Array, "..."]:
    """Strictly between 0 and 1. It uses both words of each hash, where `jax.random.uniform` uses one."""
    number = math.prod(size)
    pairs = _pairs(jax.random.bits(key, (2,), jnp.uint32), 0, -(-number // 2))
    return pairs.ravel()[:number].reshape(size)


def draw_gumbel(key: PRNGKeyArray, size: tuple[int, ...]) -> Float[Array, "..."]:
    """Added to log-weights, it makes their argmax a draw."""
    return as_gumbel(draw_uniform(key, size))


def as_gumbel(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return -jnp.log(-jnp.log(uniform))


def as_normal(uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    return math.sqrt(2) * erfinv(2 * uniform - 1)


@jax.jit
def draw_gamma(key: PRNGKeyArray, shape: ArrayLike, rate: ArrayLike) -> Float[Array, "..."]:
    """By Marsaglia and Tsang's rejection method, on whole arrays. Shape and rate broadcast together.

    At least 95% of the first tries succeed, so later ones are made for only one element of each group.
    """
    shape, rate = jnp.broadcast_arrays(jnp.asarray(shape, float), rate)
    groups = jnp.pad(shape.ravel(), (0, -shape.size % _GROUP), constant_values=1).reshape(_GROUP, -1)
    slot, secret = jnp.arange(_GROUP)[:, None], jax.random.bits(key, (2,), jnp.uint32)

    def again(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = state
        last = reduce(jnp.maximum, jnp.where(found == 0, slot, -1))
        tried = _try(secret, turn, reduce(jnp.maximum, jnp.where(slot == last, groups, 0.01 * (last < 0))))
        return turn + 1, jnp.where(slot == last, tried, found)

    first = jnp.where(jnp.isfinite(groups), _try(secret, 0, groups), jnp.nan)  # or it never ends
    _, found = lax.while_loop(lambda state: (state[1] == 0).any(), again, (jnp.int32(1), first))
    return jnp.maximum(found.ravel()[: shape.size].reshape(shape.shape) / rate, _TINY)


def _try(secret: UInt32[Array, "2"], turn: ArrayLike, shape: Float[Array, "..."]) -> Float[Array, "..."]:
    """Draws at rate one, or zero where the try failed."""
    for_normal, for_test = _pairs(secret, turn, shape.size).reshape(2, *shape.shape)
    level = shape + (shape < 1) - 1 / 3
    step = as_normal(for_normal) / jnp.sqrt(9 * level)
    # x²/2 + d (1 − v + log v) with v = (1 + step)³. Its first three orders cancel, which float32 would not survive.
    series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
    remainder = jnp.where(abs(step) < 0.1, series, jnp.log(1 + step) - step + step**2 / 2 - step**3 / 3)
    spare = jnp.log(for_test) - 3 * level * remainder
    # Given success, exp(spare) is uniform again, and takes a shape below one down from that shape plus one.
    found = level * (1 + step) ** 3 * jnp.exp(jnp.where(shape < 1, jnp.maximum(spare / shape, -60), 0))
    return jnp.where((step > -1) & (spare < 0), jnp.maximum(found, 1e-30), 0)


def _pairs(secret: UInt32[Array, "2"], turn: ArrayLike, number: int) -> Float[Array, "2 number"]:
    counters = jnp.stack([jnp.arange(number, dtype=jnp.uint32), jnp.full(number, turn, jnp.uint32)])
    return ((unfused(threefry_2x32(secret, counters)) >> 9).astype(jnp.float32) + 0.5) / 2**23
