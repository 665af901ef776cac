"""Keeps XLA's CPU backend from fusing two steps where that is slower."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

Tree = TypeVar("Tree")


def unfused(arrays: Tree) -> Tree:
    """The same arrays, computed once and stored. It has no gradient.

    Fused, a pixel's value is computed again for each of its photons, and a look-up keeps the logarithms after it from
    being vectorised. XLA drops `optimization_barrier` before it fuses, but cannot see through a loop that never runs.
    """

    def stored(arrays: Any) -> Any:
        never = lax.optimization_barrier(jnp.array(False))
        return lax.while_loop(lambda x: x[0], lambda x: jax.tree.map(jnp.zeros_like, x), (never, arrays))[1]

    return lax.platform_dependent(arrays, cpu=stored, default=lambda same: same)
