"""Each pixel's evidence for one surface, with its signal, background and depth integrated out.

The formula is in `quadrature`. A coarse `survey` covers all depths, `refine` redoes the strong peaks exactly,
and only summaries leave a block of pixels: the volume of pixels × depths × nodes never exists.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl.likelihood import peak
from lidar_ppl.likelihood.blocks import Block, map_pixels
from lidar_ppl.likelihood.correlation import DepthGrid
from lidar_ppl.likelihood.depth_posterior import DepthPosterior, DepthSummary
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.quadrature import PEAK_NODES, SURVEY_NODES, Rates, Shapes, rules_for
from lidar_ppl.likelihood.refine import refine
from lidar_ppl.likelihood.survey import survey
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.struct import Struct, static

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


class _Setup(Struct):
    shapes: Shapes
    grid: DepthGrid
    radius: float
    span: int = static()


def evidence(
    scan: Scan, signal: GammaPrior, background: GammaPrior, progress: bool = False
) -> tuple[Evidence, Depth]:
    """The evidence with depth uniform over the scan's whole bins, and the depth posterior.

    The depth's `confidence` is the probability within one full width of the response.
    """
    response = scan.require_response()
    grid = DepthGrid.of(Pulse.of(response, scan.bins))
    # A peak that needs refining is narrower than the response; the span is odd, to have a middle.
    span = int(np.ceil(max(min(response.fwhm, scan.bins), _FEWEST_FINE_DEPTHS) / grid.step)) | 1
    grid = grid.replace(cells=max(grid.cells, span))
    setup = _Setup(rules_for(float(signal.shape), float(background.shape)), grid, response.fwhm, span)
    floats = SURVEY_NODES * max(grid.cells + grid.reach, grid.pulse.width)
    found, depth = map_pixels(
        _over_depths,
        scan,
        _rates(scan, signal, background),
        setup,
        floats_per_pixel=floats,
        label="Weighing the evidence",
        progress=progress,
    )
    whole = np.asarray(depth.whole, float)
    estimate, low, high = (whole + rest for rest in (depth.estimate, depth.low, depth.high))
    return found, Depth(estimate, np.asarray(depth.deviation), low, high, np.asarray(depth.confidence))


def evidence_at(scan: Scan, signal: GammaPrior, background: GammaPrior, depth: Map | float) -> Evidence:
    """The evidence for a surface at a given depth, in the scan's own bins."""
    shared = (
        rules_for(float(signal.shape), float(background.shape)),
        Pulse.of(scan.require_response(), scan.bins),
    )
    whole = np.round(depth)
    by_pixel = _rates(scan, signal, background), np.int32(whole), np.float32(depth - whole)
    return map_pixels(_at_depth, scan, by_pixel, shared, floats_per_pixel=512 * PEAK_NODES)


def _rates(scan: Scan, *priors: GammaPrior) -> Rates:
    means = (np.maximum(np.asarray(prior.mean) * scan.exposure(), _LEAST_MEAN) for prior in priors)
    return Rates._make(np.float32(prior.shape / mean) for prior, mean in zip(priors, means, strict=True))


def _over_depths(block: Block, rates: Rates, setup: _Setup) -> tuple[Evidence, DepthSummary]:
    shapes, grid = setup.shapes, setup.grid
    cells, profile = refine(block, rates, shapes, grid, setup.span, survey(block, rates, shapes, grid))
    top = cells.log_mass.max(1)
    mass = jnp.exp(cells.log_mass - top[:, None])
    total = mass.sum(1)
    posterior = DepthPosterior.of(mass / total[:, None], profile, grid)
    depth = posterior.summarise(setup.radius)

    # Given the depth, (H + βr) · signal and (T + βb) · background share n + αr + αb between them.
    in_profile = posterior.fine.sum(1)
    rest = (posterior.coarse * cells.rest).sum(1) + in_profile * profile.rest
    seen = 1 - grid.pulse.missed(grid.depths) + rates.signal[:, None]
    seen_finely = 1 - grid.pulse.missed(profile.whole[:, None], profile.offsets) + rates.signal[:, None]
    signal = (posterior.coarse * (1 - cells.rest) / seen).sum(1)
    signal += (1 - profile.rest) * (posterior.fine / seen_finely).sum(1)
    log_bayes_factor = cells.level + top + jnp.log(total / grid.pulse.bins)
    return _evidence(block, rates, shapes, log_bayes_factor, signal, rest), depth


def _at_depth(block: Block, by_pixel: tuple[Rates, Array, Array], shared: tuple[Shapes, Pulse]) -> Evidence:
    (rates, whole, rest), (shapes, pulse) = by_pixel, shared
    found = peak.evaluate(block, rates, shapes, pulse, whole, rest, rest[None])
    signal = (1 - found.rest[0]) / (1 - pulse.missed(whole, rest) + rates.signal)
    return _evidence(block, rates, shapes, found.level + found.log_evidence[0], signal, found.rest[0])


def _evidence(
    block: Block, rates: Rates, shapes: Shapes, log_bayes_factor: Array, signal: Array, rest: Array
) -> Evidence:
    """Turn shares of n + αr + αb into photons."""
    alone = block.total + shapes.background
    power = alone + shapes.signal
    found = log_bayes_factor, power * jnp.clip(signal, 0), power * rest / (1 + rates.background)
    return Evidence(*found, alone / (1 + rates.background))  # type: ignore[arg-type]
