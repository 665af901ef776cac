"""A depth's posterior: on cells, but for its highest peak, which is refined from the photons to a Gaussian."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import top_index, window_around
from lidar_ppl.inference.evidence.depth_cells import Cells
from lidar_ppl.inference.evidence.depth_posterior import invert_cumulative
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice.expectation_propagation import gaussian_marginals
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.inference.lattice.planes import Surface, refine
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface.brightness import Brightness
from lidar_ppl.models.surface.edges import present
from lidar_ppl.priors.guided_field import onward

_REACH = 4  # cells either side of a peak, which hold a width of the response at least
# A neighbour's weight in a doubtful mean, and the share of edge_weight that lowers it.
_STEADYING, _STEADYING_CONTRAST = 10.0, 0.4
# A faint pixel's steps would swing between its own photons and the plane. They are cut by this share, which halves at
# this precision, in widths of the response.
_DAMPING, _DAMPED_TO = 0.5, 30.0
_TIE = 4.0  # widths of the response
_STEPS = 3  # of Fisher scoring
_OBSERVED = 0.95  # share of the information that is counted from the pixel's own photons, and not as expected


class Peak(NamedTuple):
    """The cells within `radius` of the best, whose depth is `centre`. `width` is that cell's."""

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
        """The factor by which a response must be widened to reach the photons from anywhere in the cell."""
        return jnp.maximum(self.width / fwhm, 1)

    def drawn(self, posterior: Volume, cells: Cells, turn: Array) -> Image:
        """A depth from each pixel's posterior, by fixed exponential noise. Near the peak's mean it is that mean."""
        (rows, _, number), (high, wide) = posterior.shape, (min(8, x) for x in posterior.shape[:2])
        noise = np.random.default_rng(0).exponential(size=(high, 1, wide, number)).astype(np.float32)
        tiled = posterior.reshape(rows // high, high, -1, wide, number) * jnp.roll(1 / noise, 37 * turn, -1)
        depth = cells.depth[top_index(tiled).reshape(rows, -1)]
        return jnp.where(abs(depth - self.mean) > 0.75 * self.width, depth, self.mean)


def refined(
    peak: Peak,
    photons: PhotonList,
    instrument: Instrument,
    light: Brightness,
    shape: LowRank,
    presence: Image,
    slopes: Stack,
    slope_spread: Array,
    log_pair: Callable[[Stack], Stack] | None,
) -> tuple[Surface, Image]:
    """The peak's mean and variance: under `log_pair` of the steps, in bins, or else under the neighbours' planes."""
    odds, signal, trust = light.odds(instrument), light.own_signal * photons.dwell, peak.mass * presence
    widest = peak.stretch(instrument.fwhm)
    turns = _STEPS + jnp.ceil(3 * jnp.log(jnp.max(widest * (presence > 0.1)).clip(1))).astype(int)

    def improve(turn: Array, last: tuple[Surface, Image, Image]) -> tuple[Surface, Image, Image]:
        surface, variance, roughness = last
        # A pixel in a wide cell narrows the response by turns, as far as its photons and its neighbours allow.
        stretch = jnp.minimum(
            widest, jnp.maximum(widest * 0.7**turn, jnp.sqrt(variance) / instrument.fwhm)
        ).clip(1)
        returned, score, *_ = photon_sums(photons, instrument, shape, surface.depth, odds, stretch)
        worth, width = instrument.information(odds / stretch), instrument.fwhm * stretch
        score -= (returned * worth.bias + signal * instrument.recorded(surface.depth)[1]) / stretch
        counted = _OBSERVED * returned + (1 - _OBSERVED) * jnp.minimum(signal, returned + 1)
        precision = worth.precision.clip(0) / stretch**2 * counted + 1e-9 / width**2
        step = (score / precision).clip(-width, width)
        if log_pair is None:
            found, variance, roughness = refine(
                surface,
                step,
                precision,
                trust,
                slopes,
                slope_spread,
                width,
                roughness,
                photons.guide and photons.guide.tone,
            )
            change, surface = found.depth - surface.depth, found._replace(depth=surface.depth)
        else:
            change, variance = _under_pairs(surface, step, precision, peak, trust, width, log_pair)
        change *= jnp.where(turn == turns - 1, 1, 1 - _DAMPING / (1 + precision * width**2 / _DAMPED_TO))
        depth = (surface.depth + change).clip(-0.5, instrument.bins - 0.5)
        return surface._replace(depth=depth), variance, roughness

    return lax.fori_loop(0, turns, improve, (Surface(peak.mean, *slopes), peak.variance, 0 * peak.mean))[:2]


def _under_pairs(
    surface: Surface,
    step: Image,
    precision: Image,
    peak: Peak,
    trust: Image,
    width: Image,
    log_pair: Callable[[Stack], Stack],
) -> tuple[Image, Image]:
    """The change in depth, and the variance. A broad tie to the peak holds a pixel that has nothing else."""
    steps, tie = onward(surface.depth) - surface.depth - jnp.stack(surface[1:]), (_TIE * width) ** -2
    mean = (precision * step + tie * (peak.mean - surface.depth)) / (precision + tie)
    weights = present(trust > 0) * jnp.maximum(trust, onward(trust))
    return gaussian_marginals(mean, precision + tie, lambda change: log_pair(steps + change), weights)


def steadied(mean: Image, mass: Image, presence: Image, edge_logits: Stack) -> Image:
    """A mean that is in doubt between surfaces, drawn toward those of its neighbours as far as its peak lacks `mass`.

    Such a pixel's approximate odds are noisy, and at an edge it may well see a part of both surfaces.
    """
    alike, pair = jnp.exp(-_STEADYING_CONTRAST * edge_logits), jnp.stack([presence * mean, presence])
    total = jnp.zeros_like(pair)
    for axis, weight in enumerate(alike):
        weight = weight * (jnp.indices(mean.shape)[axis] < mean.shape[axis] - 1)
        total += weight * jnp.roll(pair, -1, axis + 1) + jnp.roll(weight * pair, 1, axis + 1)
    doubt = _STEADYING * (1 - mass) ** 2
    return mean + doubt * (total[0] - total[1] * mean) / (mass + doubt * total[1])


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

    def overall_mean(self) -> Image:
        return self.mean + (self.rest * (self.cells.depth - self.mean[..., None])).sum(-1)

    def summarise(self, radius: Array, estimate: Image) -> tuple[Image, ...]:
        """The fields of a `Depth`, about this estimate."""
        shift, lag = estimate - self.mean, self.cells.depth - estimate[..., None]
        squares = (self.rest * lag**2).sum(-1) + self.mass * (self.deviation**2 + shift**2)
        ends = self.quantiles(jnp.broadcast_to(jnp.array([0.05, 0.95]), (*shift.shape, 2)))
        return estimate, jnp.sqrt(squares), ends[..., 0], ends[..., 1], self.within(radius, estimate)

    def within(self, radius: Image | Array, estimate: Image) -> Image:
        """The probability that the depth lies so close to this estimate."""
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
