"""Array operations in the forms that XLA's CPU backend runs fastest."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, reduce, wraps
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Tree = TypeVar("Tree")


def unfused(arrays: Tree) -> Tree:
    """The same arrays, computed once and stored. So are their cotangents.

    Fused, a pixel's value is computed again for each of its photons, and a look-up keeps the logarithms after it from
    being vectorised. XLA drops `optimization_barrier` before it fuses, but cannot see through a loop that never runs.
    """
    return _stored(arrays)


@jax.custom_vjp
def _stored(arrays: Any) -> Any:
    def through_loop(arrays: Any) -> Any:
        never = lax.optimization_barrier(jnp.array(False))
        return lax.while_loop(lambda x: x[0], lambda x: jax.tree.map(jnp.zeros_like, x), (never, arrays))[1]

    return lax.platform_dependent(arrays, cpu=through_loop, default=lambda same: same)


_stored.defvjp(lambda arrays: (_stored(arrays), None), lambda _, cotangents: (_stored(cotangents),))


def look_up(table: Array, index: Int[Array, "..."]) -> Array:
    """Entries of the flattened table. The indices are not checked."""
    return jnp.ravel(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def log1p(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """To a millionth of itself, in a third of the time."""
    series = x * (1 - x * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x / 5))))
    return jnp.where(abs(x) < 1 / 16, series, jnp.log(1 + x))


def rough_log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """Return the logarithm of positive float32 numbers to 1e-5, in a third of the time. It has no gradient.

    The polynomial for the mantissa is 4.1.43 of Abramowitz and Stegun (1964).
    """
    bits = lax.bitcast_convert_type(x.astype(jnp.float32), jnp.int32)
    y = lax.bitcast_convert_type(bits & 0x007FFFFF | 0x3F800000, jnp.float32) - 1
    mantissa = y * (0.99949556 + y * (-0.49190896 + y * (0.28947478 + y * (-0.13606275 + y * 0.03215845))))
    return mantissa + 0.69314718 * ((bits >> 23) - 127).astype(jnp.float32)


def softmax(logits: Array, axis: int) -> Array:
    """Along a short axis that is not the last, where adding slices is several times faster than a reduction."""
    slices = jnp.split(unfused(logits), logits.shape[axis], axis)
    weights = unfused(jnp.exp(logits - lax.stop_gradient(reduce(jnp.maximum, slices))))
    return weights * unfused(1 / reduce(jnp.add, jnp.split(weights, len(slices), axis)))


def mix(matrix: Float[Array, "*new old"], images: Float[Array, "old *pixel"]) -> Float[Array, "..."]:
    return jnp.tensordot(matrix, images, 1, precision="highest")


def add_layers(images: Float[Array, "layer *pixel"]) -> Float[Array, "*pixel"]:
    """As a product, which is several times faster than a sum."""
    return mix(jnp.ones(len(images)), images)


def first_maximum(values: Float[Array, "pixel cell"]) -> Int[Array, "pixel"]:
    """`argmax` along the last axis, as two plain reductions, which are vectorised."""
    index = jnp.arange(values.shape[-1], dtype=values.dtype)
    return jnp.where(values == values.max(-1, keepdims=True), index, index[-1]).min(-1).astype(jnp.int32)


def top_index(values: Float[Array, "*pixel state"]) -> Int[Array, "*pixel"]:
    """`argmax` of positive numbers in one reduction: the index takes the place of their last bits."""
    mask = (1 << (values.shape[-1] - 1).bit_length()) - 1
    tagged = lax.bitcast_convert_type(values.astype(jnp.float32), jnp.int32) & ~mask
    tagged |= jnp.arange(values.shape[-1], dtype=jnp.int32)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(tagged, jnp.float32).max(-1), jnp.int32) & mask


def window_around(values: Float[Array, "*pixel state"], index: Int[Array, "*pixel"], reach: int) -> Array:
    """Each pixel's states within `reach` of its index, with zeros beyond the ends."""
    states, index = values.shape[-1], unfused(index)
    near, first = index[..., None] + jnp.arange(-reach, reach + 1), states * jnp.arange(index.size)
    found = look_up(values, first.reshape(*index.shape, 1) + near.clip(0, states - 1))
    return jnp.where((near >= 0) & (near < states), found, 0)


# The library of reductions takes in the operations before them, and runs those slowly. The older emitters compile in
# two thirds of the time. A sum over an image that is rewritten as blocks of 32 × 32 is unrolled whole, and for 96 × 96
# pixels takes minutes to compile.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}


@cache
def tuned_jit(function: Callable[..., Any], *static: int) -> Any:
    """`jax.jit` for a large program, with those of the CPU's options that this XLA knows. It cannot be nested."""
    known = {}
    for name, value in _CPU_OPTIONS.items():
        with suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
            known[name] = value
    return jax.jit(function, static_argnums=static, compiler_options=known)


def tuned(function: Callable[..., Any]) -> Callable[..., Any]:
    """`tuned_jit` as a decorator, which does no work until the first call."""
    return wraps(function)(lambda *arguments: tuned_jit(function)(*arguments))
