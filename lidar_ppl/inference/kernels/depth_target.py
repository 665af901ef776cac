"""The conditional posterior of an image of depths under a pair prior, which the block moves leave invariant."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors import PairField

_IMPOSSIBLE = -1e9  # stands for a density of zero, which has no differences


class DepthTarget(NamedTuple):
    """Depths are in the scan's own bins.

    Attributes:
        photons: The scan's.
        signal: Photons at unit dwell, and zero where there is no surface. Any bands come first.
        background: The same, over the whole window.
        field: The prior, on this window.
        unit: Of that field, in bins.
        guide: For several bands, their photons merged into one, from which jumps are proposed.
    """

    photons: Photons
    signal: Float[Array, "*band row col"]
    background: Float[Array, "*band row col"]
    field: PairField
    unit: ArrayLike
    guide: Photons | None = None

    @property
    def stride(self) -> Float[Array, ""]:
        """The field's, in bins."""
        return jnp.asarray(self.field.stride) * self.unit

    def log_conditional(self, depth: Image, others: Image) -> Image:
        """The prior of each pixel's depth, given its neighbours in a second image."""
        return self.field.log_conditional((depth + 0.5) / self.unit, (others + 0.5) / self.unit)

    def log_pairs(self, first: Image, second: Image, axis: int) -> Image:
        """Of each pixel of one image and the next along an axis in another. It is one pixel shorter."""
        logs = self.field.log_pairs((first + 0.5) / self.unit, (second + 0.5) / self.unit, axis)
        return jnp.fmax(logs, _IMPOSSIBLE)

    def log_likelihood_ratios(
        self, tried: Float[Array, "try row col"], depth: Image
    ) -> Float[Array, "try row col"]:
        """Of each of these images against `depth`. One outside the window is impossible."""
        photons, safe = self.photons, tried.clip(-1, self.photons.pulse.bins)

        def terms(old: Array, *rest: Array) -> tuple[Array, ...]:
            return tuple(jnp.log((1 + rest[-1] * new) / (1 + rest[-1] * old)) for new in rest[:-1])

        logs = jnp.stack(
            photons.sum(terms, (depth, *safe), self.signal * photons.pulse.bins / self.background)
        )
        logs -= self.signal * (lax.map(photons.seen, safe) - photons.seen(depth))
        logs = add_layers(logs.swapaxes(0, 1)) if logs.ndim == 4 else logs
        return jnp.where(depth_proposal.inside(photons, tried), logs, -jnp.inf)


def margins(axis: int, before: int, after: int) -> list[tuple[int, int]]:
    """For padding an image along one axis."""
    return [(before, after) if x == axis else (0, 0) for x in (0, 1)]
