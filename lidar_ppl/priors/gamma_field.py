"""The gamma Markov random field of Dikmen and Cemgil (2010): a smooth positive image with conjugate updates."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl._util import checks
from lidar_ppl._util.struct import checked, static
from lidar_ppl.priors.capabilities import GAMMA_CONDITIONAL, Capabilities
from lidar_ppl.priors.field import Field, Range


class GammaFieldState(NamedTuple):
    """The image b, and an auxiliary γ at each corner of its pixels."""

    values: Float[Array, "row col"]
    corners: Float[Array, "row+1 col+1"]


class GammaField(Field):
    """p(b, γ) ∝ ∏ b^(ν−1) · ∏ γ^−(ν+1) · ∏ exp(−ν b / 4γ), the last over each pixel and its four corners. So

        b | γ ~ Gamma(ν, rate = ν · mean of its corners' 1/γ)
        γ | b ~ InverseGamma(ν, scale = ν · mean of its pixels' b)

    Attributes:
        smoothness: ν. Neighbours differ by a share of about 1/√ν.
        mean: The value of a fixed ring of pixels around the image, without which the field is improper.
        layers: If not zero, a stack of so many independent fields, each with its own smoothness.
    """

    smoothness: Float[np.ndarray, "layer"] | float | None = checked(
        checks.optional(checks.numbers_or_one(0.1, 10_000)), default=None
    )
    mean: float | None = checked(checks.optional(checks.number(0, 1e12, above=True)), default=None)
    layers: int = static(checks.whole(0), default=0)

    capabilities: ClassVar[Capabilities] = {GAMMA_CONDITIONAL: ("log_density", "conditional", "draw_corners")}

    @property
    def ranges(self) -> dict[str, Range]:
        if self.layers:  # materials, each of which says nothing about its smoothness where it is absent
            # Under a lower bound an even surface is fitted best by a blend of materials, whose textures average out.
            return {"smoothness": Range(1.0, np.full(self.layers, 100.0), 3000.0, ample=150.0)}
        return {"smoothness": Range(0.5, 10.0, 1000.0, ample=100.0)}

    def log_density(self, state: GammaFieldState) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: Its `values`, and the auxiliary variables at its `corners`.
        """
        # In units of the ring, and with a constant added, the terms are small enough for float32 to sum.
        values, corners = (part / jnp.asarray(self.mean) for part in state)
        ratio = self._around_corners(state.values) / state.corners
        closeness = jnp.log(values).sum((-2, -1)) - (jnp.log(corners) + ratio - 1).sum((-2, -1))
        return (
            jnp.sum(jnp.asarray(self.smoothness) * closeness) - jnp.log(values).sum() - jnp.log(corners).sum()
        )

    def conditional(self, corners: Float[Array, "row+1 col+1"]) -> tuple[Array, Float[Array, "row col"]]:
        """The gamma shape and rate of the values, given the corners."""
        return self._shape, self._shape * _mean_of_four(1 / corners)

    def draw_corners(self, key: PRNGKeyArray, values: Float[Array, "row col"]) -> Float[Array, "row+1 col+1"]:
        around = self._around_corners(values)
        return self._shape * around / draw_gamma(key, jnp.broadcast_to(self._shape, around.shape), 1.0)

    def scale_conditional(
        self, state: GammaFieldState, region: Int[Array, "row col"]
    ) -> tuple[Bool[Array, "row+1 col+1"], Float[Array, "*layer row col"], Float[Array, "*layer row col"]]:
        """For a factor on all values of a region and on its inner corners, which only the region's rim resists.

        Returns:
            The corners whose four pixels share a region; and two images, whose sums over a region are the gamma
            shape and rate of its factor.
        """
        padded = jnp.pad(region, 1, constant_values=-1)
        first, *others = padded[1:, 1:], padded[1:, :-1], padded[:-1, 1:], padded[:-1, :-1]
        inner = (jnp.stack(others) == first).all(0) & (first >= 0)
        rate = self._shape * state.values * _mean_of_four(~inner / state.corners)
        return inner, jnp.broadcast_to(self._shape * _mean_of_four(1.0 * ~inner), rate.shape), rate

    def sweep(self, key: PRNGKeyArray, state: GammaFieldState) -> GammaFieldState:
        """A Gibbs sweep of the prior.

        Args:
            key: A JAX random key.
            state: The present `values` and `corners`.
        """
        for_values, for_corners = jax.random.split(key)
        values = draw_gamma(for_values, *self.conditional(state.corners))
        return GammaFieldState(values, self.draw_corners(for_corners, values))

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> GammaFieldState:
        values = jnp.full((self.layers, *size) if self.layers else size, jnp.asarray(self.mean), float)
        return GammaFieldState(values, self.draw_corners(key, values))

    def log_conditional(self, values: Array, state: GammaFieldState) -> Float[Array, "*layer row col"]:
        shape, rate = self.conditional(state.corners)
        return (shape - 1) * jnp.log(rate * values) - rate * values

    def colour_classes(self, rows: int, cols: int) -> Int[np.ndarray, "row col"]:
        return np.zeros((rows, cols), int)

    def propose_from_neighbours(self, key: PRNGKeyArray, state: GammaFieldState) -> tuple[Array, Array]:
        tried = draw_gamma(key, *self.conditional(state.corners))
        old, new = (
            GammaField.log_conditional(self, x, state) for x in (state.values, tried)
        )  # of the proposal
        return tried, old - new

    def pixel_values(self, state: GammaFieldState) -> Array:
        return state.values

    def with_pixel_values(self, state: GammaFieldState, values: Array) -> GammaFieldState:
        return state._replace(values=values)

    def draw_auxiliary(self, key: PRNGKeyArray, state: GammaFieldState) -> GammaFieldState:
        return state._replace(corners=self.draw_corners(key, state.values))

    def flatten_state(self, state: GammaFieldState) -> Array:
        return jnp.concatenate([jnp.reshape(part, (*part.shape[:-2], -1)) for part in state], -1)

    def unflatten_state(self, value: Array, size: tuple[int, ...]) -> GammaFieldState:
        (rows, cols), lead = size, value.shape[:-1]
        values, corners = jnp.split(value, [rows * cols], -1)
        return GammaFieldState(values.reshape(*lead, rows, cols), corners.reshape(*lead, rows + 1, cols + 1))

    @property
    def _shape(self) -> Array:
        return jnp.asarray(self.smoothness)[..., None, None]

    def _around_corners(self, values: Float[Array, "row col"]) -> Float[Array, "row+1 col+1"]:
        ring = np.pad(np.zeros(values.shape[-2:], bool), 1, constant_values=True)
        padded = jnp.pad(values, [(0, 0)] * (values.ndim - 2) + [(1, 1)] * 2)
        return _mean_of_four(jnp.where(ring, jnp.asarray(self.mean), padded))


def corners_name(name: str) -> str:
    """Among a model's `params`, for the gamma field of this unknown."""
    return "signal_corners" if name == "signal" else "corners"


def _mean_of_four(image: Float[Array, "row col"]) -> Float[Array, "row-1 col-1"]:
    return (image[..., 1:, 1:] + image[..., 1:, :-1] + image[..., :-1, 1:] + image[..., :-1, :-1]) / 4
