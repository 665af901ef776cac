"""Each pixel's evidence for one surface, with its signal, background and depth integrated out.

The formula is in `quadrature`. `coarse_evidence` covers all depths, `refine` redoes the strong peaks exactly,
and only summaries leave a block of pixels: the volume of pixels × depths × nodes never exists.
"""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.blocks import PixelBlock, map_pixels
from lidar_ppl._compute.xla import unfused
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.inference.evidence import peak
from lidar_ppl.inference.evidence.bands import Bands
from lidar_ppl.inference.evidence.correlation import DepthGrid, coarsest_step
from lidar_ppl.inference.evidence.depth_posterior import DepthPosterior, DepthSummary
from lidar_ppl.inference.evidence.depth_states import MOST_STATES, DepthPrior
from lidar_ppl.inference.evidence.quadrature import COARSE_NODES, PEAK_NODES, Rates, Shapes, rules_for
from lidar_ppl.inference.evidence.refine import Cells, Profile, refine
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.scan import Scan

Map = Float[np.ndarray, "row col"]

_FEWEST_FINE_DEPTHS = 15
_LEAST_MEAN = 1e-12  # photons; stands in for a pixel with no dwell, whose Bayes factor is one


class GammaPrior(Protocol):
    """A gamma prior on photons at unit dwell. Its mean must be set, and may differ by pixel."""

    @property
    def shape(self) -> float: ...
    @property
    def mean(self) -> float | Map | None: ...


class Depth(NamedTuple):
    """The depth posterior given a surface, in the scan's own bins. See `DepthSummary`."""

    estimate: Map
    deviation: Map
    low: Map
    high: Map
    confidence: Map

    @classmethod
    def of(cls, summary: DepthSummary) -> "Depth":
        whole = np.asarray(summary.whole, float)
        estimate, low, high = (whole + rest for rest in (summary.estimate, summary.low, summary.high))
        return cls(estimate, np.asarray(summary.deviation), low, high, np.asarray(summary.confidence))


class Evidence(NamedTuple):
    """
    Attributes:
        log_bayes_factor: Of a surface against none.
        signal, background: Posterior mean photons given a surface, at the pixel's own dwell.
        background_alone: The background's posterior mean given none.
    """

    log_bayes_factor: Map
    signal: Map
    background: Map
    background_alone: Map


class PixelPosterior(NamedTuple):
    """`quantiles` are None unless they were asked for."""

    evidence: Evidence
    depth: Depth
    quantiles: Float[np.ndarray, "row col level"] | None


class Setup(Struct):
    """What all pixels share. `density` is that of each state of a prior on depth, in each cell."""

    shapes: Shapes
    grid: DepthGrid
    radius: float
    overall: bool
    density: Float[np.ndarray, "state cell"] | None
    span: int = static()
    rough: bool = static()

    @property
    def floats(self) -> int:
        """The working memory for one pixel."""
        return COARSE_NODES * (self.grid.cells + self.grid.reach + self.grid.pulse.width)

    def bands(self, block: PixelBlock, rates: Rates) -> Bands:
        block = block if block.total.ndim == 2 else block.band(np.newaxis)
        return Bands(block, Rates(*(rate.T for rate in rates)), self.shapes, self.grid)


def depth_grid(scan: Scan, rough: bool = False) -> tuple[DepthGrid, int]:
    """The grid that the coarse evidence is computed on, and the number of its cells that are refined together."""
    pulse = Pulse.in_window(scan)
    step = coarsest_step(pulse, rough)
    # A peak that needs refining is narrower than the response; the span is odd, to have a middle.
    span = int(np.ceil(max(min(scan.require_response().fwhm, scan.bins), _FEWEST_FINE_DEPTHS) / step)) | 1
    return DepthGrid.of(pulse, step, span), span


def setup_for(
    scan: Scan, signal: GammaPrior | Sequence[GammaPrior], background: GammaPrior, rough: bool = False
) -> tuple[Setup, Rates]:
    """Return what the pixels share under a uniform prior on depth, and their priors' rates on (row, col, band)."""
    grid, span = depth_grid(scan, rough)
    by_band, radius = signal if isinstance(signal, Sequence) else [signal], scan.require_response().fwhm
    rules = (rules_for(float(prior.shape), float(background.shape)) for prior in by_band)
    shapes = jax.tree.map(lambda *x: np.stack(x), *rules)
    rates = jax.tree.map(lambda *x: np.stack(x, -1), *(_rates(scan, prior, background) for prior in by_band))
    return Setup(shapes, grid, radius, False, None, span, rough), rates


def evidence(
    scan: Scan,
    signal: GammaPrior | Sequence[GammaPrior],
    background: GammaPrior,
    progress: bool = False,
    *,
    depths: DepthPrior | None = None,
    levels: Float[np.ndarray, "row col level"] | None = None,
    overall: bool = False,
    rough: bool = False,
) -> PixelPosterior:
    """The evidence, and the depth posterior, whose `confidence` is within one full width of the response.

    Args:
        signal: One prior for each band, if there are several. The photons that are returned are then their sums.
        depths: The depth's prior. By default it is uniform over the scan's whole bins.
        levels: Probabilities at which to give each pixel's depth quantiles.
        overall: Estimate the depth by its overall mean, and not within its highest peak.
        rough: Use wider cells, and refine no peak. Strong ones are then under-estimated, and placed only to
            within a cell. Not for use with `depths`.
    """
    setup, rates = setup_for(scan, signal, background, rough)
    grid, density, weights = setup.grid, None, None
    if depths:
        spread = np.pad(spread := depths.states.spread(), ((0, grid.cells - len(spread)), (0, 0)))
        density = (spread / np.maximum(grid.widths.astype(np.float32) @ spread, 1e-9)).T
        weights = np.pad(depths.weights, ((0, 0), (0, 0), (0, MOST_STATES - depths.states.number)))
    found, summary, quantiles = map_pixels(
        _over_depths,
        scan,
        (rates, weights, levels),
        setup.replace(overall=overall, density=density),
        floats_per_pixel=setup.floats,
        label="Marginalising",
        progress=progress,
    )
    whole = np.asarray(summary.whole, float)
    return PixelPosterior(
        found,
        Depth.of(summary),
        None if quantiles is None else (whole[..., None] + np.asarray(quantiles)).astype(np.float32),
    )


def evidence_at(scan: Scan, signal: GammaPrior, background: GammaPrior, depth: Map | float) -> Evidence:
    """The evidence for a surface at a given depth, in the scan's own bins."""
    shared = (
        rules_for(float(signal.shape), float(background.shape)),
        Pulse.in_window(scan).padded(),
    )
    whole = np.round(depth)
    by_pixel = _rates(scan, signal, background), np.int32(whole), np.float32(depth - whole)
    return map_pixels(_at_depth, scan, by_pixel, shared, floats_per_pixel=512 * PEAK_NODES)


def _rates(scan: Scan, *priors: GammaPrior) -> Rates:
    means = (np.maximum(np.asarray(prior.mean) * scan.exposure(), _LEAST_MEAN) for prior in priors)
    return Rates._make(np.float32(prior.shape / mean) for prior, mean in zip(priors, means, strict=True))


def _over_depths(
    block: PixelBlock, by_pixel: tuple[Rates, Array | None, Array | None], setup: Setup
) -> tuple[Evidence, DepthSummary, Array | None]:
    (rates, weights, levels), grid = by_pixel, setup.grid
    bands = setup.bands(block, rates)
    cells, profile = refine(bands, setup.span, setup.rough)
    if setup.density is not None and weights is not None:
        cells, profile = _under_prior(cells, profile, weights, setup.density, grid)
    top = cells.log_mass.max(1)
    mass = unfused(jnp.exp(cells.log_mass - top[:, None]))
    total = mass.sum(1)
    posterior = DepthPosterior.of(mass / total[:, None], profile, grid)
    depth = posterior.summarise(setup.radius, setup.overall)
    log_bayes_factor = cells.level + top + jnp.log(total / grid.pulse.bins)
    quantiles = None if levels is None else posterior.quantiles(levels)
    return photons_under(bands, cells, posterior, log_bayes_factor), depth, quantiles


def photons_under(bands: Bands, cells: Cells, posterior: DepthPosterior, log_bayes_factor: Array) -> Evidence:
    """Return the Bayes factor together with the mean signal and background under this posterior of the depth."""
    grid, profile, (rates, shapes) = bands.grid, posterior.profile, bands.pooled()
    # Given the depth, (H + βr) · signal and (T + βb) · background share n + αr + αb between them.
    in_profile = posterior.fine.sum(1)
    rest = (posterior.coarse * cells.rest).sum(1) + in_profile * profile.rest
    seen = 1 - grid.pulse.missed(grid.depths) + rates.signal[:, None]
    seen_finely = 1 - grid.pulse.missed(profile.whole[:, None], profile.offsets) + rates.signal[:, None]
    signal = unfused(posterior.coarse * (1 - cells.rest) / seen).sum(1)
    signal += (1 - profile.rest) * (posterior.fine / seen_finely).sum(1)
    return _evidence(bands.total, rates, shapes, log_bayes_factor, signal, rest)


def _under_prior(
    cells: Cells, profile: Profile, weights: Array, by_state: Float[ArrayLike, "state cell"], grid: DepthGrid
) -> tuple[Cells, Profile]:
    """Weight each depth by its prior's density, relative to the uniform one."""
    density = jnp.matmul(weights, by_state, precision="highest")
    ratio = grid.pulse.bins * density + jnp.maximum(1 - weights.sum(1, keepdims=True), 1e-7)
    place = (profile.whole[:, None] + profile.offsets - grid.step // 2) / grid.step
    below = jnp.floor(place).astype(jnp.int32)
    left, right = (jnp.take_along_axis(ratio, jnp.clip(below + side, 0, grid.last), 1) for side in (0, 1))
    mass = profile.mass * left * (right / left) ** (place - below)
    profile = profile._replace(mass=mass / jnp.maximum(mass.sum(1, keepdims=True), 1e-30))
    return cells._replace(log_mass=cells.log_mass + jnp.log(ratio)), profile


def _at_depth(
    block: PixelBlock, by_pixel: tuple[Rates, Array, Array], shared: tuple[Shapes, Pulse]
) -> Evidence:
    (rates, whole, rest), (shapes, pulse) = by_pixel, shared
    found = peak.evaluate(block, rates, shapes, pulse, whole, rest, rest[None])
    signal = (1 - found.rest[0]) / (1 - pulse.missed(whole, rest) + rates.signal)
    return _evidence(block.total, rates, shapes, found.level + found.log_evidence[0], signal, found.rest[0])


def _evidence(
    total: Array, rates: Rates, shapes: Shapes, log_bayes_factor: Array, signal: Array, rest: Array
) -> Evidence:
    """Turn shares of n + αr + αb into photons."""
    alone = total + shapes.background
    power = alone + shapes.signal
    found = log_bayes_factor, power * jnp.clip(signal, 0), power * rest / (1 + rates.background)
    return Evidence(*found, alone / (1 + rates.background))  # type: ignore[arg-type]
