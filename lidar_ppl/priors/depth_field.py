"""A prior under which neighbouring depths are close, except at jumps."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl import checks
from lidar_ppl.priors.field import Field, Range
from lidar_ppl.struct import checked


class DepthField(Field):
    """Along a row or a column, the next depth is a Laplace step away or, at a jump, anywhere in the window:

        ψ(Δ) = (1 − jump) · (ε / 2) · exp(−ε |Δ|) + jump / window

    An image's density is the geometric mean of its rows' and its columns': log p = ½ Σ log ψ over all pairs of
    neighbours, + a constant. With `jump_odds` 0 this is the total-variation prior. Depths lie from 0 to `window`,
    in a unit that the model chooses.

    Attributes:
        smoothness: ε.
        jump_odds: jump / (1 − jump), between two pixels that are equally bright.
        edge_weight: Given a guide image, the odds grow by (1 + z²) to this power, where its two pixels differ by
            z standard deviations. `log_density` and `sweep` have no guide.
    """

    smoothness: float | None = checked(checks.optional(checks.number(1e-3, 1e4)), default=None)
    jump_odds: float | None = checked(checks.optional(checks.number(0, 1e3)), default=None)
    edge_weight: float | None = checked(checks.optional(checks.number(0, 10)), default=None)
    window: float = checked(checks.number(0, above=True), default=100.0)

    @property
    def ranges(self) -> dict[str, Range]:
        return {
            "smoothness": Range(0.1, 4.0, 50.0),
            "jump_odds": Range(1e-4, 0.06, 3.0, when_low=""),
            "edge_weight": Range(0.02, 0.7, 4.0),
        }

    def jump(self, contrast: Float[ArrayLike, "..."] = 0.0) -> Float[Array, "..."]:
        """The probability of a jump, where `contrast` is log(1 + z²)."""
        odds = jnp.asarray(self.jump_odds) * jnp.exp(jnp.asarray(self.edge_weight) * contrast)
        return odds / (1 + odds)

    def steps(self, places: Float[ArrayLike, "state"], width: ArrayLike) -> Float[Array, "state state"]:
        """The probability that a Laplace step, from anywhere in one cell, ends in another.

        Args:
            places: The cells' positions, in whole cells.
            width: Of a cell, in the unit of depth.
        """
        rate, lag = jnp.asarray(self.smoothness) * width, abs(jnp.subtract.outer(places, places))
        leave = -jnp.expm1(-rate)
        away = leave**2 / (2 * rate) * jnp.exp(-jnp.minimum(rate * jnp.maximum(lag - 1, 0), 30))
        return jnp.where(lag == 0, 1 - leave / rate, away)

    def log_density(self, state: Float[Array, "row col"]) -> Float[Array, ""]:
        pairs = sum(self._log_pair(jnp.diff(state, axis=axis)).sum() for axis in (0, 1))
        return jnp.where(
            ((state >= 0) & (state <= self.window)).all(), pairs / directions(state.shape), -jnp.inf
        )

    def log_conditional(
        self, depth: Float[Array, "row col"], state: Float[Array, "row col"]
    ) -> Float[Array, "row col"]:
        """Of each pixel's `depth`, given its neighbours in `state`, up to a constant."""
        return reduce(jnp.add, jnp.nan_to_num(self._log_pair(_neighbours(state) - depth))) / directions(
            state.shape
        )

    def sweep(self, key: PRNGKeyArray, state: Float[Array, "row col"]) -> Float[Array, "row col"]:
        """Metropolis–Hastings on a chessboard. A pixel proposes a step of ψ from one of its neighbours."""
        rows, cols = state.shape
        side, kind, anywhere, test = jax.random.uniform(key, (4, rows, cols))
        step = jax.random.laplace(jax.random.fold_in(key, 1), (rows, cols)) / jnp.asarray(self.smoothness)
        for colour in (0, 1):
            around = _neighbours(state)
            chosen = jnp.take_along_axis(around, (4 * side).astype(jnp.int32)[None], 0)[0]
            tried = jnp.where(jnp.isnan(chosen) | (kind < self.jump()), anywhere * self.window, chosen + step)

            def log_weight(depth: Array, around: Array = around) -> Array:
                """log(target / proposal). A missing neighbour proposes evenly."""
                pairs = jnp.where(jnp.isnan(around), -jnp.log(self.window), self._log_pair(around - depth))
                return pairs.sum(0) / directions((rows, cols)) - jax.nn.logsumexp(pairs, 0)

            accept = (
                (jnp.log(test) < log_weight(tried) - log_weight(state))
                & (tried >= 0)
                & (tried <= self.window)
            )
            state = jnp.where(accept & (np.indices((rows, cols)).sum(0) % 2 == colour), tried, state)
        return state

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Float[Array, "row col"]:
        return jax.random.uniform(key, size) * self.window

    def _log_pair(self, difference: Float[Array, "..."]) -> Float[Array, "..."]:
        rate, jump = jnp.asarray(self.smoothness), self.jump()
        return jnp.logaddexp(
            jnp.log((1 - jump) * rate / 2) - rate * abs(difference), jnp.log(jump / self.window)
        )


def _neighbours(image: Float[Array, "row col"]) -> Float[Array, "4 row col"]:
    """NaN beyond the border."""
    padded = jnp.pad(image, 1, constant_values=jnp.nan)
    return jnp.stack([padded[2:, 1:-1], padded[:-2, 1:-1], padded[1:-1, 2:], padded[1:-1, :-2]])


def directions(shape: tuple[int, ...]) -> int:
    """Two for an image, and one for a line."""
    return 2 if min(shape[:2]) > 1 else 1
