"""Which stretches of a track were measured, and which heights were recorded there."""

from typing import Self

import numpy as np
from jaxtyping import Bool, Float

from lidar_ppl._util.struct import Struct

Bands = Float[np.ndarray, "stretch band 2"]


class Coverage(Struct):
    """The measured stretches of a track, in metres. They are in order, and do not overlap.

    Attributes:
        bands: The lowest and the highest recorded height of each telemetry band, with NaN for an absent band.
    """

    start: Float[np.ndarray, "stretch"]
    stop: Float[np.ndarray, "stretch"]
    bands: Bands | None = None

    @classmethod
    def of_photons(cls, along: Float[np.ndarray, "photon"], measured: Bool[np.ndarray, "photon"]) -> Self:
        """Return the stretches that the runs of measured photons span."""
        order = np.argsort(along)
        changes = np.diff(np.r_[0, measured[order], 0])
        return cls(along[order][changes[:-1] > 0], along[order][changes[1:] < 0])

    def where(self, kept: Bool[np.ndarray, "stretch"]) -> Self:
        return type(self)(self.start[kept], self.stop[kept], None if self.bands is None else self.bands[kept])

    def length_before(self, along: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n"]:
        """Return the length of track that was measured before each of these distances."""
        if not self.start.size:
            return np.zeros(along.size)
        total = np.r_[0, np.cumsum(self.stop - self.start)]
        return np.interp(along, np.c_[self.start, self.stop].ravel(), np.c_[total[:-1], total[1:]].ravel())

    def bands_at(self, along: Float[np.ndarray, "n"]) -> Float[np.ndarray, "n band 2"] | None:
        """Return the bands of the stretch that is nearest to each distance."""
        if self.bands is None or not self.start.size:
            return None
        return self.bands[np.searchsorted((self.stop[:-1] + self.start[1:]) / 2, along)]
