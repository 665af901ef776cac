"""Split R-hat of each pixel, from moments that a chain accumulates, since it cannot keep every draw of an image."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Shaped

_FEWEST_DRAWS = 5  # of a half that is compared
_HIGHEST = 100.0  # stands for infinity, where each half is constant but they differ


class Moments(NamedTuple):
    """Of each element's draws that are not NaN. The sums are about the first of them, for the sake of float32."""

    count: Float[Any, "row col *component"]
    centre: Float[Any, "row col *component"]
    total: Float[Any, "row col *component"]
    squares: Float[Any, "row col *component"]

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(*(jnp.zeros(shape) for _ in cls._fields))

    def with_draw(self, value: Shaped[Array, "row col *component"]) -> "Moments":
        defined = jnp.isfinite(value := value.astype(self.centre.dtype))
        centre = jnp.where(defined & (self.count == 0), value, self.centre)
        offset = jnp.where(defined, value - centre, 0)
        return Moments(self.count + defined, centre, self.total + offset, self.squares + offset**2)

    def merged(self, other: "Moments") -> "Moments":
        """Of both sets of draws. Both are on the host."""
        centre = np.where(self.count > 0, self.centre, other.centre)
        shift = other.centre - centre
        return Moments(
            self.count + other.count,
            centre,
            self.total + other.total + other.count * shift,
            self.squares + other.squares + shift * (2 * other.total + other.count * shift),
        )


def split_rhat(halves: Sequence[Mapping[str, Moments]]) -> dict[str, Float[np.ndarray, "row col"]]:
    """For each quantity, the worst R-hat among a pixel's components, from each half of each chain.

    A half is compared only where the quantity was defined in most of its draws: the few visits of a surface that is
    seldom there say nothing about its depth. Where fewer than two halves are left, R-hat is NaN.
    """
    lengths = [max((x.count.max() for x in half.values()), default=0) for half in halves]
    needed, found = np.maximum(np.divide(lengths, 2), _FEWEST_DRAWS), {}
    for name in halves[0]:
        stacked = Moments(*(np.array(x, float) for x in zip(*(half[name] for half in halves), strict=True)))
        rhat = _rhat(stacked, needed.reshape(-1, *[1] * (stacked.count.ndim - 1)))
        found[name] = np.fmax.reduce(rhat.reshape(*rhat.shape[:2], -1), -1).astype(np.float32)
    return found


def _rhat(halves: Moments, needed: Float[np.ndarray, "half ..."]) -> Float[np.ndarray, "row col *component"]:
    """As in Gelman et al., Bayesian Data Analysis, with the halves on the first axis."""
    used, count = halves.count >= needed, halves.count.clip(2)
    number = used.sum(0)

    def over_halves(values: np.ndarray, lost: int = 0) -> np.ndarray:
        return np.sum(used * values, 0) / (number - lost).clip(1)

    mean = halves.centre + halves.total / count
    mean -= np.take_along_axis(mean, used.argmax(0)[None], 0)  # so that equal means differ by exactly zero
    deviations = (halves.squares - halves.total**2 / count).clip(0)
    within, between = over_halves(deviations / (count - 1)), over_halves((mean - over_halves(mean)) ** 2, 1)
    pooled = over_halves(deviations / count) + between
    ratio = np.divide(
        pooled, np.maximum(within, pooled / _HIGHEST**2), np.ones_like(pooled), where=pooled > 0
    )
    return np.where(number > 1, np.sqrt(ratio), np.nan)
