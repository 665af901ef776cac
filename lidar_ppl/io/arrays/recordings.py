"""What the instruments' formats share: choosing a curve or a detector, and binning time tags."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import some_of
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.segments import span_in_metres
from lidar_ppl.measurement.units import format_time, parse_bin, parse_span

Tags = Int[np.ndarray, "photon"]
_SLACK = 0.01  # of a window: how far jitter and an analogue threshold may move its ends
_FULL_COUNTERS = 2**16 - 1, 2**32 - 1


class Gate(NamedTuple):
    """The ticks to keep of a list of arrival times. An end that is None is taken from the photons.

    Attributes:
        reversed: Whether time runs backwards, so that depths count from `stop`.
        piled_up: Whether pile-up is to be undone. That needs the photons outside the gate as well.
    """

    start: int | None
    stop: int | None
    reversed: bool = False
    piled_up: bool = False


class OutsideError(InputError):
    """The stretch or the box that was chosen holds none of a track's photons."""


class Choice(NamedTuple):
    """The reading flags that pick part of a file, or say how it is laid out."""

    var: str | None = None
    channel: int | None = None
    frames: Any = None
    axes: Any = None
    pixels: Any = None
    bin_width: Any = None
    gate: Any = None
    segment: Any = None
    beam: str | None = None
    along_track: Any = None
    latitudes: Any = None
    heights: Any = None
    no_photon: Any = None
    reversed: bool | None = None
    pulses: Any = None
    dark_level: Any = None
    bbox: Any = None

    @property
    def code(self) -> Any:
        """The value that stands for no photon in timestamp frames. The word none says that the array holds counts."""
        return None if self.no_photon == "none" else self.no_photon

    @property
    def window(self) -> Gate:
        """The gate in bins."""
        ends = (None, None) if self.gate is None else parse_span(self.gate, "the gate")
        low, high = (end if end is None else parse_bin(end, self.bin_width) for end in ends)
        return Gate(low, high, bool(self.reversed), self.pulses is not None)

    @property
    def stretch(self) -> tuple[float, float]:
        """Of a track, in metres."""
        return span_in_metres(":" if self.along_track is None else self.along_track, "--along-track")

    @property
    def latitude_span(self) -> tuple[float, float]:
        """From south to north."""
        try:
            south, north = sorted(float(x) for x in parse_span(self.latitudes, "--latitudes"))  # type: ignore[arg-type]
        except (TypeError, ValueError):
            raise InputError(
                f"--latitudes is {self.latitudes!r}; give two in degrees, as in 67.1:67.3"
            ) from None
        return south, north

    @property
    def box(self) -> tuple[float, float, float, float]:
        """The western, southern, eastern and northern edge, in degrees."""
        try:
            edges = self.bbox.strip("[]() ").split(",") if isinstance(self.bbox, str) else self.bbox
            west, south, east, north = map(float, edges)
        except (TypeError, ValueError):
            west = south = east = north = np.nan
        if not (-90 <= south < north <= 90 and abs(west) <= 360 and abs(east) <= 360 and west != east):
            raise InputError(
                f"--bbox is {self.bbox!r}; give west, south, east and north in degrees, as in -65.5,18.0,-65.3,18.2"
            )
        return west, south, east, north

    def holds(self, latitude: np.ndarray, longitude: np.ndarray | None, slack: float = 0.0) -> np.ndarray:
        """Return which places lie between the chosen latitudes and in the box, give or take `slack` degrees of arc.

        The box reaches eastward from its western edge, so it may cross the date line.
        """
        kept = np.ones(latitude.size, bool)
        if self.latitudes is not None:
            south, north = self.latitude_span
            kept &= (latitude >= south - slack) & (latitude <= north + slack)
        if self.bbox is not None and longitude is not None:
            west, south, east, north = self.box
            sideways, width = slack / abs(np.cos(np.radians(latitude))), (east - west) % 360 or 360
            kept &= (latitude >= south - slack) & (latitude <= north + slack)
            kept &= (longitude - west + sideways) % 360 <= width + 2 * sideways
        return kept

    def outside(
        self, path: Path, along: np.ndarray, latitude: np.ndarray | None, longitude: np.ndarray | None
    ) -> OutsideError:
        """Return the error for a stretch or a box that misses the track."""
        spans = f"--along-track within {along.min():.0f}:{along.max():.0f}"
        if latitude is not None and (known := np.flatnonzero(abs(latitude) <= 90)).size:
            spans += f", or --latitudes within {latitude[known].min():.4f}:{latitude[known].max():.4f}"
            if self.bbox is not None and longitude is not None:
                ends = known[[along[known].argmin(), along[known].argmax()]]
                start, end = (f"{longitude[at]:.4f},{latitude[at]:.4f}" for at in ends)
                return OutsideError(
                    f"{path} has no photons in that box; its track runs from {start} to {end} in longitude and "
                    f"latitude, so give --bbox W,S,E,N about a part of that line, or {spans}"
                )
        return OutsideError(f"{path} has no photons in that stretch; choose {spans}")

    def refuse(self, path: Path, *names: str) -> None:
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"--{name.replace('_', '-')} has no meaning for {path}; drop it")


class Curve(NamedTuple):
    """One of a file's histograms or images, with time as its last axis.

    Attributes:
        step: That of a time column that has no unit.
    """

    values: np.ndarray
    bin_width: float | None = None
    name: str = ""
    step: float | None = None
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        width = f" of {format_time(self.bin_width)}" if self.bin_width else ""
        size = " x ".join(map(str, self.values.shape))
        return (
            f"{self.name}{': ' * bool(self.name)}{size} bins{width}, sum {self.values.sum(dtype=float):,.0f}"
        )

    def as_scan(self) -> Scan:
        return Scan.from_counts(self.values, bin_width=self.bin_width).noting(*self.notes)


def choose_curve(path: Path, curves: Sequence[Curve], choice: Choice, flag: str = "--channel N") -> Curve:
    """Curves may differ in shape and bin width, so they are never stacked or summed."""
    if not curves:
        raise InputError(
            f"{path} holds no histogram of photons; save the measurement again, with its decay data"
        )
    numbers = [at for at, curve in enumerate(curves) if choice.var in (None, curve.name)]
    numbers = [at for at in numbers if choice.channel in (None, at)]
    if len(numbers) > 1 and len(filled := [at for at in numbers if curves[at].values.any()]) == 1:
        note = f"took channel {filled[0]}, the only one of {len(curves)} with photons"
        return curves[filled[0]]._replace(notes=(*curves[filled[0]].notes, note))
    if len(numbers) != 1:
        listing = some_of([f"{at} ({curve})" for at, curve in enumerate(curves)])
        problem = f"holds {len(curves)} curves" if numbers else "has no such channel"
        raise InputError(f"{path} {problem}; choose one with {flag}, from: {listing}")
    return curves[numbers[0]]


def choose_detector(
    path: Path, detector: Tags, channel: int | None
) -> tuple[Bool[np.ndarray, "photon"], list[str]]:
    """All detectors, unless one is named by its own number."""
    active = np.unique(detector).tolist()
    listing = some_of(list(map(str, active))) or "(none)"
    if channel is None:
        return np.ones(detector.size, bool), [f"summed channels {listing} (--channel keeps one)"] * (
            len(active) > 1
        )
    if channel not in active:
        raise InputError(f"channel {channel} of {path} has no photons; choose from: {listing}")
    return detector == channel, []


def in_period(delay: Tags, period: float, most: int) -> tuple[Tags, int, list[str]]:
    """Each photon's bin, and the number of bins, which follows from the settings and never from the photons.

    Args:
        period: The laser's, in bins.
        most: The bins that the timer can count.
    """
    bins = whole_bins(period)
    if not 1 < bins <= most:
        return delay, most, []
    late = delay >= bins
    note = f"{late.sum():,} photons came over a period after their sync, and were counted from the next"
    return np.where(late, wrapped(delay, period), delay), bins, [note] * bool(late.any())


def whole_bins(span: float) -> int:
    """The bins that a span reaches into, forgiving the rounding of a header's numbers."""
    return math.ceil(span - 1e-3)


def wrapped(delay: Tags, period: float) -> Tags:
    """The bin of the first period in which each bin's centre falls."""
    return ((delay + 0.5) % period).astype(np.int64).clip(max=whole_bins(period) - 1)


def recorded_within(scan: Scan, first: int, stop: int, where: str) -> Scan:
    """Marks the other bins, which can never fill and as zeros would count as evidence.

    No photon is dropped: if some lie well outside, the header is wrong, and the same scan is returned.
    """
    if stop <= max(first, 0) or (first <= 0 and stop >= scan.bins):
        return scan
    filled, slack = np.flatnonzero(scan.pooled()), max(1, int(_SLACK * (stop - first)))
    low, high = filled.min(initial=first), filled.max(initial=stop - 1) + 1
    if low < first - slack or high > stop + slack:
        return scan
    recorded = (np.arange(scan.bins) >= low) & (np.arange(scan.bins) < high)
    spans = [f"before {low}"] * int(low > 0) + [f"from {high} on"] * int(high < scan.bins)
    if not spans or not recorded.any():
        return scan
    return scan.replace(recorded=recorded if scan.recorded is None else recorded & scan.recorded).noting(
        f"bins {' and '.join(spans)} lie {where}, and count as not recorded"
    )


def saturation_warning(counts: np.ndarray) -> tuple[str, ...]:
    """One full bin may have ended the measurement in time; several were clipped."""
    top = counts.max(initial=0)
    full = np.count_nonzero(counts == top) if top in _FULL_COUNTERS else 0
    text = (
        f"{full:,} bins are saturated at {int(top):,}, the most that the instrument counts, so returns are clipped; "
        "measure for a shorter time"
    )
    return (text,) * bool(full > 1)


def with_warnings(scan: Scan, *warnings: str) -> Scan:
    return scan.replace(warnings=(*scan.warnings, *warnings))


def one_histogram(time: Tags, bins: int, bin_width: float | None) -> Scan:
    origin = np.zeros(time.size, np.uint8)
    return Scan.from_photons(origin, origin, time, shape=[bins], bin_width=bin_width)
