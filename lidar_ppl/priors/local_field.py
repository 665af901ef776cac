"""A prior that is given by its terms on any stencil."""

from functools import reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal
from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import static
from lidar_ppl.priors.capabilities import BLOCK_MOVES, Capabilities
from lidar_ppl.priors.field import of_labels
from lidar_ppl.priors.rectangles import Rectangles, count_rectangles
from lidar_ppl.priors.window_field import Image, WindowField


class LocalField(WindowField):
    """log p = Σ `log_terms`, + a constant, where each term reads only the pixels within `radius` of its own.

    A subclass gives those two, and `ranges` for the hyperparameters that may be learned. Its image is that of the
    slot that it is given to: depths in widths of the response, photons at unit dwell, or labels from 0.

    Attributes:
        radius: In rows and in columns, so that 1 is a stencil of 3 × 3 pixels.
        window: The greatest depth. A model sets it.
        classes: If not zero, the values are so many labels. A model sets it.
        positive: The values are any positive numbers. A model sets it.

    >>> import jax.numpy as jnp, lidar_ppl as lp
    >>> class Straight(lp.priors.LocalField):
    ...     radius = 1
    ...
    ...     def log_terms(self, image):
    ...         return jnp.pad(-abs(jnp.diff(image, 2, axis=1)), ((0, 0), (1, 1)))
    >>> float(Straight().log_density(jnp.array([[1.0, 2.0, 3.0, 6.0]])))
    -2.0
    """

    radius: ClassVar[int] = 1
    classes: int = static(checks.whole(0, 1000), default=0, kw_only=True)
    positive: bool = static(checks.flag, default=False, kw_only=True)

    capabilities: ClassVar[Capabilities] = {BLOCK_MOVES: ("log_density", "log_conditional", "log_change")}

    def log_terms(self, image: Image) -> Image:
        """One term for each pixel, on the image's own shape. Give zero where the stencil would leave the image."""
        raise InputError(f"{type(self).__name__} states no prior; give it a method log_terms(self, image)")

    def log_density(self, state: Image) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: The image.
        """
        return jnp.where(self._allows(state).all(), self.checked_terms(state).sum(), -jnp.inf)

    def log_change(self, values: Image, state: Image, moved: Bool[Array, "row col"]) -> Image:
        change = self.checked_terms(jnp.where(moved, values, state)) - self.checked_terms(state)
        wide, (rows, cols), side = jnp.pad(change, self.radius), change.shape, 2 * self.radius + 1
        wide = reduce(jnp.add, (wide[lag : lag + rows] for lag in range(side)))
        return reduce(jnp.add, (wide[:, lag : lag + cols] for lag in range(side)))

    def log_conditional(self, values: Image, state: Image) -> Image:
        colour = self.colour_classes(*state.shape)

        def add(turn: Array, found: Image) -> Image:
            return jnp.where(colour == turn, self.log_change(values, state, colour == turn), found)

        return lax.fori_loop(0, int(colour.max()) + 1, add, jnp.zeros(state.shape))

    def colour_classes(self, rows: int, cols: int) -> Int[np.ndarray, "row col"]:
        """No term reads two pixels of a colour, and no pixel's proposal reads a neighbour of its own colour."""
        side = 2 * max(checks.whole(0, 50)(f"{type(self).__name__}.radius", self.radius), 1) + 1
        row, col = np.ogrid[:rows, :cols]
        return row % side * min(side, cols) + col % side

    def count_blocks(self, size: tuple[int, ...]) -> Float[np.ndarray, "kind"]:
        return count_rectangles(size, self.radius)

    def draw_blocks(self, key: PRNGKeyArray, kind: Array, state: Image) -> Rectangles:
        return Rectangles.draw(key, kind, state.shape, self.radius)

    def sweep(self, key: PRNGKeyArray, state: Image, gain: Any = None) -> Image:
        """For labels, `gain` may also be each one's log-likelihood, on (row, col, label)."""
        if gain is None or callable(gain):
            return super().sweep(key, state, gain)
        return super().sweep(key, state, lambda new, old: of_labels(gain, new) - of_labels(gain, old))

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Array:
        if self.classes:
            return jax.random.randint(key, size, 0, self.classes)
        return jnp.ones(size) if self.positive else super().start(key, size)

    def value_range(self) -> tuple[float, float | None]:  # type: ignore[override]
        return 0, self.classes - 1 if self.classes else None if self.positive else self.window

    def _propose(self, levels: list[Image], state: Image) -> tuple[Image, Image]:
        length, kind, level = levels
        if self.classes:
            return (level * self.classes).astype(state.dtype), jnp.zeros(state.shape)
        step = as_normal(level) * jnp.exp(-4 * length)
        if self.positive:
            return state * jnp.exp(step), step
        copied, log_ratio = super()._propose([length, 2 * kind % 1, level], state)
        stepped = jnp.where(self._allows(state + step), state + step, state)
        return jnp.where(kind < 0.5, stepped, copied), jnp.where(kind < 0.5, 0, log_ratio)

    def _allows(self, image: Image) -> Bool[Array, "row col"]:
        high = self.value_range()[1]
        return (image >= 0) & (image <= (jnp.inf if high is None else high))

    def checked_terms(self, image: Image) -> Image:
        terms = jnp.asarray(self.log_terms(image.astype(jnp.int32) if self.classes else image), float)
        if terms.shape != image.shape:
            raise InputError(
                f"{type(self).__name__}.log_terms gives shape {terms.shape} for an image of {image.shape}; give one "
                "term for each pixel, with jnp.pad for zeros at the border"
            )
        return terms
