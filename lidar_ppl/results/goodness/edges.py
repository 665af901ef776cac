"""The test for a bright surface that hides a dim one in the pixels along its edge.

A beam that straddles an edge returns photons from both sides. A model of one surface takes the brighter side, even
where the dimmer one fills most of the pixel. The neighbour's depth says where to look, so few photons suffice.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.returns import CERTAIN
from lidar_ppl.results.goodness.rises import (
    STEPS,
    Windows,
    is_like_a_return,
    open_pairs,
    own_cells,
    pair_around,
)
from lidar_ppl.results.goodness.tallies import Tallies, cell_width

_MOST_PIXELS = 512
_JUMP = 4  # A step of so many cells is an edge.
_FILLS = 0.5  # With this share of its neighbour's photons, the hidden surface fills most of a pixel.


def hidden_surface(scene: Scene, scan: Scan, patches: Patches) -> str | None:
    """Return the evidence, if there is any. The scene has one return in a pixel at most."""
    dwell = scan.exposure()
    brightness = np.asarray(scene.signal).sum((2, 3)) / dwell.clip(1e-12) * (dwell > 0)
    depth = np.asarray(scene.depth)[..., 0].astype(float)
    bright, dim = _across_edges(brightness, depth, _JUMP * cell_width(scan))
    if not (number := bright.size):
        return None
    step = -(-number // min(_MOST_PIXELS, patches.pixels.size))
    bright, dim = bright[::step], dim[::step]
    tallies = Tallies.of(scene, scan, patches._replace(pixels=bright[:, None], inside=bright[:, None] >= 0))
    windows, place, pixel = Windows.of(tallies), own_cells(tallies), np.arange(bright.size)

    # A pixel that was merely given the wrong side of the edge has its photons at the neighbour's depth alone.
    own = pixel[:, None], (pair_around(place)[:, None] + np.arange(2)).clip(0, tallies.shape.size - 1)
    counts, expected, returned = (x[own].sum(1, dtype=float) for x in (*windows, tallies.returned))
    clear = special.gammainc(counts.clip(1), (expected - returned).clip(0.01)) < CERTAIN
    first = pair_around(place + (depth.flat[dim] - depth.flat[bright]) / cell_width(scan))
    pixel = pixel[clear & open_pairs(tallies)[pixel, first.clip(0, tallies.shape.size - 1)]]
    rise = windows.at(pixel, first[pixel, None] + STEPS).thirds()
    due = rise.expected[1] + max(*(rise.surplus() - np.sqrt(rise.expected))[::2], 0)
    beside = brightness.flat[dim] * dwell.flat[bright] * returned / tallies.signal
    filled = (rise.counts[1] - due) / max(beside[pixel].sum(), 1e-9)
    if (
        filled < _FILLS
        or special.gammainc(rise.counts[1], max(due, 1)) > CERTAIN
        or not is_like_a_return(rise, tallies._replace(confirmed=clear), windows)
    ):
        return None
    return (
        f"in about {pixel.size * step:,} pixels along edges, a bright surface hides a second surface that the fit "
        f"leaves out, which has {min(filled, 1):.0%} as many photons there as beside them"
    )


def _across_edges(
    brightness: Float[np.ndarray, "row col"], depth: Float[np.ndarray, "row col"], jump: float
) -> tuple[Int[np.ndarray, "edge"], Int[np.ndarray, "edge"]]:
    """Return the pixels that have a dimmer neighbour beyond a jump in depth, and one such neighbour of each."""
    index = np.arange(depth.size).reshape(depth.shape)
    one, other = (np.r_[index[x].ravel(), index[:, x].ravel()] for x in (slice(-1), slice(1, None)))
    bright, dim = np.r_[one, other], np.r_[other, one]
    light, place = brightness.ravel(), depth.ravel()
    edge = (light[bright] > light[dim]) & (light[dim] > 0) & (abs(place[bright] - place[dim]) > jump)
    bright, once = np.unique(bright[edge], return_index=True)
    return bright, dim[edge][once]
