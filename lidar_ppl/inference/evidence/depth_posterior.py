"""Summaries of a depth posterior that is known on coarse cells, and finely within one window."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.xla import first_maximum
from lidar_ppl.inference.evidence.correlation import DepthGrid
from lidar_ppl.inference.evidence.refine import Profile

_RUN = 16  # cells summed together; a full cumulative sum would cost as much as the coarse evidence


class DepthSummary(NamedTuple):
    """In the scan's own bins.

    Attributes:
        whole: All but `deviation` and `confidence` count from this bin, so float32 keeps their fractions.
        estimate: The posterior mean within the highest peak, or else the overall mean, which has the least
            squared error but may fall between peaks.
        deviation: The root mean square distance of the whole posterior from the estimate.
        low, high: The 5% and 95% points.
        confidence: The probability within a given radius of the estimate.
    """

    whole: Array
    estimate: Array
    deviation: Array
    low: Array
    high: Array
    confidence: Array


class DepthPosterior(NamedTuple):
    """`coarse` is zero in the profile's cells; together with `fine` it sums to one."""

    grid: DepthGrid
    coarse: Float[Array, "pixel cell"]
    fine: Float[Array, "pixel depth"]
    profile: Profile

    @classmethod
    def of(cls, mass: Float[Array, "pixel cell"], profile: Profile, grid: DepthGrid) -> "DepthPosterior":
        """From the cells' probabilities, and a profile that shares out those within its window."""
        span, cell = profile.mass.shape[1] // grid.step, jnp.arange(grid.cells) - profile.cell[:, None]
        covered = (cell >= 0) & (cell < span) & profile.mass.any(1, keepdims=True)
        fine = profile.mass * jnp.where(covered, mass, 0).sum(1, keepdims=True)
        return cls(grid, jnp.where(covered, 0, mass), fine, profile)

    def summarise(self, radius: ArrayLike, overall: ArrayLike) -> DepthSummary:
        step, offsets = self.grid.step, self.profile.offsets
        depths = (self.grid.depths - self.profile.whole[:, None]).astype(offsets.dtype)
        refined = self.fine.sum(1) > self.coarse.max(1)
        centre = jnp.take_along_axis(depths, first_maximum(self.coarse)[:, None], 1)
        mode = jnp.take_along_axis(offsets, first_maximum(self.fine)[:, None], 1)
        centre = jnp.where(refined[:, None], mode, centre)

        def near(centre: Array) -> tuple[Array, Array]:
            """The mass of each cell and each fine point within the radius of `centre`."""
            return (
                self.coarse * jnp.clip((radius - abs(depths - centre)) / step + 0.5, 0, 1),
                self.fine * jnp.clip((radius - abs(offsets - centre)) / self._spacing[:, None] + 0.5, 0, 1),
            )

        coarse, fine = near(centre)
        estimate = ((coarse * depths).sum(1) + (fine * offsets).sum(1)) / (coarse.sum(1) + fine.sum(1))
        mean = (self.coarse * depths).sum(1) + (self.fine * offsets).sum(1)
        estimate = jnp.where(overall, mean, estimate)
        squares = (self.coarse * (depths - estimate[:, None]) ** 2).sum(1)
        squares += (self.fine * (offsets - estimate[:, None]) ** 2).sum(1)
        low, high = self.quantiles(jnp.broadcast_to(jnp.array([0.05, 0.95]), (len(estimate), 2))).T
        confidence = sum(mass.sum(1) for mass in near(estimate[:, None]))
        return DepthSummary(
            self.profile.whole, estimate, jnp.sqrt(squares), low, high, jnp.clip(confidence, 0, 1)
        )

    def quantiles(self, levels: Float[Array, "pixel level"]) -> Float[Array, "pixel level"]:
        """Depths, counted from the profile's whole bin, with the mass spread evenly within each cell."""
        grid, profile = self.grid, self.profile
        before = jnp.where(jnp.arange(grid.cells) < profile.cell[:, None], self.coarse, 0).sum(
            1, keepdims=True
        )
        within = self.fine.sum(1, keepdims=True)
        position = invert_cumulative(self.coarse, levels - jnp.where(levels > before, within, 0))
        # The last cell may be narrow.
        end = grid.last * grid.step + (position - grid.last) * (grid.pulse.bins - grid.last * grid.step)
        coarse = jnp.where(position > grid.last, end, position * grid.step) - 0.5 - profile.whole[:, None]
        fine = (
            profile.offsets[:, :1]
            + (invert_cumulative(self.fine, levels - before) - 0.5) * self._spacing[:, None]
        )
        return jnp.where((levels > before) & (levels <= before + within), fine, coarse)

    @property
    def _spacing(self) -> Float[Array, "pixel"]:
        offsets = self.profile.offsets
        return (offsets[:, -1] - offsets[:, 0]) / (offsets.shape[1] - 1)


def invert_cumulative(
    mass: Float[Array, "pixel cell"], levels: Float[Array, "pixel level"]
) -> Float[Array, "pixel level"]:
    """Where the cumulative mass reaches each level, in cells from the start of the first."""

    def locate(mass: Array, levels: Array) -> tuple[Array, Array]:
        cumulative = jnp.cumsum(mass, -1)
        below = cumulative < jnp.minimum(levels[..., None], cumulative[..., -1:])
        return below.sum(-1), levels - jnp.where(below, mass, 0).sum(-1)

    runs = jnp.pad(mass, ((0, 0), (0, -mass.shape[1] % _RUN))).reshape(len(mass), -1, _RUN)
    run, left = locate(runs.sum(-1)[:, None], levels)
    inside = jnp.take_along_axis(runs, run[..., None], 1)
    cell, left = locate(inside, left)
    own = jnp.take_along_axis(inside, cell[..., None], -1)[..., 0]
    return run * _RUN + cell + jnp.clip(left / jnp.clip(own, 1e-30), 0, 1)
