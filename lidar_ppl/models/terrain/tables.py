"""The shapes of all returns of `terrain`, tabulated once for an instrument."""

from itertools import product
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import look_up
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.spread import Ladder, Spread
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import (
    AFTERPULSE_WIDTHS,
    BRIGHTEST_CANOPY,
    DEEP_TAIL,
    PULSES,
    Conditions,
    faintest,
)

_REACH, _LAYERS_REACH = 30.0, 120.0  # m from a return and from the ground, within which they are tabulated
# The shapes among which that of a return is learned: its width in metres, its tail's share, and that one's length.
_WIDTHS, _SHARES, _LENGTHS = (
    (0, 0.07, 0.14, 0.25, 0.42, 0.7, 1.2),
    (0.08, 0.25, 0.55, 0.85),
    (0.25, 0.6, 1.5, 4.0),
)
CANDIDATES = Spread(
    *np.array([(width, *tail) for width in _WIDTHS for tail in ((0, 0.6), *product(_SHARES, _LENGTHS))]).T
)


class Running(NamedTuple):
    """One shape for each segment, as its share before each lag. Column `origin` is the lag zero."""

    table: Float[Array, "col lag"]
    origin: int

    def before(self, owner: Array, lag: Array) -> Array:
        """Return the share in the bins before this whole lag."""
        size = self.table.shape[1]
        return look_up(self.table, owner * size + (lag + self.origin).clip(0, size - 1))

    def at(self, owner: Array, lag: Array) -> Array:
        """Return the share in the bin at this lag, which need not be whole."""
        whole = jnp.floor(lag).astype(jnp.int32)
        here, then, last = (self.before(owner, whole + x) for x in range(3))
        return (then - here + (lag - whole) * (last - 2 * then + here)).clip(0)


class Tables(NamedTuple):
    """
    Attributes:
        layers: The share of each canopy's or cloud's photons before each lag from the ground. The middle row is zero.
        widths: Each dry kind's equivalent width in bins: the reciprocal of the sum of its squared shares.
        candidates: The shapes of `CANDIDATES`, each with its centre on the middle row.
        centres: How many bins each of these centres lies below its surface.
        afterpulses, deep_tail: Their shapes, as in `Running`.
        step, lengths: As in `Frame`.
    """

    ladder: Ladder
    layers: Float[Any, "lag kind"]
    widths: Float[Any, "kind"]
    candidates: Float[Any, "lag candidate"]
    centres: Float[Any, "candidate"]
    afterpulses: Float[Any, "afterpulse lag"]
    deep_tail: Float[Any, "1 lag"]
    step: Any
    lengths: Any

    @classmethod
    def of(cls, scan: Scan) -> Self:
        assert scan.profile
        step, table = scan.metres_per_bin * scan.stride, kinds.all_kinds()
        reach, far = int(_REACH / step), int(_LAYERS_REACH / step)
        ladder = Ladder.of(Pulse.of(scan.require_response(), reach))

        heights, widths, shares = (x[kinds.DRY] for x in table[4:7])
        shapes = ladder.shapes(Spread(widths / step, 0 * widths, 0 * widths))
        lags = np.arange(-far, far + 1)
        each = np.arange(widths.size).reshape(*widths.shape, 1)
        layers = np.einsum("kl,klt->tk", shares, shapes.before(each, lags + heights[..., None] / step))
        ground = table.ground_share[kinds.DRY] * np.diff(shapes.before(np.zeros(1, int), lags))[:, None]
        equivalent = 1 / np.square(np.diff(layers, axis=0) + ground).sum(0)

        fixed = []
        for spread in ((AFTERPULSE_WIDTHS / step, 0, 0), (np.zeros(1), 1, DEEP_TAIL / step)):
            shapes = ladder.shapes(Spread(*np.broadcast_arrays(*spread)))
            fixed.append(shapes.running[shapes.kind])

        shapes = ladder.shapes(
            Spread(CANDIDATES.width / step, CANDIDATES.tail_share, CANDIDATES.tail_length / step)
        )
        each, lags = np.arange(CANDIDATES.width.size), np.arange(-reach, reach + 1)[:, None]
        centres = centre(shapes.at(each, lags).T, reach)
        arrays = layers[:, kinds.LAYERED], equivalent, shapes.at(each, lags + centres), centres, *fixed
        return cls(ladder, *map(np.float32, (*arrays, step, scan.profile.segment / kinds.USUAL_SEGMENT)))

    def running(self, spread: Spread, deep: Any = None) -> Running:
        """Return the shapes of returns with these widths and tails, and with these shares in the `deep` tail."""
        rows, weights = self.ladder.mixture(Spread(*map(jnp.asarray, spread)))
        table = (weights[..., None] * jnp.asarray(self.ladder.pulse.before)[rows]).sum(1)
        if deep is not None:
            table += deep[:, None] * (self.deep_tail - table)
        return Running(table, self.ladder.pulse.peak)

    def layers_before(self, lag: Array) -> Float[Array, "... kind"]:
        """Return the share of each canopy's or cloud's photons before this whole lag from the ground."""
        last = len(self.layers) - 1
        return jnp.asarray(self.layers).at[(lag + last // 2).clip(0, last)].get(mode="promise_in_bounds")

    def land_means(self, known: Conditions) -> Float[Array, "col kind"]:
        """Return the prior mean of each dry kind's photons, which is no less than can be told from none."""
        least = faintest(known.background[:, None], self.widths, self.lengths)
        table = kinds.all_kinds()
        leaves = np.where(table.cover == kinds.VEGETATED, 1 - table.ground_share, 1e-9)[kinds.DRY]
        most = BRIGHTEST_CANOPY * PULSES * self.lengths / leaves
        return jnp.maximum(jnp.minimum(known.land_photons[:, None], most), least)


def centre(shapes: Float[Any, "shape lag"], origin: int) -> Float[Any, "shape"]:
    """Return the lag about which each shape peaks. A longer tail hardly moves it, as it would the mean."""
    weights = shapes**3
    return (weights * (np.arange(shapes.shape[1]) - origin)).sum(1) / weights.sum(1)
