"""Total-variation denoising, by Beck and Teboulle's accelerated projection on the dual problem."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.buckets import image_side, padded
from lidar_ppl._compute.xla import unfused

_STEPS_PER_CHECK = 50
_MOST_CHECKS = 40
_TOLERANCE = 0.02  # the most that any pixel may have moved between checks


def denoise(image: Float[np.ndarray, "row col"], weight: float) -> Float[np.ndarray, "row col"]:
    """argmin ‖v − image‖² + weight · TV(v), where TV sums the lengths of the forward-difference gradients."""
    rows, cols = np.shape(image)
    image, inside = (
        padded(np.asarray(x), image_side(rows), image_side(cols)) for x in (image, np.ones((rows, cols)))
    )
    return np.array(_denoise(image, inside, np.float32(weight)))[:rows, :cols]


@jax.jit
def _denoise(
    image: Float[Array, "row col"], inside: Float[Array, "row col"], weight: ArrayLike
) -> Float[Array, "row col"]:
    linked = inside * (1 + _gradient(inside))
    radius = jnp.asarray(weight) / 2
    slope = _gradient(image)  # kept apart: added first, huge values would round the correction away

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        dual, ahead, pace = state
        free = unfused(ahead + linked * (slope + _gradient(unfused(_divergence(ahead)))) / 8)
        new = free * jnp.minimum(1, radius / jnp.sqrt(free[0] ** 2 + free[1] ** 2 + 1e-30))
        new_pace = (1 + jnp.sqrt(1 + 4 * pace**2)) / 2
        return new, new + (pace - 1) / new_pace * (new - dual), new_pace

    def several(carry: tuple[Array, Array, tuple]) -> tuple[Array, Array, tuple]:
        turn, _, state = carry
        new = lax.fori_loop(0, _STEPS_PER_CHECK, step, state)
        return turn + 1, abs(_divergence(new[0] - state[0])).max(), new

    zero, one = jnp.zeros_like(slope), jnp.ones((), slope.dtype)
    start = jnp.int32(0), one * jnp.inf, (zero, zero, one)
    _, _, (dual, _, _) = lax.while_loop(lambda c: (c[0] < _MOST_CHECKS) & (c[1] > _TOLERANCE), several, start)
    return image + _divergence(dual)


def _gradient(image: Float[Array, "row col"]) -> Float[Array, "2 row col"]:
    down, across = jnp.diff(image, axis=0), jnp.diff(image, axis=1)
    return jnp.stack([jnp.pad(down, ((0, 1), (0, 0))), jnp.pad(across, ((0, 0), (0, 1)))])


def _divergence(field: Float[Array, "2 row col"]) -> Float[Array, "row col"]:
    """Minus the adjoint of `_gradient`, for fields that are zero wherever it is."""
    down, across = field
    return down - jnp.pad(down[:-1], ((1, 0), (0, 0))) + across - jnp.pad(across[:, :-1], ((0, 0), (1, 0)))
