"""One band's photons as a flat list, on an image whose size is rounded up. All its shapes are buckets."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.buckets import grown, image_side, padded
from lidar_ppl.measurement.scan import Scan

Image = Float[Array, "row col"]

_CHUNK = 2**13  # entries
_ROOM_EACH, _LEAST_ROOM = 64, 2**16


class PhotonList(NamedTuple):
    """Each entry is a bin with photons: its pixel's flat index, its time and its count.

    Attributes:
        chunks: Those that are in use. Only they are visited.
        inside: One for the scan's own pixels. The others have no dwell.
    """

    owner: Int[Array, "entry"]
    time: Int[Array, "entry"]
    photons: Float[Array, "entry"]
    chunks: Int[Array, ""]
    total: Image
    dwell: Image
    inside: Image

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
        fields: Any = *entries, np.int32(-(-owner.size // _CHUNK)), *images
        return cls(*fields)

    def fold(self, add: Callable[[Array, Array, Array, Array], Array], start: Array) -> Array:
        """`add(sum so far, owners, times, counts)` over the chunks."""

        def step(chunk: Array, total: Array) -> Array:
            return add(total, *(lax.dynamic_slice_in_dim(x, chunk * _CHUNK, _CHUNK) for x in self[:3]))

        return lax.fori_loop(0, self.chunks, step, start)
