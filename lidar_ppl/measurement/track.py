"""Photons along a line over the ground, and where they lie once the line is cut into a scan of one row."""

from typing import Any, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static

_HIGHEST, _FARTHEST = 1e5, 1e9  # m; beyond these a height or a distance is a fill value
_OF_SEGMENTS = "along", "top", "slope", "geoid", "pointing", "saturation", "recorded"


class Track(Struct):
    """Photons in their file's order. Lengths are in metres and angles in degrees.

    Attributes:
        index: Each photon's place in its file, from 0.
        usual_fwhm: The width in seconds of the instrument's response, if the format implies one.
    """

    along: Float[np.ndarray, "photon"]
    height: Float[np.ndarray, "photon"]
    index: Int[np.ndarray, "photon"]
    latitude: Float[np.ndarray, "photon"] | None = None
    longitude: Float[np.ndarray, "photon"] | None = None
    notes: tuple[str, ...] = static(default=())
    usual_fwhm: float | None = static(default=None)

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
        segment: The length of a segment.
        geoid: Its height above the ellipsoid, or None if it is unknown or the heights are already above it.
        pointing: The elevation and the azimuth in radians of the direction from the ground to the satellite, as
            ATL03's `ref_elev` and `ref_azimuth`. The azimuth counts from north towards east.
        saturation: The share of the pulses that saturated the detector.
        recorded: The lowest and the highest height that each telemetry band recorded, and NaN for an absent band.
        datum: What the heights are above: "ellipsoid", "geoid", or "" if that is unknown.
        beam: Its name, or "" if that is unknown.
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
    datum: str = static(default="")
    beam: str = static(default="")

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
        return ((heights >= low) & (heights <= high)).any(1)

    def places(self) -> dict[str, Float[np.ndarray, "col"]]:
        """The latitude and longitude of each segment's middle, as far as the photons have them."""
        found = {}
        for name in ("latitude", "longitude"):
            if (degrees := getattr(self.track, name)) is not None:
                found[name] = self._at_middles(degrees)
        return found

    def _at_middles(self, degrees: Float[np.ndarray, "photon"]) -> Float[np.ndarray, "col"]:
        """Angles are averaged as directions, since a track may cross the date line."""
        known = np.isfinite(degrees)
        column, angle = self.column[known], np.radians(degrees[known])
        photons = np.bincount(column, minlength=self.along.size)
        if not (lit := photons > 0).any():
            return np.full(self.along.size, np.nan)
        along, sine, cosine = (
            np.bincount(column, x, self.along.size)[lit] / photons[lit]
            for x in (self.track.along[known], np.sin(angle), np.cos(angle))
        )
        middle = np.interp(self.along, along, np.unwrap(np.degrees(np.arctan2(sine, cosine)), period=360))
        lowest = 0 if degrees[known].max() > 180 else -180
        return (middle - lowest) % 360 + lowest


def _listed(name: str, values: ArrayLike) -> Float[np.ndarray, "photon"]:
    array: Any = np.ma.asarray(values)
    if array.dtype.kind not in "iuf" or array.squeeze().ndim > 1:
        raise InputError(f"the {name} are {array.dtype} of shape {array.shape}; give a list of numbers")
    return np.ma.filled(array.astype(float), np.nan).ravel()
