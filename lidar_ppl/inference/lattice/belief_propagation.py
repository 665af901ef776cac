"""Sum-product belief propagation on a grid of pixels, by whole rows and then by whole columns.

Each pixel has a state s, with a likelihood. Along a line, the next state is a short step away, or else it jumps to a
state that is drawn from a distribution μ:

    p(s′ | s) = (1 − jump) · steps[s′ − s] + jump · μ(s′)

A message is the likelihood of the pixels beyond, for a chain that starts where the message arrives. It is therefore one
where those pixels carry no information, whatever μ is. On a line with a uniform μ, the marginals are exact.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Bool, Float

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.lattice import chain
from lidar_ppl.likelihood.photons import Image

Volume = Float[Array, "row col state"]
Edges = Float[Array, "2 row col"]

# Smaller values are raised to this one, so that a product of three factors is still a normal number in float32.
_TINY = 1e-12


class Grid(NamedTuple):
    """An array on edges has a value for each axis, between a pixel and the next. The last one on a line is unused.

    Attributes:
        jump_prior: μ, which sums to one in each pixel.
        used: It is false for the states that are only padding.
        steps: The weight of each step, from the longest one back to the longest one forward.
    """

    log_likelihood: Volume
    jump_prior: Volume
    used: Bool[Array, "state"]
    steps: Float[Array, "2 step row col"]
    jumps: Edges


class Powers(NamedTuple):
    """The powers to which a line raises each kind of information. In plain belief propagation, they are 1, 0 and 1.

    Attributes:
        own: That of a pixel's own likelihood.
        beside: Those of the likelihoods of the pixels on either side of the line, which pools faint pixels.
        crossing: That of the messages from the other axis. Loops count evidence repeatedly, which a low power offsets.
    """

    own: Image
    beside: Float[Array, "2 side row col"]
    crossing: Edges


def propagate(grid: Grid, columns: Volume, powers: Powers | None = None) -> tuple[Volume, Volume]:
    """Sweep the rows and then the columns, starting from the last `columns`, which are zero at first.

    Returns:
        For the rows and for the columns, the logarithm of the product of the two messages that each pixel gets.
    """
    rows = _sweep(grid, _line_likelihood(grid, columns, powers, 1), 1)
    return rows, _sweep(grid, _line_likelihood(grid, rows, powers, 0), 0)


def _line_likelihood(grid: Grid, crossing: Volume, powers: Powers | None, axis: int) -> Volume:
    """Return all that is known of each pixel, except through its neighbours along `axis`."""
    own = grid.log_likelihood
    if powers is None:
        logs = own + crossing
    else:
        wide = jnp.pad(own, [(1, 1) if x == 1 - axis else (0, 0) for x in range(3)])
        before, after = (wide[:-2], wide[2:]) if axis else (wide[:, :-2], wide[:, 2:])
        weights = powers.own, *powers.beside[axis], powers.crossing[axis]
        terms = zip(weights, (own, before, after, crossing), strict=True)
        logs = sum((weight[..., None] * x for weight, x in terms), jnp.zeros(()))
    return relative(logs, grid.used)


def relative(logs: Volume, used: Bool[Array, "state"]) -> Volume:
    """Return exp(logs), scaled so that each pixel's greatest value is one."""
    logs = jnp.where(used, logs, -1e30)
    best = unfused(jnp.max(stop_gradient(logs), -1, keepdims=True))
    return (jnp.exp(logs - best) + _TINY) * used


def _sweep(grid: Grid, likelihood: Volume, axis: int) -> Volume:
    """Return the log-product of the messages from both sides along an axis."""
    own, prior, jumps = (x.swapaxes(0, axis) for x in (likelihood, grid.jump_prior, grid.jumps[axis]))
    steps, start = jnp.moveaxis(grid.steps[axis], 1 + axis, 0), jnp.ones_like(own[0])
    forward = chain.messages(own, (unfused(steps[:, ::-1]), jumps, prior), _send, start)
    back = unfused(jnp.roll(steps, 1, 0)), jnp.roll(jumps, 1, 0), prior
    backward = chain.messages(own, back, _send, start, reverse=True)
    return jnp.log(forward * backward + _TINY).swapaxes(0, axis)


def _send(belief: Float[Array, "line state"], edge: Any) -> Float[Array, "line state"]:
    steps, jump, prior = edge
    scale = (1 - jump) / (belief * prior).sum(-1)
    return stepped(belief * scale[:, None], steps) + jump[:, None]


@jax.custom_vjp
def stepped(belief: Float[Array, "*line state"], steps: Float[Array, "step *line"]) -> Array:
    """Return Σ steps[lag] · belief[s + lag], where the lags are centred on zero."""
    terms = zip(steps, _shifted(belief, len(steps) // 2), strict=True)
    return sum((weight[..., None] * x for weight, x in terms), jnp.zeros(()))


def _shifted(belief: Array, reach: int) -> list[Array]:
    wide = unfused(jnp.pad(belief, [(0, 0)] * (belief.ndim - 1) + [(reach, reach)]))
    return [wide[..., lag : lag + belief.shape[-1]] for lag in range(2 * reach + 1)]


def _stepped_gradient(given: tuple[Array, Array], cotangent: Array) -> tuple[Array, Array]:
    """Automatic differentiation would store a copy of the belief for each lag."""
    belief, steps = given
    of_steps = (jnp.stack(_shifted(belief, len(steps) // 2)) * cotangent).sum(-1)
    return stepped(cotangent, steps[::-1]), of_steps


stepped.defvjp(lambda *given: (stepped(*given), given), _stepped_gradient)
