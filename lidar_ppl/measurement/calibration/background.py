"""Learns the background's shape in time: fog, or the timer's ripple.

Background is what all pixels share and no return explains. In a sample of small patches, each pile of photons that
stands above the current shape is masked, whether in one pixel or in several neighbours, and the shape is fitted again
to the rest. A pile that all patches share is masked too if it is about as narrow as the response: that is a wall.
A rough or slanted wall that is too faint to pile up still differs from fog: it returns all of a pixel's photons from
one depth. So the shape is kept only if it predicts the pixels better than such surfaces on a flat background do,
and only if its excess is spread over the view, as that of a small, faint object is not.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from lidar_ppl.measurement.calibration.blocks import centred_pulse
from lidar_ppl.measurement.calibration.peaks import prominences_and_widths, summits
from lidar_ppl.measurement.scan import Scan

Counts = Float[np.ndarray, "patch row col cell"]
ByCell = Float[np.ndarray, "cell"]

# A tile or a frame has this among its settled choices, since it takes the background that was learned from a sample.
SHARED_BACKGROUND = "shared background"
FEWEST_PIXELS = 16  # in fewer, fog cannot be told from a thick target
_SIDE, _PATCHES, _MOST_CELLS = 8, 64, 1024
_PILE, _CLEAR_PILE = (
    7.0,
    16.0,
)  # log-likelihood ratios of a pile of photons, and of one that is surely a return
_WALL = 2.5  # response widths, at most
_SPILL = 0.05  # of the background: a return is masked as far as it adds more
_ROUNDS, _QUICK_ROUNDS = 9, 3  # the quick ones look for piles in whole patches only
_LEAST_IMPROVEMENT = 12.0  # nats by which a shape must predict other patches better than a flat line does
_LEAST_ODDS = 4.0  # nats by which it must predict single pixels better than surfaces do
_FLOOR_QUANTILE = 0.4  # of the shape, that is the flat background under those surfaces
_LEAST_EXTENT = 0.45  # of the view, that the excess must fill; fog in half of it still counts
_UNEVEN = 0.05  # a shape that varies less matters only in bright pixels
_DENSE_ROUNDS, _EM_STEPS = 3, 6
_DENSER = 1.25  # times the shape's contrast, that masked fog must add
_LEAST_SHARE = 0.02  # of the photons; a smaller background cannot be told from the returns' wings


class _Sample(NamedTuple):
    """`recorded` counts each cell's bins; `pulse` is the response on cells, centred; `width` is its own, in cells."""

    counts: Counts
    dwell: Float[np.ndarray, "patch row col 1"]
    recorded: ByCell
    pulse: Float[np.ndarray, "lag"]
    width: float
    step: int


def learn_background_shape(scan: Scan) -> Float[np.ndarray, "bin"] | None:
    """With a mean of one, or None unless it is clearly not flat."""
    sample = _sample(scan)
    counts, walls = sample.counts, np.zeros(sample.recorded.size, bool)
    if sample.recorded.size < 8 or not counts.any():
        return None
    side, shape = max(counts.shape[1:3]), np.ones(walls.size)
    free = np.ones((len(counts), 1, 1, walls.size), bool)
    whole = sample._replace(counts=_pooled(counts, side), dwell=_pooled(sample.dwell, side))
    for turn in range(_ROUNDS):
        own = whole if turn < _QUICK_ROUNDS else sample
        photons, exposure, _ = _sums(own, free & ~walls, shape)
        walls |= _walls(photons.sum(0), exposure.sum(0), sample)
        photons, exposure, level = _sums(own, free & ~walls, shape)
        shape, log_improvement = _smooth(photons, exposure)
        variance = np.average((shape - 1) ** 2, weights=sample.recorded)
        under_pulse = level.mean() * sample.step * sample.width
        if log_improvement < _LEAST_IMPROVEMENT or (variance < _UNEVEN**2 and variance * under_pulse < 0.1):
            return None
        if photons.sum() < _LEAST_SHARE * whole.counts.sum():
            return None
        sizes = [side] if turn + 1 < _QUICK_ROUNDS else 2 ** np.arange(side.bit_length())
        free = ~_piles(whole if len(sizes) == 1 else sample, level * shape * sample.recorded, sizes)
    if _gain_within_patches(sample, free & ~walls, shape) < _LEAST_IMPROVEMENT:
        return None
    if _extent(sample, free & ~walls, shape) < _LEAST_EXTENT:
        return None
    if not _is_fog(
        sample, ~_piles(sample, level * shape * sample.recorded, sizes, _CLEAR_PILE) & ~walls, shape
    ):
        return None
    shape = _with_dense_fog(sample, level * shape, walls, sizes, shape)
    middles = np.minimum(np.arange(walls.size) * sample.step + (sample.step - 1) / 2, scan.bins - 1)
    fine = np.interp(np.arange(scan.bins), middles, shape)
    return fine / fine.mean()


def _with_dense_fog(
    sample: _Sample,
    usual: Counts,
    walls: Bool[np.ndarray, "cell"],
    sizes: list[int] | np.ndarray,
    shape: ByCell,
) -> ByCell:
    """Where fog is far denser than `usual` it was masked as piles, which flattened the shape.

    So each pixel is given its own amount of fog, and only what stands above that is masked.
    """
    free, denser = np.broadcast_to(~walls, sample.counts.shape), shape
    for _ in range(_DENSE_ROUNDS):
        own = _flat_and_fog(sample.counts * free, free * np.float32(sample.recorded), denser)
        expected = np.maximum(own, sample.dwell * np.float32(usual)) * np.float32(sample.recorded)
        free = ~_piles(sample._replace(dwell=expected), np.ones(1), sizes) & ~walls
        photons, watched = (
            (sample.counts * free).sum((1, 2)),
            (sample.dwell * free).sum((1, 2)) * sample.recorded,
        )
        fitted = _flat_and_fog(photons, watched, denser)
        denser = _smooth(photons, watched * fitted / fitted.mean(0).clip(1e-12) * fitted.mean())[0]
        if denser.std() < _DENSER * shape.std():
            return shape
    return denser if _is_fog(sample, free, denser) else shape


def _flat_and_fog(
    photons: Float[np.ndarray, "*place cell"], watched: Float[np.ndarray, "*place cell"], shape: ByCell
) -> Float[np.ndarray, "*place cell"]:
    """Each place's likeliest sum of a flat background and the shape's excess, by EM, for a unit of `watched`."""
    excess = (shape - np.quantile(shape, _FLOOR_QUANTILE)).clip(0) + 1e-6
    parts = np.stack([np.ones_like(excess), excess / excess.mean()]).astype(np.float32)
    exposure = (watched @ parts.T).clip(1e-9)
    amounts = photons.sum(-1, keepdims=True) / exposure.sum(-1, keepdims=True) * np.ones(2, np.float32)
    for _ in range(_EM_STEPS):
        amounts = amounts * (photons / (amounts @ parts + 1e-12) @ parts.T) / exposure
    return amounts @ parts


def _sample(scan: Scan) -> _Sample:
    response, delay = scan.require_response().aligned()
    step = max(1, round(response.fwhm / 3), -(-scan.bins // _MOST_CELLS))
    side = _SIDE
    while side > 1 and max(scan.rows // side, 1) * max(scan.cols // side, 1) < FEWEST_PIXELS:
        side //= 2
    high, wide = (side if size >= side else 1 for size in (scan.rows, scan.cols))
    corners = np.arange(scan.rows * scan.cols).reshape(scan.rows, -1)[: scan.rows - high + 1 : high]
    corners = np.random.default_rng(0).permutation(corners[:, : scan.cols - wide + 1 : wide].ravel())[
        :_PATCHES
    ]
    pixels = corners[:, None, None] + scan.cols * np.arange(high)[:, None] + np.arange(wide)
    which = (pixels.reshape(-1, 1) * scan.bands + np.arange(scan.bands)).ravel()
    owner, time, photons = scan.histograms.entries(which)
    # The bands' returns are brought together; wrapping keeps a flat background flat.
    lag = delay[which[owner] % delay.size] if scan.recorded is None else 0
    cells = -(-scan.bins // step)
    counts = np.bincount(
        owner // scan.bands * cells + (time - lag) % scan.bins // step, photons, pixels.size * cells
    )
    return _Sample(
        counts.reshape(*pixels.shape, cells).astype(np.float32),
        scan.exposure().ravel()[pixels][..., None].astype(np.float32),
        np.bincount(np.arange(scan.bins) // step, scan.relative_background() > 0),
        centred_pulse(scan, step, cells),
        max(response.fwhm / step, 1.0),
        step,
    )


def _pooled(values: Counts, size: int) -> Counts:
    """Sums over squares of pixels."""
    patches, high, wide, cells = values.shape
    tall, broad = min(size, high), min(size, wide)
    return values.reshape(patches, high // tall, tall, wide // broad, broad, cells).sum((2, 4))


def _sums(
    sample: _Sample, free: Bool[np.ndarray, "patch row col cell"], shape: ByCell
) -> tuple[np.ndarray, ...]:
    """Each patch's unmasked photons by cell, what a flat background would give, and its level in a bin."""
    photons, watched = (sample.counts * free).sum((1, 2)), (sample.dwell * free).sum((1, 2)) * sample.recorded
    level = (photons.sum(1) + 0.1) / (watched @ shape).clip(1e-9)
    level = np.where(watched.any(1), level, np.median(level))
    return photons, level[:, None] * watched, level[:, None, None, None]


def _smooth(photons: Float[np.ndarray, "patch cell"], exposure: np.ndarray) -> tuple[ByCell, float]:
    """Their ratio, smoothed as widely as lets each half of the patches predict the other best; and by how much."""

    def ratio(photons: ByCell, exposure: ByCell, width: float) -> ByCell:
        seen = exposure > 0.02 * np.median(exposure[exposure > 0]) if exposure.any() else exposure == 0
        top, bottom = (
            ndimage.gaussian_filter1d(x * seen * 1.0, width, mode="constant") for x in (photons, exposure)
        )
        spare = 0.3 / (1 + width)  # keeps a cell with no photons from looking perfectly dark
        return _bridged((top + spare) / (bottom + spare), seen, exposure + 1e-12)

    if len(photons) == 1:
        half = np.random.default_rng(0).binomial(photons.astype(np.int64), 0.5)
        photons, exposure = np.r_[half, photons - half], np.r_[exposure, exposure] / 2
    halves = [(photons[first::2].sum(0), exposure[first::2].sum(0)) for first in (0, 1)]

    def log_improvement(width: float) -> float:
        guesses = (ratio(*half, width) for half in halves[::-1])
        return sum(y @ np.log(g) - e @ (g - 1) for (y, e), g in zip(halves, guesses, strict=True))

    best, width = max(
        (log_improvement(width), width) for width in 0.3 * 2.0 ** np.arange(photons.shape[1].bit_length() - 1)
    )
    shape = ratio(photons.sum(0), exposure.sum(0), width)
    return shape / shape.mean(), best


def _gain_within_patches(
    sample: _Sample, free: Bool[np.ndarray, "patch row col cell"], shape: ByCell
) -> float:
    """Return the shape's log-likelihood ratio against a flat line, where each patch has its best level under either.

    A false shape can confirm itself. It masks a patch wherever it is too low, and the patch's level fits the rest.
    """
    photons, exposure, _ = _sums(sample, free, shape)
    mean = (exposure @ shape + 1e-12) / (exposure.sum(1) + 1e-12)
    return float(photons.sum(0) @ np.log(shape) - photons.sum(1) @ np.log(mean))


def _extent(sample: _Sample, free: Bool[np.ndarray, "patch row col cell"], shape: ByCell) -> float:
    """An upper limit on the share of the patches that have the shape's excess: its mean squared over its mean square.

    It may be in proportion to the dwell or to the rest of the background, so both are tried.
    """
    photons, exposure, level = _sums(sample, free, shape)
    (inside, outside), (watched, elsewhere) = (
        (x @ (shape > 1), x @ (shape <= 1)) for x in (photons, exposure / level[:, 0, 0])
    )
    flat = watched / elsewhere.clip(1e-9)
    excess, noise = inside - flat * outside, inside + flat**2 * outside
    shares = []
    for size in (watched + 1e-9, flat * (outside + 1) + 1e-9):
        square = np.sum((excess**2 - noise) / size) - 2 * np.sqrt(2 * np.sum((noise / size) ** 2))
        shares.append(excess.sum() ** 2 / (size.sum() * square) if square > 0 else 1.0)
    return max(shares)


def _is_fog(sample: _Sample, free: Bool[np.ndarray, "patch row col cell"], shape: ByCell) -> bool:
    """Rather than a surface in each pixel, whose depths make up the shape's excess, with the same mean histogram."""
    floor = np.quantile(shape[sample.recorded > 0], _FLOOR_QUANTILE)
    excess, lag = (shape - floor).clip(0) * sample.recorded + 1e-9, np.arange(shape.size)
    place = np.subtract.outer(lag, lag) + sample.pulse.size // 2
    returned = sample.pulse.take(place, mode="clip") * ((place >= 0) & (place < sample.pulse.size))
    depths = excess / excess.sum()
    returned, stray = returned * excess.sum(), np.minimum(shape, floor) * sample.recorded + 1e-9

    watched = np.broadcast_to(free, sample.counts.shape) * sample.dwell * _sums(sample, free, shape)[2]
    counts, watched = (np.float32(x).reshape(-1, shape.size) for x in (sample.counts * free, watched))

    def log_odds(counts: np.ndarray) -> float:
        surface = counts @ np.float32(np.log1p(returned / stray[:, None])) - watched @ np.float32(returned)
        fog = counts @ np.log1p(returned @ depths / stray) - watched @ (returned @ depths)
        return float(np.sum(fog - special.logsumexp(surface + np.log(depths), 1)))

    # Masking the piles took away the surfaces' best evidence, so the odds must also be near those of true fog.
    true_fog = np.float32(np.random.default_rng(0).poisson(watched * (stray + returned @ depths)))
    return log_odds(counts) > max(_LEAST_ODDS, log_odds(true_fog) / 2)  # type: ignore[arg-type]


def _bridged(shape: ByCell, seen: Bool[np.ndarray, "cell"], weight: ByCell) -> ByCell:
    """Each gap gets a line between the means on its two sides, taken over more cells the longer it is."""
    shape, known = shape.copy(), np.flatnonzero(seen)
    for (gap,) in ndimage.find_objects(ndimage.label(~seen)[0]):
        at, reach = np.searchsorted(known, gap.start), 1 + (gap.stop - gap.start) // 6
        sides = known[max(at - reach, 0) : at], known[at : at + reach]
        ends = [np.average(shape[side], weights=weight[side]) for side in sides if side.size]
        shape[gap] = np.linspace(ends[0], ends[-1], gap.stop - gap.start)
    return shape


def _piles(
    sample: _Sample, level: Counts, sizes: list[int] | np.ndarray, least: float = _PILE
) -> Bool[np.ndarray, "patch row col cell"]:
    """Where a pixel, or a square of them, holds a return. `level` is the background at unit dwell."""
    found, window = np.zeros(sample.counts.shape, bool), np.ones(round(1.3 * sample.width) | 1, np.float32)
    for size in sizes:
        counts, expected = _pooled(sample.counts, size), _pooled(sample.dwell, size) * np.float32(level)
        near, usual = (ndimage.convolve1d(x, window, mode="constant") for x in (counts, expected))
        pile = near > 1.1 * usual
        pile[pile] = special.kl_div(near[pile], usual[pile]) > least
        masked = _reached(pile, pile * (counts - expected), expected, sample)
        for axis in (1, 2):
            masked = masked.repeat(found.shape[axis] // masked.shape[axis], axis)
        found |= masked
    return found


def _walls(photons: ByCell, exposure: ByCell, sample: _Sample) -> Bool[np.ndarray, "cell"]:
    """Narrow peaks of the pooled histogram, but for those of a ripple, which come in numbers."""
    seen, found = np.flatnonzero(exposure > 0), np.zeros(photons.size, bool)
    if seen.size < 3:
        return found
    ratio, weight = (
        np.interp(np.arange(found.size), seen, x) for x in (photons[seen] / exposure[seen], exposure[seen])
    )
    smooth = ndimage.gaussian_filter1d(ratio, sample.width / 4)
    # Prominence is taken nearby, so that a wall on the slope of fog counts.
    reach, base = 2 * round(2 * _WALL * sample.width) + 1, np.median(smooth)
    padded = np.r_[min(base, smooth[0]), smooth, min(base, smooth[-1])]
    at = summits(padded)
    height, widths = prominences_and_widths(padded, at, reach // 2)
    whole_widths, at = prominences_and_widths(padded, at, padded.size)[1], at - 1
    clear = height > 4 * np.sqrt(smooth[at] / weight[at] / sample.width)
    # At an end of the window only half a peak shows, and fog that fades from there looks narrow from nearby.
    halved = np.minimum(at, found.size - 1 - at) < sample.width / 2
    narrow = clear & (np.where(halved, 1.5 * whole_widths, widths) < _WALL * sample.width)
    if narrow.sum() > 4:
        narrow &= (height > 3 * np.median(height[narrow])) | (height > 2 * (smooth[at] - height))
    found[at[narrow]] = True
    excess = np.zeros(found.size)
    excess[at[narrow]] = (height * widths)[narrow]
    return _reached(found, excess, ndimage.minimum_filter1d(smooth, reach), sample)


def _reached(piles: np.ndarray, excess: np.ndarray, background: np.ndarray, sample: _Sample) -> np.ndarray:
    """The piles, widened by the response's width, and along its tail as far as that matters."""
    spill = ndimage.convolve1d(excess, sample.pulse, mode="constant")
    return ndimage.maximum_filter1d(piles, 2 * round(sample.width) + 1) | (spill > _SPILL * background + 1e-6)
