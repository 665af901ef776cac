"""The state that all kernels share. It caches no density, so none goes stale when another block moves."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

Position = dict[str, Any]
ShapeAndRate = tuple[ArrayLike, ArrayLike]  # shape and rate

LogExcess = Callable[
    [Array], Array
]  # log(a prior's density / that of the gamma distribution that stands in for it)


class State(NamedTuple):
    position: Position


class AcceptanceInfo(NamedTuple):
    acceptance_rate: Float[Array, ""]


Kernel = Callable[..., tuple[State, Any]]


def init(position: Position, rng_key: PRNGKeyArray | None = None) -> State:
    """The state at a position.

    Args:
        position: The kernel's unknowns, by name.
        rng_key: Not used; BlackJAX passes it.
    """
    return State(position)


def algorithm(kernel: Kernel, *given: Any) -> "SamplingAlgorithm":
    """Bind what a kernel conditions on."""
    from blackjax.base import SamplingAlgorithm  # late, since models with no chain need not wait for it

    return SamplingAlgorithm(init, lambda rng_key, state: kernel(rng_key, state, *given))
