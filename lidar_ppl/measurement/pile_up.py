"""Undoes pile-up: a detector that has fired misses the rest of its pulse, or all that comes in its dead time.

Of N pulses, n are still waiting at a bin, and y of them fire in it. Coates's estimate of the bin's rate for each pulse
is −log(1 − y / n), so the bin was in effect exposed for E = y / rate pulses. Counts scaled to all N pulses would claim
a precision that they lack. They are scaled instead to the exposure at which a Poisson histogram would place the
pixel's strongest return as precisely as these counts do, and the pixel's dwell says what share of N that is.

A free-running detector differs only in n: it lacks the pulses that fired within one dead time before the bin.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.flat_level import flat_level
from lidar_ppl.measurement.histograms import Entries, Indices, in_parts, rounded, running_sums
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import format_time, parse_width

_NOTICEABLE = 0.05  # photons a pulse, the usual rule
_STARVED = 0.99
_PROBES, _ROUNDS = 8, 5  # of the time beyond the window, and of the search for its counts


def pile_up_warning(photons_per_pulse: float) -> tuple[str, ...]:
    """For a recording that knows its own count rate."""
    text = (
        f"up to {photons_per_pulse:.2g} photons were recorded for each pulse, so pile-up may pull returns early; "
        "if the detector fires once a pulse, give the pulses in a pixel with --pulses N"
    )
    return (text,) * bool(photons_per_pulse > _NOTICEABLE)


class DeadTime(NamedTuple):
    """Of a free-running detector, which a photon that it misses does not prolong. Both are in the scan's bins."""

    length: float
    period: float

    @classmethod
    def of(cls, scan: Scan, dead_time: str | float, period: str | float | None) -> Self:
        width = scan.require_bin_width()
        bins = scan.bins if period is None else parse_width(period, "the laser's period") / width
        if bins < scan.bins - 1:
            raise InputError(
                f"the period of {format_time(bins * width)} is shorter than the window of "
                f"{format_time(scan.bins * width)}; check --period, or drop it if the window is one period"
            )
        return cls(parse_width(dead_time, "the dead time") / width, max(bins, scan.bins))

    def blind(
        self,
        entries: Entries,
        bins: int,
        level: Float[np.ndarray, "histogram"],
        owner: Indices,
        time: np.ndarray,
    ) -> Float[np.ndarray, "query"]:
        """The pulses on which the detector of each `owner` is dead in the bin that begins at `time`.

        Photons are spread evenly within their bins, so a detector that recovers during the bin counts in part.
        Between the window and the period's end it counts `level` photons in each bin.
        """
        place, running = entries.histogram * bins + entries.bin, np.r_[0, np.cumsum(entries.photons)]

        def before(whole: Indices | int) -> Indices:
            return running[np.searchsorted(place, owner * bins + whole)]

        each_period = before(bins) - before(0) + (self.period - bins) * level[owner]

        def counted(until: np.ndarray) -> np.ndarray:
            turns, moment = np.divmod(until, self.period)
            inside = np.minimum(moment, bins)
            whole = np.minimum(inside.astype(np.int64), bins - 1)
            low, high = before(whole), before(whole + 1)
            return (
                turns * each_period + low + (inside - whole) * (high - low) + (moment - inside) * level[owner]
            )

        return counted(time) - counted(time + 0.5 - self.length)

    def live_beyond(self, scan: Scan, shots: np.ndarray, level: np.ndarray) -> Float[np.ndarray, "histogram"]:
        """The mean share of the pulses on which the detector is live between the window and the period's end."""
        times, blind = np.linspace(scan.bins, self.period, 2 * _PROBES + 1)[1::2], []
        for first, size, entries in in_parts(scan.histograms):
            queries = np.repeat(np.arange(size), _PROBES), np.tile(times, size)
            blind.append(self.blind(entries, scan.bins, level[first:], *queries).reshape(size, -1).mean(1))
        return (1 - np.concatenate(blind) / shots.clip(1e-300)).clip(0)


def undo_pile_up(scan: Scan, pulses: int, dead: DeadTime | None = None) -> Scan:
    """With no dead time, only each pulse's first photon was recorded."""
    shots = np.repeat(pulses * scan.exposure().ravel(), scan.bands)
    fired = scan.histograms.totals() / shots.clip(1e-300)
    most = dead.period / dead.length if dead else 1
    if fired.max() > most:
        raise InputError(
            f"a histogram holds {fired.max():.3g} photons for each of the {pulses:,} pulses, but can hold "
            f"{f'{most:.3g}' if dead else 'one'} at most; give the pulses of the whole dwell, over all frames"
            + ", and check --dead-time and --period"
            * bool(dead)
        )
    level = np.zeros(shots.size)

    def exposure(entries: Entries, first: int = 0) -> Float[np.ndarray, "entry"]:
        """E. Half a pulse is taken to survive the bin in which the last one fires."""
        if dead:
            spent = dead.blind(entries, scan.bins, level[first:], entries.histogram, entries.bin)
            spent += entries.photons
        else:
            spent = running_sums(entries.histogram, entries.photons)
        left = shots[first + entries.histogram] - spent
        return entries.photons / np.log1p(entries.photons / left.clip(0.5))

    def scaled(wanted: Float[np.ndarray, "histogram"]) -> Scan:
        return scan.edit(
            scan.bins, lambda e: (e.bin, rounded(e.histogram, e.photons * wanted[e.histogram] / exposure(e)))
        )

    if dead and dead.period > scan.bins:
        # The unrecorded counts are those of the window's flat background, whose correction depends on them in turn.
        level = flat_level(scan)
        for _ in range(_ROUNDS):
            level = (level + flat_level(scaled(shots)) * dead.live_beyond(scan, shots, level)) / 2

    width = scan.response.fwhm if scan.response else max(1.0, scan.bins / 100)
    shares, hidden = [], 0 if dead else np.sum(fired > _STARVED)
    for first, size, entries in in_parts(scan.histograms):
        live = exposure(entries, first) / shots[first + entries.histogram]
        shares.append(_live_share(entries, live, size, scan.bins, width))
        hidden += np.unique(entries.histogram[live < 1 - _STARVED]).size if dead else 0
    share = np.concatenate(shares).reshape(scan.rows, scan.cols, -1).min(-1)
    starved = (
        f"in {hidden:,} histograms over {_STARVED:.0%} of the pulses fired, so later returns are "
        "hidden and cannot be restored; attenuate the light"
    )
    cause = f", with a dead time of {dead.length:.4g} bins in a period of {dead.period:.6g}" if dead else ""
    corrected = scaled(shots * np.repeat(share.ravel(), scan.bands)).noting(
        f"undid pile-up at up to {fired.max():.2g} photons a pulse{cause}; photon numbers refer to the effective "
        f"dwell, down to {share.min():.0%} of the pulses"
    )
    others = (warning for warning in scan.warnings if "--pulses N" not in warning)
    return corrected.replace(dwell=scan.exposure() * share, warnings=(*others, *(starved,) * bool(hidden)))


def _live_share(
    entries: Entries, live: Float[np.ndarray, "entry"], histograms: int, bins: int, width: float
) -> Float[np.ndarray, "histogram"]:
    """The harmonic mean of `live` over the strongest return, weighted by what each bin says of its depth."""
    owner, time, rate = entries.histogram, entries.bin, entries.photons / live
    place, running = owner * (bins + 2 * width) + time, np.r_[0, np.cumsum(rate)]
    low, high = np.searchsorted(place, place - width / 2), np.searchsorted(place, place + width / 2, "right")
    order, peak = np.lexsort([running[high] - running[low], owner]), np.zeros(histograms)
    last = order[np.diff(owner[order], append=histograms) > 0]
    peak[owner[last]] = time[last]
    lag = (time - peak[owner]) / width
    weight = rate * (lag**2 + 0.01) * (abs(lag) <= 1.5)
    sums = [np.bincount(owner, x, histograms) + 1e-300 for x in (weight, weight / live)]
    return np.minimum(sums[0] / sums[1], 1)
