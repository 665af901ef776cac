"""A prior under which neighbouring depths are close, except at jumps."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._util import checks
from lidar_ppl._util.struct import checked
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, Capabilities
from lidar_ppl.priors.field import Range
from lidar_ppl.priors.pair_field import Image, PairField


class DepthField(PairField):
    """Along a row or a column, the next depth is a Laplace step away or, at a jump, anywhere in the window:

        ψ(Δ) = (1 − jump) · (ε / 2) · exp(−ε |Δ|) + jump / window

    An image's density is the geometric mean of its rows' and its columns': log p = ½ Σ log ψ over all pairs of
    neighbours, + a constant. With `jump_odds` 0 this is the total-variation prior. Depths lie from 0 to `window`,
    in a unit that the model chooses.

    Attributes:
        smoothness: ε.
        jump_odds: jump / (1 − jump), between two pixels that are equally bright.
        edge_weight: Given a guide image, the odds grow by (1 + z²) to this power, where its two pixels differ by
            z standard deviations. `surface` takes the pixels' photon counts as its guide; a field by itself has none.
    """

    smoothness: float | None = checked(checks.optional(checks.number(1e-3, 1e4)), default=None)
    jump_odds: float | None = checked(checks.optional(checks.number(0, 1e3)), default=None)
    edge_weight: float | None = checked(checks.optional(checks.number(0, 10)), default=None)

    capabilities: ClassVar[Capabilities] = {
        LAPLACE_STEPS: ("log_density", "log_conditional", "log_pair", "jump", "log_pair_at")
    }

    @property
    def ranges(self) -> dict[str, Range]:
        return {
            "smoothness": Range(0.1, 4.0, 50.0, ample=50.0),
            "jump_odds": Range(1e-4, 0.12, 3.0, when_low=""),
            "edge_weight": Range(0.02, 1.0, 4.0),
        }

    def jump(self, contrast: Float[ArrayLike, "..."] = 0.0) -> Float[Array, "..."]:
        """The probability of a jump, where `contrast` is log(1 + z²)."""
        odds = jnp.asarray(self.jump_odds) * jnp.exp(
            jnp.asarray(0 if self.edge_weight is None else self.edge_weight) * contrast
        )
        return odds / (1 + odds)

    @property
    def stride(self) -> Array:
        return 1 / jnp.asarray(self.smoothness)

    def log_pair(self, first: Image, second: Image, axis: int) -> Image:
        return self.log_pair_at(0.0, first, second, axis)

    def log_pair_at(self, contrast: ArrayLike, first: Image, second: Image, axis: int) -> Image:
        """`log_pair` between pixels of this `contrast`, as `jump` takes it."""
        rate, jump = jnp.asarray(self.smoothness), self.jump(contrast)
        stepped = jnp.log((1 - jump) * rate / 2) - rate * abs(first - second)
        return jnp.logaddexp(stepped, jnp.log(jump / self.window)) / (2 if first.shape[1 - axis] > 1 else 1)
