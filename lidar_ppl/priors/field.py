"""What spatial priors share."""

from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._util.struct import Struct


class Range(NamedTuple):
    """Where a positive hyperparameter is looked for, and where the search starts.

    Beyond `ample` its value hardly matters, and the data may not fix it. A fit warns if it reaches `high`
    first. `when_low` says what to do if it reaches `low`, and is empty where that does no harm.

    Attributes:
        start: The value at which it starts.
    """

    low: float
    start: Any  # an array, for a list of hyperparameters
    high: float
    ample: float = float("inf")
    when_low: str = "check the image's size and axes, or set it"


class Field(Struct):
    """A prior over images whose normalising constant is unknown.

    A subclass lists its hyperparameters in `ranges`. Those that are None are learned by `inference.mmle`,
    which needs only `log_density`, differentiable in them, and `sweep`. One that is `normalised` needs no sweep.
    The general engine moves it by `log_conditional` and `colour_classes`.
    """

    normalised: ClassVar[bool] = False

    @property
    def ranges(self) -> dict[str, Range]:
        return {}

    def log_density(self, state: Any) -> Float[Array, ""]:
        """Up to a constant, which depends on the hyperparameters."""
        raise NotImplementedError

    def sweep(self, key: PRNGKeyArray, state: Any) -> Any:
        """Update every site once, leaving the prior invariant."""
        raise NotImplementedError

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Any:
        """A state from which to sweep."""
        raise NotImplementedError

    def value_range(self) -> tuple[Any, Any]:
        """The least and the greatest value of a pixel. None is no bound."""
        return 0, None

    def log_conditional(self, values: Array, state: Any) -> Float[Array, "*layer row col"]:
        """Of each of `values`, given the rest of `state`, up to a constant for each."""
        raise NotImplementedError

    def log_change(
        self, values: Array, state: Any, moved: Bool[Array, "row col"]
    ) -> Float[Array, "*layer row col"]:
        """What `log_density` gains if a pixel takes its value. Only the `moved` ones, of one colour, are asked for."""
        return self.log_conditional(values, state) - self.log_conditional(self.pixel_values(state), state)

    def colour_classes(self, rows: int, cols: int) -> Int[np.ndarray, "row col"]:
        """Within a layer, the pixels of a colour are independent given the others. By default, a chessboard."""
        return np.indices((rows, cols)).sum(0) % 2

    def propose_from_neighbours(self, key: PRNGKeyArray, state: Any) -> tuple[Array, Array] | None:
        """A value for each pixel, and its log Hastings ratio while its neighbours stay. None for no such move."""
        return None

    # A field with auxiliary variables overrides the rest.

    def pixel_values(self, state: Any) -> Array:
        return state

    def with_pixel_values(self, state: Any, values: Array) -> Any:
        return values

    def draw_auxiliary(self, key: PRNGKeyArray, state: Any) -> Any:
        """The state with its auxiliary variables drawn from their conditional."""
        return state

    def flatten_state(self, state: Any) -> Array:
        """As the one array that is the value of a NumPyro site."""
        return state

    def unflatten_state(self, value: Array, size: tuple[int, ...]) -> Any:
        return value

    def unset_ranges(self) -> dict[str, Range]:
        """Of the hyperparameters that are None."""
        return {name: limits for name, limits in self.ranges.items() if getattr(self, name) is None}

    def at_start_values(self) -> Self:
        """With each hyperparameter that is None at the start of its search."""
        starts = {name: limits.start for name, limits in self.unset_ranges().items()}
        return self.replace(**starts) if starts else self

    def sample(self, key: PRNGKeyArray, size: Any, sweeps: int = 500, given: tuple[Any, ...] = ()) -> Any:
        """The state after so many sweeps. A large, strongly coupled field needs more to forget its start.

        `given` holds any further arguments of `sweep`.

        Args:
            key: A JAX random key.
            size: The image's shape.
        """
        for_start, for_sweeps = jax.random.split(key)
        return _sweep_often(self, for_sweeps, self.start(for_start, size), sweeps, given)


def of_labels(values: Float[ArrayLike, "*pixel label"], label: Array) -> Float[Array, "row col"]:
    """Each pixel's entry for its own label."""
    whole = jnp.broadcast_to(values, (*label.shape, jnp.shape(values)[-1]))
    return jnp.take_along_axis(whole, jnp.int32(label)[..., None], -1)[..., 0]


@jax.jit
def _sweep_often(field: Field, key: PRNGKeyArray, state: Any, sweeps: int, given: tuple[Any, ...]) -> Any:
    return lax.fori_loop(
        0, sweeps, lambda turn, state: field.sweep(jax.random.fold_in(key, turn), state, *given), state
    )
