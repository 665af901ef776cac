"""Learns an instrument from a recording of a flat wall, or from one in the dark."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy import ndimage, special

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.calibration.pixels import without_faulty_pixels
from lidar_ppl.measurement.calibration.response import estimate_response
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.flat_level import flat_level
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.time_zero import best_matches
from lidar_ppl.measurement.timing import Delays, aligned, evened
from lidar_ppl.measurement.units import format_time

Image = Float[np.ndarray, "row col"]
Flags = Bool[np.ndarray, "row col"]

_AT_ONCE = 2**22  # bins
_SURE = 20.0  # photons: so many are neither missing nor extra by chance
_CHANCE = 1e-4  # that a pixel of background alone seems to see the wall
_CONTRAST = 1.5  # of a return over the background, which uneven bins do not reach
_MOST_LIT, _FEWEST_LIT = 0.1, 0.8  # of the pixels that count: with a return in the dark, and on a wall
_HOT = 8.0  # times the median pixel's flat counts
_SIGMAS = 5.0
_AHEAD, _MOST_AHEAD = (
    4,
    0.05,
)  # widths before its peak, and the share of a response that may lie earlier still
_TREND = 32  # variations slower than the window over this are light, and not the bins' widths


def learn_instrument(scan: Scan, dark: Scan | None, metres: float | None, reversed: bool) -> Instrument:
    """Learn what one recording tells, with its `dark` one. `lidar_ppl.calibrate` explains the arguments."""
    if dark:
        check_recording(dark)
    scan, dark = scan.without_pile_up(), dark and dark.without_pile_up()
    size, width = (scan.rows, scan.cols), scan.require_bin_width()
    if dark and (dark.shape[:2] != size or not np.isclose(dark.require_bin_width(), width, 5e-3, 0)):
        raise InputError(f"the wall has {scan}, but the dark recording has {dark}; record both alike")
    response = _rough_response(scan)
    if response is None and (dark or metres is not None):
        raise InputError("the recording shows no wall, which --dark and --distance need; give a wall's first")
    if dark and _rough_response(dark):
        raise InputError(
            "the dark recording holds a return; record it with the laser off or the lens covered"
        )
    dark = scan if response is None else dark

    found: dict[str, Any] = {"bad_pixels": np.zeros(size, bool)}
    if dark:
        found |= _from_dark(dark)
    if response:
        found |= _from_wall(scan, response, found, metres)
    return Instrument(size, width, reversed=reversed, **found)


def check_recording(scan: Scan) -> None:
    if not isinstance(scan, Scan):
        raise InputError(f"cannot calibrate from a {type(scan).__name__}; make a scan with lp.read")
    if scan.bands > 1:
        raise InputError("a calibration takes one band; choose one with --channel N")
    if scan.grid or scan.stride > 1 or scan.period or set(scan.corrected) - {"pile-up"}:
        raise InputError(
            "a calibration needs the array's own pixels and bins; drop --crop, --bin-pixels, --rebin and --periodic, "
            "and give a recording whose delays and bin widths have not been corrected"
        )
    if not scan.photons:
        raise InputError("the recording holds no photons; record for longer")


def _rough_response(scan: Scan) -> Response | None:
    """None for a dark recording."""
    try:
        response = estimate_response(scan)
    except InputError:  # no photons arrive together
        response = None
    share = _returns(scan, response)[1][scan.pixel_photons() > 0].mean() if response else 0.0
    if share >= _FEWEST_LIT:
        return response
    pooled = scan.replace(histograms=stacks.from_array(scan.pooled()), rows=1, cols=1, dwell=None)
    widths = np.geomspace(1, max(scan.bins / 16, 1), 6)
    if share > _MOST_LIT or any(_returns(pooled, Response.gaussian(x))[1].any() for x in widths):
        raise InputError(
            f"the recording is not dark, but only {share:.0%} of its pixels show a clear return; record a wall that "
            "fills the view, with some hundred signal photons a pixel"
        )
    return None


def _returns(scan: Scan, response: Response) -> tuple[Image, Flags]:
    """Each pixel's likeliest depth in the scan's bins, and whether a return clearly stands there."""
    level, shape, number = flat_level(scan), response.values[0], scan.rows * scan.cols
    signal = np.median(scan.histograms.totals() - level * scan.bins).clip(1)
    # The log-likelihood ratio of a typical pixel, with the pulse's faint foot kept from dominating it.
    kernel = np.log1p(shape / max(np.median(level) / signal, 0.05 * shape.max()))
    core = np.flatnonzero(shape >= shape.max() / 2) - response.peak
    depths, near = [], []
    for pixels in np.array_split(np.arange(number), min(number, 1 + number * scan.bins // _AT_ONCE)):
        counts = scan.take(pixels).compact_counts()[0] * 1.0
        excess = (counts - level[pixels, None]) * (scan.relative_background() > 0)
        depths.append(best_matches(excess, kernel, response.peak)[0])
        time = np.round(depths[-1]).astype(int)[:, None] + core
        inside = (time >= 0) & (time < scan.bins)
        near.append((np.take_along_axis(counts, time.clip(0, scan.bins - 1), 1) * inside).sum(1))
    photons, usual = np.concatenate(near), (level + 1 / scan.bins) * core.size
    lit = (special.gammainc(photons, usual) < _CHANCE / scan.bins) & (photons > _CONTRAST * usual)
    return np.concatenate(depths).reshape(scan.rows, -1), lit.reshape(scan.rows, -1)


def _from_dark(scan: Scan) -> dict[str, Any]:
    photons, exposure = scan.pixel_photons(), scan.exposure() * np.sum(scan.relative_background() > 0)
    seen = exposure > 0
    rate = photons / exposure.clip(1e-300)
    expected = np.median(rate[seen]) * exposure
    bad = ~seen | (photons > _HOT * expected + _SURE) | ((photons == 0) & (expected > _SURE))
    # Each rate is drawn toward the mean as far as its own counts are noise.
    mean = rate[~bad].mean()
    spread = max(rate[~bad].var() - np.mean(mean / exposure[~bad]), 0)
    rate = np.where(bad, rate, mean + (rate - mean) * spread * exposure / (spread * exposure + mean + 1e-300))
    pooled = without_pixels(scan, bad).pooled()
    widths = _bin_widths(pooled, 1.0 * (scan.relative_background() > 0))
    return {"bad_pixels": bad, "dark_rate": rate, "bin_widths": widths, "first_bin": scan.start}


def _from_wall(scan: Scan, response: Response, known: dict[str, Any], metres: float | None) -> dict[str, Any]:
    depths, lit = _returns(scan, response)
    stray = flat_level(scan).reshape(lit.shape) * scan.bins
    typical = np.median((scan.pixel_photons() / scan.exposure().clip(1e-300))[lit]) * scan.exposure()
    usual = np.median((stray / scan.exposure().clip(1e-300))[lit]) * scan.exposure()
    hot = stray > np.maximum(
        _HOT * usual + _SURE, typical
    )  # bright pixels have longer tails, and are not hot
    bad = known["bad_pixels"] | ~lit | hot
    bad |= without_faulty_pixels(scan.replace(response=response)).exposure() == 0
    if bad.all():
        raise InputError("no pixel is sound in both recordings; check that they are of the same array")
    scan, found = without_pixels(scan.replace(response=None), bad), {"bad_pixels": bad}

    if "dark_rate" not in known:
        widths = _widths_beside(scan, response, depths, ~bad)
        known, found = known | {"bin_widths": widths, "first_bin": scan.start}, found | {"bin_widths": widths}
    found["first_bin"] = known["first_bin"]
    axis = Instrument(lit.shape, 1.0, bad, bin_widths=known["bin_widths"], first_bin=known["first_bin"])
    if (widths := axis.widths_in(scan)) is not None:
        scan = evened(scan, widths)
    for _ in range(2):
        depths = _returns(scan, response)[0]
        delays = Delays.of(np.where(bad, 0, depths - np.median(depths[~bad])), lit.shape)
        pooled = aligned(scan, delays).pooled()
        response = Response.from_histogram(pooled)
    ahead = response.values[0, : max(response.peak - round(_AHEAD * response.fwhm), 0)].sum()
    if ahead > _MOST_AHEAD:
        raise InputError(
            f"{ahead:.0%} of the returned light comes well before the wall's, at bin {scan.start + response.peak}, "
            "as from stray light or a nearer object; keep the wall's return alone with --gate A:B"
        )
    if metres is not None:
        found["time_zero"] = scan.start + response.peak - metres / scan.metres_per_bin
    used = np.flatnonzero(response.values[0])
    response = Response(response.values[:, used[0] : used[-1] + 1], response.peak - int(used[0]))
    return found | {"response": response, "time_offsets": delays.bins if bad.size > 1 else None}


def _widths_beside(
    scan: Scan, response: Response, depths: Image, good: Flags
) -> Float[np.ndarray, "bin"] | None:
    """From the background, in each pixel away from its return."""
    used = np.flatnonzero(response.values[0]) - response.peak
    margin = int(np.ceil(2 * response.fwhm))
    low, high = (
        (np.round(depths).astype(int).ravel() + x).clip(0, scan.bins)
        for x in (used[0] - margin, used[-1] + margin)
    )

    def beside(entries: stacks.Entries) -> tuple[np.ndarray, np.ndarray]:
        outside = (entries.bin < low[entries.histogram]) | (entries.bin >= high[entries.histogram])
        return entries.bin, entries.photons * outside

    rest = scan.edit(scan.bins, beside)
    level = rest.histograms.totals() / (scan.bins - (high - low)).clip(1) * good.ravel()
    hidden = np.cumsum(np.bincount(low, level, scan.bins + 1) - np.bincount(high, level, scan.bins + 1))[:-1]
    exposure = (level.sum() - hidden) * (scan.relative_background() > 0)
    return _bin_widths(rest.pooled(), np.where(exposure > 1e-6 * level.sum(), exposure, 0))


def _bin_widths(photons: np.ndarray, exposure: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "bin"] | None:
    """Steady light's photons over their trend, drawn toward one as far as they are noise. None if that is all."""
    exposure = exposure * (np.cumsum(photons) > 0) * (np.cumsum(photons[::-1])[::-1] > 0)
    reach = max(photons.size / _TREND, 4)
    top, bottom = (ndimage.gaussian_filter1d(x * 1.0, reach, mode="constant") for x in (photons, exposure))
    expected = exposure * top / bottom.clip(1e-300)
    if (seen := expected >= 1).sum() < 3:
        return None
    scores = (photons - expected)[seen] / np.sqrt(expected[seen])
    # Stray light misleads the trend in a few bins, and smoothly. The median step between bins is not misled.
    noise = np.median(np.diff(scores) ** 2) / (2 * special.chdtri(1, 0.5))
    if noise < 1 + _SIGMAS * 3 / np.sqrt(scores.size):  # 3 / √n is that median's standard error
        return None
    spread = (np.mean(scores**2) - 1) / expected[seen].mean()
    return 1 + seen * (photons - expected) * spread / (spread * expected + 1)


def described(instrument: Instrument) -> tuple[str, ...]:
    good, notes = ~instrument.bad_pixels, []
    if response := instrument.response:
        width = format_time(response.fwhm * instrument.bin_width)
        notes.append(f"a response {response.fwhm:.3g} bins ({width}) wide at half its height")
    else:
        notes.append("no return, so this is taken as a dark recording")
    if (delays := instrument.time_offsets) is not None:
        notes.append(f"delays from {delays.min():.2f} to {delays.max():.2f} bins, with any tilt of the wall")
    if instrument.dark_rate is not None:
        notes.append(f"a median of {np.median(instrument.dark_rate[good]):.3g} dark counts in a bin")
    widths = instrument.bin_widths
    notes.append(
        "no sign of uneven bins" if widths is None else f"bins whose widths vary by {widths.std():.1%}"
    )
    if instrument.time_zero is not None:
        notes.append(f"time zero at bin {instrument.time_zero:.2f}")
    return (*notes, f"{np.sum(~good):,} bad pixels of {good.size:,}")
