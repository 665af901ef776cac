"""Runs a pixelwise computation over a scan, a block of pixels at a time.

Photons stay a flat list, so a bright pixel costs only its own photons. Every buffer has a fixed size and
every loop a dynamic length: memory is bounded, and other photons or another image size compile nothing new.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.devices import cores, devices, on_cpu, sharded, threads
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.measurement.histograms import runs
from lidar_ppl.measurement.scan import Scan

Output = TypeVar("Output")
Carry = TypeVar("Carry")

_ENTRIES_PER_CALL = 2**18
_UNROLLED = 8


class WorkSizes(NamedTuple):
    """How much work each step takes on. The results depend on it only through rounding.

    Attributes:
        block_floats, block_pixels: The limits of one block's working memory, and of its pixels.
        call_blocks: The most blocks in one call of the compiled code.
        calls: The most calls that run at once, if there are as many cores.
        slice_entries: The entries that a loop reads in one step. As many empty ones follow the last entry.
        group_pixels: The pixels that iterate together, all of which wait for the slowest.
    """

    block_floats: int
    block_pixels: int
    call_blocks: int
    calls: int
    slice_entries: int
    group_pixels: int


# A CPU is fastest when a step fits into one core's cache. An accelerator waits for the host after each step of a loop,
# so it needs few, large steps. Each call that runs holds a block in its memory.
_CPU_SIZES = WorkSizes(2**19, 2**8, 32, sys.maxsize, 2**9, 8)
_ACCELERATOR_SIZES = WorkSizes(2**26, 2**12, 2, 4, 2**14, 2**10)


def work_sizes() -> WorkSizes:
    return _CPU_SIZES if on_cpu() else _ACCELERATOR_SIZES


class PixelBlock(NamedTuple):
    """Some pixels' photons. Pixel p owns the entries from `first[p]` up to `stop[p]`, sorted by bin."""

    owner: Int[Array, "entry"]
    bin: Int[Array, "entry"]
    photons: Float[Array, "entry"]
    first: Int[Array, "pixel"]
    stop: Int[Array, "pixel"]
    total: Float[Array, "pixel"]

    def band(self, index: Any) -> "PixelBlock":
        return self._replace(first=self.first[index], stop=self.stop[index], total=self.total[index])

    def take(self, pixels: Int[Array, "chosen"]) -> "PixelBlock":
        return PixelBlock(*self[:3], *(values[..., pixels] for values in self[3:]))

    def within(self, low: Int[Array, "pixel"], high: Int[Array, "pixel"]) -> "PixelBlock":
        """Only the entries with low <= bin < high. `total` still counts all photons."""
        target = jnp.stack([low, high])

        def halve(bounds: tuple[Array, Array]) -> tuple[Array, Array]:
            left, right = bounds
            middle = (left + right) // 2
            onward = (self.bin[middle] < target) & (left < right)
            return jnp.where(onward, middle + 1, left), jnp.where(onward, right, middle)

        bounds = jnp.stack([self.first] * 2), jnp.stack([self.stop] * 2)
        found, _ = lax.while_loop(lambda bounds: (bounds[0] < bounds[1]).any(), halve, bounds)
        return self._replace(first=found[0], stop=found[1])

    def fold(
        self, add: Callable[[Carry, Int[Array, "few pixel"], Float[Array, "few pixel"]], Carry], start: Carry
    ) -> Carry:
        """Feed `add` the bins and counts of a few entries of each pixel at a time; spent pixels count zero."""

        def step(turn: Array, carry: Carry) -> Carry:
            index = self.first + (turn * _UNROLLED + jnp.arange(_UNROLLED))[:, None]
            time, photons = (values.at[index].get(mode="clip") for values in (self.bin, self.photons))
            return add(carry, time, jnp.where(index < self.stop, photons, 0.0))

        return lax.fori_loop(0, -(-(self.stop - self.first).max() // _UNROLLED), step, start)


def map_pixels(
    function: Callable[[PixelBlock, Any, Any], Output],
    scan: Scan,
    by_pixel: Any,
    shared: Any,
    *,
    floats_per_pixel: int,
    label: str = "",
    progress: bool = False,
) -> Output:
    """Apply `function(block, by_pixel, shared)` to all pixels of a scan.

    With several bands, the block's `first`, `stop` and `total` have the band as a first axis.

    Args:
        function: Returns a pytree of arrays whose first axis is the block's pixels.
        by_pixel: A pytree of (row, col, ...) arrays or scalars; the function gets its block's part.
        floats_per_pixel: The function's working memory, which sets the size of a block.

    Returns:
        That pytree, with NumPy arrays whose first axes are (row, col).
    """
    pixels, sizes = scan.rows * scan.cols, work_sizes()
    size = 2 ** int(np.log2(np.clip(sizes.block_floats / floats_per_pixel, 1, sizes.block_pixels)))
    capacity, entry_capacity = size * sizes.call_blocks, max(_ENTRIES_PER_CALL, scan.bins)
    by_pixel, over = jax.tree.map(partial(_by_pixel, scan), by_pixel), devices()
    shared, calls_at_once = jax.device_put(shared), min(cores(), sizes.calls)

    def gather(histograms: np.ndarray) -> PixelBlock:
        owner, time, photons = scan.histograms.entries(histograms)
        starts = np.searchsorted(owner, np.arange(capacity + 1)).astype(np.int32)
        flat = [
            np.zeros(entry_capacity + sizes.slice_entries, kind) for kind in (np.int32, np.int32, np.float32)
        ]
        for buffer, values in zip(flat, (owner % size, time, photons), strict=True):
            buffer[: owner.size] = values
        total = np.bincount(owner, photons, capacity).astype(np.float32)
        return PixelBlock(*flat, starts[:-1], starts[1:], total)  # type: ignore[call-arg, arg-type]

    def prepare(first: int, stop: int) -> tuple[Any, ...]:
        bands = [gather(np.arange(first, stop) * scan.bands + band) for band in range(scan.bands)]
        block = bands[0] if scan.bands == 1 else _joined(bands)
        own = jax.tree.map(lambda x: x[np.minimum(first + np.arange(capacity), stop - 1)], by_pixel)
        return block, own, np.int32(-((first - stop) // size))

    def stacked(spans: list[tuple[int, int]]) -> Any:
        """One span for each device. Those left over get an empty one."""
        parts = [prepare(*span) for span in spans + [(1, 1)] * (len(over) - len(spans))]
        return jax.tree.map(lambda *x: np.stack(x) if x[1:] else np.asarray(x[0])[None], *parts)

    share = min(capacity, -(-pixels // (max(calls_at_once, len(over)) * size)) * size)
    spans = list(runs(scan.histograms.sizes().reshape(pixels, -1).max(1), entry_capacity, share))
    calls = [spans[first : first + len(over)] for first in range(0, len(spans), len(over))]
    compiled = _on_devices.lower(function, size, over, stacked([]), shared).compile()
    outputs = jax.tree.map(lambda x: np.empty((pixels, *x.shape[2:]), x.dtype), compiled.out_info)

    def work(call: list[tuple[int, int]]) -> int:
        found = jax.device_get(compiled(stacked(call), shared))
        for whole, parts in zip(*map(jax.tree.leaves, (outputs, found)), strict=True):
            for (first, stop), part in zip(call, parts, strict=False):
                whole[first:stop] = part[: stop - first]
        return call[-1][1] - call[0][0]

    # Calls that span several devices must reach them all in one order.
    with (
        threads(calls_at_once if len(over) == 1 else 1) as pool,
        progress_bar(label, pixels, progress) as advance,
    ):
        for done in pool.map(work, calls):
            advance(done)
    return jax.tree.map(lambda x: x.reshape(scan.rows, scan.cols, *x.shape[1:]), outputs)


def _joined(bands: list[PixelBlock]) -> PixelBlock:
    *entries, first, stop, total = (np.stack(parts) for parts in zip(*bands, strict=True))
    before = np.arange(len(bands), dtype=np.int32)[:, None] * bands[0].bin.size
    return PixelBlock(*map(np.ravel, entries), first + before, stop + before, total)  # type: ignore[call-arg, arg-type]


def _by_pixel(scan: Scan, values: Any) -> np.ndarray:
    more = np.shape(values)[2:]
    return np.broadcast_to(values, (scan.rows, scan.cols, *more)).reshape(scan.rows * scan.cols, *more)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _on_devices(function: Callable[..., Any], size: int, over: tuple[Any, ...], own: Any, shared: Any) -> Any:
    return sharded(partial(_in_blocks, function, size), over)(own, shared)


def _in_blocks(
    function: Callable[..., Any], size: int, own: tuple[PixelBlock, Any, Array], shared: Any
) -> Any:
    photons, by_pixel, blocks = own
    traced_once = jax.jit(function)

    def one(index: Array | int) -> Any:
        pixels = index * size + jnp.arange(size)
        return traced_once(photons.take(pixels), jax.tree.map(lambda x: x[pixels], by_pixel), shared)

    def store(index: Array, outputs: Any) -> Any:
        return jax.tree.map(lambda whole, part: whole.at[index].set(part), outputs, one(index))

    most_blocks = photons.total.shape[-1] // size
    empty = jax.tree.map(lambda x: jnp.zeros((most_blocks, *x.shape), x.dtype), jax.eval_shape(one, 0))
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), lax.fori_loop(0, blocks, store, empty))
