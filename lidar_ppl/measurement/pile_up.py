"""Turns piled-up counts into Poisson counts of the same flux, for the steps that know no detector.

Of N pulses, n are live in a bin, and y of them fire in it. The likeliest flux of that bin is Coates's −log(1 − y / n),
so the bin was in effect exposed for E = y / flux pulses. Counts scaled to all N pulses would claim a precision that
they lack. They are scaled instead to the exposure at which a Poisson histogram would place the pixel's strongest return
as precisely as these counts do. The scan's `dwell_share` says what share of N that is.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.flat_level import Blocks
from lidar_ppl.measurement.histograms import Entries
from lidar_ppl.measurement.units import format_time, parse_width

if TYPE_CHECKING:
    from lidar_ppl.measurement.scan import Scan

_NOTICEABLE = 0.05  # photons a pulse, the usual rule
_STARVED = 0.99
_HIDDEN = "so later returns are hidden, and the return itself may be cut short; attenuate the light"
_CUT_SHORT = 1 / 3  # A starved histogram keeps less than this share of its dwell.
_ROUNDS, _SETTLED = 16, 1e-3  # The search for a free-running detector's flux ends at this relative change.
_AT_ONCE = 2**20  # entries, or bins where all are needed


def pile_up_warning(photons_per_pulse: float) -> tuple[str, ...]:
    """For a recording that knows its own count rate."""
    text = (
        f"up to {photons_per_pulse:.2g} photons were recorded for each pulse, so pile-up may pull returns early; "
        "if the detector fires once a pulse, give the pulses in a pixel with --pulses N"
    )
    return (text,) * bool(photons_per_pulse > _NOTICEABLE)


def detector_for(
    scan: "Scan",
    pulses: int,
    dead_time: str | float | None,
    electronics_dead_time: str | float | None,
    period: str | float | None,
) -> Detector:
    """Return the detector with these times, which are text with a unit or seconds."""
    pulses = checks.whole(1, 2**53)("the number of pulses", pulses)
    if dead_time is None:
        return Detector(pulses)
    width = scan.require_bin_width()
    bins = scan.bins if period is None else parse_width(period, "the laser's period") / width
    if bins < scan.bins - 1:
        raise InputError(
            f"the period of {format_time(bins * width)} is shorter than the window of "
            f"{format_time(scan.bins * width)}; check --period, or drop it if the window is one period"
        )
    dead = parse_width(dead_time, "the dead time") / width
    if electronics_dead_time is None:
        return Detector.free_running(pulses, dead, dead, max(bins, scan.bins))
    electronics = parse_width(electronics_dead_time, "the dead time of the electronics") / width
    return Detector.free_running(pulses, dead, electronics, max(bins, scan.bins))


def with_detector(scan: "Scan", detector: Detector) -> "Scan":
    """Return the same photons, as recorded by this detector. More of them than it can record are refused."""
    if scan.detector or "pile-up" in scan.corrected:
        raise InputError(
            "the scan has already been corrected for pile-up, or knows its pulses; drop --pulses, or give the "
            "original recording"
        )
    if scan.corrected:
        raise InputError(
            f"the pulses must be given before the {scan.corrected[0]} are corrected; give --pulses with the "
            "original recording"
        )
    scan = scan.replace(detector=detector)
    pulses = scan.pulses()
    fired = (scan.histograms.totals() / pulses.clip(1e-300)).max()
    if fired > detector.most_photons * (1 + 1e-9):
        most, check = f"{detector.most_photons:.3g}", ", and check --dead-time and --period"
        if detector.dead_time is None:
            most, check = "one", ", or add --dead-time if the detector is free-running"
        raise InputError(
            f"a histogram holds {fired:.3g} photons for each of the {detector.pulses:,} pulses, but can hold {most} "
            f"at most; give the pulses of the whole dwell, over all frames{check}"
        )
    others = tuple(warning for warning in scan.warnings if "--pulses N" not in warning)
    return scan.replace(warnings=others).noting(
        f"pile-up is that of {detector}; up to {fired:.2g} photons were recorded for each pulse"
    )


def poisson_equivalent(scan: "Scan") -> "Scan":
    """Return the scan that an ideal detector would have recorded in a share of the dwell."""
    detector, pulses, bands = scan.detector, scan.pulses(), scan.bands
    assert detector
    width = scan.response.fwhm if scan.response else max(1.0, scan.bins / 100)
    parts, shares, starved = [], [], 0
    for chosen, entries in _in_parts(scan):
        (owner, time, photons), own = entries, pulses[chosen]
        exposed = photons / _likeliest_flux(scan, entries, own)[0] / own[owner]
        share = _live_share(entries, exposed, own.size, scan.bins, width).reshape(-1, bands).min(1)
        counts = stacks.rounded(owner, photons * share[owner // bands] / exposed)
        parts.append(stacks.from_flat(owner * scan.bins + time, counts, own.size, scan.bins))
        shares.append(share)
        if detector.dead_time:
            starved += np.unique(owner[exposed < 1 - _STARVED]).size
        else:
            starved += np.sum(np.bincount(owner, photons, own.size) > _STARVED * own)
    share = np.concatenate(shares).reshape(scan.rows, scan.cols)
    warning = f"in {starved:,} histograms over {_STARVED:.0%} of the pulses fired, {_HIDDEN}"
    return with_less_dwell(scan, share).replace(
        histograms=stacks.concatenate(parts),
        detector=None,
        corrected=(*scan.corrected, "pile-up"),
        warnings=(*scan.warnings, warning) if starved else scan.warnings,
    )


def cut_short(scan: "Scan") -> Bool[np.ndarray, "row col"]:
    """Return the pixels of a Poisson equivalent whose returns may lack their end, since no pulse was left for it."""
    if scan.dwell_share is None or not any(_HIDDEN in warning for warning in scan.warnings):
        return np.zeros((scan.rows, scan.cols), bool)
    return scan.dwell_share < _CUT_SHORT


def with_less_dwell(scan: "Scan", share: Float[np.ndarray, "row col"]) -> "Scan":
    """Return the scan with this share of its dwell. A result's photons still refer to the whole."""
    before = 1.0 if scan.dwell_share is None else scan.dwell_share
    return scan.replace(dwell=scan.exposure() * share, dwell_share=np.where(share > 0, before * share, 1.0))


def counted_in_cells(
    scan: "Scan", edges: Int[np.ndarray, "histogram cell+1"]
) -> tuple[Float[np.ndarray, "histogram cell"], Float[np.ndarray, "histogram cell"]]:
    """Return the photons between these bins, and the live pulses. One that recovers within a cell counts half."""
    assert scan.detector
    (counts, live), pulses = np.zeros((2, *edges[:, 1:].shape)), scan.pulses()
    for chosen, entries in _in_parts(scan):
        own, owner = edges[chosen], np.arange(chosen.size)[:, None]
        place, running = entries.histogram * scan.bins + entries.bin, np.r_[0, np.cumsum(entries.photons)]
        ends = np.stack([own[:, :-1], np.maximum(own[:, 1:] - 1, own[:, :-1])]).clip(max=scan.bins - 1)
        counts[chosen] = np.diff(running[np.searchsorted(place, owner * scan.bins + own)])
        asked = np.broadcast_to(owner, ends.shape).ravel(), ends.ravel()
        flux = _likeliest_flux(scan, entries, pulses[chosen])
        at_ends = scan.detector.live_at(entries, scan.bins, pulses[chosen], *flux, asked).reshape(ends.shape)
        fired = np.diff(running[np.searchsorted(place, owner * scan.bins + ends)], axis=0)[0]
        live[chosen] = (at_ends.sum(0) + fired) / 2
    return counts, np.maximum(live, counts)


def _in_parts(scan: "Scan") -> Iterator[tuple[Int[np.ndarray, "histogram"], Entries]]:
    """Yield the histograms of some whole pixels at a time, with their entries."""
    assert scan.detector
    sizes, bands = scan.histograms.sizes().reshape(-1, scan.bands).sum(1), scan.bands
    most = max(_AT_ONCE // (scan.bins * bands), 1) if scan.detector.electronics_dead_time else sizes.size
    for first, stop in stacks.runs(sizes, _AT_ONCE, most):
        chosen = np.arange(first * bands, stop * bands)
        yield chosen, scan.histograms.entries(chosen)


def _likeliest_flux(
    scan: "Scan", entries: Entries, pulses: Float[np.ndarray, "histogram"]
) -> tuple[Float[np.ndarray, "entry"], Float[np.ndarray, "histogram"]]:
    """Return that of each entry, and that beyond the window. Half a pulse survives the bin in which the last fires."""
    detector = scan.detector
    assert detector
    (owner, time, photons), blocks = entries, Blocks.of(scan.relative_background() > 0)
    flux, ambient = np.zeros(owner.size), np.zeros(pulses.size)
    beyond = (detector.period or 0) > scan.bins
    probes = np.broadcast_arrays(np.arange(pulses.size * beyond)[:, None], blocks.middles())
    asked = np.r_[owner, probes[0].ravel()], np.r_[time, probes[1].ravel()]
    # What was not recorded depends on the flux: the counts beyond the window, and the firings that were missed.
    for _ in range(_ROUNDS if beyond or detector.electronics_dead_time else 1):
        live, at_probes = np.split(
            detector.live_at(entries, scan.bins, pulses, flux, ambient, asked), [owner.size]
        )
        last, flux = flux, np.log1p(photons / (live - photons).clip(0.5))
        if beyond:
            ambient = -np.log1p(
                -blocks.level(entries, at_probes.reshape(pulses.size, -1).clip(1)).clip(0, 0.5)
            )
        if abs(flux - last).sum() <= _SETTLED * flux.sum():
            break
    return flux, ambient


def strongest_bins(
    entries: Entries, histograms: int, bins: int, width: float
) -> Float[np.ndarray, "histogram"]:
    """Return the bin of each histogram around which a span of this `width` holds the most photons."""
    owner, time, photons = entries
    place, running = owner * (bins + 2 * width) + time, np.r_[0, np.cumsum(photons)]
    low, high = np.searchsorted(place, place - width / 2), np.searchsorted(place, place + width / 2, "right")
    order, peak = np.lexsort([running[high] - running[low], owner]), np.zeros(histograms)
    last = order[np.diff(owner[order], append=histograms) > 0]
    peak[owner[last]] = time[last]
    return peak


def _live_share(
    entries: Entries, live: Float[np.ndarray, "entry"], histograms: int, bins: int, width: float
) -> Float[np.ndarray, "histogram"]:
    """The harmonic mean of `live` over the strongest return, weighted by what each bin says of its depth."""
    owner, time, rate = entries.histogram, entries.bin, entries.photons / live
    peak = strongest_bins(entries._replace(photons=rate), histograms, bins, width)
    lag = (time - peak[owner]) / width
    weight = rate * (lag**2 + 0.01) * (abs(lag) <= 1.5)
    sums = [np.bincount(owner, x, histograms) + 1e-300 for x in (weight, weight / live)]
    return np.minimum(sums[0] / sums[1], 1)
