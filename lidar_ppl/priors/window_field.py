"""What the priors on an image of depths share."""

from collections.abc import Callable
from functools import reduce

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._util import checks
from lidar_ppl._util.struct import checked
from lidar_ppl.priors.field import Field

Image = Float[Array, "row col"]
_ANYWHERE = 0.1  # of the proposals


class WindowField(Field):
    """A field whose values lie from 0 to `window`. A model sets that, and counts depths in widths of the response."""

    window: float = checked(checks.number(0, above=True), default=100.0, kw_only=True)

    @property
    def stride(self) -> ArrayLike:
        """How far from a neighbour a depth is proposed. It affects mixing alone."""
        return 0.15

    def sweep(
        self, key: PRNGKeyArray, state: Image, gain: Callable[[Image, Image], Image] | None = None
    ) -> Image:
        """Metropolis–Hastings colour by colour. A pixel proposes a Cauchy step from one of its neighbours.

        With `gain(new, old)`, each pixel's log-likelihood ratio, it sweeps the posterior.

        Args:
            key: A JAX random key.
            state: The present image.
        """
        *levels, test = draw_uniform(key, (4, *state.shape))
        colour = self.colour_classes(*state.shape)

        def update(turn: Array, state: Image) -> Image:
            tried, log_ratio = self._propose(levels, state)
            log_ratio += self.log_change(tried, state, colour == turn)
            log_ratio += gain(tried, state) if gain else 0
            return jnp.where((colour == turn) & (jnp.log(test) < log_ratio), tried, state)

        return lax.fori_loop(0, int(colour.max()) + 1, update, state)

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Image:
        return jax.random.uniform(key, size) * self.window

    def value_range(self) -> tuple[float, float]:
        return 0, self.window

    def propose_from_neighbours(self, key: PRNGKeyArray, state: Image) -> tuple[Image, Image]:
        return self._propose(list(draw_uniform(key, (3, *state.shape))), state)

    def _propose(self, levels: list[Image], state: Image) -> tuple[Image, Image]:
        side, kind, level = levels
        chosen = self._pick_neighbour(side, state)
        stepped = chosen + self.stride * jnp.tan(jnp.pi * (level - 0.5))
        tried = jnp.where(jnp.isnan(chosen) | (kind < _ANYWHERE), level * self.window, stepped)
        tried = jnp.where((tried >= 0) & (tried <= self.window), tried, state)

        def cauchy(step: Array) -> Array:
            return jnp.reciprocal(jnp.pi * self.stride * (1 + (step / self.stride) ** 2))

        def density(depth: Image) -> Image:
            return (1 - _ANYWHERE) * self._mean_over_neighbours(
                cauchy, depth, state
            ) + _ANYWHERE / self.window

        return tried, jnp.log(density(state) / density(tried))

    def _pick_neighbour(self, level: Image, state: Image) -> Image:
        """Return the value of a random neighbour, if `level` is uniform. It is NaN for one that is missing."""
        return jnp.take_along_axis(_neighbours(state), (4 * level).astype(jnp.int32)[None], 0)[0]

    def _mean_over_neighbours(self, density: Callable[[Array], Array], depth: Image, state: Image) -> Image:
        """Return the mean `density` of the steps from `depth` to the neighbours. A missing one proposes evenly."""
        around = _neighbours(state)
        return reduce(jnp.add, jnp.where(jnp.isnan(around), 1 / self.window, density(around - depth))) / 4


def _neighbours(image: Image) -> Float[Array, "4 row col"]:
    """NaN beyond the border."""
    padded = jnp.pad(image, 1, constant_values=jnp.nan)
    return jnp.stack([padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]])
