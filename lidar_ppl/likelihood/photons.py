"""A whole scan's photons, for samplers, which sum over them at every step at a cost in proportion to their number."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.columns import Columns
from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import add_layers, look_up, unfused
from lidar_ppl._util.struct import Struct
from lidar_ppl.likelihood.pulse import PaddedPulse, Pulse, split_depth
from lidar_ppl.measurement.scan import Scan

Image = Float[Array, "row col"]
Slots = Float[Array, "slot column"]
ByPhoton = list[Float[Array, "chunk slot column"]]  # for `photon_list`, and for any `binned_counts`
_MOST_LISTED = 8  # photons in a bin that is not crowded


class Chunk(NamedTuple):
    """Some columns of photons.

    Attributes:
        held: Whether each slot holds a photon.
        weight: The photons that each stands for, where that is not one.
        values: `Pulse.height` for each depth that was asked for, and then the pixel's value of each image.
    """

    number: Int[Array, ""]
    held: Slots
    weight: Float[Array, "column"] | None
    values: list[Array]
    stored: tuple[Slots, ...]


class Photons(Struct):
    """A scan as kernels take it. Depths are in the scan's own bins.

    With several bands, `total` and all sums are on (band, row, col), and each histogram counts as a pixel. The
    images that are passed in may be so too, or the same for all bands.

    Attributes:
        binned_counts: Where most photons lie in crowded bins, each of those is listed once, with its count.
        missed: `Pulse.missed` at the depths from −1 on, unless each pixel has its own response.
    """

    pulse: PaddedPulse
    total: Image
    dwell: Image
    photon_list: Columns
    binned_counts: Columns | None
    missed: Float[Array, "room+2 band"] | None

    @classmethod
    def of(cls, scan: Scan, height: int = 8) -> Self:
        """A scan's photons, packed in columns on the device.

        Args:
            scan: The photons and the instrument.
            height: Photons in a column. Taller ones suit brighter pixels, but `assign` takes eight at most.
        """
        pixels, shape = len(scan.histograms), (*scan.shape[2:-1], scan.rows, scan.cols)
        by_band = np.arange(pixels).reshape(-1, scan.bands).T.ravel()
        owner, time, count = scan.histograms.entries(by_band)
        binned_counts, many = None, count > _MOST_LISTED
        if 2 * count[many].sum() > count.sum():
            binned_counts = Columns.of_bins(owner[many], time[many], count[many], pixels)
            count = count * ~many
        photon_list = Columns.of_photons(np.repeat(owner, count), np.repeat(time, count), pixels, height)
        totals = scan.histograms.totals()[by_band].reshape(shape)
        total, dwell = (np.float32(image) for image in (totals, scan.exposure()))
        pulse = Pulse.in_window(scan).padded()
        missed = None if scan.require_response().pixels else _tabulate_missed(pulse, np.arange(scan.bands))
        return jax.device_put(cls(pulse, total, dwell, photon_list, binned_counts, missed))  # type: ignore[arg-type]

    def seen(self, depth: Image) -> Image:
        """dwell · H(depth): the photons recorded for each one of a return at unit dwell."""
        if self.missed is None:
            histogram = self._histogram(jnp.arange(self.total.size)).reshape(self.total.shape)
            return self.dwell * (1 - self.pulse.missed(*split_depth(depth), histogram))
        place = jnp.clip(depth, -1, self.pulse.bins - 0.5)
        below = jnp.floor(place).astype(jnp.int32) + 1
        here, later = unfused([jnp.moveaxis(self.missed[below + on], -1, 0) for on in (0, 1)])
        return (self.dwell * (1 - here - (place - jnp.floor(place)) * (later - here))).reshape(
            self.total.shape
        )

    def sum(
        self, terms: Callable[..., tuple[Array, ...]], depths: tuple[Image, ...], *images: Image
    ) -> list[Image]:
        """Each pixel's sums over its photons of `terms(Pulse.height for each depth, the pixel's values)`.

        The terms must be zero where all the heights are.
        """
        return self.visit(lambda chunk: (terms(*chunk.values), ()), depths, images)[0]

    def log_likelihood_ratio(self, depth: Image, signal: Image, background: Image) -> tuple[Image, Image]:
        """Of a return against none, with both photon numbers at unit dwell.

        The same pass gives the sum of `Pulse.height` over each pixel's photons, which depth proposals need.
        """
        odds = signal * self.pulse.bins / background
        logs, heights = self.sum(lambda height, odds: (jnp.log(1 + odds * height), height), (depth,), odds)
        return logs - signal * self.seen(depth), heights

    def zeros(self) -> ByPhoton:
        """Room for a value for each photon, which `visit` reads and writes."""
        return [jnp.zeros(part.time.shape) for part in self._parts]

    def visit(
        self,
        function: Callable[[Chunk], tuple[tuple[Array, ...], tuple[Slots, ...]]],
        depths: tuple[Image, ...],
        images: tuple[Image, ...],
        stored: tuple[ByPhoton, ...] = (),
    ) -> tuple[list[Image], tuple[ByPhoton, ...]]:
        """`function` gives terms to sum for each pixel, and the chunk's new part of `stored`.

        A term by slot counts once for each photon; one by column is added as it is.
        """
        depths, images = unfused((depths, images))
        sums, kept = None, []
        for index, part in enumerate(self._parts):
            own = tuple(values[index] for values in stored)
            step = jax.jit(partial(self._visit_chunk, function))
            if sums is None:
                shapes, _ = jax.eval_shape(step, part, depths, images, jnp.int32(0), own)
                sums = [jnp.zeros(self.total.size) for _ in shapes]
            add = partial(_add_chunk, partial(step, part, depths, images), part.owner)
            sums, own = lax.fori_loop(jnp.int32(0), part.used, add, (sums, own))
            kept.append(own)
        return [x.reshape(self.total.shape) for x in sums or ()], tuple(map(list, zip(*kept, strict=True)))

    def assign(self, key: PRNGKeyArray, depth: Image, signal_odds: Image) -> Image:
        """Draw how many of each pixel's photons are signal. A photon's odds are signal_odds · h(t − depth)."""
        for_list, for_binned = jax.random.split(key)

        # One uniform decides a whole column: each photon takes its part of what is left of the unit interval.
        def decide(state: tuple[Array, Array], odds: Array) -> tuple[tuple[Array, Array], None]:
            left = state[0] * (1 + odds)
            signal = (left >= 1) & (odds > 0)
            return (jnp.where(signal, (left - 1) / odds, left), state[1] + signal), None

        def returned(chunk: Chunk) -> tuple[tuple[Array], tuple[()]]:
            odds = jnp.multiply(*chunk.values)
            if chunk.weight is not None:
                own = jax.random.fold_in(for_binned, chunk.number)
                return (chunk.weight - jax.random.binomial(own, chunk.weight, 1 / (1 + odds[0])),), ()
            level = draw_uniform(jax.random.fold_in(for_list, chunk.number), odds.shape[1:])
            return (lax.scan(decide, (level, jnp.zeros_like(level)), odds)[0][1],), ()

        return self.visit(returned, (depth,), (signal_odds,))[0][0]

    def pick(self, level: Image) -> Int[Array, "row col"]:
        """The time of one photon of each pixel: a uniform choice, if `level` is uniform on [0, 1)."""
        photon_list, binned_counts, (_, height, width) = (
            self.photon_list,
            self.binned_counts,
            self.photon_list.time.shape,
        )
        rank = jnp.floor(level * self.total).ravel()
        entry = jnp.clip(rank, 0, jnp.maximum(photon_list.number - 1, 0)).astype(jnp.int32)
        column = jnp.minimum(photon_list.first + lax.div(entry, height), photon_list.owner.size - 1)
        place = (lax.div(column, width) * height + lax.rem(entry, height)) * width + lax.rem(column, width)
        time = look_up(photon_list.time, unfused(place))
        if binned_counts is not None:

            def halve(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
                middle = (bounds[0] + bounds[1]) // 2
                onward = jnp.ravel(binned_counts.running)[middle] <= rank - photon_list.number  # type: ignore[arg-type]
                return jnp.where(onward, middle + 1, bounds[0]), jnp.where(onward, bounds[1], middle)

            bounds = binned_counts.first, binned_counts.first + binned_counts.number - 1
            _, found = lax.fori_loop(0, self.pulse.room.bit_length(), halve, bounds)
            time = jnp.where(rank < photon_list.number, time, binned_counts.time.ravel()[found])
        return time.reshape(level.shape)

    @property
    def _parts(self) -> tuple[Columns, ...]:
        return (self.photon_list,) if self.binned_counts is None else (self.photon_list, self.binned_counts)

    def _visit_chunk(
        self,
        function: Callable[[Chunk], Any],
        part: Columns,
        depths: tuple[Image, ...],
        images: tuple[Image, ...],
        number: Array,
        stored: tuple[Array, ...],
    ) -> tuple[list[Float[Array, "column"]], tuple[Slots, ...]]:
        time, owner, count, stored = jax.tree.map(
            lambda x: lax.dynamic_index_in_dim(x, number, keepdims=False),
            (part.time, part.owner, part.count, stored),
        )

        def own(image: Array) -> Array:
            return look_up(image, owner if image.size == self.total.size else lax.rem(owner, image.size))

        places, values, histogram, time, stored = unfused(
            (
                [split_depth(own(x)) for x in depths],
                list(map(own, images)),
                self._histogram(owner),
                time,
                stored,
            )
        )
        heights = unfused([self.pulse.height(time, whole, rest, histogram) for whole, rest in places])
        terms, stored = function(Chunk(number, time >= 0, count, [*heights, *values], stored))
        weight = 1 if count is None else count
        return [term if term.ndim == 1 else weight * add_layers(term) for term in terms], stored

    def _histogram(self, owner: Array) -> Array:
        """Its number in the scan, or just its band if that tells its response."""
        band, pixel = lax.div(owner, self.dwell.size), lax.rem(owner, self.dwell.size)
        bands = self.total.size // self.dwell.size
        return pixel * bands + band if len(self.pulse.table) > bands else band


@jax.jit
def _tabulate_missed(pulse: PaddedPulse, bands: Int[Array, "band"]) -> Float[Array, "room+2 band"]:
    depths = jnp.arange(-1, pulse.room + 1)[:, None]
    return jnp.broadcast_to(pulse.missed(depths, 0.0, bands), (depths.size, bands.size))


def _add_chunk(
    step: Callable[..., Any], owners: Int[Array, "chunk column"], number: Array, carry: tuple[Any, Any]
) -> tuple[Any, Any]:
    (sums, stored), owner = carry, lax.dynamic_index_in_dim(owners, number, keepdims=False)
    terms, new = step(number, stored)
    sums = [
        total.at[owner].add(
            term, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
        )
        for total, term in zip(sums, terms, strict=True)
    ]
    return sums, jax.tree.map(
        lambda whole, x: lax.dynamic_update_index_in_dim(whole, x, number, 0), stored, new
    )
