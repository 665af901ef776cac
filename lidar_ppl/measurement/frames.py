"""A sequence of scans of one scene, each of which is made when it is asked for."""

import operator
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Int

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.histograms import from_flat
from lidar_ppl.measurement.scan import Scan


@dataclass(frozen=True, eq=False, repr=False)
class Frames:
    """What `read_frames` gives. It has a length, and yields a `Scan` for each frame, by iteration or by place.

    Attributes:
        load: From a place to its scan.
        numbers: The input's number of each frame, or of the first of the input's frames that were summed into it.
        times: In periods of these frames, from the first. A gap is of frames that were dropped.
        period: Of these frames, in seconds, if it is known.
        notes: What was assumed of the sequence.
    """

    load: Callable[[int], Scan]
    numbers: Int[np.ndarray, "frame"]
    times: Int[np.ndarray, "frame"]
    period: float | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, place: int) -> Scan:
        return self.load(range(len(self))[operator.index(place)])

    def __iter__(self) -> Iterator[Scan]:
        return map(self.load, range(len(self)))

    def __repr__(self) -> str:
        return f"Frames({len(self):,}, numbered {self.numbers[0]} to {self.numbers[-1]})"


def sum_of(frames: Sequence[Scan]) -> Scan:
    """With their mean dwell, and all else from the first."""
    first = frames[0]
    if len(frames) == 1:
        return first
    for frame in frames:
        check_alike(frame, first, "a frame")
    entries = [x.histograms.entries(np.arange(len(x.histograms))) for x in frames]
    owner, time, photons = map(np.concatenate, zip(*entries, strict=True))
    histograms = from_flat(owner * first.bins + time, photons, len(first.histograms), first.bins)
    even = all(frame.dwell is None for frame in frames)
    return first.replace(
        histograms=histograms, dwell=None if even else np.mean([x.exposure() for x in frames], 0)
    )


def check_alike(frame: Scan, first: Scan, name: str) -> None:
    """Refuse a frame with other pixels or bins."""
    own, wanted = (
        f"{str(x).rpartition(', ')[0]}{f' from bin {x.start}' * (frame.start != first.start)}"
        for x in (frame, first)
    )
    if own != wanted or frame.stride != first.stride:
        raise InputError(
            f"{name} has {own}, but the first frame has {wanted}; take it out of the sequence, or make all alike "
            "with --gate, --crop or --pixels"
        )
