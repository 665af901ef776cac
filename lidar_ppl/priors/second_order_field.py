"""A prior under which surfaces are planes, at any slope."""

import jax.numpy as jnp

from lidar_ppl._util import checks
from lidar_ppl._util.struct import checked
from lidar_ppl.priors.field import Range
from lidar_ppl.priors.local_field import LocalField
from lidar_ppl.priors.window_field import Image


class SecondOrderField(LocalField):
    """log p = −stiffness · Σ (|d_xx| + 2 |d_xy| + |d_yy|) + a constant: the total variation of the slopes.

    A first-order prior pulls a slanted floor into steps. This one charges nothing for a slope, and for a crease
    only its angle. It has no jumps, so it suits one smooth surface.

    Attributes:
        stiffness: The larger, the flatter. None is learned.
    """

    stiffness: float | None = checked(checks.optional(checks.number(0, 1e6)), default=None)

    @property
    def ranges(self) -> dict[str, Range]:
        return {"stiffness": Range(0.01, 1.0, 100.0, ample=30.0)}

    def log_terms(self, image: Image) -> Image:
        bends = jnp.zeros(image.shape)
        bends = bends.at[1:-1].add(abs(jnp.diff(image, 2, 0))).at[:, 1:-1].add(abs(jnp.diff(image, 2, 1)))
        return -jnp.asarray(self.stiffness) * bends.at[1:, 1:].add(
            2 * abs(jnp.diff(jnp.diff(image, 1, 0), 1, 1))
        )
