"""Even cells of depth for a scan of one line, and the shapes that a return may have on them."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float
from scipy import fft

from lidar_ppl._compute.buckets import padded, rounded_up
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.spread import Ladder, Spread
from lidar_ppl.measurement.scan import Scan

# In widths of the response: the standard deviation of a rough surface, and the mean lengths of tails.
_ROUGH, _TAILS = 0.8, (2.0, 8.0, 24.0)
_FINEST, _COARSEST = 8, 3  # cells in the response's width, if there are few pixels and if there are many
_FEW_FLOATS, _MOST_FLOATS, _MOST_CELLS = 2**19, 2**24, 4096  # the first two in a volume


class LineCells(NamedTuple):
    """Photons are counted in the same cells. Those beyond the last are padding, with no width.

    Attributes:
        background: Each cell's share of it.
        shapes: The share of a return so many cells behind it, from minus their number on. The first is the response.
        seen: The share of each shape that is recorded, at each depth.
    """

    depth: Float[Array, "cell"]
    width: Float[Array, "cell"]
    step: Array
    background: Float[Array, "cell"]
    shapes: Float[Array, "shape 2*cell"]
    seen: Float[Array, "shape cell"]

    @classmethod
    def of(cls, scan: Scan, with_tails: bool) -> Self:
        response, floats = scan.require_response(), scan.rows * scan.cols * scan.bins
        fwhm, level = max(response.fwhm, 1), scan.relative_background()
        step = max(int(fwhm / _FINEST), min(-(-floats // _FEW_FLOATS), round(fwhm / _COARSEST)))
        step = max(step, -(-floats // _MOST_FLOATS), -(-scan.bins // _MOST_CELLS))
        starts = np.arange(0, scan.bins, step)
        number, width = rounded_up(starts.size, 64), np.diff(np.r_[starts, scan.bins])

        spreads = np.array([[0, 0, 0], [_ROUGH * fwhm, 0, 0], *([0, 1, x * fwhm] for x in _TAILS)])
        kinds = Ladder.of(Pulse.of(response, scan.bins)).shapes(
            Spread(*spreads[: None if with_tails else 1].T)
        )
        edges = step * np.arange(-number, number + 1) + 0.5 - step / 2
        shapes = np.diff(kinds.before(np.arange(kinds.kind.size)[:, None], edges))
        shapes *= shapes > 1e-12
        recorded = padded(np.add.reduceat(level > 0, starts) / step, number)
        seen = _convolved(shapes[:, ::-1], recorded, 0)[:, number - 1 : 2 * number - 1]
        fields: Any = (
            np.float32(step * np.arange(number) + (step - 1) / 2),
            padded(width, number),
            np.float32(step),
            padded(np.add.reduceat(level, starts) / scan.bins, number),
            np.float32(shapes),
            np.float32(seen),
        )
        return cls(*fields)

    def position(self, place: Float[Array, "..."]) -> Float[Array, "..."]:
        """From cells, counted from the start of the first, to bins."""
        return place * self.step - 0.5


def _convolved(rows: np.ndarray, kernel: np.ndarray, origin: int) -> np.ndarray:
    """As long as the rows. Rounding errors are set to zero."""
    length = fft.next_fast_len(rows.shape[1] + kernel.size, real=True)
    found = fft.irfft(fft.rfft(rows, length) * fft.rfft(kernel, length), length)[:, origin:][
        :, : rows.shape[1]
    ]
    return found * (found > 1e-12)
