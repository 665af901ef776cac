"""Draws whole rows or columns of a field, by forward filtering and backward sampling."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import unfused
from lidar_ppl.priors import Potts


def draw_chains(
    key: PRNGKeyArray,
    own: Float[Array, "place state line"],
    pairs: Float[Array, "place-1 state next line"],
) -> Int[Array, "place line"]:
    """The states of independent Markov chains, from the log-weights of each state and of each pair in turn."""

    def forward(before: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        after = terms[0] + jax.nn.logsumexp(before[:, None] + terms[1], 0)
        return after - after.max(0), before

    last, filtered = lax.scan(forward, own[0], (own[1:], pairs))
    noise = -jnp.log(-jnp.log(draw_uniform(key, own.shape)))

    def backward(later: Array, terms: tuple[Array, Array]) -> tuple[Array, Array]:
        state = (terms[0] + jnp.take_along_axis(terms[1], later[None, None], 1)[:, 0]).argmax(0)
        return state, state

    end = (last + noise[-1]).argmax(0)
    return jnp.concatenate(
        [lax.scan(backward, end, (filtered + noise[:-1], pairs), reverse=True)[1], end[None]]
    )


def draw_label_lines(
    key: PRNGKeyArray, field: Potts, state: Array, log_likelihood: Float[Array, "row col label"]
) -> Array:
    """Each column of a Potts field given the columns beside it, and then each row.

    A straight outline then moves in one step. Pixel by pixel it would have to be broken first.
    """
    (for_columns, for_rows), own = jax.random.split(key), jnp.moveaxis(log_likelihood, -1, 0)
    label = _draw_columns(for_columns, field, state.astype(jnp.int32), own)
    return _draw_columns(for_rows, field, label.T, own.swapaxes(1, 2)).T.astype(state.dtype)


def _draw_columns(key: PRNGKeyArray, field: Potts, label: Array, own: Float[Array, "label row col"]) -> Array:
    (rows, cols), parity = label.shape, jnp.arange(label.shape[1]) % 2
    # `draw_chains` would take labels² steps. These chains either copy the next label or forget it.
    forget = jnp.maximum(jnp.exp(-2 * jnp.asarray(field.coupling)), 1e-18)
    levels = draw_uniform(key, (2, 2, rows, (cols + 1) // 2))

    def forward(before: Array, weight: Array) -> tuple[Array, Array]:
        after = weight * (forget + (1 - forget) * before)
        after /= sum(after)
        return after, after

    def backward(later: Array, terms: tuple[Array, ...]) -> tuple[Array, Array]:
        needed, fresh, filtered = terms
        same = sum(jnp.where(later == x, chance, 0) for x, chance in enumerate(filtered))
        drawn = jnp.where(same > needed, later, fresh)
        return drawn, drawn

    def half(turn: Array, label: Array) -> Array:
        logits = own + field.conditional_logits(jnp.where(parity == turn, -1, label))
        logits = jnp.pad(logits, ((0, 0), (0, 0), (0, cols % 2))).reshape(len(own), rows, -1, 2)[..., turn]
        weight = unfused(jnp.exp(logits - logits.max(0)).swapaxes(0, 1))
        _, filtered = lax.scan(forward, jnp.ones_like(weight[0]) / len(own), weight)
        which, copy = levels[turn]
        fresh = (jnp.cumsum(filtered, 1)[:, :-1] < which[:, None]).sum(1, dtype=jnp.int32)
        needed = forget / (1 - forget) * copy / (1 - copy)
        _, drawn = lax.scan(backward, jnp.full_like(fresh[0], -1), (needed, fresh, filtered), reverse=True)
        return jnp.where(parity == turn, drawn.repeat(2, 1)[:, :cols], label)

    return lax.fori_loop(0, 2, half, label)
