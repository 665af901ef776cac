"""The conditional posterior of an image of depths under a pair prior, which the block moves leave invariant."""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors import PairField

_IMPOSSIBLE = -1e9  # stands for a density of zero, which has no differences


class Target(Protocol):
    """What the move of patches asks of a posterior. `DepthTarget` says what each part means."""

    @property
    def bins(self) -> Any: ...
    @property
    def unit(self) -> Any: ...
    def log_pairs(self, first: Image, second: Image, axis: int) -> Image: ...
    def log_likelihood_ratios(self, tried: Array, depth: Image) -> Array: ...
    def jump(self, key: PRNGKeyArray, depth: Image) -> tuple[Image, Image]: ...
    def strength(self) -> Image: ...
    def reach(self, strength: Image) -> Image: ...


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

    @property
    def bins(self) -> int:
        """Depths lie from −0.5 to this less 0.5."""
        return self.photons.pulse.bins

    def jump(self, key: PRNGKeyArray, depth: Image) -> tuple[Image, Image]:
        """Return a depth near each pixel's photons, and the log Hastings ratio of a jump there from `depth`."""
        guide = self.guide or self.photons
        jumped = depth_proposal.draw(key, guide)
        heights = guide.sum(lambda *both: both, (depth, jumped))
        old, new = (depth_proposal.log_weight(guide, *x) for x in zip((depth, jumped), heights, strict=True))
        return jumped, new - old

    def strength(self) -> Image:
        """Return each pixel's signal, which its depth's precision grows with."""
        signal = add_layers(self.signal) if self.signal.ndim == 3 else self.signal
        return signal * (self.guide or self.photons).dwell

    def reach(self, strength: Image) -> Image:
        """Return the longest useful step for a patch whose pixels have this strength in all."""
        return 0.7 / (jnp.sum((self.guide or self.photons).pulse.table[0] ** 2) * jnp.sqrt(1 + strength))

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
