"""Estimates the response from the scene: the one shape that, shifted, explains all pixels' returns.

Pairs of photons in one pixel give its width with no need for depths. From a Gaussian of that width, EM with each
pixel's depth summed out gives its shape. Aligning pixels on their best depths instead would sharpen it falsely.
"""

import bisect

import numpy as np
from jaxtyping import Float
from scipy import fft, ndimage, special

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.cleaning import full_width
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan

_MOST_ENTRIES, _MOST_FLOATS = 400_000, 2**21
_CLEAR = 6.0  # standard deviations by which close pairs must outnumber the rest
_WIDTH_PER_REACH = 0.95  # a Gaussian's full width over the distance at which they do so most
_REACH_PER_MEDIAN = (
    3.3  # the same distance over the median one between a return's photons, with a quarter to spare
)
_RESOLVED = 12  # cells in the response's width, at least
_BEFORE, _BEHIND = 3, 10  # widths
_STEPS = 40
_FAINT = 0.005  # of the peak
_FEWEST_TEETH = 16
_ECHO_WIDTH = 2.0  # the factor by which an echo may be wider or narrower than the pulse
_ECHO_SHARE = 0.15  # of the pulse's photons; a stronger one is taken for a second surface


def estimate_response(scan: Scan) -> Response:
    if scan.bands > 1:
        raise InputError(
            "--irf auto takes one band; choose one with --channel N, or give a measured response"
        )
    scan = scan.without_pile_up()
    tick = _timer_step(scan.pooled())
    scan = scan.replace(response=None).rebin(tick) if tick > 1 else scan
    order = np.random.default_rng(0).permutation(scan.rows * scan.cols)
    pixels = order[: max(1, np.searchsorted(np.cumsum(scan.histograms.sizes()[order]), _MOST_ENTRIES))]
    owner, time, photons = scan.histograms.entries(pixels)
    place = owner * 4 * scan.bins + time
    reach = _reach(place, photons * 1.0, scan.bins)
    reach = min(reach, round(_REACH_PER_MEDIAN * (_median_distance(place, photons * 1.0, reach) + 0.5)))
    width = max(1.0, _WIDTH_PER_REACH * (reach + 0.5))

    # The pixels with the most close pairs say most.
    step = max(1, int(width / _RESOLVED))
    cells = -(-scan.bins // step)
    pairs = np.bincount(
        owner, _pairs(place, photons * 1.0, reach) - _pairs(place, photons * 1.0, 2 * reach + 1) / 2
    )
    best = scan.take(pixels[np.argsort(-pairs)[: max(1, _MOST_FLOATS // cells)]])
    owner, time, photons = best.histograms.entries(np.arange(best.cols))
    counts = np.bincount(owner * cells + time // step, photons, best.cols * cells).reshape(-1, cells)
    shape, lined_up = _fit_shape(counts[counts.any(1)], width / step)

    peak = int(shape.argmax())
    runs, _ = ndimage.label(shape > _FAINT * shape[peak])
    shape = shape * ndimage.binary_dilation(runs == runs[peak])
    echoes = _echoes(shape, lined_up)
    shape = shape + echoes * shape.sum()
    response = Response((shape / shape.sum())[None], peak).resampled(1 / (step * tick))
    notes = [
        f"response: estimated from the scene, {response.fwhm:.3g} bins wide; depths refer to its maximum"
    ]
    if tick > 1:
        notes.append(f"response: the arrival times come in steps of about {tick} bins, which it smooths over")
    if echoes.any():
        notes.append(
            f"response: it includes an echo {(echoes.argmax() - peak) * step * tick} bins late with {echoes.sum():.1%} "
            "as many photons; a faint surface that far behind every return would look the same"
        )
    return response.replace(notes=tuple(notes))


def _timer_step(pooled: np.ndarray) -> int:
    """Times may be stored in finer units than the timer's step. The pooled histogram is then a comb."""
    starts, stops = np.flatnonzero(np.diff(np.r_[0, pooled > 0, 0])).reshape(-1, 2).T
    if starts.size < _FEWEST_TEETH:
        return 1
    gaps = np.diff(starts + stops) / 2
    shortest = np.quantile(gaps, 0.05)
    single = gaps < 1.4 * shortest
    regular = single.mean() > 0.25 and np.quantile(stops - starts, 0.99) <= shortest / 2
    return round(gaps[single].mean()) if regular else 1


def _echoes(shape: Float[np.ndarray, "lag"], lined_up: Float[np.ndarray, "lag"]) -> Float[np.ndarray, "lag"]:
    """Faint, narrow peaks behind the pulse, as shares of it, in all pixels' photons `lined_up` on their depths."""
    width, end = full_width(shape), np.flatnonzero(shape)[-1] + 1
    echoes = np.zeros(lined_up.size)
    if lined_up.size - end < 4 * width:
        return echoes
    span = round(width) | 1
    floor = ndimage.median_filter(lined_up[end:], 8 * span + 1, mode="mirror")
    excess = ndimage.gaussian_filter1d(lined_up[end:] - floor, width / 6)
    photons = np.sum((lined_up[:end] - floor[0]) * (shape[:end] > 0))
    for (run,) in ndimage.find_objects(ndimage.label(excess > 0)[0]):
        found, own = excess[run], full_width(excess[run])
        clear = found.sum() > _CLEAR * np.sqrt(lined_up[end:][run].sum())
        whole = run.start > 0 or found[0] < found.max() / 2  # and not the pulse's own tail
        shaped = width / _ECHO_WIDTH < own < width * _ECHO_WIDTH
        if clear and whole and shaped and _FAINT * photons < found.sum() < _ECHO_SHARE * photons:
            echoes[end:][run] = found / photons
    return echoes * (echoes.sum() < _ECHO_SHARE)


def _pairs(place: np.ndarray, photons: np.ndarray, distance: int) -> Float[np.ndarray, "entry"]:
    """The ordered pairs of photons that begin in each entry, and lie at most so far apart."""
    running = np.r_[0, np.cumsum(photons)]
    later = running[np.searchsorted(place, place + distance, "right")] - running[1:]
    return photons * (2 * later + photons - 1)


def _reach(place: np.ndarray, photons: np.ndarray, bins: int) -> int:
    """The first distance within which pairs most clearly outnumber those in the next stretch as long."""
    best, found = _CLEAR, None
    for distance in np.unique(np.int64(np.geomspace(1, max(bins / 8, 2), 3 * bins.bit_length()))) - 1:
        inner, both = (_pairs(place, photons, x).sum() / 2 for x in (distance, 2 * distance + 1))
        outer = (both - inner) * (distance + 0.5) / (distance + 1)
        score = (inner - outer * bins / (bins - distance)) / np.sqrt(both + 1)
        if score > best:
            best, found = score, int(distance)
        elif found is not None and score < 0.8 * best:
            break
    if found is None:
        raise InputError(
            "too few photons arrive together for --irf auto; give a calibration histogram, or a width with --irf-fwhm"
        )
    return found


def _median_distance(place: np.ndarray, photons: np.ndarray, reach: int) -> int:
    """Among the pairs within `reach` that are no chance. With little background, `reach` itself is far too long."""
    inner, both = (_pairs(place, photons, x).sum() for x in (reach, 2 * reach + 1))
    chance = (both - inner) / (2 * reach + 2)

    def excess(distance: int) -> float:
        return _pairs(place, photons, distance).sum() - chance * (2 * distance + 1)

    return bisect.bisect_left(range(reach), excess(reach) / 2, key=excess)


def _fit_shape(counts: Float[np.ndarray, "pixel cell"], width: float) -> tuple[Float[np.ndarray, "lag"], ...]:
    """The shape, and all photons by their lag behind their pixel's return.

    Time is taken as circular, which errs only for returns at the window's ends.
    """
    cells, total = counts.shape[1], counts.sum(1, keepdims=True)
    lag = np.arange(-min(round(_BEFORE * width) + 1, cells // 4), min(round(_BEHIND * width) + 1, cells // 2))
    shape, share = np.exp(-4 * np.log(2) * (lag / width) ** 2), np.full(total.shape, 0.3)
    spectrum, kernel = fft.rfft(counts), np.zeros(counts.shape)
    for _ in range(_STEPS):
        odds = cells * share / (1 - share) * shape / shape.sum()
        kernel[:, lag] = np.log1p(odds)
        depth = special.softmax(fft.irfft(spectrum * fft.rfft(kernel).conj(), cells), 1)
        lined_up = fft.irfft(spectrum * fft.rfft(depth).conj(), cells).clip(0)
        returned = lined_up[:, lag] * odds / (1 + odds)
        own = returned.sum(1, keepdims=True)
        share = (own + 4 * own.sum() / total.sum()) / (total + 4.01)
        # Smoothed as far as its photons call for.
        shape = ndimage.gaussian_filter1d(returned.sum(0), max(0.6 * width * own.sum() ** -0.25, 0.01))
    return shape, lined_up.sum(0)[lag]
