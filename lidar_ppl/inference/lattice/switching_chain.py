"""Exact marginals, and joint draws, of a kind and a depth along one line of pixels, by the forward–backward algorithm.

The kind and the cell of depth are independent Markov chains a priori, and a pixel's likelihood ties them together:

    p(kind, cell) ∝ start[kind₀, cell₀] · Πᵢ likelihood[i, kindᵢ, cellᵢ] · switches[kindᵢ, kindᵢ₊₁] · moveᵢ(cellᵢ, cellᵢ₊₁)

A kind may be whether a surface is present, or what covers the ground.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lidar_ppl.inference.lattice import chain
from lidar_ppl.inference.lattice.belief_propagation import stepped

States = Float[Array, "pixel kind cell"]
Belief = Float[Array, "kind cell"]
_TINY = 1e-25


class BandedMoves(NamedTuple):
    """Moves between even cells: a short step, or else a jump. The first axis is that of the edges, until it is scanned.

    Attributes:
        steps: The probability of each step, from the longest back to the longest forward.
        jumps: The probability of a jump.
        anywhere: Where a jump lands. It sums to one.
    """

    steps: Float[Array, "*pixel step"]
    jumps: Float[Array, "*pixel"]
    anywhere: Float[Array, "*pixel cell"]

    def forward(self, belief: Belief) -> Belief:
        landed = belief.sum(1, keepdims=True) * self.anywhere
        return (1 - self.jumps) * stepped(belief, self.steps[::-1]) + self.jumps * landed

    def backward(self, belief: Belief) -> Belief:
        landed = (belief * self.anywhere).sum(1, keepdims=True)
        return (1 - self.jumps) * stepped(belief, self.steps) + self.jumps * landed


class DenseMoves(NamedTuple):
    """Moves as a matrix from each cell to each of the next pixel's, so that every pixel may have cells of its own."""

    matrix: Float[Array, "*pixel cell cell"]

    def forward(self, belief: Belief) -> Belief:
        return _product(belief, self.matrix)

    def backward(self, belief: Belief) -> Belief:
        return _product(belief, self.matrix.T)


class Chain(NamedTuple):
    """The factors of the equation above. `moves` lead from each pixel to the next, and no likelihood exceeds one."""

    likelihood: States
    start: Belief
    switches: Float[Array, "kind kind"]
    moves: BandedMoves | DenseMoves

    def forward(self) -> States:
        """Return each pixel's prior given the pixels before it, up to a factor."""

        def send(belief: Belief, moves: BandedMoves | DenseMoves) -> Belief:
            return moves.forward(_product(self.switches.T, belief / belief.sum())) + _TINY

        return chain.messages(self.likelihood, self.moves, send, self.start + _TINY)

    def backward(self) -> States:
        """Return the likelihood of the pixels after each one, up to a factor."""

        def send(belief: Belief, moves: BandedMoves | DenseMoves) -> Belief:
            message = _product(self.switches, moves.backward(belief / belief.sum()))
            return message / message.max() + _TINY

        return chain.messages(
            self.likelihood, self._arriving(), send, jnp.ones_like(self.start), reverse=True
        )

    def draw(
        self, forward: States, levels: Float[Array, "pixel 2"]
    ) -> tuple[Int[Array, "pixel"], Int[Array, "pixel"]]:
        """Return a joint draw of the kinds and the cells, at these uniform levels."""

        def from_state(state: Int[Array, "2"], moves: BandedMoves | DenseMoves) -> Belief:
            into_cell = moves.backward(jax.nn.one_hot(state[1:], self.start.shape[1]))
            weights = self.switches[:, state[0], None] * into_cell
            return weights / weights.max().clip(_TINY) + _TINY

        filtered = forward * self.likelihood
        filtered /= filtered.max((1, 2), keepdims=True)
        drawn = chain.draws(
            filtered, levels, draw_state, self._arriving(), from_state, jnp.ones_like(self.start)
        )
        return drawn[:, 0], drawn[:, 1]

    def _arriving(self) -> BandedMoves | DenseMoves:
        return jax.tree.map(lambda x: jnp.roll(x, 1, 0), self.moves)


def draw_state(weights: Belief, levels: Float[Array, "2"]) -> Int[Array, "2"]:
    """Return the kind and the cell at these uniform levels of one pixel's weights."""

    def choose(weights: Array, level: Array) -> Array:
        running = jnp.cumsum(weights)
        return jnp.sum(running <= level * running[-1]).clip(0, running.size - 1)

    kind = choose(weights.sum(1), levels[0])
    return jnp.stack([kind, choose(weights[kind], levels[1])])


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
