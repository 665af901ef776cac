"""What the tags of a .ptu or .phu file say of its time axis, and of faults in the measurement."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from lidar_ppl.io.arrays.recordings import Tags, in_period, recorded_within, whole_bins, wrapped
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import format_time

Header = Mapping[str, Any]

_RATE_ERROR = 0.02  # of the header's sync rate, which is one reading of a rate meter
_LOST = "photons and markers were lost; lower the count rate, and measure again"
_AGAIN = "the recording may be incomplete; measure again"
_STOP_REASONS = {
    -2: f"a FIFO overrun: {_LOST}",
    -9: f"a queue overrun: {_LOST}",
    -12: "the loss of the reference clock: the last times may be wrong; check its cable, and measure again",
    -13: "the loss of the sync: the last times may be wrong; check its cable, and measure again",
    **dict.fromkeys((3, -3, -4, -5, -6, -8, -10, -11), f"an error: {_AGAIN}"),
}
_WARNING_FLAGS = {
    0x1: "no sync signal: times may not count from the laser's pulse; check the sync input",
    0x4: "too high a sync rate: times may be wrong; raise the sync divider",
    0x40: "too high a count rate: photons may have been lost; attenuate the light",
    0x80: f"dropped events: {_LOST}",
}
# A histogram file keeps the settings that each curve was measured with.
_CURVE_TAGS = {
    "MeasDesc_Offset": "MDescOffset",
    "MeasDesc_Resolution": "MDescResolution",
    "HWSync_Divider": "HWSyncDivider",
    "HWSync_Offset": "HWSyncOffset",
    "HWInpChan_Offset": "HWInpChanOffset",
    "TTResult_SyncRate": "SyncRate",
    "TTResult_InputRate": "InputRate",
    "TTResult_StopReason": "MDescStopReason",
    "TTResult_MDescWarningFlags": "MDescWarningFlags",
}


class TimeAxis(NamedTuple):
    """How the timer's readings relate to the laser's pulses.

    Attributes:
        width: Of a bin, in seconds.
        most: The bins that the timer can count.
        sync_period: In seconds, between the syncs that restart the timer.
        pulses: Of the laser, in that time.
        offset: The seconds that the timer subtracts from each reading.
    """

    width: float
    most: int
    sync_period: float
    pulses: int = 1
    offset: float = 0.0

    @property
    def reach(self) -> float:
        """The bins that can fill before the next sync."""
        return min((self.sync_period - self.offset) / self.width, self.most)

    @property
    def whole_periods(self) -> int:
        """Of the laser, within reach. Zero if the sync is not divided."""
        period = self.sync_period / self.pulses / self.width
        return max(0, math.floor((self.reach + 0.5) / period)) if self.pulses > 1 and period > 1 else 0

    def binned(self, delay: Tags) -> tuple[Bool[np.ndarray, "photon"], Tags, int, list[str]]:
        """Which photons are kept, the bins of all within a laser period, the number of bins, and notes."""
        period, kept = self.sync_period / self.pulses / self.width, np.ones(delay.size, bool)
        if not (periods := self.whole_periods):
            return kept, *in_period(delay, min(period, self.most + 1), self.most)
        notes = [f"the sync divider is {self.pulses}, so {periods} laser periods were folded into one"]
        if periods < self.pulses:
            # Part of a period would raise the background of some bins alone.
            kept = delay + 0.5 < periods * period
            notes.append("left out the rest of the window, which is no whole period")
        return kept, wrapped(delay, period), whole_bins(period), notes

    def applied(self, scan: Scan) -> Scan:
        """With its offset, and without the bins that can never fill."""
        if self.offset:
            scan = scan.replace(acquisition_offset=self.offset).noting(
                f"the acquisition offset puts the first bin {format_time(self.offset)} after the sync"
            )
        stop = whole_bins(min(self.reach, self.sync_period / self.pulses / self.width))
        return recorded_within(scan, 0, stop, "behind the laser's period")


def of_curve(tags: Header, index: int) -> Header:
    """One curve's own settings, under the names that a .ptu file gives them."""
    own = {name: tags.get(f"HistResDscr_{each}", ()) for name, each in _CURVE_TAGS.items()}
    return {**tags, **{name: values[index] for name, values in own.items() if index < len(values)}}


def acquisition_offset(tags: Header) -> float:
    """In seconds. It acts on histograms and T3 records, but not on T2 records."""
    return tags.get("MeasDesc_Offset", 0) / 1e9


def sync_divider(tags: Header) -> int:
    return max(1, int(tags.get("HWSync_Divider", 1)))


def spans_divided_sync(tags: Header, period: float) -> bool:
    """Whether the laser fires as often in this time as the divider says.

    The header's rate is the laser's own. Most devices restore the syncs that their divider drops, except in T2 mode.
    """
    return math.isclose(period * tags.get("TTResult_SyncRate", 0), sync_divider(tags), rel_tol=_RATE_ERROR)


def divider_notes(tags: Header, axis: TimeAxis) -> list[str]:
    """For a divider that changed nothing."""
    note = f"the sync divider is {sync_divider(tags)}, but the window was taken as one laser period at most"
    return [note] * (sync_divider(tags) > 1 and not axis.whole_periods)


def delay_notes(tags: Header) -> list[str]:
    """These settings stand in for lengths of cable, which no file knows of either."""
    named = {"sync": tags.get("HWSync_Offset", 0), "detector": tags.get("HWInpChan_Offset", 0)}
    delays = [
        f"the {name} input by {' and '.join(format_time(ps * 1e-12) for ps in np.unique(values))}"
        for name, values in named.items()
        if np.any(values)
    ]
    note = f"the instrument delayed {', and '.join(delays)}; like a cable's delay, that belongs in --range-offset"
    return [note] * bool(delays)


def fault_warnings(tags: Header) -> list[str]:
    reason, flags = tags.get("TTResult_StopReason", 0), tags.get("TTResult_MDescWarningFlags", 0)
    stopped = [f"the measurement was ended by {_STOP_REASONS[reason]}"] if reason in _STOP_REASONS else []
    return stopped + [
        f"the instrument reported {text}" for bit, text in _WARNING_FLAGS.items() if flags & bit
    ]
