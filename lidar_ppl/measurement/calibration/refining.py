"""Refines the given response from the scene's own returns, where that predicts other pixels better.

A scene can only add to a return's spread, so the response is learned from the part of the view whose returns are the
narrowest. Each of two halves of those pixels gives a shape, which must predict the other half better than the given
response does. A shape that the given one also takes in fog, beside a second surface, on a slope or under pile-up is
not taken.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl.measurement.calibration.common_shape import (
    Grid,
    delayed,
    improved,
    log_evidence,
    moved,
    peak_position,
    scoring_step,
    stretched,
    weights,
)
from lidar_ppl.measurement.calibration.look_alikes import Target, without_other_light
from lidar_ppl.measurement.calibration.return_windows import Cells, Windows, cut_windows
from lidar_ppl.measurement.cleaning import Curve, full_width
from lidar_ppl.measurement.response import FWHM_PER_SIGMA, Response
from lidar_ppl.measurement.scan import Scan

FEWEST_PIXELS = 8  # in fewer, the response cannot be told from a thick target
_NARROWEST = 0.4  # of the photons, from which the response is learned
_AS_GIVEN = 0.2  # of their pixels
_BRIGHT = 300.0  # photons, from which a pixel's own spread is no longer noise
_FIRST_STEPS, _MORE_STEPS = 3, 12
_PROMISING, _DECISIVE = (
    2.0,
    12.0,
)  # held-out log-likelihood ratios; chance exceeds x with probability e^-x at most
_SLIGHT, _LARGE = 0.002, 0.01  # chi-squares for one photon: that of a width wrong by 3%, and by 7%
_EXPLAINED = 0.05  # of the given response's misfit, that a look-alike may leave
_BULK = 0.2  # of the peak; the centroid of what is higher is another mark that could have been kept in place
_OTHER_SCALE = 1.6  # the ratio of widths from which the windows are cut again
_LIKE_FOG, _WIDEST = 2.5, 5.0  # ratios of widths


class _Learned(NamedTuple):
    """
    Attributes:
        given: The given response on the windows' cells.
        shape, halves: All light that is common to the windows, and to each half of them.
        pulse: The part of `shape` that is one pulse.
        also_in_dim: Much dimmer pixels have that shape too, so pile-up is not its cause.
    """

    windows: Windows
    cells: Cells
    given: Curve
    shape: Curve
    pulse: Curve
    halves: list[Curve]
    also_in_dim: bool


def with_refined_response(scan: Scan) -> Scan:
    """Return the scan with a refined response and a note, or as it is if its photons do not ask for one."""
    given = scan.response
    if given is None or len(given.values) > 1 or given.doubt is not None or "response" in scan.settled:
        return scan
    # A range calibration holds only for the response with which its walls were fitted.
    if scan.range_calibration:
        return scan
    if scan.rows * scan.cols < FEWEST_PIXELS or not (learned := _learn(scan, max(given.fwhm, 1.5))):
        return scan
    width = full_width(learned.shape) * learned.cells.step
    if not 1 / _OTHER_SCALE < width / given.fwhm < _OTHER_SCALE:
        learned = _learn(scan, max(width, 1.5))
    if not learned or not (refined := _accepted(learned, given)):
        return scan
    return scan.replace(response=refined)


def _learn(scan: Scan, width: float) -> _Learned | None:
    """Learn the shape of returns that are about `width` bins wide. None says that it predicts no better."""
    windows, cells = cut_windows(scan, width), Cells.for_width(width)
    if np.sum(windows.signal > 0) < FEWEST_PIXELS:
        return None
    response, width = scan.require_response().rebin(cells.step), width / cells.step
    given = (
        np.interp(cells.lag + response.peak, np.arange(response.values.size), response.values[0], 0, 0)
        + 1e-12
    )
    grid = Grid.of(windows, cells.lag, width)
    rank = _rank_by_spread(windows, grid, given, width)
    chosen = (rank < _NARROWEST) | (rank <= np.sort(rank)[FEWEST_PIXELS // 2 - 1])
    everywhere, windows, pixels = windows, windows.take(chosen), chosen.sum()
    if np.unique(windows.patch).size == 1 or np.ptp(windows.fold) == 0:
        windows = windows._replace(fold=np.arange(pixels) % 2)
    folds = [windows.take(windows.fold == x) for x in (0, 1)]
    before = [log_evidence(fold, grid, given) for fold in folds]

    def held_out_gain(halves: list[Curve]) -> Float[np.ndarray, "pixel"]:
        gain = np.empty(pixels)
        for number, fold in enumerate(folds):
            gain[windows.fold == number] = log_evidence(fold, grid, halves[1 - number]) - before[number]
        return gain * weights(windows)

    # A harmless misfit gains a tenth of its chi-square or more, even after few steps.
    slight = _harmless(windows, width) / 10 * (windows.signal @ weights(windows))
    if (
        held_out_gain([improved(x, grid, given, given, _FIRST_STEPS)[0] for x in folds]).sum()
        < _PROMISING + slight
    ):
        return None
    priors = [_best_start(fold, grid, given) for fold in folds]
    halves = [improved(fold, grid, x, x, _MORE_STEPS)[0] for fold, x in zip(folds, priors, strict=True)]
    gain = held_out_gain(halves)
    widened = np.mean(np.sum(np.square(halves), 1)) < given @ given
    if gain.sum() < _DECISIVE or (widened and _some_are_as_given(gain)):
        return None
    shape, estimate = improved(windows, grid, np.mean(halves, 0), np.mean(priors, 0), _FIRST_STEPS)
    pulse = without_other_light(shape, estimate, scoring_step(everywhere, grid, shape), given)
    # A third of the counts of a pixel that saturates are too few to pile up.
    flux = everywhere.signal / everywhere.dwell
    usual = np.quantile(windows.signal / windows.dwell, 0.75).clip(0)
    dim = everywhere.take(flux + 3 * np.sqrt(usual / everywhere.dwell) < usual / 3)
    in_dim = len(dim.signal) > 0 and (
        weights(dim) @ (log_evidence(dim, grid, shape) - log_evidence(dim, grid, given)) > _DECISIVE
    )
    return _Learned(windows, cells, given, shape, pulse, halves, bool(in_dim))


def _some_are_as_given(gain: Float[np.ndarray, "pixel"]) -> bool:
    """Tell from each pixel's log-likelihood ratio whether a good share of them has the given shape."""
    mixed = np.logaddexp(np.log(_AS_GIVEN) - gain, np.log1p(-_AS_GIVEN))
    return bool(
        mixed.sum() > _PROMISING and np.mean(np.exp(np.log(_AS_GIVEN) - gain - mixed)) > _AS_GIVEN / 2
    )


def _best_start(windows: Windows, grid: Grid, given: Curve) -> Curve:
    """Return the simple variation of the given shape that fits best.

    With few photons in a pixel, EM alone would take hundreds of steps to change a width or to split a peak.
    """
    weight, width, peak = weights(windows), full_width(given), peak_position(given)

    def fit(shape: Curve) -> float:
        return float(weight @ log_evidence(windows, grid, shape * given.sum() / shape.sum()))

    best = 0.0, fit(given)
    for step in np.log(_WIDEST) / 2.0 ** np.arange(1, 6):
        trials = ((x, fit(stretched(given, np.exp(x)))) for x in (best[0] - step, best[0] + step))
        best = max(best, *trials, key=lambda pair: pair[1])
    starts = [
        stretched(given, np.exp(best[0])),
        np.exp(-0.5 * ((np.arange(given.size) - peak) * FWHM_PER_SIGMA / width) ** 2) + 1e-12,
        *(given + share * delayed(given, x * width) for x in (1, 2.5) for share in (0.4, 1.5)),
        *(given + share * moved(given, x * width) for x in (-1.8, -1.2, 1.2, 1.8) for share in (0.3, 0.7)),
    ]
    start = max(starts, key=fit)
    start = moved(start, peak - peak_position(start))
    return start * given.sum() / start.sum()


def _harmless(windows: Windows, width: float) -> float:
    """Return the chi-square for one photon below which a misfit changes no depth or interval that matters."""
    # Interpolation between bins changes a return's variance by up to a quarter of a squared bin.
    interpolated = (FWHM_PER_SIGMA**2 / 4 / width**2) ** 2 / 2
    return float(interpolated + np.clip(4 / np.median(windows.signal).clip(1), _SLIGHT, _LARGE))


def _rank_by_spread(windows: Windows, grid: Grid, given: Curve, width: float) -> Float[np.ndarray, "pixel"]:
    """Return, for each pixel, the share of the signal that lies in pixels with narrower returns.

    A dim pixel is judged by the other half of its patch, since its own luck would make the response too narrow.
    """
    blurred = np.mean([ndimage.gaussian_filter1d(given, x * width, mode="constant") for x in (0.5, 2)], 0)
    excess = log_evidence(windows, grid, blurred) - log_evidence(windows, grid, given)
    group, groups = 2 * windows.patch + windows.fold, 2 * windows.patch.max() + 2
    other, pairs = (np.bincount(group, x, groups)[group ^ 1] for x in (excess, (windows.signal - 1).clip(0)))
    bright = windows.signal > _BRIGHT
    spread = np.where(
        bright, excess / windows.signal.clip(1), np.where(pairs > 0, other / pairs.clip(1), np.inf)
    )
    order = np.argsort(spread, kind="stable")
    signal = (windows.signal * weights(windows)).clip(0)[order]
    rank = np.empty(order.size)
    rank[order] = (np.cumsum(signal) - signal) / signal.sum()
    return rank


def _accepted(learned: _Learned, given: Response) -> Response | None:
    """Return the response that the learned shape holds, unless it is nearly the given one or has another cause."""
    windows, cells, prior, shape, pulse, halves, also_in_dim = learned
    weight, width = weights(windows), full_width(pulse)
    background = float(weight @ windows.background / max(weight @ windows.signal, 1))
    misfit = Target.of([x - shape + pulse for x in halves], background, prior).as_given().misfit
    harmless = _harmless(windows, max(width, full_width(prior)))
    # The sum of squares measures a width that counts the tail too.
    widening = (prior @ prior / prior.sum() ** 2) / (pulse @ pulse / pulse.sum() ** 2)
    if misfit < harmless or _is_the_scenes_width(windows, widening * given.fwhm, given.fwhm):
        return None
    whole = Target.of(halves, background, prior)
    noise, rescaled, tail = whole.noise(), whole.wider_or_narrower().misfit, whole.with_tail()
    well = max(_EXPLAINED * misfit, harmless / 2) + 2 * noise
    # A look-alike must fit well, and no worse than another width or a tail does.
    explained = min(well, max(min(rescaled, tail.misfit), 0) + 2 * noise)
    if whole.in_fog().misfit < harmless / 2 + 2 * noise or whole.two_surfaces().misfit < explained:
        return None
    if not also_in_dim and whole.piled_up().misfit < min(well, max(rescaled, 0) + noise):
        return None

    # A tail moves the peak, but not the surface. Where one explains the change, the leading edge stays in place.
    at_edge = tail.misfit < well and max(tail.misfit, 0) + 3 * noise < rescaled / 2
    skew, of_given, *of_halves = (peak_position(x, _BULK) - peak_position(x) for x in (pulse, prior, *halves))
    doubt = cells.step * np.hypot(tail.shift if at_edge else skew - of_given, np.ptp(of_halves)) / 2
    refined = _on_bins(moved(pulse, -tail.shift) if at_edge else pulse, prior, cells, given, not at_edge)
    note = (
        f"response: refined from the scene's narrowest returns, since {_moved_share(refined, given):.0%} of their "
        f"photons arrive at other times than the given one says; it is {refined.fwhm:.3g} bins wide in place of "
        f"{given.fwhm:.3g}, and its {'leading edge' if at_edge else 'peak'} stays in place (--keep-irf keeps the "
        "given one)"
    )
    return refined.replace(doubt=float(doubt), notes=(*given.notes, note))


def _is_the_scenes_width(windows: Windows, width: float, given: float) -> bool:
    """Tell whether returns of this width, in bins, may be those of a slanted surface or of a bank of fog."""
    trimmed = windows.squared_slope.clip(*np.quantile(windows.squared_slope, [0.2, 0.8]))
    # A pixel that spans `slope` bins adds the variance of a uniform distribution.
    from_slope = FWHM_PER_SIGMA**2 * trimmed.mean() / 12
    at_one_depth = np.ptp(np.quantile(windows.centre, [0.1, 0.9])) < 2 * width
    slanted = 0.1 * given**2 < width**2 - given**2 < 3 * from_slope
    return bool(slanted or width > given * (_LIKE_FOG if at_one_depth else _WIDEST))


def _on_bins(pulse: Curve, prior: Curve, cells: Cells, given: Response, by_peak: bool) -> Response:
    """Return the pulse on the scan's bins. Beyond the windows it is the given response, lowered to meet it."""
    step, end = cells.step, slice(-max(1, pulse.size // 8), None)
    middles = step * cells.lag + (step - 1) / 2 - (step - 1) // 2
    lag = np.arange(
        min(-given.peak, int(middles[0])), max(given.values.size - given.peak, int(middles[-1]) + 1)
    )
    values = np.interp(lag + given.peak, np.arange(given.values.size), given.values[0], 0, 0)
    peak = peak_position(values)
    values[lag > middles[-1]] *= min(pulse[end].sum() / prior[end].sum(), 1)
    inside = (lag >= middles[0]) & (lag <= middles[-1])
    place = [(lag[inside] - middles[0]) / step]
    values[inside] = ndimage.map_coordinates(np.sqrt(pulse), place, mode="nearest") ** 2 / step
    if by_peak:  # On wide cells, the peak of a narrow given response was known only roughly.
        values = moved(values, peak - peak_position(values))
    used = np.flatnonzero((values > 1e-6 * values.max()) | (lag == 0))
    values = values[used[0] : used[-1] + 1]
    return given.replace(values=(values / values.sum())[None], peak=-int(lag[used[0]]))


def _moved_share(one: Response, other: Response) -> float:
    """Return the total variation distance between two responses."""
    lag = np.arange(one.values.size) - one.peak + other.peak
    there = np.interp(lag, np.arange(other.values.size), other.values[0], 0, 0)
    return float(1 - np.minimum(one.values[0], there).sum())
