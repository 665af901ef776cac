"""A camera image as a prior reads it: how much each pixel differs from its neighbours, and how bright it is."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.buckets import padded

OFFSETS = (0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)  # the nearest four first
_USUAL_JUMPS = 0.3  # their odds
_LEAST_STEP = 0.02  # of the image's standard deviation; a drawing's usual step is none at all


class GuideImage(NamedTuple):
    """
    Attributes:
        contrasts: log(1 + z²) to each neighbour in `OFFSETS`, less its mean, where z is their difference over the
            usual one. It is zero where either was not seen.
        grey: Over its mean, and one where it was not seen.
        tone: Each channel in units of the usual difference, and at its mean where it was not seen.
    """

    contrasts: Float[Array, "8 row col"]
    grey: Float[Array, "row col"]
    tone: Float[Array, "channel row col"]

    @classmethod
    def of(cls, image: Float[np.ndarray, "row col channel"], size: tuple[int, ...] | None = None) -> Self:
        """Padded to `size`."""
        size, scaled = size or image.shape[:2], in_usual_steps(image)
        contrasts = np.stack([contrast(scaled, *offset) for offset in OFFSETS])
        contrasts = np.nan_to_num(contrasts - _mean(contrasts[:2]))
        grey = image.mean(-1) - min(np.nanmin(image, initial=0), 0)
        grey = np.nan_to_num(grey / (_mean(grey) or np.nan), nan=1).clip(0.02)
        tone = np.nan_to_num([x - _mean(x) for x in np.moveaxis(scaled, -1, 0)])
        return cls(padded(contrasts, 8, *size), 1 + padded(grey - 1, *size), padded(tone, len(tone), *size))  # type: ignore[arg-type]

    @property
    def edges(self) -> Float[Array, "2 row col"]:
        """The contrasts down and across."""
        return self.contrasts[1::-1]

    def bonds(self, weight: ArrayLike) -> Float[Array, "8 row col"]:
        """How far each neighbour counts, if a contrast raises the log-odds of a jump by `weight`. The mean is one."""
        bonds = 1 / (1 + _USUAL_JUMPS * jnp.exp(jnp.minimum(weight * self.contrasts, 30)))
        return bonds / bonds.mean(0)


def in_usual_steps(image: Float[np.ndarray, "row col channel"]) -> Float[np.ndarray, "row col channel"]:
    """The square root of the light, whose noise is even, over the median difference between neighbours."""
    root = np.sqrt(image - min(np.nanmin(image, initial=0), 0))
    steps = np.concatenate([np.linalg.norm(np.diff(root, axis=axis), axis=-1).ravel() for axis in (0, 1)])
    if not (steps := steps[np.isfinite(steps)]).any():
        return 0 * root
    return root / max(np.median(steps), _LEAST_STEP * np.nanstd(root))


def contrast(
    scaled: Float[np.ndarray, "row col channel"], down: int, across: int
) -> Float[np.ndarray, "row col"]:
    """To the pixel at this offset, and NaN where there is none."""
    (rows, cols), reach = scaled.shape[:2], max(abs(down), abs(across))
    wide = np.pad(scaled, ((reach, reach), (reach, reach), (0, 0)), constant_values=np.nan)
    other = wide[reach + down :][:rows, reach + across :][:, :cols]
    return np.log1p(np.sum((other - scaled) ** 2, -1))


def _mean(values: np.ndarray) -> float:
    return float(np.nansum(values) / max(np.isfinite(values).sum(), 1))
