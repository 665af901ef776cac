"""A tile's terms for one combination of the discrete values, as the host integrates them."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lidar_ppl.inference.laplace.integral import Frame, integrate
from lidar_ppl.inference.laplace.pixel_terms import Point, in_batches, log_densities
from lidar_ppl.inference.laplace.table import Cells
from lidar_ppl.inference.laplace.tiles import Tile
from lidar_ppl.inference.mcmc.general.statement import Values

ByCell = Float[np.ndarray, "pixel cell"]
ByPixel = Float[np.ndarray, "pixel"]


class Integrand(NamedTuple):
    """`centre` and `spread` are those of the priors, as in an `Evaluation`."""

    tile: Tile
    shared: Values
    combination: int
    cells: Cells
    centre: Float[np.ndarray, "pixel dimension"]
    spread: Float[np.ndarray, "pixel dimension"]

    def integral(self, depth: ByPixel, start: Frame, importance: Any = 1.0) -> tuple[ByPixel, Frame]:
        combination, weight = (
            np.full(len(depth), self.combination, np.int32),
            np.full(len(depth), importance, np.float32),
        )
        found = integrate(self.tile.terms, self.shared, depth, combination, start, self.spread, weight)
        return jax.device_get(found)

    def at_cells(self, free: Float[np.ndarray, "pixel dimension"]) -> tuple[ByCell, ByCell]:
        """Return the log-density on all cells, and the part of it that is the depth's prior."""
        depth = self.cells.middle(np.arange(self.cells.number)[:, None])
        combination = np.broadcast_to(np.int32(self.combination), depth.shape)
        points = Point(depth, combination, np.broadcast_to(free, (len(depth), *free.shape)))
        whole, prior = in_batches(partial(log_densities, self.tile.terms, self.shared), points)
        return np.ascontiguousarray(whole.T), np.ascontiguousarray(prior.T)


def chosen_frame(frames: list[Frame], index: Int[np.ndarray, "pixel"]) -> Frame:
    """Return each pixel's frame from its own entry of the list."""
    return Frame(*(np.stack(parts)[index, np.arange(len(index))] for parts in zip(*frames, strict=True)))


def own_entry(values: np.ndarray, index: Int[np.ndarray, "pixel"]) -> np.ndarray:
    """Return each pixel's entry at its own index."""
    return values[np.arange(len(values)), index]
