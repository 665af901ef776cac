"""Composes kernels that each move some of the variables, given the rest."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
from jaxtyping import PRNGKeyArray

from lidar_ppl.inference.kernels.base import Kernel, Position, State, algorithm, init

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["Block", "as_top_level_api", "build_kernel", "exact", "init"]


class Block(NamedTuple):
    """
    Attributes:
        moves: The names of the variables that the block updates.
        given: From the whole position to an algorithm on those variables: ours, or one of BlackJAX's.
    """

    moves: tuple[str, ...]
    given: Callable[[Position], "SamplingAlgorithm"]


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(
        rng_key: PRNGKeyArray, state: State, blocks: Mapping[str, Block]
    ) -> tuple[State, dict[str, Any]]:
        position, infos = state.position, {}
        for key, (name, block) in zip(
            jax.random.split(rng_key, (len(blocks), 2)), blocks.items(), strict=True
        ):
            # Started afresh, because BlackJAX's states hold a density that the other blocks have outdated.
            own = block.given(position)
            moved, infos[name] = own.step(
                key[0], own.init({name: position[name] for name in block.moves}, key[1])
            )
            position = {**position, **moved.position}
        return State(position), infos

    return kernel


def as_top_level_api(blocks: Mapping[str, Block]) -> "SamplingAlgorithm":
    """One step runs the blocks in order. Its info is a dictionary of theirs."""
    return algorithm(build_kernel(), blocks)


def exact(draw: Callable[[PRNGKeyArray], Position]) -> "SamplingAlgorithm":
    """The algorithm of a block that can be drawn straight from its conditional.

    Args:
        draw: From a key to the block's new position.
    """
    return algorithm(lambda rng_key, _: (State(draw(rng_key)), None))
