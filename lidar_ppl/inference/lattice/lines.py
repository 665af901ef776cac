"""Draws whole rows or columns of a field, by forward filtering and backward sampling."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gumbel, draw_uniform
from lidar_ppl.inference.lattice import chain
from lidar_ppl.priors import Potts

_MOST_STATES = 64  # of a row of a strip
GREATEST_COUPLING = 1.2  # beyond it, the weights of a strip's rows span more than float32 does


def draw_chains(
    key: PRNGKeyArray,
    own: Float[Array, "place state line"],
    pairs: Float[Array, "place-1 state next line"],
) -> Int[Array, "place line"]:
    """Draw the states of independent Markov chains, from the log-weights of each state and of each pair in turn."""
    if not len(pairs):
        return (own + draw_gumbel(key, own.shape)).argmax(1)

    def send(belief: Array, edge: Array) -> Array:
        message = jax.nn.logsumexp(belief[:, None] + pairs[edge], 0)
        return message - message.max(0)

    def send_back(state: Array, edge: Array) -> Array:
        return jnp.take_along_axis(pairs[edge], state[None, None], 1)[:, 0]

    def choose(weights: Array, noise: Array) -> Array:
        return (weights + noise).argmax(0)

    places, zero = np.arange(len(own)), jnp.zeros_like(own[0])
    filtered = own + chain.messages(own, places.clip(max=len(pairs) - 1), send, zero, times=jnp.add)
    before = (places - 1).clip(0)
    return chain.draws(filtered, draw_gumbel(key, own.shape), choose, before, send_back, zero, jnp.add)


def draw_label_strips(
    key: PRNGKeyArray, field: Potts, state: Array, log_likelihood: Float[Array, "row col label"]
) -> Array:
    """Strips of a Potts field a few columns wide, given the columns between them; and then strips of rows.

    An outline then moves by a strip's width in one step. Pixel by pixel it would have to be broken first.
    """
    (for_columns, for_rows), own = jax.random.split(key), jnp.moveaxis(log_likelihood, -1, 0)
    label = _draw_strips(for_columns, field, state.astype(jnp.int32), own)
    return _draw_strips(for_rows, field, label.T, own.swapaxes(1, 2)).T.astype(state.dtype)


def _draw_strips(key: PRNGKeyArray, field: Potts, label: Array, own: Float[Array, "label row col"]) -> Array:
    """A chain's state is the labels of one row of a strip."""
    (labels, rows, cols), (for_offset, for_levels) = own.shape, jax.random.split(key)
    width = max(x for x in range(1, min(cols, 6) + 1) if x == 1 or labels**x <= _MOST_STATES)
    states, strips = np.indices([labels] * width).reshape(width, -1).T, (cols + 2 * width) // (width + 1)
    beside, between = _agreements(states, field.neighbours)
    bond, offset = 2 * jnp.asarray(field.coupling), jax.random.randint(for_offset, (), 0, width + 1)
    transition = jnp.exp(bond * (between - between.max()))

    def placed(values: Array, outside: ArrayLike) -> Array:
        wide = jnp.broadcast_to(
            jnp.asarray(outside, values.dtype), (*values.shape[:-1], strips * (width + 1))
        )
        return lax.dynamic_update_slice_in_dim(wide, values, offset, -1)

    # A pixel beyond the border is held at label 0, and its pull on the others of its strip is taken off again.
    wide, fixed = placed(label, -1), np.arange(strips * (width + 1)) % (width + 1) == width
    logits = placed(own, np.where(np.arange(labels), -1e4, 0)[:, None, None])
    logits += field.conditional_logits(jnp.where(fixed, wide, -1))
    logits -= field.conditional_logits(jnp.where(~fixed & (wide < 0), 0, -1))
    logits = (
        logits.reshape(labels, rows, strips, -1)[..., :width].transpose(1, 2, 3, 0).reshape(rows, strips, -1)
    )
    members = np.float32(states[..., None] == np.arange(labels)).reshape(len(states), -1)
    logits = jnp.matmul(logits, members.T, precision="highest") + bond * beside

    def send(belief: Array, _: None) -> Array:
        return jnp.matmul(belief / belief.sum(1, keepdims=True), transition, precision="highest")

    def choose(weights: Array, level: Array) -> Array:
        running = jnp.matmul(weights, np.tri(len(states), dtype=np.float32).T, precision="highest")
        return (running < level[:, None] * running[:, -1:]).sum(1)

    likelihood, ones = jnp.exp(logits - logits.max(2, keepdims=True)), jnp.ones_like(logits[0])
    filtered = likelihood * chain.messages(likelihood, None, send, ones)
    filtered, levels = filtered / filtered.sum(2, keepdims=True), draw_uniform(for_levels, (rows, strips))
    drawn = chain.draws(filtered, levels, choose, None, lambda state, _: transition.T[state], ones)
    drawn = jnp.asarray(np.pad(states, ((0, 0), (0, 1))), jnp.int32)[drawn].reshape(rows, -1)
    return lax.dynamic_slice_in_dim(jnp.where(fixed, wide, drawn), offset, cols, -1)


def _agreements(
    states: Int[np.ndarray, "state col"], neighbours: int
) -> tuple[Int[np.ndarray, "state"], Int[np.ndarray, "state next"]]:
    """The pairs of neighbours with the same label, within a row and between two."""
    alike = states[:, None, :, None] == states[None, :, None, :]
    lags = (-1, 0, 1) if neighbours == 8 else (0,)
    return (states[:, 1:] == states[:, :-1]).sum(1), np.sum([np.trace(alike, x, 2, 3) for x in lags], 0)
