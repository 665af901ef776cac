"""Exact marginals, and a joint draw, of presence and depth along one line of pixels, by the forward–backward algorithm.

The two are independent Markov chains a priori. Presence switches with some probability, and the depth takes a step or
jumps anywhere, as in `belief_propagation`. A pixel's photons see its depth only where the surface is present.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lidar_ppl.inference.lattice import chain
from lidar_ppl.inference.lattice.belief_propagation import stepped

States = Float[Array, "pixel 2 cell"]  # absent, and present
_TINY = 1e-25


class Chain(NamedTuple):
    """Arrays on edges are between a pixel and the next.

    Attributes:
        anywhere: Where a jump lands. It sums to one.
        steps: The probability of each step, from the longest back to the longest forward.
        switch: That presence changes.
    """

    log_bayes_factor: Float[Array, "pixel cell"]
    anywhere: Float[Array, "cell"]
    steps: Float[Array, "pixel step"]
    jumps: Float[Array, "pixel"]
    switch: Array


def solve_chain(
    line: Chain, levels: Float[Array, "pixel"]
) -> tuple[States, Bool[Array, "pixel"], Int[Array, "pixel"]]:
    """Return each pixel's log-prior given the other pixels' photons, and a joint draw at these uniform levels.

    The log-prior is known up to a constant. The draw is of the presence and of the cell.
    """
    logs, cells = line.log_bayes_factor, len(line.anywhere)
    best = logs.max(1, keepdims=True).clip(0)
    likelihood = jnp.exp(jnp.stack([0 * logs - best, logs - best], 1).clip(-25))

    def switched(belief: Array) -> Array:
        return (1 - line.switch) * belief + line.switch * belief[::-1]

    def send(belief: Array, edge: tuple[Array, Array]) -> Array:
        (steps, jump), belief = edge, switched(belief / belief.sum())
        landed = belief.sum(1, keepdims=True) * line.anywhere
        return (1 - jump) * stepped(belief, steps[::-1]) + jump * landed + _TINY * (line.anywhere > 0)

    def send_back(belief: Array, edge: tuple[Array, Array]) -> Array:
        (steps, jump), landed = edge, (belief * line.anywhere).sum(1, keepdims=True)
        message = switched((1 - jump) * stepped(belief, steps) + jump * landed)
        return message / message.max() + _TINY

    def from_state(state: Array, edge: tuple[Array, Array]) -> Array:
        return send_back(jax.nn.one_hot(state, 2 * cells).reshape(2, cells), edge)

    def choose(weights: Array, level: Array) -> Array:
        running = jnp.cumsum(weights)
        return jnp.sum(running < level * running[-1]).clip(0, running.size - 1)

    after, ones = (line.steps, line.jumps), jnp.ones((2, cells))
    before = tuple(jnp.roll(x, 1, 0) for x in after)
    forward = chain.messages(likelihood, after, send, ones * line.anywhere / 2)
    backward = chain.messages(likelihood, before, send_back, ones, reverse=True)
    drawn = chain.draws(forward * likelihood, levels, choose, before, from_state, ones)
    return jnp.log(forward) + jnp.log(backward), drawn >= cells, drawn % cells
