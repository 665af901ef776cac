"""What an instrument does to its photons, undone or made known to the likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool
from numpy.typing import ArrayLike
from scipy import ndimage

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.pile_up import detector_for, with_detector
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import amounts
from lidar_ppl.measurement.time_zero import is_span, with_time_zero
from lidar_ppl.measurement.timing import Delays, aligned, evened
from lidar_ppl.measurement.units import format_time, parse_span

OPENED = "the window taken as one period, and opened at bin"
_TOO_DARK = "the dark map predicts"
_DARK_DRIFT = 0.1  # by which a dark count rate may have fallen since it was measured


def correct(
    scan: Scan,
    *,
    reversed: bool = False,
    pulses: int | None = None,
    exclude: str | Sequence[Any] | None = None,
    mask: str | ArrayLike | None = None,
    background_shape: str | ArrayLike | None = None,
    periodic: bool = False,
    dead_time: str | float | None = None,
    period: str | float | None = None,
    bin_widths: ArrayLike | None = None,
    time_offsets: ArrayLike | Delays | None = None,
    dark_counts: ArrayLike | None = None,
    time_zero: str | float | tuple[int | str, int | str] | ArrayLike | None = None,
    keep_irf: bool = False,
    electronics_dead_time: str | float | None = None,
) -> Scan:
    """Return the scan with what its instrument does undone, or made known. Call this before `gate` or `rebin`.

    Args:
        reversed: Time runs backwards. Counts and response are flipped, and all that follows is on the flipped axis.
            An acquisition offset is dropped, with a note.
        pulses: The laser pulses in a pixel of unit dwell, each of which gave one photon at most unless `dead_time`
            is given. The counts stay as they are, and the scan gets a `detector`.
        exclude: Bins that were not recorded, or are spoilt: "A:B,C:D" or a list of pairs, in bins or as times.
        mask: True for each pixel to leave out, on (row, col). "none" keeps all, the hot and the dead too.
        background_shape: Its level in each bin, at any scale; "flat"; or "learn", where a fit would not by default.
        periodic: The window is one period of the laser, and returns wrap around it.
        dead_time: Of a free-running detector, such as "7ns". It needs `pulses`.
        electronics_dead_time: That of the timing electronics, if it is longer than `dead_time`, up to twice as long.
        period: The laser's, for `dead_time`, if it is longer than the window.
        bin_widths: Each bin's width, at any scale, as a histogram of steady light shows it.
        time_offsets: Each pixel's delay in the input's bins, on (row, col). All that follows is on the corrected axis.
        dark_counts: Those expected in each pixel's histogram at unit dwell, on (row, col).
        time_zero: Where distances count from: a bin, a time from the first bin, a histogram of a reference pulse on
            the scan's bins, or the span "A:B" of the scan that holds such a pulse, which is then excluded.
        keep_irf: Fits take the response as it is given, and do not refine it from the scene.
    """
    if dead_time is not None and pulses is None:
        raise InputError("--dead-time needs the laser pulses in a pixel; add --pulses N")
    if electronics_dead_time is not None and dead_time is None:
        raise InputError(
            "--electronics-dead-time needs the detector's own; add --dead-time, or give it as that"
        )
    if period is not None and dead_time is None:
        raise InputError(
            "--period serves only --dead-time; add that, or drop it. For returns that wrap, see --periodic"
        )
    if reversed:
        scan = _flip(scan)
        time_zero = np.squeeze(time_zero)[::-1] if isinstance(time_zero, np.ndarray | list) else time_zero
    if dark_counts is not None:
        dark = amounts(dark_counts, "the dark counts", (scan.rows, scan.cols))
        scan = scan.replace(dark_rate=dark / (scan.bins * scan.stride))
    if pulses is not None:
        scan = with_detector(scan, detector_for(scan, pulses, dead_time, electronics_dead_time, period))
    if periodic or is_span(time_zero) or any(x is not None for x in (bin_widths, time_offsets, exclude)):
        scan = scan.without_pile_up()  # These move or drop the photons from which the live pulses follow.
    if bin_widths is not None:
        scan = evened(_once(scan, "bin widths", "--instrument or --bin-widths"), bin_widths)
    if time_offsets is not None:
        size = scan.rows, scan.cols
        delays = time_offsets if isinstance(time_offsets, Delays) else Delays.of(time_offsets, size)
        scan = aligned(_once(scan, "time offsets", "--instrument or --time-offsets"), delays, periodic)
    if time_zero is not None:
        scan = with_time_zero(scan, time_zero)
        scan = _exclude(scan, [time_zero]) if is_span(time_zero) else scan
    if exclude is not None:
        scan = _exclude(scan, exclude.split(",") if isinstance(exclude, str) else exclude)
    if mask is not None:
        scan = _mask(scan, mask)
    if background_shape is not None:
        scan = _with_shape(scan, background_shape)
    if keep_irf:
        scan = scan.replace(settled=(*scan.settled, "response"))
    scan = _with_dark_warning(scan)
    return _unwrap(scan) if periodic else scan


def without_pixels(scan: Scan, left_out: Bool[np.ndarray, "row col"]) -> Scan:
    """They lose their photons and their dwell, so that a model knows only what their neighbours say."""
    if not left_out.any():
        return scan
    kept, dwell = np.repeat(~left_out.ravel(), scan.bands), scan.exposure() * ~left_out
    return scan.edit(scan.bins, lambda e: (e.bin, e.photons * kept[e.histogram])).replace(dwell=dwell)


def _with_dark_warning(scan: Scan) -> Scan:
    """Warn if more dark counts are expected than the scan holds photons, as when a map gives rates in hertz."""
    if scan.dark_rate is None or any(warning.startswith(_TOO_DARK) for warning in scan.warnings):
        return scan
    ideal = scan.without_pile_up()
    expected = float(np.sum(ideal.dark_counts() * ideal.exposure()))
    if ideal.photons >= (1 - _DARK_DRIFT) * expected - 5 * np.sqrt(expected):
        return scan
    warning = (
        f"{_TOO_DARK} {expected:,.0f} counts, but the scan holds only {ideal.photons:,} photons; give the dark counts "
        "of one histogram at unit dwell, and not rates in hertz or the counts of a longer recording"
    )
    return scan.replace(warnings=(*scan.warnings, warning))


def _once(scan: Scan, correction: str, flags: str) -> Scan:
    if correction in scan.corrected:
        raise InputError(
            f"the scan has already been corrected for {correction}; drop {flags}, or give the original recording"
        )
    return scan.replace(corrected=(*scan.corrected, correction))


def _flip(scan: Scan) -> Scan:
    flipped = scan.with_bins(np.arange(scan.bins)[::-1, None])
    last = scan.start + scan.stride * scan.bins - 1
    notes = [f"time reversed: bin 0 is the input's bin {last}"]
    if scan.acquisition_offset:
        # Reversed times count up to a later sync, so bin 0's delay depends on the period, which is not known.
        notes.append(
            f"the acquisition offset of {format_time(scan.acquisition_offset)} does not place the reversed bins, and "
            "is left out of distances; give the range of bin 0 with --range-offset"
        )
    response = scan.response and scan.response.flipped()
    return flipped.replace(response=response, start=0, acquisition_offset=0.0).noting(*notes)


def _exclude(scan: Scan, spans: Sequence[Any]) -> Scan:
    first, end = scan.input_bins(), scan.start + scan.stride * scan.bins
    recorded = scan.relative_background() > 0
    for span in spans:
        low, high = map(scan.input_bin, parse_span(span, "an excluded span"), (scan.start, end))
        if not scan.start <= low < high <= end:
            raise InputError(f"cannot exclude bins {low}:{high}; choose a span within {scan.start}:{end}")
        recorded &= (first + scan.stride <= low) | (first >= high)
    kept = scan.replace(recorded=recorded).with_bins(np.arange(scan.bins)[:, None])
    return kept.noting(
        f"excluded {np.sum(~recorded):,} bins, which held {scan.photons - kept.photons:,} photons"
    )


def _mask(scan: Scan, mask: Any) -> Scan:
    scan = scan.replace(settled=(*scan.settled, "mask"))
    if isinstance(mask, str):
        checks.choice("none")("mask", mask)
        return scan
    left_out = masked_pixels(mask, (scan.rows, scan.cols))
    return without_pixels(scan, left_out).noting(
        f"left out the {left_out.sum():,} pixels where the mask is 1"
    )


def masked_pixels(mask: ArrayLike, size: tuple[int, int]) -> Bool[np.ndarray, "row col"]:
    flags = amounts(mask, "the mask", size)
    white = flags.max() if flags.max() in (2**8 - 1, 2**16 - 1) else 1  # as in a picture
    if not np.isin(flags, (0, white)).all() or flags.all():
        raise InputError(
            "the mask must be 1 for each pixel to leave out and 0 for the rest, and keep at least one"
        )
    return flags > 0


def _with_shape(scan: Scan, shape: Any) -> Scan:
    if isinstance(shape, str):
        wish = checks.choice("flat", "learn")("background_shape", shape)
        return scan.replace(background_shape=None, settled=(*scan.settled, f"{wish} background"))
    level = amounts(np.squeeze(shape), "the background's shape", (scan.bins,))
    if not level[scan.relative_background() > 0].all():
        raise InputError(
            "the background's shape is zero in some bins; smooth it, or drop them with --exclude A:B"
        )
    return scan.replace(background_shape=level)


def _unwrap(scan: Scan) -> Scan:
    """Cut the period where it holds the fewest photons, so that no return is split."""
    reach = max(scan.bins // 16, round(4 * scan.response.fwhm) if scan.response else 1, 1)
    cut = int(ndimage.uniform_filter1d(scan.pooled() * 1.0, min(reach, scan.bins), mode="wrap").argmin())
    start = scan.start + scan.stride * cut
    return opened_at(scan, start).noting(f"{OPENED} {start}, where it is quietest")


def opened_at(scan: Scan, start: int) -> Scan:
    """The window as one period, which begins at this bin of the input."""
    rolled = scan.with_bins(np.roll(np.arange(scan.bins), (scan.start - start) // scan.stride)[:, None])
    return rolled.replace(start=start, period=scan.stride * scan.bins)
