"""The forward–backward recursion of a hidden Markov chain (Rabiner 1989). It knows no model.

A chain has a likelihood L[i] on the states of each place i, and a transition on each edge between a place and the
next. The caller gives the transition as a function, so that it can use the transition's structure:

    message[i + 1] = send(message[i] · L[i], edge[i])

The same recursion with `reverse` and the transposed transition gives the backward messages. The product of the two
messages and L is proportional to a place's marginal. Any further axes of a state hold independent chains.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Send = Callable[[Array, Any], Array]


def messages(
    likelihood: Float[Array, "place *state"],
    edges: Any,
    send: Send,
    start: Float[Array, "*state"],
    reverse: bool = False,
    times: Callable[[Array, Array], Array] = jnp.multiply,
) -> Float[Array, "place *state"]:
    """Return the message that arrives at each place from the places before it, or with `reverse` from those after it.

    Args:
        edges: A pytree with a leading axis of places. It describes the edge through which each place sends.
        send: It passes a belief through an edge, and keeps the result within the range of float32.
        start: The message that arrives at the first place.
        times: It is `jnp.add` for a chain that is held in logarithms.
    """

    def step(message: Array, place: tuple[Array, Any]) -> tuple[Array, Array]:
        own, edge = place
        return send(times(message, own), edge), message

    # For a gradient, it is faster to compute each step again than to store its intermediate values.
    return lax.scan(jax.checkpoint(step, prevent_cse=False), start, (likelihood, edges), reverse=reverse)[1]


def draws(
    filtered: Float[Array, "place *state"],
    noise: Float[Array, "place ..."],
    choose: Callable[[Array, Array], Array],
    edges: Any,
    send_back: Send,
    end: Float[Array, "*state"],
    times: Callable[[Array, Array], Array] = jnp.multiply,
) -> Int[Array, "place ..."]:
    """Return a joint draw of all the states, by backward sampling (Carter and Kohn 1994).

    Args:
        filtered: Each place's forward message times its likelihood.
        choose: It draws a state from a place's weights, with that place's `noise`.
        edges: It describes the edge before each place.
        send_back: It gives the weight of the transition from each state, through an edge, into a drawn state.
        end: The weights that stand for this at the last place.
    """

    def step(weights: Array, place: tuple[Array, Array, Any]) -> tuple[Array, Array]:
        own, random, edge = place
        state = choose(times(own, weights), random)
        return send_back(state, edge), state

    return lax.scan(step, end, (filtered, noise, edges), reverse=True)[1]
