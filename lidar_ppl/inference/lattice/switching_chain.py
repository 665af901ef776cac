"""Exact marginals, and a joint draw, of presence and depth along one line of pixels, by the forward–backward algorithm.

The two are independent Markov chains a priori. Presence switches with some probability, and the depth takes a step or
jumps anywhere, as in `belief_propagation`. A pixel's photons see its depth only where the surface is present.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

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
    chain: Chain, levels: Float[Array, "pixel"]
) -> tuple[States, Bool[Array, "pixel"], Int[Array, "pixel"]]:
    """Each pixel's log-prior given the other pixels' photons, up to a constant; and a draw at these uniform levels."""
    logs, cells, band = chain.log_bayes_factor, len(chain.anywhere), chain.steps.shape[1] // 2
    best = logs.max(1, keepdims=True).clip(0)
    own = jnp.exp(jnp.stack([0 * logs - best, logs - best], 1).clip(-25))

    def switched(belief: Array) -> Array:
        return (1 - chain.switch) * belief + chain.switch * belief[::-1]

    def stepped(belief: Array, steps: Array) -> Array:
        wide = jnp.pad(belief, ((0, 0), (band, band)))
        return sum((x * wide[:, lag : lag + cells] for lag, x in enumerate(steps)), jnp.zeros(()))

    def forward(prior: Array, pixel: tuple[Array, ...]) -> tuple[Array, Array]:
        likelihood, steps, jump = pixel
        belief = switched(prior * likelihood / (prior * likelihood).sum())
        moved = (1 - jump) * stepped(belief, steps[::-1]) + jump * belief.sum(
            1, keepdims=True
        ) * chain.anywhere
        return moved + _TINY * (chain.anywhere > 0), prior

    def backward(later: Array, pixel: tuple[Array, ...]) -> tuple[Any, Any]:
        """It carries the next pixel's likelihood times its message, and its draw as a one-hot state."""
        likelihood, steps, jump, prior, level = pixel

        def sent(belief: Array) -> Array:
            landed = (belief * chain.anywhere).sum(1, keepdims=True)
            message = switched((1 - jump) * stepped(belief, steps) + jump * landed)
            return message / message.max() + _TINY

        message, to_draw = jax.vmap(sent)(later)
        running = jnp.cumsum(prior * likelihood * to_draw)
        drawn = jnp.sum(running < level * running[-1]).clip(0, running.size - 1)
        return jnp.stack([likelihood * message, (jnp.arange(running.size) == drawn).reshape(2, -1)]), (
            message,
            drawn,
        )

    _, priors = lax.scan(forward, jnp.stack([chain.anywhere / 2] * 2), (own, chain.steps, chain.jumps))
    pixels = own, chain.steps, chain.jumps.at[-1].set(1), priors, levels
    _, (messages, drawn) = lax.scan(backward, jnp.ones((2, 2, cells)), pixels, reverse=True)
    return jnp.log(priors) + jnp.log(messages), drawn >= cells, drawn % cells
