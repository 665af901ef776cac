"""Photons along a line over the ground, and where they lie once the line is cut into a scan of one row."""

from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement.coverage import Coverage

_HIGHEST, _FARTHEST = 1e5, 1e9  # m; beyond these a height or a distance is a fill value
_OF_SEGMENTS = "along", "top", "slope", "geoid", "pointing", "saturation", "recorded"


class Pulse(Struct):
    """An instrument's measured response: the share of its photons in each of some even steps of time, in seconds."""

    time: Float[np.ndarray, "step"]
    share: Float[np.ndarray, "step"]


class Track(Struct):
    """Photons in their file's order. Lengths are in metres, and places in degrees.

    Attributes:
        index: Each photon's place in its file, from 0.
        geoid, saturation, datum, beam: As in `Profile`. The lists are NaN where the file has no value.
        elevation, azimuth: The two angles of `Profile.pointing`.
        is_weak: Whether the file says that it is one of ICESat-2's weak beams.
        coverage: The stretches that were measured, if the file says so.
    """

    along: Float[np.ndarray, "photon"]
    height: Float[np.ndarray, "photon"]
    index: Int[np.ndarray, "photon"]
    latitude: Float[np.ndarray, "photon"] | None = None
    longitude: Float[np.ndarray, "photon"] | None = None
    notes: tuple[str, ...] = static(default=())
    geoid: Float[np.ndarray, "photon"] | None = None
    elevation: Float[np.ndarray, "photon"] | None = None
    azimuth: Float[np.ndarray, "photon"] | None = None
    saturation: Float[np.ndarray, "photon"] | None = None
    coverage: Coverage | None = None
    pulse: Pulse | None = None
    datum: str = static(default="")
    beam: str = static(default="")
    is_weak: bool = static(default=False)

    @classmethod
    def of(
        cls,
        along: ArrayLike,
        height: ArrayLike,
        latitude: ArrayLike | None = None,
        longitude: ArrayLike | None = None,
        first: int = 0,
    ) -> Self:
        """Without the photons whose distance or height is missing. `first` is the first one's place in its file."""
        given = {"distances": along, "heights": height, "latitudes": latitude, "longitudes": longitude}
        lists: dict[str, Any] = {name: _listed(name, x) for name, x in given.items() if x is not None}
        if len({x.size for x in lists.values()}) > 1:
            sizes = ", ".join(f"{x.size:,} {name}" for name, x in lists.items())
            raise InputError(f"the track has {sizes}; give one of each for every photon")
        for name, limit in (("latitudes", 90), ("longitudes", 360)):
            if name in lists:
                lists[name] = np.where(abs(lists[name]) <= limit, lists[name], np.nan)
        along, height = lists["distances"], lists["heights"]
        track = cls(
            along, height, first + np.arange(along.size), lists.get("latitudes"), lists.get("longitudes")
        )
        known = (abs(along) < _FARTHEST) & (abs(height) < _HIGHEST)
        note = f"left out {np.sum(~known):,} photons whose distance or height is missing or a fill value"
        return track if known.all() else track.where(known).noting(note)

    def where(self, kept: Bool[np.ndarray, "photon"]) -> Self:
        lists = {name: x[kept] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return self.replace(**lists)

    def noting(self, *notes: str) -> Self:
        return self.replace(notes=(*self.notes, *notes))


class Profile(Struct):
    """What turns the columns and bins of a scan back into distances and heights, in metres.

    Attributes:
        along: The middle of each segment. It jumps across a long stretch that was not measured.
        top: The height there of the middle of the input's bin 0. Heights fall as bins rise.
        slope: That of the window within each segment, which has been taken out of its photons' heights.
        column, bin: Those of each of the track's photons. A bin is on the input's axis, and may lie outside the window.
            It is -1 in a segment that counts as not measured.
        segment: The length of a segment.
        geoid: Its height above the ellipsoid, or None if it is unknown or the heights are already above it.
        pointing: The elevation and the azimuth in radians of the direction from the ground to the satellite, as
            ATL03's `ref_elev` and `ref_azimuth`. The azimuth counts from north towards east.
        saturation: The share of the pulses that saturated the detector.
        recorded: The lowest and the highest height that each telemetry band recorded, and NaN for an absent band.
            Where the file has no bands, one is estimated from the outermost photons, if they include background.
        common_bins: The input's bins from A up to B, which nearly all segments recorded or a surface needs.
        datum: What the heights are above: "ellipsoid", "geoid", or "" if that is unknown.
        beam: Its name, or "" if that is unknown.
        heights: The window about the ground, if one was asked for.
    """

    along: Float[np.ndarray, "col"]
    top: Float[np.ndarray, "col"]
    slope: Float[np.ndarray, "col"]
    track: Track
    column: Int[np.ndarray, "photon"]
    bin: Int[np.ndarray, "photon"]
    segment: float = static()
    geoid: Float[np.ndarray, "col"] | None = None
    pointing: Float[np.ndarray, "col 2"] | None = None
    saturation: Float[np.ndarray, "col"] | None = None
    recorded: Float[np.ndarray, "col band 2"] | None = None
    common_bins: tuple[int, int] | None = static(default=None)
    datum: str = static(default="")
    beam: str = static(default="")
    heights: tuple[float, float] | None = static(default=None)

    def take(self, columns: Int[np.ndarray, "kept"]) -> Self:
        """Some segments, with their photons."""
        place = np.full(self.along.size, -1, np.int32)
        place[columns] = np.arange(columns.size)
        kept = (column := place[self.column]) >= 0
        of_segments = {name: x[columns] for name in _OF_SEGMENTS if (x := getattr(self, name)) is not None}
        return self.replace(
            **of_segments, track=self.track.where(kept), column=column[kept], bin=self.bin[kept]
        )

    def is_recorded(self, heights: Float[np.ndarray, "col n"]) -> Bool[np.ndarray, "col n"]:
        """Return whether a photon at each height would have been recorded, which is assumed where nothing is known."""
        if self.recorded is None:
            return np.ones(np.shape(heights), bool)
        low, high = self.recorded[:, :, :1], self.recorded[:, :, 1:]
        heights = np.asarray(heights)[:, None]
        return np.asarray(((heights >= low) & (heights <= high)).any(1))

    def with_track_values(self) -> Self:
        """Return the profile with the datum and the beam of its track, and its photons' values on the segments."""
        track, pointing = self.track, None
        if track.elevation is not None and track.azimuth is not None:
            azimuth = self._angles_at_middles(track.azimuth)
            pointing = np.c_[self._at_middles(track.elevation), (azimuth + np.pi) % (2 * np.pi) - np.pi]
        return self.replace(
            geoid=None if track.geoid is None or track.datum == "geoid" else self._at_middles(track.geoid),
            pointing=pointing,
            saturation=None if track.saturation is None else self._at_middles(track.saturation),
            datum=track.datum,
            beam=track.beam,
        )

    def places(self) -> dict[str, Float[np.ndarray, "col"]]:
        """The latitude and longitude of each segment's middle, as far as the photons have them."""
        found = {}
        for name in ("latitude", "longitude"):
            if (degrees := getattr(self.track, name)) is not None:
                lowest = 0 if (degrees > 180).any() else -180
                found[name] = (
                    np.degrees(self._angles_at_middles(np.radians(degrees))) - lowest
                ) % 360 + lowest
        return found

    def _at_middles(self, values: Float[np.ndarray, "photon"]) -> Float[np.ndarray, "col"]:
        """Return the means of the segments' known values, interpolated to the middles of all segments."""
        along, means = self._means(values)
        return np.interp(self.along, along, means) if along.size else np.full(self.along.size, np.nan)

    def _angles_at_middles(self, radians: Float[np.ndarray, "photon"]) -> Float[np.ndarray, "col"]:
        """Angles are averaged as directions, since a track may cross the date line."""
        (along, sine), (_, cosine) = self._means(np.sin(radians)), self._means(np.cos(radians))
        if not along.size:
            return np.full(self.along.size, np.nan)
        return np.interp(self.along, along, np.unwrap(np.arctan2(sine, cosine)))

    def _means(
        self, values: Float[np.ndarray, "photon"]
    ) -> tuple[Float[np.ndarray, "lit"], Float[np.ndarray, "lit"]]:
        """Return the mean distance and the mean value in each segment that has photons with a value."""
        known = np.isfinite(values)
        photons = np.bincount(column := self.column[known])
        along, means = (
            np.bincount(column, x[known])[photons > 0] / photons[photons > 0]
            for x in (self.track.along, values)
        )
        return along, means


def _listed(name: str, values: ArrayLike) -> Float[np.ndarray, "photon"]:
    array: Any = np.ma.asarray(values)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise InputError(f"the {name} are {array.dtype} of shape {array.shape}; give a list of numbers")
    return np.ma.filled(array.astype(float), np.nan).ravel()
