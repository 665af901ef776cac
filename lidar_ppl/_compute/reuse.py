"""Shares compiled code between closures that compute the same thing from different arrays.

`jax.jit` knows a function by its identity, and builds the arrays that it closes over into the code. A user's program
can be trusted with neither: it may be redefined, or read a variable that has changed since. So such a function is
traced anew in each fit, and the arrays that it closes over become arguments. Only what is left, the lowered
computation itself, decides whether earlier code serves.
"""

import gc
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters.partial_eval import dce_jaxpr_consts
from jaxtyping import Array, ArrayLike

from lidar_ppl._util.struct import Struct, static

_MOST_KEPT = 128  # computations, of which a fit has about ten
# Lowered code only names a Python callback or a constant that JAX passes to it, so equal text would prove nothing.
_NOT_IN_THE_TEXT = "_callback", "jax.const"


class Reusable:
    """As `jax.jit(function)`, for one fit. The function is traced once for each shape and place of its arguments."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._compiled = function, dict[Any, Callable[..., Any]]()

    def __call__(self, *arguments: Any) -> Any:
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments)):
            return self._function(*arguments)
        return self.compile(*arguments)(*arguments)

    def compile(self, *arguments: Any) -> Callable[..., Any]:
        """Return the function as compiled for arguments of these shapes on these devices."""
        leaves, structure = jax.tree.flatten(arguments)
        places = frozenset(x.sharding for x in leaves if isinstance(x, jax.Array) and x.committed)
        signature = structure, places, *map(jax.typeof, leaves)
        if signature not in self._compiled:
            self._compiled[signature] = _compile(self._function, arguments, places)
        return self._compiled[signature]


def as_argument(value: ArrayLike) -> Array:
    """Return the value as floats. JAX writes a single number into the code, unless it comes out of an array."""
    return jnp.asarray(np.array([value]), float)[0] if isinstance(value, float) else jnp.asarray(value, float)


def forget_earlier_traces() -> None:
    """Make the next trace read each NumPy array as it is now, even one that was changed in place.

    JAX converts an array of doubles once, and uses that copy for as long as any trace holds it. Traces are cycles of
    references, and so outlive their fit until they are collected.
    """
    gc.collect()


def drop_shared_code() -> None:
    _shared_code.cache_clear()


@dataclass(frozen=True)
class _Graph:
    """A traced function without its arrays. Two are equal if they lower to the same text."""

    digest: object
    types: tuple[Any, ...]
    used: tuple[bool, ...]
    outputs: Any
    jaxpr: Any = field(compare=False)


class Traced(Struct):
    """A function as a pytree. Jitted code that takes it as an argument serves all that have the same computation."""

    constants: list[Array]
    graph: _Graph = static()

    @classmethod
    def of(cls, function: Callable[..., Any], *arguments: Any) -> "Traced":
        """Trace the function for arguments of these shapes."""
        return _trace(function, arguments)[0]

    def __call__(self, *arguments: Any) -> Any:
        wanted = zip(self.operands(arguments), self.graph.jaxpr.invars, strict=True)
        operands = [jnp.asarray(value, variable.aval.dtype) for value, variable in wanted]
        found = jax.core.eval_jaxpr(self.graph.jaxpr, self.constants, *operands)
        return jax.tree.unflatten(self.graph.outputs, found)

    def operands(self, arguments: tuple[Any, ...]) -> list[Any]:
        return list(compress(jax.tree.leaves(arguments), self.graph.used))


def _trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Traced, jax.stages.Lowered]:
    # The new partial keeps JAX from answering with an earlier trace of this function.
    closed, shapes = jax.make_jaxpr(partial(function), return_shape=True)(*arguments)
    jaxpr, needed, used = dce_jaxpr_consts(closed.jaxpr, [True] * len(closed.out_avals))
    constants = _on_device(list(compress(closed.consts, needed)))

    def evaluate(constants: list[Array], leaves: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(jaxpr, constants, *leaves)

    evaluate.__name__ = getattr(function, "__name__", evaluate.__name__)
    # Every operand stays in the text, so that equal texts take theirs in the same order.
    lowered = jax.jit(evaluate, keep_unused=True).lower(
        constants, list(compress(jax.tree.leaves(arguments), used))
    )
    text = lowered.as_text()
    digest = (
        object() if any(mark in text for mark in _NOT_IN_THE_TEXT) else hashlib.sha256(text.encode()).digest()
    )
    types = tuple(x.aval for x in (*jaxpr.constvars, *jaxpr.invars, *jaxpr.outvars))
    return Traced(constants, _Graph(digest, types, tuple(used), jax.tree.structure(shapes), jaxpr)), lowered


def _compile(function: Callable[..., Any], arguments: tuple[Any, ...], places: Any) -> Callable[..., Any]:
    traced, lowered = _trace(function, arguments)
    graph, constants = traced.graph, traced.constants
    if isinstance(graph.digest, bytes):
        code = _shared_code(_Computation(graph.digest, len(constants), graph.types, places, [lowered]))
    else:
        code = lowered.compile()
    return lambda *arguments: jax.tree.unflatten(graph.outputs, code(constants, traced.operands(arguments)))


@dataclass(frozen=True)
class _Computation:
    """The key of compiled code. `pending` is emptied on compiling, so that the cache keeps no trace alive."""

    digest: bytes
    constants: int
    types: tuple[Any, ...]
    places: Any
    pending: list[jax.stages.Lowered] = field(compare=False)


@lru_cache(_MOST_KEPT)
def _shared_code(computation: _Computation) -> jax.stages.Compiled:
    return computation.pending.pop().compile()


def _on_device(constants: list[Any]) -> list[Array]:
    """A program makes its arrays again each time that it runs, and equal ones share one copy."""
    copies: dict[Any, Array] = {}

    def copied(constant: Any) -> Array:
        if isinstance(constant, jax.Array):
            return constant
        array = np.array(constant, jax.typeof(constant).dtype, order="C")
        content = array.shape, array.dtype, hashlib.sha256(array.data).digest()
        if content not in copies:
            copies[content] = jax.device_put(array)
        return copies[content]

    return list(map(copied, constants))
