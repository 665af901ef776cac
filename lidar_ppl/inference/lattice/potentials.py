"""A pair prior as the lattice engine reads it: each edge's potential as a function of its step alone.

Most fields have one potential for each axis. One that differs from place to place is called on the scan's own `size`,
since it may hold an image of that size.
"""

from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.priors import PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers

Size = tuple[int, ...] | None  # It is None for a field that is the same everywhere.

# Belief propagation holds steps of up to so many widths of the response. This share of a field's steps may be longer.
_REACH, _MOST_BEYOND = 1.5, 0.25
# `log_pair` is read at these steps, in windows. It is read at fewer if each edge has a potential of its own.
_NODES, _EDGE_NODES = (np.sinh(np.linspace(-x, x, n)) / np.sinh(x) / 2 for x, n in ((12, 512), (7.5, 40)))
_PROBE = 5, 7
_MISFITS = TypeError, ValueError, IndexError  # A field raises these when it is probed at another size.


def nodes(field: PairField, size: Size = None) -> tuple[Float[Array, "node"], Float[Array, "node"]]:
    """Return steps that cover the window, the short ones most finely, and the length that each stands for."""
    places = _NODES if size is None else _EDGE_NODES
    return field.window * jnp.asarray(places), field.window * jnp.asarray(np.gradient(places))


def of_steps(field: PairField, steps: Edges, size: Size = None) -> Edges:
    """Return `log_pair` at these steps, in the field's unit, down and across. Beyond `size` it is zero."""

    def along(axis: int) -> Array:
        rows, cols = steps.shape[1:] if size is None else np.subtract(size, np.arange(2) == axis)
        first = jnp.full((rows, cols), field.window / 2)
        logs = jnp.broadcast_to(field.log_pair(first, first + steps[axis, :rows, :cols], axis), first.shape)
        return jnp.pad(logs, ((0, steps.shape[1] - rows), (0, steps.shape[2] - cols)))

    return jnp.stack([along(0), along(1)])


def at_nodes(field: PairField, shape: tuple[int, ...], size: Size = None) -> Float[Array, "node 2 #row #col"]:
    """Return `log_pair` at the `nodes`, for an image of this shape."""
    probe = (min(*shape, 2),) * 2 if size is None else shape
    logs = jax.vmap(lambda x: of_steps(field, jnp.full((2, *probe), x), size))(nodes(field, size)[0])
    return logs[..., :1, :1] if size is None else logs


def varies_by_place(field: PairField) -> bool:
    if offers(field, LAPLACE_STEPS):
        return False
    try:
        return any(level.shape != _PROBE or _differ(level, level[0, 0]) for level, _ in _probed(field))
    except _MISFITS:
        return True


def beyond_reach(field: PairField | None) -> str | None:
    """Return the reason why belief propagation cannot solve this field, or None if it can."""
    if field is None:
        return "ties no depths"
    if offers(field, LAPLACE_STEPS):
        return None
    try:
        probed = _probed(field)
    except _MISFITS:
        return "fits images of one size alone"
    if any(_differ(*both) for both in probed):
        return "depends on the depth itself"
    size = (probed[-1][0].shape[0], probed[0][0].shape[1]) if varies_by_place(field) else None
    step, length = map(np.asarray, nodes(field, size))
    density = np.asarray(_densities(field.at_start_values(), size))
    mass = (density - density.min(0)).sum((2, 3)).T * length
    if not np.all(mass[:, abs(step) > _REACH].sum(1) <= _MOST_BEYOND * mass.sum(1)):
        return f"often takes steps of more than {_REACH:g} widths of the response"
    return None


@partial(jax.jit, static_argnums=1)
def _densities(field: PairField, size: Size) -> Float[Array, "node 2 #row #col"]:
    return jax.nn.softmax((1 + (min(size or (1,)) > 1)) * at_nodes(field, size or (1, 1), size), 0)


def _probed(field: PairField) -> list[tuple[np.ndarray, np.ndarray]]:
    """Evaluate `log_pair` for each axis and a few steps, both from one depth and from random depths."""
    field, rng, found = field.at_start_values(), np.random.default_rng(0), []
    for axis, step in product((0, 1), (-0.3, 0.1, 2.0)):
        shape = jnp.shape(field.log_pair(jnp.ones((1, 1)), jnp.ones((1, 1)), axis))
        depths = jnp.asarray(rng.uniform(3, field.window - 3, _PROBE if np.prod(shape) == 1 else shape))
        level, uneven = (
            np.broadcast_to(field.log_pair(x, x + step, axis), x.shape) for x in (0 * depths + 3, depths)
        )
        found.append((level, uneven))
    return found


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.allclose(first, second, rtol=1e-3, atol=1e-2)
