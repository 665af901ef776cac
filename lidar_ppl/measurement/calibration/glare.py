"""Learns glare and crosstalk: a small share of a very bright return that other pixels record, at the same time.

    glare[p, t] = Σ over bright pixels q of  kernel(p − q) · counts[q, t]

The kernel is a sum of Gaussians about the source, and of lines along its row and its column, with weights that are not
negative. It is kept only if it explains nearly all the light around the sources. A real surface beside a bright one
has edges that no such kernel has, and it hides what is behind it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.measurement.calibration.blocks import (
    PILE,
    SIGMAS,
    WIDEST_RETURN,
    Blocks,
    Image,
    exceeds,
    later,
)
from lidar_ppl.measurement.pile_up import cut_short
from lidar_ppl.measurement.stray_light import GLARE, StrayLight

_NEARBY = 8  # A source is compared with the returns at its depth within so many pixels.
_OF_BRIGHTEST = 0.02  # It has at least this share of the brightest one at its depth in the whole image.
_GATES = 3  # The kernel is learned at the depths of so many of the brightest sources.
_RATIO = 2**0.5  # Each of the kernel's Gaussians is so much wider than the last.
_FAINT = 0.03  # Unless surfaces are seen through the glare, no pixel gets more than this share of a source.
_LEFT = 0.05  # The kernel may leave this share of the deviance that it explains.
_HIDDEN = 1 / 3  # Surfaces that stand above the glare may cover this share of it.
_DARK = 0.2  # A line of crosstalk has at least this share of its predicted light all along.
_LINES = 6  # The kernel's last parts are lines.
_DOUBTFUL = (
    "a line of light through a very bright return is taken for crosstalk, but nothing is seen through it, so it may be "
    "a wire or a pole; look at the map glare_photons, and give --background-shape flat to keep it as a surface"
)
_MOST_TERMS = 32
_ROUNDS, _STEPS = 3, 20


class _Cause(NamedTuple):
    """
    Attributes:
        contrast: A source has so many times the photons of the median pixel's strongest return.
        of_nearby: It has this share of the brightest return nearby.
    """

    contrast: float
    of_nearby: float


# Scatter and crosstalk are faint. The edge of the beam's footprint is not, but reaches only the next pixels.
_SCATTER, _FOOTPRINT = _Cause(30.0, 0.2), _Cause(8.0, 0.5)


class _Sources(NamedTuple):
    """`depth` is the mean time of a source's peak, in bins."""

    pixel: Int[np.ndarray, "source"]
    depth: Float[np.ndarray, "source"]
    photons: Float[np.ndarray, "source"]


class _Kernel(NamedTuple):
    """`is_doubtful` says that it is mostly lines through which nothing is seen, as a wire or a pole would be."""

    weights: Float[np.ndarray, "part"]
    is_doubtful: bool = False


def learn_glare(blocks: Blocks, window: StrayLight | None) -> tuple[StrayLight | None, tuple[str, ...]]:
    """Return the glare of the brightest returns if the photons show any, and any warning. A `window` is no source."""
    if (found := _bright_returns(blocks, window)) is None:
        return None, ()
    for cause in (_SCATTER, _FOOTPRINT):
        sources = _sources(blocks, *found, cause)
        if sources.pixel.size and (kernel := _kernel(blocks, sources, cause)):
            return _glare(blocks, sources, kernel.weights), (_DOUBTFUL,) if kernel.is_doubtful else ()
    return None, ()


def _glare(blocks: Blocks, sources: _Sources, weights: Float[np.ndarray, "part"]) -> StrayLight:
    """Return one term for each group of sources that lie at about the same depth."""
    scan, starved = blocks.scan, cut_short(blocks.scan)
    response, dwell = scan.require_response(), scan.exposure()
    spacing = max(response.fwhm / 2, 1)
    while np.unique(sources.depth // spacing).size > _MOST_TERMS:
        spacing *= 1.5
    pulse, amounts, shapes = response.values[0], [], []
    for group in np.unique(sources.depth // spacing):
        own = sources.depth // spacing == group
        lag = np.arange(scan.bins) - sources.depth[own].mean()
        reach = np.interp(lag + response.peak, np.arange(pulse.size), pulse, 0, 0) > 1e-3 * pulse.max()
        reach = ndimage.maximum_filter1d(reach, 2 * round(spacing + response.fwhm) + 1)
        source = _marked(sources.pixel[own], dwell.shape)
        # A source that took every pulse lacks the end of its return, which its glare still has.
        shown = ndimage.maximum_filter(source, 5) & ~source if (source & starved).any() else source
        shapes.append(blocks.excess(shown).clip(0) * reach + 1e-9 * reach)
        shapes[-1] /= shapes[-1].sum()
        amounts.append(np.tensordot(weights, _spread(_emitted(blocks, source, reach)), 1))
        # A source's own glare cannot be told from its signal.
        amounts[-1] *= ~_marked(
            sources.pixel[abs(lag[sources.depth.astype(int)]) < WIDEST_RETURN * response.fwhm + spacing],
            dwell.shape,
        )
    return StrayLight(np.stack(amounts, -1), np.array(shapes), (GLARE,) * len(shapes))


def _bright_returns(blocks: Blocks, window: StrayLight | None) -> tuple[_Sources, float] | None:
    """Return the pixels that may be sources, if any, and the photons of the median pixel's strongest return."""
    scan, cells = blocks.scan, blocks.shape.size
    dwell, level = scan.exposure(), blocks.pixel_background()
    measured = np.flatnonzero(dwell)
    signal = (scan.pixel_photons() - level * scan.bins) / dwell.clip(1e-12) * (dwell > 0)
    behind = np.ones(cells, bool)
    if window is not None:
        shape = np.bincount(np.arange(scan.bins) // blocks.step, window.amounts.sum((0, 1)) @ window.shapes)
        signal, behind = signal - window.photons(), shape < 0.01 * shape.max()

    def peaks(pixels: Int[np.ndarray, "pixel"]) -> tuple[np.ndarray, np.ndarray]:
        owner, time, photons = scan.histograms.entries(pixels)
        counts = np.bincount(owner * cells + time // blocks.step, photons, pixels.size * cells).reshape(
            -1, cells
        )
        counts = (counts - level.ravel()[pixels, None] * blocks.shape) * behind
        cell = (counts + later(counts, 1)).argmax(1)
        weight = photons * (abs(time / blocks.step - cell[owner] - 1) <= 1.5)
        depth = np.bincount(owner, weight * time, pixels.size) / np.bincount(owner, weight, pixels.size).clip(
            1
        )
        return depth, (counts + later(counts, 1)).max(1) / dwell.ravel()[pixels]

    usual = max(np.median(peaks(measured[:: 1 + measured.size // 200])[1]), 2 / dwell.max())
    pixel = np.flatnonzero(signal > _FOOTPRINT.contrast * usual)
    return (_Sources(pixel, *peaks(pixel)), usual) if pixel.size else None


def _sources(blocks: Blocks, candidates: _Sources, usual: float, cause: _Cause) -> _Sources:
    """Return the returns that are bright enough, and are no glare of a brighter one."""
    pixel, depth, photons = candidates
    cell, kept = (depth // blocks.step).astype(int), photons > cause.contrast * usual
    least = photons - 2 * np.sqrt(photons.clip(0) / blocks.scan.exposure().ravel()[pixel])
    for own in np.unique(cell[kept]):
        image = blocks.image(pixel, least * (abs(cell - own) <= 1))
        floor = np.maximum(
            cause.of_nearby * ndimage.maximum_filter(image, 2 * _NEARBY + 1), _OF_BRIGHTEST * image.max()
        )
        kept &= (cell != own) | (photons > floor.ravel()[pixel])
    return _Sources(pixel[kept], depth[kept], photons[kept])


def _kernel(blocks: Blocks, sources: _Sources, cause: _Cause) -> _Kernel | None:
    """Return the weights of the kernel's parts, from the photons at the times of the brightest sources."""
    scan, usual, dwell = blocks.scan, blocks.scan.relative_background(), blocks.scan.exposure()
    fwhm, left, gates = max(scan.require_response().fwhm, 1), sources.photons.copy(), list[np.ndarray]()
    while left.any() and len(gates) < _GATES:
        middle = sources.depth[left.argmax()]
        gates.append(abs(np.arange(scan.bins) - middle) <= fwhm)
        left[abs(sources.depth - middle) <= 2 * fwhm] = 0
    source = _marked(sources.pixel, dwell.shape)
    counts = np.array([blocks.sums(1.0 * gate) for gate in gates])
    background = np.array([blocks.pixel_background() * (gate @ usual) for gate in gates]) + 1e-3
    others = ~ndimage.maximum_filter1d(
        np.bincount(np.arange(scan.bins) // blocks.step, np.any(gates, 0)) > 0, 5
    )
    rim = ndimage.maximum_filter(source, 3) & ~source
    view = blocks.view_through((counts - background).sum(0) * rim, others)
    if not view.is_open and (cause is _FOOTPRINT or view.is_blocked):
        return None
    parts = np.stack([_spread(_emitted(blocks, source, gate)) for gate in gates], 1) * dwell
    # A wall at the sources' depth adds the same to all pixels. Its weights are fitted too, and are no glare.
    walls = np.eye(len(gates))[..., None, None] * dwell
    design, allowed = np.concatenate([parts, walls]), np.broadcast_to(~source & (dwell > 0), counts.shape)

    free = allowed
    for _ in range(_ROUNDS):
        weights = _regression(counts[free], background[free], design[:, free])
        glare, rest = (
            np.tensordot(weights[: len(parts)], parts, 1),
            background + np.tensordot(weights[len(parts) :], walls, 1),
        )
        above = exceeds(_pooled(counts * allowed), _pooled((glare + rest) * allowed), 1.5)
        free = allowed & ~ndimage.maximum_filter(above, (1, 3, 3))

    lit = allowed & (glare > rest / 2) & (glare > 0.1)
    found, due, without = (_pooled(x * (free & lit))[free & lit] for x in (counts, glare + rest, rest))
    # The deviance of each sum over nine pixels has a mean of about a half, and each pixel is in nine sums.
    misfit, gain = (np.sum(special.kl_div(found, x) - 0.6) / 9 for x in (due, without))
    if gain < PILE * SIGMAS or misfit > _LEFT * gain or np.sum(lit & ~free) > _HIDDEN * lit.sum():
        return None
    view, weights = blocks.view_through(1.0 * (lit & (glare > 1)).any(0), others), weights[: len(parts)]
    point = _marked(np.zeros(1, int), dwell.shape)
    faint = np.max(np.tensordot(weights, _spread(1.0 * point), 1)[~point]) < _FAINT
    if view.is_open:
        return _Kernel(weights)
    # A slanted wall lies within the gate along a band, which may look like a line of glare. It goes on beside the band.
    near = 1.0 * ndimage.maximum_filter1d(np.any(gates, 0), 2 * round(2 * fwhm) + 1)
    beside = _pooled((blocks.light(near) - glare.sum(0))[None])[0]
    ring = (
        ndimage.maximum_filter(lit.any(0), 5) & ~ndimage.maximum_filter(lit.any(0) | source, 3) & (dwell > 0)
    )
    goes_on = not ring.any() or np.median(beside[ring]) / 9 > np.median(glare[lit]) / 2
    light = weights * (parts * lit).sum((1, 2, 3))
    of_lines = light[-_LINES:].sum() > light.sum() / 2
    # Crosstalk runs on to both sides of its source, and a pole does not.
    ends = of_lines and np.any((found < _DARK * due) & (special.kl_div(found, due) > PILE))
    return _Kernel(weights, of_lines) if faint and not (view.is_blocked or goes_on or ends) else None


def _regression(
    counts: Float[np.ndarray, "place"],
    offset: Float[np.ndarray, "place"],
    design: Float[np.ndarray, "part place"],
) -> Float[np.ndarray, "part"]:
    """Return the weights, none negative, that maximise the likelihood of Poisson(offset + weights · design).

    Each step of Fisher scoring is a least-squares problem with bounds.
    """
    from scipy.optimize import nnls  # SciPy's optimisers are slow to import, and few scans need this one.

    scale = design.sum(1).clip(1e-9)
    design, expected, weights = design / scale[:, None], (counts + offset) / 2 + 0.1, np.zeros(len(design))
    for _ in range(_STEPS):
        information = design / expected @ design.T
        root = np.linalg.cholesky(information + np.diag(1e-9 * information.diagonal() + 1e-30))
        new = nnls(root.T, np.linalg.solve(root, design @ ((counts - offset) / expected)), maxiter=1000)[0]
        change, weights = abs(new - weights).sum(), new
        expected = np.sqrt(expected * (offset + weights @ design))
        if change < 0.01 * weights.sum() + 1:
            break
    return weights / scale


def _spread(image: Image) -> Float[np.ndarray, "part row col"]:
    """Return the image under each part of the kernel: Gaussians, and lines that fade or do not."""

    def gaussian(size: int, deviation: float) -> Float[np.ndarray, "size size"]:
        place = np.arange(size)
        return np.exp(-0.5 * np.minimum(((place[:, None] - place) / deviation) ** 2, 60))

    (rows, cols), widest = image.shape, min(min(image.shape) / 4, 32)
    down, across = (np.flatnonzero(image.any(axis)) for axis in (1, 0))
    lit, point = image[np.ix_(down, across)], 0.01
    scales = [(x, x) for x in 0.5 * _RATIO ** np.arange(np.log(2 * widest) / np.log(_RATIO) + 0.5)]
    scales += [x for length in (widest / 2, 2 * widest, np.inf) for x in ((length, point), (point, length))]
    return np.array(
        [gaussian(rows, tall)[:, down] @ lit @ gaussian(cols, wide)[across] for tall, wide in scales]
    )


def _emitted(blocks: Blocks, source: Bool[np.ndarray, "row col"], gate: Bool[np.ndarray, "bin"]) -> Image:
    """Return the sources' photons within the gate, at unit dwell."""
    return blocks.light(gate).clip(0) * source / blocks.scan.exposure().clip(1e-12)


def _marked(pixels: Int[np.ndarray, "pixel"], size: tuple[int, ...]) -> Bool[np.ndarray, "row col"]:
    return np.bincount(pixels, minlength=size[0] * size[1]).reshape(size) > 0


def _pooled(images: Float[np.ndarray, "gate row col"]) -> Float[np.ndarray, "gate row col"]:
    return (9 * ndimage.uniform_filter(images, (1, 3, 3), mode="constant")).clip(1e-9)
