"""The geolocation segments of a beam of ATL03: some 20 m of track each, with their photons and telemetry bands."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl.io.tracks.flags import is_degraded
from lidar_ppl.measurement.coverage import Bands, Coverage

_LENGTH = 20.0  # m, nearly
_FILL = 1e30  # ATL03's fill value is the largest float.
_SAMPLE = 20_000  # photons that show at which end a subset has miscounted
_NEEDED = "geolocation/segment_dist_x", "geolocation/segment_ph_cnt", "heights/dist_ph_along"


class Geolocation(NamedTuple):
    """`beam` is the beam's HDF5 group. The running sum of `photons` places the photons.

    `ph_index_beg` is not used, since a subset may keep that of the whole granule, or have it off by one.
    """

    beam: Any
    start: Float[np.ndarray, "segment"]
    photons: Int[np.ndarray, "segment"]

    @classmethod
    def of(cls, beam: Any) -> Self | None:
        """Return None if a subset lacks what gives the photons their distances, or miscounts by more than one."""
        if not all(name in beam for name in _NEEDED):
            return None
        start, count = (beam[name][()] for name in _NEEDED[:2])
        count = count.astype(np.int64).clip(0)
        usable = count.any() and abs(count.sum() - len(beam["heights/h_ph"])) <= 1
        return cls(beam, start.astype(float), count) if usable else None

    def recounted(self, change: int) -> Self:
        """Add `change` photons to the first segment or to the last, whichever leaves the photons in better order."""
        within = self.beam["heights/dist_ph_along"][:_SAMPLE]

        def changed(end: int) -> np.ndarray:
            return self.photons + change * (np.arange(self.photons.size) == end)

        def disorder(count: np.ndarray) -> float:
            segment = np.searchsorted(np.cumsum(count), np.arange(within.size), "right")
            return abs(np.diff(self.start[segment] + within)).sum()

        return self._replace(photons=min(map(changed, np.flatnonzero(self.photons)[[-1, 0]]), key=disorder))

    def values(self, name: str) -> Float[np.ndarray, "segment"] | None:
        """Return a variable that has a value for each segment, with NaN for fill values, or None if there is none."""
        values = _numbers(self.beam, name)
        return values if values is not None and values.shape == self.start.shape else None

    def coverage(self, own: slice) -> Coverage:
        """Return the stretches that were measured among these segments."""
        step = np.diff(self.start, append=np.inf)
        stop = self.start + np.where(step < 1.5 * _LENGTH, step, _LENGTH)
        measured = np.zeros(self.start.size, bool)
        measured[own] = (abs(self.start) < _FILL)[own] & (step > 0)[own]
        if (flag := self.values("geolocation/podppd_flag")) is not None:
            measured &= ~is_degraded(flag)
        if (bands := self._bands()) is not None:
            measured &= np.isfinite(bands).any((1, 2)) | (self.photons > 0)
        return Coverage(self.start, stop, bands).where(measured)

    def _bands(self) -> Bands | None:
        """The bands are listed for every 50 pulses, by the time of the first. An absent band has no height."""
        listed = []
        for number in (1, 2):
            top, height = (
                _numbers(self.beam, f"bckgrd_atlas/tlm_{x}_band{number}") for x in ("top", "height")
            )
            if top is not None and height is not None and top.size == height.size > 0:
                listed.append(np.where((height > 0)[:, None], np.c_[top - height, top], np.nan))
        if len({len(band) for band in listed}) != 1:
            return None
        bands = np.stack(listed, 1)
        times, wanted = _numbers(self.beam, "bckgrd_atlas/delta_time"), self.values("geolocation/delta_time")
        if times is not None and wanted is not None and times.size == len(bands):
            return bands[(np.searchsorted(times, wanted, "right") - 1).clip(0)]
        constant = np.array_equal(bands[1:], bands[:-1], equal_nan=True)
        return np.repeat(bands[:1], self.start.size, 0) if constant else None


def values_of_photons(beam: Any, name: str) -> Float[np.ndarray, "photon"] | None:
    """Return a variable of the segments for each photon, where `Geolocation` cannot be used.

    The segments' counts place the photons, or else their times. It is None if neither does.
    """
    if (values := _numbers(beam, name)) is None or not values.size:
        return None
    photons, count = len(beam["heights/h_ph"]), _numbers(beam, "geolocation/segment_ph_cnt")
    if count is not None and count.size == values.size and abs(count.sum() - photons) <= 1:
        return values[np.searchsorted(np.cumsum(count)[:-1], np.arange(photons), "right")]
    times, own = _numbers(beam, f"{name.partition('/')[0]}/delta_time"), _numbers(beam, "heights/delta_time")
    if times is None or own is None or (times.size, own.size) != (values.size, photons):
        return None
    return values[np.searchsorted((times[1:] + times[:-1]) / 2, own)]


def _numbers(beam: Any, name: str) -> Float[np.ndarray, "n"] | None:
    if name not in beam:
        return None
    values = np.ravel(beam[name][()]).astype(float)
    return np.where(abs(values) < _FILL, values, np.nan)
