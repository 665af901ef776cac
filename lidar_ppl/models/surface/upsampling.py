"""Maps at the guide's resolution. A pixel's histogram is the sum of its fine pixels' returns.

Each fine pixel has a distribution over the cells of depth, and over no surface. In turn it takes a prior from the fine
pixels that the camera shows to be like it, and a likelihood from the photons that its block's other members leave
unexplained. So a mixed pixel gives each of its depths to as many members as its photons can pay for.
"""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from scipy import ndimage

from lidar_ppl._compute.xla import tuned_jit, unfused
from lidar_ppl._util.memory import require_memory
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior, Peak
from lidar_ppl.inference.lattice.neighbourhoods import OFFSETS, neighbours
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.measurement.guide import at_pixels, factors
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.goodness import tested
from lidar_ppl.models.guidance import registered
from lidar_ppl.models.stray_light import without_stray_photons
from lidar_ppl.models.surface.summary import SurfaceSummary
from lidar_ppl.priors.guide_image import GuideImage, contrast, in_usual_steps
from lidar_ppl.results.posterior import Posterior, depth_maps

_TURNS, _DAMPING = 10, 0.5
_VOLUMES = 9  # that are in memory at once
# The powers of the neighbours' mean belief, and of the likelihood, whose photons are counted in overlapping windows.
_SHARPNESS, _STRENGTH = 1.25, 1.5
_BRIGHT, _MOST_NATS = 1.0, 3.0  # the photons of a fine pixel, and the nats, beyond which a turn takes no more
_LIKENESS = 1.1  # times `guide_weight`: the power by which a contrast weakens a bond
_OPEN = 0.03  # of a prior, that goes to the depths in the block's own histogram
_WIDTH = 0.25  # of the response, by which neighbours' depths may differ
_DOUBT = 0.15  # of a last belief, that is its neighbours' mean
# Beside a coarse pixel's plane: the weight of a peak's own mean, and the distances over which that plane's weight
# falls, in its pixels and in widths of the response.
_OWN, _PLANE, _GAP = 0.02, 0.6, 0.7


class Problem(NamedTuple):
    """The last cell of a distribution stands for no surface.

    Attributes:
        counts, stray: The photons within the response about each cell, and those expected of the background.
        overlap: Of a return in one cell, the share that is counted about another.
        steps: From a pixel's cell to a neighbour's.
        signal: Of each fine pixel, given a surface.
        bonds: To the eight neighbours at each distance.
        depth, variance, down, across, trust: The coarse fit's surface.
    """

    counts: Float[Array, "row col cell"]
    stray: Float[Array, "row col cell"]
    overlap: Float[Array, "cell cell"]
    steps: Float[Array, "cell cell"]
    signal: Float[Array, "fine_row fine_col"]
    bonds: Float[Array, "2 8 fine_row fine_col"]
    depth: Image
    variance: Image
    down: Image
    across: Image
    trust: Image
    presence: Image


def upsampled(posterior: Posterior, scan: Scan) -> Posterior:
    """From that of the scan's own pixels. Its fit is tested away from the jumps, at which pixels are mixed."""
    settings, depth = dict(posterior.settings), posterior.maps["depth_bin"]
    mixed = ndimage.morphological_gradient(depth, 3) > 2 * scan.stride * scan.require_response().fwhm
    posterior = tested(posterior, SurfaceSummary(), scan, mixed & posterior.maps["detected"])
    if scan.stray:
        scan = without_stray_photons(scan, SurfaceSummary().estimate(posterior.maps, scan))
    fine = _fine_maps(
        posterior.maps, registered(scan, settings), settings["guide_weight"], settings["estimate"] == "mean"
    )
    return posterior._replace(maps=fine, coarse=posterior.maps)


def _fine_maps(
    maps: Mapping[str, np.ndarray], scan: Scan, guide_weight: float, overall: bool
) -> dict[str, Any]:
    assert scan.guide is not None
    size, sides, instrument = scan.guide.shape[:2], factors(scan.guide, scan.shape), Instrument.of(scan)
    cells = DepthCells.of(scan, instrument, scan.pooled(), size[0] * size[1])
    needed = 4 * _VOLUMES * size[0] * size[1] * len(cells.depth)
    require_memory(
        needed, f"upsampling to {size[0]} x {size[1]} pixels", "fit parts of the image with --crop"
    )
    shares = _shares(maps, scan)
    problem = _problem(maps, scan, cells, shares, guide_weight)
    presence, depth = jax.device_get(tuned_jit(_solve)(problem, cells, instrument.fwhm, np.bool_(overall)))

    def spread(name: str) -> np.ndarray:
        return np.kron(maps[name], np.ones(sides, np.float32))

    lit = np.kron(
        at_pixels((shares * presence)[..., None], scan.shape)[..., 0] * np.prod(sides), np.ones(sides)
    )
    part = shares / np.where(spread("detected") > 0, lit.clip(0.25), 1)
    return {
        "presence": presence,
        "detected": (presence > 0.5) & (scan.photons > 0),
        **depth_maps(Depth(*depth[:-1]), scan, depth[-1]),
        **{name: np.float32(spread(name) * part) for name in ("signal", "signal_sd")},
        "background": spread("background") / np.float32(np.prod(sides)),
        "misfit": spread("misfit"),
    }


def _shares(maps: Mapping[str, np.ndarray], scan: Scan) -> Float[np.ndarray, "fine_row fine_col"]:
    """Of its block's signal. It follows a power of the camera's grey, as it does from block to block."""
    assert scan.guide is not None
    grey, sides = np.asarray(GuideImage.of(scan.guide).grey), factors(scan.guide, scan.shape)
    coarse, dwell = at_pixels(grey[..., None], scan.shape)[..., 0], scan.exposure()
    own, light = (np.log(x) for x in (coarse, (maps["signal"] + 1e-9) / (dwell + 1e-9)))
    own, light = ((x - ndimage.uniform_filter(x, 7))[maps["detected"] & (dwell > 0)] for x in (own, light))
    weights = grey ** np.clip(own @ light / (own @ own + 0.1), 0, 1)
    return weights / np.kron(
        at_pixels(weights[..., None], scan.shape)[..., 0] * np.prod(sides), np.ones(sides)
    )


def _problem(
    maps: Mapping[str, np.ndarray], scan: Scan, cells: Any, shares: np.ndarray, weight: float
) -> Problem:
    assert scan.guide is not None
    response, sides, number = scan.require_response(), factors(scan.guide, scan.shape), len(cells.depth)
    edges, used = np.r_[0, np.cumsum(cells.width)].astype(int), cells.width > 0
    running = np.r_[0, np.cumsum(response.values[0])]
    landing = np.diff(
        np.interp(edges - cells.depth[:, None] + response.peak, np.arange(running.size), running)
    )
    level = np.diff(np.r_[0, np.cumsum(scan.relative_background())][edges]) / scan.bins
    landing *= used[:, None] * (level > 0)
    window = (landing / landing.max(1, keepdims=True).clip(1e-9)).T

    owner, time, photons = scan.histograms.entries(np.arange(scan.rows * scan.cols))
    cell = np.searchsorted(edges, time, "right") - 1
    counts = np.bincount(owner * number + cell, photons, scan.rows * scan.cols * number).reshape(
        *scan.shape[:2], -1
    )
    lag = (cells.depth[:, None] - cells.depth) / max(_WIDTH * response.fwhm, 0.6 * cells.step)
    steps = np.pad(np.exp(-0.5 * lag**2) * (abs(lag) < 4) * used, (0, 1)) + 1e-9 * np.eye(number + 1)

    scaled, far = in_usual_steps(scan.guide), max(2, *(-(-2 * x // 3) for x in sides))
    contrasts = np.array([[contrast(scaled, *(distance * x)) for x in OFFSETS] for distance in (1, far)])
    unseen = np.nanmedian(contrasts) if np.isfinite(contrasts).any() else 0
    bonds = np.exp(-_LIKENESS * weight * np.nan_to_num(contrasts, nan=unseen))
    last = (0, 0), (0, 0), (0, 1)
    fields: Any = (
        np.pad(counts @ window, last),
        np.pad(maps["background"][..., None] * (level @ window), last),
        np.pad(landing @ window, (0, 1)),
        steps / steps.sum(1, keepdims=True),
        shares * np.kron(maps["signal"], np.ones(sides)),
        bonds,
        scan.from_input_bins(maps["peak_bin"]),
        (maps["peak_sd_bin"] / scan.stride) ** 2,
        maps["row_slope_bin"] / scan.stride,
        maps["col_slope_bin"] / scan.stride,
        maps["peak_mass"],
        maps["presence"],
    )
    return Problem(*(np.asarray(x, np.float32) for x in fields))  # type: ignore[arg-type]


def _solve(
    problem: Problem, cells: DepthCells, fwhm: Array, overall: Array
) -> tuple[Image, tuple[Image, ...]]:
    (rows, cols), size = problem.depth.shape, problem.signal.shape
    sides, own = (size[0] // rows, size[1] // cols), problem.overlap.diagonal()
    distances = 1, max(2, *(-(-2 * x // 3) for x in sides))

    def blocks(fine: Array) -> Array:
        return fine.reshape(rows, sides[0], cols, sides[1], -1)

    def spread(coarse: Volume) -> Volume:
        return jnp.broadcast_to(
            coarse[:, None, :, None], (rows, sides[0], cols, sides[1], coarse.shape[-1])
        ).reshape(*size, -1)

    def shared(belief: Volume) -> Volume:
        """The mean over the pixels that look alike."""
        for distance, bonds in zip(distances[::-1], problem.bonds[::-1], strict=True):
            bonds = bonds * jnp.stack(neighbours(jnp.ones(size), 8, distance))
            total = bonds.sum(0) + 1e-12
            terms = zip(bonds / total, neighbours(belief, 8, distance), strict=True)
            belief = unfused(sum((w[..., None] * x for w, x in terms), (1e-12 / total)[..., None] * belief))
        return belief

    excess = (problem.counts - problem.stray - jnp.sqrt(problem.stray)).clip(0) + 0.01 * jnp.r_[
        cells.uniform, 0
    ]
    excess = _normal(excess**2)
    lag = (cells.depth - problem.depth[..., None]) / jnp.maximum(cells.width, fwhm / 3)
    fitted = jnp.pad(_normal((jnp.exp(-0.5 * lag**2) + 1e-12) * (cells.width > 0)), ((0, 0), (0, 0), (0, 1)))
    trust, there = 0.5 * problem.trust[..., None], problem.presence[..., None]
    first = (there * (trust * fitted + (1 - trust) * excess)).at[..., -1].set(1 - problem.presence)
    signal = problem.signal[..., None]

    def turn(_: Array, belief: Volume) -> Volume:
        prior = _times(shared(belief), problem.steps) + _OPEN * spread(first)
        rate = problem.stray + _times(blocks(signal * belief).sum((1, 3)), problem.overlap)
        others = jnp.maximum(
            spread(rate) - signal * _times(belief, problem.overlap), spread(problem.stray) + 1e-3
        )
        logs = spread(problem.counts) * jnp.log(1 + signal * own / others) - signal * own
        # A block's members all move at once. Unchecked, bright ones would swing together between two depths.
        logs = (logs / (signal * own / _BRIGHT).clip(1)).clip(-_MOST_NATS, _MOST_NATS)
        logs = unfused(_STRENGTH * logs + _SHARPNESS * jnp.log(prior + 1e-12))
        return _DAMPING * belief + (1 - _DAMPING) * _normal(
            jnp.exp((logs - logs.max(-1, keepdims=True)).clip(-30))
        )

    belief = lax.fori_loop(0, _TURNS, turn, spread(first))
    belief = (1 - _DOUBT) * belief + _DOUBT * shared(belief)
    posterior = unfused(_normal((belief[..., :-1] + 1e-12) * (cells.width > 0)))
    peak = Peak.of(posterior, cells, fwhm)
    depths = DepthPosterior.of(posterior, cells, peak, *_on_planes(problem, peak, sides, fwhm))
    mean = depths.overall_mean()
    return 1 - belief[..., -1], (*depths.summarise(fwhm, jnp.where(overall, mean, depths.mean)), mean)


def _on_planes(problem: Problem, peak: Peak, sides: tuple[int, int], fwhm: Array) -> tuple[Image, Image]:
    """The peak's mean and variance, from the planes of those coarse pixels around that are of the same surface."""
    planes = jnp.stack(
        [problem.depth, problem.down, problem.across, problem.variance, problem.trust * problem.presence]
    )
    planes, (rows, cols) = jnp.pad(planes, ((0, 0), (1, 1), (1, 1))), problem.depth.shape
    y, x = ((np.indices(peak.mean.shape)[axis] % side + 0.5) / side - 0.5 for axis, side in enumerate(sides))
    sums = _OWN * jnp.stack([1 + 0 * peak.mean, 0 * peak.mean, peak.variance])
    for i, j in product((-1, 0, 1), repeat=2):
        near = planes[:, 1 + i :, 1 + j :][:, :rows, :cols].repeat(sides[0], 1).repeat(sides[1], 2)
        depth, down, across, variance, trust = near
        lag = depth + down * (y - i) + across * (x - j) - peak.mean
        distance = ((y - i) ** 2 + (x - j) ** 2) / _PLANE**2 + (
            lag / (_GAP * jnp.maximum(fwhm, peak.width))
        ) ** 2
        sums += trust * jnp.exp(-0.5 * distance) * jnp.stack([1 + 0 * lag, lag, lag**2 + variance])
    shift = sums[1] / sums[0]
    return peak.mean + shift, (sums[2] / sums[0] - shift**2).clip(1e-6)


def _times(values: Volume, matrix: Float[Array, "cell cell"]) -> Volume:
    return jnp.matmul(values, matrix, precision="highest")


def _normal(weights: Volume) -> Volume:
    return weights / weights.sum(-1, keepdims=True)
