"""Reversible jump among any number of returns, in every pixel. Moves `number`, `depth`, `signal` and `background`.

The state caches what the returns send to each photon's bin, so a move costs only the returns that it changes.
`init` computes that afresh: call it now and then, since rounding errors add up.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.kernels import depth_proposal, return_moves
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.kernels.return_moves import Levels, Move, Target
from lidar_ppl.inference.kernels.returns import Flags, Returns
from lidar_ppl.likelihood.photons import ByPhoton, Chunk, Image, Photons, Slots
from lidar_ppl.priors.field import of_labels

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["JumpInfo", "JumpState", "Target", "as_top_level_api", "build_kernel", "init"]

STEP = 1.7  # posterior deviations: the best for a random walk in two dimensions
JUMPS = {
    "birth-death": return_moves.birth_or_death,
    "split-merge": return_moves.split_or_merge,
    "relocate": return_moves.relocate,
}


class JumpState(NamedTuple):
    """`position` holds the fields of `Returns`, and `background`.

    Σ signal · h(t − depth) is `sent`, plus `change` in the pixels that `accepted` the last move. Adding that at the
    next move saves a pass over the photons.
    """

    position: Position
    sent: ByPhoton
    change: ByPhoton
    accepted: Image


JumpInfo = dict[str, Float[Array, "2 row col"]]  # for each kind of move, how often it was tried, and accepted


def init(position: Position, photons: Photons) -> JumpState:
    """The state at a position.

    Args:
        position: The `Returns`.
        photons: The scan, from `Photons.of`.
    """

    def more(chunk: Chunk) -> tuple[tuple[()], tuple[Slots]]:
        return (), (unfused(chunk.stored[0] + jnp.multiply(*chunk.values)),)

    def add(slot: Array, sent: tuple[ByPhoton, ...]) -> tuple[ByPhoton, ...]:
        return photons.visit(more, (position["depth"][slot],), (position["signal"][slot],), sent)[1]

    (sent,) = lax.fori_loop(0, position["number"].max(), add, (photons.zeros(),))
    return JumpState(position, sent, photons.zeros(), jnp.zeros_like(photons.total))


def build_kernel(
    jumps: tuple[str, ...] = ("birth-death", "split-merge"),
) -> Callable[..., tuple[JumpState, JumpInfo]]:
    """A step tries each of `jumps`, named as in `JUMPS`, then updates some returns, and then the background."""

    def kernel(
        rng_key: PRNGKeyArray, state: JumpState, target: Target, step: ArrayLike = STEP
    ) -> tuple[JumpState, JumpInfo]:
        size, (for_rest, for_updates) = target.photons.total.shape, jax.random.split(rng_key)
        info: JumpInfo = {}
        *levels, last = draw_uniform(for_rest, (len(jumps) + 1, return_moves.LEVELS + 1, *size))
        for name, own in zip(jumps, levels, strict=True):
            state, counts = _try(JUMPS[name], own, state, target)
            info |= counts

        def update(turn: Array, carry: tuple[JumpState, Array]) -> tuple[JumpState, Array]:
            own = draw_uniform(jax.random.fold_in(for_updates, turn), (5, *size))
            state, counts = _try(partial(return_moves.update, step=jnp.asarray(step)), own, carry[0], target)
            return state, carry[1] + counts["update"]

        # Updates leave the numbers of returns alone, so their own number may depend on those.
        updates = jnp.ceil(0.7 * state.position["number"].mean()).astype(jnp.int32)
        state, info["update"] = lax.fori_loop(0, updates, update, (state, jnp.zeros((2, *size))))
        if target.background is not None:
            state, info["background"] = _move_background(last, state, target)
        return state, info

    return kernel


def as_top_level_api(
    target: Target, jumps: tuple[str, ...] = ("birth-death", "split-merge"), step: ArrayLike = STEP
) -> "SamplingAlgorithm":
    """Reversible-jump MCMC over the number of returns in each pixel, their depths and their signals.

    Args:
        target: The posterior.
        jumps: The moves that change the number: "birth-death", "split-merge" or both.
        step: The scale of the moves that keep it, in posterior standard deviations.
    """
    from blackjax.base import SamplingAlgorithm

    return SamplingAlgorithm(
        lambda position, rng_key=None: init(position, target.photons),
        partial(build_kernel(jumps), target=target, step=step),
    )


def _try(
    propose: Callable[..., Move], levels: Levels, state: JumpState, target: Target
) -> tuple[JumpState, JumpInfo]:
    """Metropolis–Hastings–Green."""
    photons, background = target.photons, state.position["background"]
    now = Returns(*(state.position[name] for name in Returns._fields))
    move = propose(levels[1:], now, background, target)
    possible = reduce(jnp.logical_or, move.tried.values())
    possible = reduce(
        jnp.logical_and, (depth_proposal.inside(photons, depth) for depth in move.depths), possible
    )
    depths, signals = (tuple(jnp.where(possible, x, 0) for x in part) for part in (move.depths, move.signals))

    depths, signals = unfused((depths, signals))

    def change(values: list[Array]) -> tuple[Slots, list[Slots]]:
        heights, strengths = values[: len(depths)], values[len(depths) :]
        return reduce(jnp.add, map(jnp.multiply, heights, strengths)), heights[: len(move.guided)]

    state, log_improvement, *heights = _propose_change(photons, state, change, depths, signals)
    expected = sum(signal * photons.seen(depth) for depth, signal in zip(depths, signals, strict=True))
    log_ratio = move.log_ratio + target.power * (log_improvement - expected)
    for sign, depth, height in zip(move.guided, depths, heights, strict=False):
        log_ratio += sign * depth_proposal.log_weight(photons, depth, height, return_moves.UNIFORM)

    if excess := target.depth_excess:  # bounded, so that a chain can leave a start that the prior rules out
        log_ratio += sum(
            jnp.sign(r) * jnp.maximum(excess(d), -1e3) for d, r in zip(depths, signals, strict=True)
        )
    if (weights := target.log_weights) is not None:
        log_ratio += of_labels(weights, move.returns.number) - of_labels(weights, now.number)
    accept = unfused(possible & (jnp.log(levels[0]) < log_ratio))  # or once for every slot
    returns = jax.tree.map(partial(jnp.where, accept), move.returns, now)
    info = {name: _counts(tried, accept) for name, tried in move.tried.items()}
    return state._replace(position=state.position | returns._asdict(), accepted=1.0 * accept), info


def _move_background(levels: Levels, state: JumpState, target: Target) -> tuple[JumpState, Array]:
    """A Gaussian step in the logarithm."""
    photons, old, prior = target.photons, state.position["background"], target.background
    assert prior is not None
    stride, noise = return_moves.boldly(levels[1], 2.4, photons), as_normal(levels[2])

    def deviation(background: Image) -> Image:
        return jnp.minimum(stride * lax.rsqrt(1 + background * photons.dwell * target.power), 2.4)

    new = old * jnp.exp(deviation(old) * noise)
    ratio = deviation(old) / deviation(new)
    log_ratio = (
        prior.log_prob(new) - prior.log_prob(old) + jnp.log(ratio * new / old) + (1 - ratio**2) * noise**2 / 2
    )
    state, log_improvement = _propose_change(
        photons, state, lambda x: (x[0], []), (), ((new - old) / photons.pulse.bins,)
    )
    accept = jnp.log(levels[0]) < log_ratio + target.power * (log_improvement - (new - old) * photons.dwell)
    position = state.position | {"background": jnp.where(accept, new, old)}
    return state._replace(position=position), _counts(jnp.ones_like(accept), accept)


def _propose_change(
    photons: Photons,
    state: JumpState,
    change: Callable[[list[Array]], tuple[Slots, list[Slots]]],
    depths: tuple[Image, ...],
    images: tuple[Image, ...],
) -> tuple[Any, ...]:
    """The state with this change in the rates pending, each pixel's Σ log(new rate / old rate), and further sums.

    `change` takes `Chunk.values`, and gives the change and the terms of those sums.
    """

    def visit(chunk: Chunk) -> tuple[tuple[Slots, ...], tuple[Slots, Slots]]:
        *values, accepted, level = chunk.values
        # Rounding may take away a little more than a return had sent.
        sent, (more, terms) = jnp.maximum(chunk.stored[0] + accepted * chunk.stored[1], 0), change(values)
        sent, more = unfused((sent, jnp.where(chunk.held, more, 0)))
        return (jnp.log(jnp.maximum(1 + more / (sent + level + 1e-30), 1e-12)), *terms), (sent, more)

    level = state.position["background"] / photons.pulse.bins
    sums, stored = photons.visit(visit, depths, (*images, state.accepted, level), (state.sent, state.change))
    return JumpState(state.position, stored[0], stored[1], jnp.zeros_like(level)), *sums


def _counts(tried: Flags, accept: Flags) -> Float[Array, "2 row col"]:
    return jnp.stack([tried, tried & accept]).astype(float)
