"""The log-matched filter on a grid of depths, at a cost that follows the photons and not the bins."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.blocks import PixelBlock, work_sizes
from lidar_ppl._compute.buckets import rounded_up, spacing
from lidar_ppl._compute.xla import log1p
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.likelihood.pulse import PaddedPulse, Pulse

# The response may change by this share of its peak from one depth to the next: half a σ for a Gaussian.
_CHANGE_PER_STEP = 0.31
# Beyond this step, a pixel's table has more rows than the pixel is likely to have photons.
_TABULATE_UP_TO = 16


class DepthGrid(Struct):
    """Cuts the window into cells of `step` bins. The middle bin of each stands for it.

    Its sizes are buckets, so the last cells may lie beyond the window. Those have no width.

    Attributes:
        phases: What a photon meets as the depth grows: every step-th value of the response, in reverse. Laid out
            beforehand, since XLA would fuse that into the logarithms and then not vectorise them.
        early, late: A return loses nothing to the window's ends in the cells from the first up to the second.
    """

    pulse: PaddedPulse
    phases: Float[Array, "band step reach"]
    step: int = static()
    cells: int = static()
    early: int = static()
    late: int = static()

    @classmethod
    def of(cls, pulse: Pulse, step: int, fewest_cells: int = 1) -> Self:
        cells, padded = rounded_up(max(-(-pulse.bins // step), fewest_cells), 8), pulse.padded()
        before, after = (rounded_up(x // step + 1, 4) for x in (pulse.peak, padded.width - pulse.peak))
        early = min(before, cells)
        late = max(early, cells - spacing(cells - 1, 8) - after)
        rows = np.pad(padded.table, ((0, 0), (0, -padded.width % step))).reshape(len(pulse.table), -1, step)
        return cls(padded, jnp.asarray(rows[:, ::-1].swapaxes(1, 2)), step, cells, early, late)

    def band(self, index: Any) -> Self:
        return self.replace(pulse=self.pulse.band(index), phases=self.phases[index % len(self.phases)][None])

    @property
    def depths(self) -> Int[np.ndarray, "cell"]:
        return np.arange(self.cells) * self.step + self.step // 2

    @property
    def widths(self) -> Int[np.ndarray, "cell"]:
        """The bins in each cell; the window may end within the `last`."""
        return (self.pulse.bins - np.arange(self.cells) * self.step).clip(0, self.step)

    @property
    def last(self) -> int:
        """The cell in which the window ends."""
        return (self.pulse.bins - 1) // self.step

    @property
    def reach(self) -> int:
        """The number of cells that one photon touches."""
        return self.phases.shape[-1]


def coarsest_step(pulse: Pulse, rough: bool = False) -> int:
    """That the response's steepest slope allows; twice as coarse if `rough`."""
    table, change = np.asarray(pulse.table), _CHANGE_PER_STEP * (2 if rough else 1)
    step = int((change * table.max(1) / abs(np.diff(table)).max(1)).min())
    return max(1, min(step, pulse.bins // 32))


def correlate(
    block: PixelBlock, grid: DepthGrid, signal_odds: Float[Array, "pixel node"]
) -> Float[Array, "pixel cell node"]:
    """Σ log(1 + signal_odds · h(t − depth)) over each pixel's photons, for several odds.

    A photon adds to one unbroken run of memory, which XLA does six times faster than to a run for each node.
    """
    pulse, phases, step, reach = grid.pulse, grid.phases[0], grid.step, grid.reach
    tabulate = step <= _TABULATE_UP_TO and pulse.shape is None
    table = log1p(signal_odds[:, None, None] * phases[..., None]) if tabulate else None
    first, stop, entries = block.first[0], block.stop[-1], work_sizes().slice_entries
    (pixels, nodes), columns = signal_odds.shape, reach + grid.cells + grid.early + 4
    numbers = lax.ScatterDimensionNumbers((1,), (), (0,))

    def add(turn: Array, sums: Array) -> Array:
        start = first + turn * entries
        owner, time, photons = (lax.dynamic_slice_in_dim(x, start, entries) for x in block[:3])
        photons = jnp.where(start + jnp.arange(entries) < stop, photons, 0.0)
        cell, phase = jnp.divmod(time + pulse.peak - step // 2 + step, step)
        if table is None:
            own = pulse.over_background(signal_odds[owner], time[:, None])
            rows = log1p(own[:, None] * phases[phase][..., None]).reshape(entries, -1)
        else:
            rows = table.reshape(pixels * step, -1).at[owner * step + phase].get(mode="promise_in_bounds")
        where = ((owner * columns + cell) * nodes)[:, None]
        return lax.scatter_add(sums, where, rows * photons[:, None], numbers, mode="promise_in_bounds")

    sums = lax.fori_loop(
        0, -((first - stop) // entries), add, jnp.zeros(pixels * columns * nodes, signal_odds.dtype)
    )
    return sums.reshape(pixels, columns, nodes)[:, reach : reach + grid.cells]
