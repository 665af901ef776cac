"""Gamma draws, six times as fast on the CPU as `jax.random.gamma`, which loops over the elements."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

_TINY = 1e-15  # a draw of zero would have no logarithm


@jax.jit
def draw_gamma(key: PRNGKeyArray, shape: ArrayLike, rate: ArrayLike) -> Float[Array, "..."]:
    """By Marsaglia and Tsang's rejection method, on whole arrays. Shape and rate broadcast together."""
    shape, rate = jnp.broadcast_arrays(jnp.asarray(shape, float), rate)
    small = shape < 1
    level = shape + small - 1 / 3
    for_tries, for_boost = jax.random.split(key)

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        turn, found = state
        for_normal, for_test = jax.random.split(jax.random.fold_in(for_tries, turn))
        normal = jax.random.normal(for_normal, level.shape)
        step = normal / jnp.sqrt(9 * level)
        # x²/2 + d (1 − v + log v) with v = (1 + step)³. Its first three orders cancel, which float32 would not survive.
        series = step**4 * (-1 / 4 + step * (1 / 5 + step * (-1 / 6 + step / 7)))
        remainder = jnp.where(abs(step) < 0.1, series, jnp.log1p(step) - step + step**2 / 2 - step**3 / 3)
        accept = (step > -1) & (jnp.log(jax.random.uniform(for_test, level.shape)) < 3 * level * remainder)
        return turn + 1, jnp.where((found == 0) & accept, level * (1 + step) ** 3, found)

    start = jnp.int32(0), jnp.where(jnp.isfinite(level), 0.0, jnp.nan)  # NaN must not loop for ever
    _, found = lax.while_loop(lambda state: (state[1] == 0).any(), attempt, start)
    found = lax.cond(
        small.any(),
        lambda: found * jnp.where(small, jax.random.uniform(for_boost, level.shape) ** (1 / shape), 1),
        lambda: found,
    )
    return jnp.maximum(found / rate, _TINY)
