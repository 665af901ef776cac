"""A depth's posterior. Its highest peak is a Gaussian, and the rest of it is held on the cells."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import top_index, window_around
from lidar_ppl.inference.evidence.depth_cells import Cells
from lidar_ppl.inference.evidence.depth_posterior import invert_cumulative
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.likelihood.photons import Image

_REACH = 4  # A peak has up to so many cells on either side, which span at least one width of the response.


class Peak(NamedTuple):
    """The highest peak is the cells within `radius` of the likeliest one, which has this `centre` and `width`."""

    centre: Image
    radius: Image
    width: Image
    mass: Image
    mean: Image
    variance: Image

    @classmethod
    def of(cls, posterior: Volume, cells: Cells, fwhm: Array) -> Self:
        best = top_index(posterior)
        centre, width = cells.depth[best], cells.width[best].clip(1)
        lag = cells.depth[(best[..., None] + jnp.arange(-_REACH, _REACH + 1)).clip(0, len(cells.depth) - 1)]
        lag, radius = lag - centre[..., None], jnp.clip(fwhm, width, _REACH * width)
        near = jnp.where(abs(lag) <= radius[..., None], window_around(posterior, best, _REACH), 0)
        mass = near.sum(-1)
        mean = (near * lag).sum(-1) / mass
        variance = ((near * lag**2).sum(-1) / mass - mean**2).clip(0) + width**2 / 12
        return cls(centre, radius, width, mass.clip(0, 1), centre + mean, variance)

    def stretch(self, fwhm: Array) -> Image:
        """Return the factor by which a response must be widened to reach photons from anywhere in the cell."""
        return jnp.maximum(self.width / fwhm, 1)

    def drawn(self, posterior: Volume, cells: Cells, turn: Array) -> Image:
        """Draw a depth for each pixel, with noise that is fixed. A draw near the peak's mean is set to that mean."""
        (rows, _, number), (high, wide) = posterior.shape, (min(8, x) for x in posterior.shape[:2])
        noise = np.random.default_rng(0).exponential(size=(high, 1, wide, number)).astype(np.float32)
        tiled = posterior.reshape(rows // high, high, -1, wide, number) * jnp.roll(1 / noise, 37 * turn, -1)
        depth = cells.depth[top_index(tiled).reshape(rows, -1)]
        return jnp.where(abs(depth - self.mean) > 0.75 * self.width, depth, self.mean)


class DepthPosterior(NamedTuple):
    """`rest` is the probability of each cell outside the peak, and `before` that of those in front of it."""

    cells: Cells
    rest: Volume
    before: Image
    mass: Image
    mean: Image
    deviation: Image

    @classmethod
    def of(cls, posterior: Volume, cells: Cells, peak: Peak, mean: Image, variance: Image) -> Self:
        lag = cells.depth - peak.centre[..., None]
        rest = jnp.where(abs(lag) <= peak.radius[..., None], 0, posterior)
        return cls(cells, rest, jnp.where(lag < 0, rest, 0).sum(-1), peak.mass, mean, jnp.sqrt(variance))

    def with_peak_odds(self, factor: Image | Array) -> Self:
        """Return the posterior with the odds of its peak multiplied by this factor."""
        scale = 1 / (self.mass * factor + 1 - self.mass)
        return self._replace(
            rest=self.rest * scale[..., None], before=self.before * scale, mass=self.mass * factor * scale
        )

    def overall_mean(self) -> Image:
        return self.mean + (self.rest * (self.cells.depth - self.mean[..., None])).sum(-1)

    def summarise(self, radius: Array, estimate: Image) -> tuple[Image, ...]:
        """Return the fields of a `Depth`, about this estimate."""
        shift, lag = estimate - self.mean, self.cells.depth - estimate[..., None]
        squares = (self.rest * lag**2).sum(-1) + self.mass * (self.deviation**2 + shift**2)
        ends = self.quantiles(jnp.broadcast_to(jnp.array([0.05, 0.95]), (*shift.shape, 2)))
        return estimate, jnp.sqrt(squares), ends[..., 0], ends[..., 1], self.within(radius, estimate)

    def within(self, radius: Image | Array, estimate: Image) -> Image:
        """Return the probability that the depth lies so close to this estimate."""
        shift, lag = estimate - self.mean, self.cells.depth - estimate[..., None]
        covered = ((radius[..., None] - abs(lag)) / self.cells.width.clip(1) + 0.5).clip(0, 1)
        near = ndtr((shift + radius) / self.deviation) - ndtr((shift - radius) / self.deviation)
        return ((self.rest * covered).sum(-1) + self.mass * near).clip(0, 1)

    def quantiles(self, levels: Float[Array, "row col level"]) -> Float[Array, "row col level"]:
        mass, mean, deviation = (x[..., None] for x in (self.mass, self.mean, self.deviation))
        within = (levels - self.before[..., None]) / mass
        outside = (levels - jnp.where(within > 0, mass, 0)).reshape(self.mass.size, -1)
        place = invert_cumulative(self.rest.reshape(self.mass.size, -1), outside).reshape(levels.shape)
        fine = mean + deviation * ndtri(within.clip(1e-4, 1 - 1e-4))
        return jnp.where((within > 0) & (within < 1), fine, self.cells.position(place))
