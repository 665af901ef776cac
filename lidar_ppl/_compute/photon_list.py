"""One band's photons as a flat list, on an image whose size is rounded up. All its shapes are buckets."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.buckets import grown, image_side, padded
from lidar_ppl.measurement.scan import Scan

Image = Float[Array, "row col"]

CHUNK = 2**13  # entries
_ROOM_EACH, _LEAST_ROOM = 64, 2**16


class PhotonList(NamedTuple):
    """Each entry is a bin with photons: its pixel's flat index, its time and its count.

    Attributes:
        chunks: Those that are in use. Only they are visited.
        inside: One for the scan's own pixels. The others have no dwell.
        crowding: At each entry, the rate of returns that are already known, over the pixel's mean background.
            `total` then leaves their photons out.
        guide: What a solver takes from the scan's camera image.
        stray: At each entry, the rate of the scan's stray light, in photons a window. `total` leaves it out.
    """

    owner: Int[Array, "entry"]
    time: Int[Array, "entry"]
    photons: Float[Array, "entry"]
    chunks: Int[Array, ""]
    total: Image
    dwell: Image
    inside: Image
    crowding: Float[Array, "entry"] | None = None
    guide: Any = None
    stray: Float[Array, "entry"] | None = None

    @classmethod
    def of(cls, scan: Scan) -> Self:
        size = image_side(scan.rows), image_side(scan.cols)
        owner, time, photons = scan.histograms.entries(np.arange(scan.rows * scan.cols))
        room = grown(max(owner.size, _ROOM_EACH * size[0] * size[1]), _LEAST_ROOM)
        owner = owner + owner // scan.cols * (size[1] - scan.cols)
        entries = (
            padded(owner, room, dtype=np.int32),
            padded(time, room, dtype=np.int32),
            padded(photons, room),
        )
        images = (padded(x, *size) for x in (scan.pixel_photons(), scan.exposure(), np.ones(scan.shape[:2])))
        fields: Any = *entries, np.int32(-(-owner.size // CHUNK)), *images
        return cls(*fields)

    def fold(self, add: Callable[..., Array], start: Array) -> Array:
        """`add(sum so far, owners, times, counts, crowding)` over the chunks."""

        def step(chunk: Array, total: Array) -> Array:
            lists = (*self[:3], self.crowding)
            return add(
                total,
                *(0 if x is None else lax.dynamic_slice_in_dim(x, chunk * CHUNK, CHUNK) for x in lists),
            )

        return lax.fori_loop(0, self.chunks, step, start)

    def map(self, function: Callable[[Array, Array], Array]) -> Float[Array, "entry"]:
        """`function(owners, times)` at each entry of the chunks that are in use, and zero at the others."""

        def step(chunk: Array, values: Array) -> Array:
            found = function(*(lax.dynamic_slice_in_dim(x, chunk * CHUNK, CHUNK) for x in self[:2]))
            return lax.dynamic_update_slice_in_dim(values, found, chunk * CHUNK, 0)

        return lax.fori_loop(0, self.chunks, step, 0 * self.photons)
