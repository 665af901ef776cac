"""A stack of histograms, one for each pixel and band, stored sparse or dense: whichever is smaller."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement.shapes import check_whole

Indices = Int[np.ndarray, "entry"]
_SLICE = 2**22  # array elements handled at once, so that no temporary is as large as the input
_LEAST_ROOM = 64  # entries


class Entries(NamedTuple):
    """The bins that hold photons, sorted by histogram and then by bin."""

    histogram: Indices
    bin: Indices
    photons: Indices


class Sparse(Struct):
    """Compressed rows: histogram i owns the entries from `starts[i]` up to `starts[i + 1]`."""

    starts: Int[np.ndarray, "histogram+1"]
    bin: Indices
    photons: Indices
    bins: int = static()

    def __len__(self) -> int:
        return len(self.starts) - 1

    def sizes(self) -> Int[np.ndarray, "histogram"]:
        """The number of entries in each histogram."""
        return np.diff(self.starts)

    def totals(self) -> Int[np.ndarray, "histogram"]:
        """The number of photons in each histogram."""
        return np.diff(np.r_[0, np.cumsum(self.photons, dtype=np.int64)][self.starts])

    def entries(self, which: Int[np.ndarray, "chosen"]) -> Entries:
        """The entries of the chosen histograms, which are numbered from 0 in the order given."""
        starts, index = self._places(which)
        owner = np.repeat(np.arange(len(which)), np.diff(starts))
        return Entries(owner, self.bin[index].astype(np.int64), self.photons[index].astype(np.int64))

    def select(self, which: Int[np.ndarray, "chosen"]) -> "Sparse":
        starts, index = self._places(which)
        return Sparse(starts, self.bin[index], self.photons[index], self.bins)

    def _places(self, which: Int[np.ndarray, "chosen"]) -> tuple[Int[np.ndarray, "chosen+1"], Indices]:
        sizes = self.starts[which + 1] - self.starts[which]
        starts = np.r_[0, np.cumsum(sizes)]
        return starts, np.repeat(self.starts[which] - starts[:-1], sizes) + np.arange(starts[-1])


class Dense(Struct):
    """The same interface on a plain array."""

    counts: Int[np.ndarray, "histogram bin"]

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def bins(self) -> int:
        return self.counts.shape[1]

    def sizes(self) -> Int[np.ndarray, "histogram"]:
        return np.concatenate([np.count_nonzero(part, axis=1) for _, part in _slices(self.counts)])

    def totals(self) -> Int[np.ndarray, "histogram"]:
        return self.counts.sum(1, dtype=np.int64)

    def entries(self, which: Int[np.ndarray, "chosen"]) -> Entries:
        counts = self.counts[which]
        owner, time = np.nonzero(counts)
        return Entries(owner, time, counts[owner, time].astype(np.int64))

    def select(self, which: Int[np.ndarray, "chosen"]) -> "Dense":
        return Dense(self.counts[which])


Histograms = Sparse | Dense


def from_array(counts: Shaped[np.ndarray, "*histogram bin"]) -> Histograms:
    """Check and store an array of counts, of any real type and memory order."""
    # MATLAB's arrays run backwards in memory, and are far quicker to walk that way.
    backwards = counts.ndim > 1 and counts.flags.f_contiguous and not counts.flags.c_contiguous
    walked = counts.T if backwards else counts
    occupied = largest = 0
    for _, part in _slices(walked):
        check_whole(part, "counts", "give raw photon counts, before any scaling or background subtraction")
        occupied, largest = occupied + int(np.count_nonzero(part)), max(largest, int(part.max()))
    bins = counts.shape[-1]
    if _dense_is_smaller(counts.size // bins, bins, occupied, largest):
        return Dense(counts.astype(np.min_scalar_type(largest), order="C").reshape(-1, bins))

    cells, photons = [], []
    for first, part in _slices(walked):
        flat = part.ravel()
        found = np.flatnonzero(flat != 0)
        photons.append(flat[found].astype(np.int64))
        where = np.unravel_index(found + first * walked[0].size, walked.shape)
        cells.append(np.ravel_multi_index(where[::-1] if backwards else where, counts.shape))
    return from_flat(np.concatenate(cells), np.concatenate(photons), counts.size // bins, bins)


def from_flat(cell: Indices, photons: Indices | None, histograms: int, bins: int) -> Histograms:
    """Store photons by flat index, `histogram * bins + bin`, in any order and with repeats."""
    if photons is None:
        cell, photons = np.unique(cell, return_counts=True)
    else:
        order = np.argsort(cell, kind="stable")
        order = order[photons[order] > 0]
        cell, photons = cell[order], photons[order]
        first = np.flatnonzero(np.diff(cell, prepend=-1))
        cell, photons = cell[first], np.add.reduceat(photons, first)
    largest = int(photons.max(initial=0))
    if _dense_is_smaller(histograms, bins, cell.size, largest):
        counts = np.zeros(histograms * bins, np.min_scalar_type(largest))
        counts[cell] = photons
        return Dense(counts.reshape(histograms, bins))
    starts = np.searchsorted(cell, np.arange(histograms + 1) * bins)
    time = (cell % bins).astype(np.min_scalar_type(bins))
    return Sparse(starts, time, photons.astype(np.min_scalar_type(largest)), bins)


def to_array(histograms: Histograms, narrowest: type[np.integer]) -> Int[np.ndarray, "histogram bin"]:
    """Return a new dense array of the type `narrowest`, or of a wider one if the counts need it."""
    stored = histograms.counts if isinstance(histograms, Dense) else histograms.photons
    dtype = np.promote_types(stored.dtype, narrowest)
    if dtype.kind == "f":  # NumPy promotes uint64 with a signed type to a float.
        dtype = np.dtype(np.int64)
    if isinstance(histograms, Dense):
        # Under `jit` the counts are JAX's, which has no 64-bit integers by default.
        return stored.astype(dtype if isinstance(stored, np.ndarray) else narrowest)
    counts = np.zeros((len(histograms), histograms.bins), dtype)
    for first, _, entries in in_parts(histograms):
        counts[first + entries.histogram, entries.bin] = entries.photons
    return counts


def with_room(histograms: Histograms) -> Histograms:
    """Return the same photons in arrays whose types and sizes also serve scans with somewhat more or fewer.

    The number of entries is rounded up to a power of √2. The added ones lie beyond the last histogram.
    """
    if isinstance(histograms, Dense):
        return Dense(histograms.counts.astype(np.promote_types(histograms.counts.dtype, np.uint16)))
    used = int(histograms.starts[-1])
    room = int(np.ceil(2 ** (np.ceil(2 * np.log2(max(used, _LEAST_ROOM))) / 2)))
    time, photons = (np.pad(x[:used], (0, room - used)) for x in (histograms.bin, histograms.photons))
    return histograms.replace(bin=time, photons=photons.astype(np.promote_types(photons.dtype, np.uint16)))


def in_parts(histograms: Histograms) -> Iterator[tuple[int, int, Entries]]:
    """All entries, a few million at a time: the first histogram, the number of them, and their entries."""
    for first, stop in runs(histograms.sizes(), _SLICE, len(histograms)):
        yield first, stop - first, histograms.entries(np.arange(first, stop))


def concatenate(parts: list[Histograms]) -> Histograms:
    """Stack histograms that have the same bins."""
    if all(isinstance(part, Dense) for part in parts):
        return Dense(np.concatenate([part.counts for part in parts if isinstance(part, Dense)]))
    bins, cells, photons, first = parts[0].bins, [], [], 0
    for part in parts:
        entries = part.entries(np.arange(len(part)))
        cells.append((first + entries.histogram) * bins + entries.bin)
        photons.append(entries.photons)
        first += len(part)
    return from_flat(np.concatenate(cells), np.concatenate(photons), first, bins)


def summed(histograms: Histograms, members: Int[np.ndarray, "sum member"]) -> Histograms:
    """One histogram for each row of `members`: the sum of those that it lists."""
    parts, bins = [], histograms.bins
    for first, stop in runs(histograms.sizes()[members].sum(1), _SLICE, len(members)):
        entries = histograms.entries(members[first:stop].ravel())
        cell = entries.histogram // members.shape[1] * bins + entries.bin
        parts.append(from_flat(cell, entries.photons, stop - first, bins))
    return concatenate(parts)


def runs(sizes: Int[np.ndarray, "item"], most_size: int, most_items: int) -> Iterator[tuple[int, int]]:
    """Cut items into consecutive runs within both limits. An item too large by itself is a run."""
    ends = np.r_[0, np.cumsum(sizes)]
    first = 0
    while first < len(sizes):
        fitting = int(np.searchsorted(ends, ends[first] + most_size, "right")) - 1
        stop = max(first + 1, min(fitting, first + most_items))
        yield first, stop
        first = stop


def running_sums(histogram: Indices, values: Shaped[np.ndarray, "entry"]) -> Shaped[np.ndarray, "entry"]:
    """Up to and with each entry, within its histogram. The entries are sorted."""
    total = np.cumsum(values)
    return total - (total - values)[np.searchsorted(histogram, histogram)]


def rounded(histogram: Indices, values: Shaped[np.ndarray, "entry"]) -> Indices:
    """Whole counts whose running sums stay within half a photon of these."""
    total = running_sums(histogram, values)
    before = np.where(np.diff(histogram, prepend=-1) > 0, 0, np.roll(total, 1))
    return (np.floor(total + 0.5) - np.floor(before + 0.5)).astype(np.int64)


def _dense_is_smaller(histograms: int, bins: int, occupied: int, largest: int) -> bool:
    count, time = np.min_scalar_type(largest).itemsize, np.min_scalar_type(bins).itemsize
    return histograms * bins * count <= occupied * (count + time) + 8 * histograms


def _slices(array: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    rows = max(1, _SLICE // array[0].size)
    for first in range(0, len(array), rows):
        yield first, array[first : first + rows]
