"""A whole scan's photons, laid out for samplers, which sum over them at every step.

A sum costs in proportion to the photons, however unevenly the pixels share them: a pixel's photons fill as many
short columns as they need. A bin with many photons is listed once instead, with its count.
"""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl.draws import draw_uniform
from lidar_ppl.fusion import unfused
from lidar_ppl.likelihood.pulse import Pulse, split_depth
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.struct import Struct

Image = Float[Array, "row col"]
ByPhoton = list[Array]  # values for the singles and, if there are any, for the crowds

_MOST_SINGLES = 8  # photons in a bin that are still listed one by one
_NO_PHOTON = -(2**28)  # a time that no return reaches


class Singles(Struct):
    """Pixel p's `number[p]` photons fill the columns from `first[p]` on."""

    time: Int[Array, "slot column"]
    owner: Int[Array, "column"]
    first: Int[Array, "pixel"]
    number: Int[Array, "pixel"]


class Crowds(Struct):
    """Pixel p owns the bins from `first[p]` up to `first[p + 1]`. `running` sums its counts so far."""

    time: Int[Array, "bin"]
    owner: Int[Array, "bin"]
    count: Float[Array, "bin"]
    running: Float[Array, "bin"]
    first: Int[Array, "pixel+1"]


class Photons(Struct):
    """Depths are in the scan's own bins.

    With several bands, `total` and all sums are on (band, row, col), and each histogram counts as a pixel. The
    images that are passed in may be so too, or the same for all bands.
    """

    pulse: Pulse
    total: Image
    dwell: Image
    singles: Singles
    crowds: Crowds | None

    @classmethod
    def of(cls, scan: Scan, column: int = 8) -> Self:
        """Taller columns suit brighter pixels, but `assign` takes eight at most."""
        pixels, shape = len(scan.histograms), (*scan.shape[2:-1], scan.rows, scan.cols)
        by_band = np.arange(pixels).reshape(-1, scan.bands).T.ravel()
        owner, time, count = scan.histograms.entries(by_band)
        few = count <= _MOST_SINGLES
        singles = _lay_out_singles(
            np.repeat(owner[few], count[few]), np.repeat(time[few], count[few]), pixels, column
        )
        crowds = None if few.all() else _lay_out_crowds(owner[~few], time[~few], count[~few], pixels)
        pulse = Pulse.in_window(scan)
        totals = scan.histograms.totals()[by_band].reshape(shape)
        total, dwell = (jnp.asarray(image, float) for image in (totals, scan.exposure()))
        return jax.device_put(cls(pulse, total, dwell, singles, crowds))

    def seen(self, depth: Image) -> Image:
        """dwell · H(depth): the photons recorded for each one of a return at unit dwell."""
        pulse, shape = self.pulse, self.total.shape
        if len(shape) == 2:
            return self.dwell * (1 - pulse.missed(*split_depth(depth)))

        def missed() -> Array:
            histogram = self._histogram(jnp.arange(self.total.size)).reshape(shape)
            return jnp.broadcast_to(pulse.missed(*split_depth(depth), histogram), shape)

        if pulse.lost is not None:
            return self.dwell * (1 - missed())
        # Most scenes lie clear of the window's ends, which saves four look-ups for each band.
        cut = (depth.min() < pulse.peak) | (depth.max() > pulse.bins - pulse.width + pulse.peak)
        return self.dwell * (1 - lax.cond(cut, missed, lambda: jnp.zeros(shape)))

    def sum(
        self, terms: Callable[..., tuple[Array, ...]], depths: tuple[Image, ...], *images: Image
    ) -> list[Image]:
        """Each pixel's sums over its photons of `terms(Pulse.height for each depth, the pixel's values)`.

        The terms must be zero where all the heights are.
        """
        return [self.add_up(term) for term in self.each(terms, depths, *images)]

    def each(
        self, terms: Callable[..., tuple[Array, ...]], depths: tuple[Image, ...], *images: Image
    ) -> list[ByPhoton]:
        """The terms of `sum`, before they are added up."""
        parts = (terms(*self._look_up(part.time, part.owner, depths, images)) for part in self._parts)
        return [list(term) for term in zip(*parts, strict=True)]

    def spread(self, image: Image) -> ByPhoton:
        """Each photon's pixel's value, and zero in the slots that hold no photon."""
        return [
            (part.time >= 0) * self._look_up(part.time, part.owner, (), (image,))[0] for part in self._parts
        ]

    def add_up(self, values: ByPhoton) -> Image:
        total = self._by_pixel(add_layers(values[0]), self.singles.owner)
        if self.crowds is None:
            return total
        return total + self._by_pixel(self.crowds.count * values[1], self.crowds.owner)

    def assign(self, key: PRNGKeyArray, depth: Image, gain: Image) -> Image:
        """Draw how many of each pixel's photons are signal. A photon's odds are gain · h(t − depth)."""
        singles, crowds = self.singles, self.crowds
        for_singles, for_crowds = jax.random.split(key)
        height, scale = self._look_up(singles.time, singles.owner, (depth,), (gain,))

        # One uniform decides a whole column: each photon takes its part of what is left of the unit interval.
        def decide(state: tuple[Array, Array], odds: Array) -> tuple[tuple[Array, Array], None]:
            left = state[0] * (1 + odds)
            signal = (left >= 1) & (odds > 0)
            return (jnp.where(signal, (left - 1) / odds, left), state[1] + signal), None

        start = draw_uniform(for_singles, singles.owner.shape), jnp.zeros(singles.owner.shape)
        total = self._by_pixel(lax.scan(decide, start, scale * height)[0][1], singles.owner)
        if crowds is not None:
            height, scale = self._look_up(crowds.time, crowds.owner, (depth,), (gain,))
            stray = jax.random.binomial(for_crowds, crowds.count, 1 / (1 + scale * height))
            total += self._by_pixel(crowds.count - stray, crowds.owner)
        return total

    def pick(self, level: Image) -> Int[Array, "row col"]:
        """The time of one photon of each pixel: a uniform choice, if `level` is uniform on [0, 1)."""
        singles, crowds = self.singles, self.crowds
        rank = jnp.floor(level * self.total).ravel()
        column, slot = jnp.divmod(jnp.minimum(rank, singles.number - 1).astype(jnp.int32), len(singles.time))
        time = singles.time.at[slot, singles.first + column].get(mode="clip")
        if crowds is not None:

            def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (bounds[0] + bounds[1]) // 2
                onward = crowds.running[middle] <= rank - singles.number
                return jnp.where(onward, middle + 1, bounds[0]), jnp.where(onward, bounds[1], middle)

            bounds = crowds.first[:-1], crowds.first[1:] - 1
            _, found = lax.fori_loop(0, self.pulse.bins.bit_length(), halve, bounds)
            time = jnp.where(rank < singles.number, time, crowds.time[found])
        return time.reshape(level.shape)

    @property
    def _parts(self) -> tuple[Singles | Crowds, ...]:
        return (self.singles,) if self.crowds is None else (self.singles, self.crowds)

    def _look_up(
        self, time: Array, owner: Array, depths: tuple[Image, ...], images: tuple[Image, ...]
    ) -> list[Array]:
        depths, images = unfused((depths, images))

        def own(image: Array) -> Array:
            index = owner if jnp.size(image) == self.total.size else lax.rem(owner, jnp.size(image))
            return jnp.ravel(image).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

        places, values = unfused(([split_depth(own(d)) for d in depths], list(map(own, images))))
        return [
            *(self.pulse.height(time, whole, rest, self._histogram(owner)) for whole, rest in places),
            *values,
        ]

    def _histogram(self, owner: Array) -> Array:
        """Its number in the scan, or just its band if that tells its response."""
        band, pixel = lax.div(owner, self.dwell.size), lax.rem(owner, self.dwell.size)
        bands = self.total.size // self.dwell.size
        return pixel * bands + band if len(self.pulse.table) > bands else band

    def _by_pixel(self, values: Array, owner: Array) -> Image:
        sums = jax.ops.segment_sum(
            values, owner, self.total.size, indices_are_sorted=True, mode="promise_in_bounds"
        )
        return sums.reshape(self.total.shape)


def mix(matrix: Float[Array, "*new old"], images: Float[Array, "old *pixel"]) -> Float[Array, "..."]:
    return jnp.tensordot(matrix, images, 1, precision="highest")


def add_layers(images: Float[Array, "layer *pixel"]) -> Float[Array, "*pixel"]:
    """As a product, which XLA's CPU backend does several times faster than a sum."""
    return mix(jnp.ones(len(images)), images)


def _lay_out_singles(owner: np.ndarray, time: np.ndarray, pixels: int, height: int) -> Singles:
    number = np.bincount(owner, minlength=pixels)
    columns = -(-number // height)
    first = np.cumsum(columns) - columns
    owners = _padded(np.repeat(np.arange(pixels), columns), pixels - 1)
    column, slot = np.divmod(np.arange(owner.size) - (np.cumsum(number) - number)[owner], height)
    table = np.full((height, owners.size), _NO_PHOTON)
    table[slot, first[owner] + column] = time
    return Singles(*(np.int32(part) for part in (table, owners, first, number)))  # type: ignore[arg-type]


def _lay_out_crowds(owner: np.ndarray, time: np.ndarray, count: np.ndarray, pixels: int) -> Crowds:
    first, before = np.searchsorted(owner, np.arange(pixels + 1)), np.r_[0, np.cumsum(count)]
    whole = (np.int32(part) for part in (_padded(time, 0), _padded(owner, pixels - 1)))
    real = (np.float32(_padded(part, 0)) for part in (count, before[1:] - before[first[owner]]))
    return Crowds(*whole, *real, np.int32(first))  # type: ignore[arg-type, call-arg]


def _padded(values: np.ndarray, filler: int) -> np.ndarray:
    """Lengths are rounded up by an eighth at most, so that similar scans share their compiled code."""
    unit = max(128, 2 ** (values.size.bit_length() - 4))
    return np.pad(values, (0, unit - values.size % unit), constant_values=filler)
