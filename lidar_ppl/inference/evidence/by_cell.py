"""The evidence of `marginal` in each cell of its grid, and its summaries under any posterior on those cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._compute.blocks import PixelBlock, map_pixels
from lidar_ppl.inference.evidence import marginal
from lidar_ppl.inference.evidence.correlation import DepthGrid
from lidar_ppl.inference.evidence.depth_posterior import DepthPosterior, DepthSummary
from lidar_ppl.inference.evidence.marginal import Depth, Evidence, GammaPrior, Setup
from lidar_ppl.inference.evidence.quadrature import Rates
from lidar_ppl.inference.evidence.refine import Cells, Profile, refine
from lidar_ppl.measurement.scan import Scan

ByCell = Float[np.ndarray, "row col cell"]

_RESOLVED = 1e-6  # the least share of a refined peak that says where the depth lies within a cell
_OVERRULED = 0.01  # of a pixel's posterior; with more in the peak's other cells, the refined peak is not used


class CellGrid(NamedTuple):
    """Each cell's middle and its width, in the scan's own bins."""

    middle: Float[np.ndarray, "cell"]
    width: Float[np.ndarray, "cell"]

    @classmethod
    def of(cls, scan: Scan) -> "CellGrid":
        grid, _ = marginal.depth_grid(scan)
        first = np.arange(0, scan.bins, grid.step)
        width = np.diff(np.r_[first, scan.bins])
        return cls(first + (width - 1) / 2, width)


def log_bayes_factors(scan: Scan, signal: GammaPrior, background: GammaPrior, progress: bool) -> ByCell:
    """Return the evidence for a surface within each cell, against none. It is the mean over the cell's bins."""
    setup, rates = marginal.setup_for(scan, signal, background)
    found = map_pixels(
        _log_bayes_factors,
        scan,
        rates,
        setup,
        floats_per_pixel=setup.floats,
        label="Evidence",
        progress=progress,
    )
    return np.asarray(found)[..., : CellGrid.of(scan).width.size]


def summaries(
    scan: Scan, signal: GammaPrior, background: GammaPrior, posterior: ByCell, progress: bool
) -> tuple[Evidence, Depth]:
    """Return the photons and the depth given a surface, if each cell has this probability of holding it.

    The Bayes factor is still that under a uniform prior on the depth.
    """
    setup, rates = marginal.setup_for(scan, signal, background)
    mass = np.pad(posterior, ((0, 0), (0, 0), (0, setup.grid.cells - posterior.shape[-1])))
    found, summary = map_pixels(
        _summaries,
        scan,
        (rates, mass),
        setup,
        floats_per_pixel=setup.floats,
        label="Summarising",
        progress=progress,
    )
    return found, Depth.of(summary)


def _log_bayes_factors(block: PixelBlock, rates: Rates, setup: Setup) -> Float[Array, "pixel cell"]:
    cells, _ = refine(setup.bands(block, rates), setup.span, setup.rough)
    relative = cells.log_mass - jnp.log(setup.grid.widths)
    # Beside a bright peak a cell's sum underflows. It gets the pixel's lowest value, since users' filters need numbers.
    known = jnp.isfinite(relative)
    lowest = jnp.where(known, relative, 0).min(1, keepdims=True)
    return cells.level[:, None] + jnp.where(known, relative, lowest)


def _summaries(
    block: PixelBlock, by_pixel: tuple[Rates, Array], setup: Setup
) -> tuple[Evidence, DepthSummary]:
    (rates, mass), grid = by_pixel, setup.grid
    bands = setup.bands(block, rates)
    cells, profile = refine(bands, setup.span, setup.rough)
    posterior = DepthPosterior.of(mass, _reweighted(profile, mass, grid, setup.span), grid)
    depth = posterior.summarise(setup.radius, setup.overall)
    # A prior may be sharper than a cell, so the spread within the cells counts too.
    deviation = jnp.sqrt(depth.deviation**2 + (posterior.coarse * grid.widths**2).sum(1) / 12)
    log_bayes_factor = cells.level + jax.nn.logsumexp(cells.log_mass, 1) - jnp.log(grid.pulse.bins)
    photons = marginal.photons_under(bands, _with_known_rest(cells), posterior, log_bayes_factor)
    return photons, depth._replace(deviation=deviation)


def _with_known_rest(cells: Cells) -> Cells:
    """A cell whose sum underflowed has no share of the background. Far from the photons that share is nearly one."""
    return cells._replace(rest=jnp.where(jnp.isfinite(cells.log_mass), cells.rest, 1))


def _reweighted(profile: Profile, mass: Float[Array, "pixel cell"], grid: DepthGrid, span: int) -> Profile:
    """Give each cell of the refined peak its `mass`, and keep the photons' own distribution within the cell."""
    pixel = jnp.arange(len(mass))[:, None]
    nearest = profile.whole[:, None] + jnp.round(profile.offsets).astype(jnp.int32)
    cell = jnp.clip(nearest // grid.step, 0, grid.last)
    own = jnp.zeros(mass.shape).at[pixel, cell].add(profile.mass)
    ratio = jnp.where(own > _RESOLVED, mass / jnp.maximum(own, _RESOLVED), 0)
    fine, place = profile.mass * ratio[pixel, cell], jnp.arange(grid.cells) - profile.cell[:, None]
    overruled = jnp.where((place >= 0) & (place < span) & (own <= _RESOLVED), mass, 0).sum(1, keepdims=True)
    fine /= jnp.maximum(fine.sum(1, keepdims=True), 1e-30)
    return profile._replace(mass=jnp.where(overruled > _OVERRULED, 0, fine))
