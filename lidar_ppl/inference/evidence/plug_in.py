"""The Bayes factor of a surface in each cell of depth, at a logarithm for each photon and tap.

It is the ratio for the pixel's count, times that for the photons' times given their count. The second depends only on
signal / background, for which a few values stand in, or just one.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up, unfused
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.poisson import log_negative_binomial

Volume = Float[Array, "row col cell"]

# A log Bayes factor lies no further than this below the pixel's best, so that products stay normal numbers in float32.
_RANGE = 25.0


class LocalGamma(NamedTuple):
    """A gamma prior on photons at unit dwell."""

    shape: Array
    mean: Image


class Evidence(NamedTuple):
    """The Bayes factor of a surface in each cell is exp(level) · likelihood.

    Attributes:
        likelihood: It is one in each pixel's best cell, and `logs` is its logarithm.
        of_times: The part of `level` that is due to the photons' times, and not to their number.
    """

    level: Image
    of_times: Image
    logs: Volume
    likelihood: Volume

    @classmethod
    def of(cls, logs: Volume, of_count: Image, measured: Image) -> Self:
        """From the log Bayes factors of the photons' times, and that of their number."""
        best = unfused(logs.max(-1))
        relative = unfused(jnp.maximum(logs - best[..., None], -_RANGE))
        level, of_times = (jnp.where(measured, x, 0) for x in (best + of_count, best))
        return cls(level, of_times, relative, unfused(jnp.exp(relative)))

    def times(self, factor: Volume) -> Self:
        """Return the evidence with each cell's Bayes factor multiplied by this one."""
        logs = unfused(self.logs + self.of_times[..., None] + jnp.log(factor + 1e-20))
        return self.of(logs, self.level - self.of_times, jnp.ones_like(self.level, bool))


def bayes_factors(
    photons: PhotonList,
    cells: DepthCells,
    signal: LocalGamma,
    background: LocalGamma,
    shape: LowRank,
    exposure: LowRank,
    nodes: ArrayLike = 1,
) -> Evidence:
    """Return the evidence of each pixel, with the ratio of signal to background integrated out at so many `nodes`.

    Counts are Poisson at the rate dwell · exposure · (signal · h(t − depth) + background · shape / bins).
    """
    shares, bins = cells.shares(exposure.shapes), cells.width.sum()
    share, held = exposure.mixed(shares), exposure.mixed(shares.max(1, keepdims=True))[..., 0]
    overlap = (exposure.shapes[:, None] * shape.shapes).sum(-1) / bins
    lit = (exposure.mixed(overlap) * shape.mixed(jnp.eye(len(shape.shapes)))).sum(-1).clip(1e-9)
    caught = exposure.shapes.max(1, keepdims=True)  # of a return, at the depth where most is
    caught = exposure.mixed(caught)[..., 0].clip(1e-9)
    share, held = share / caught[..., None], held / caught
    returned = jnp.maximum(signal.mean * photons.dwell * caught, 1e-12)
    stray, count = jnp.maximum(background.mean * photons.dwell * lit, 1e-12), photons.total
    spread = returned**2 / signal.shape + stray**2 / background.shape
    # The means given the count, to first order.
    surplus = (count - returned - stray) / (returned + stray + spread)
    own, other = (
        x * jnp.maximum(1 + surplus * x / p.shape, 0.3 / (1 + x / p.shape))
        for x, p in ((returned, signal), (stray, background))
    )
    middle, deviation = own / (other + (1 - held) * own), jnp.sqrt(1 / signal.shape + 1 / background.shape)

    def add(node: Array, total: Volume) -> Volume:
        ratio = middle * jnp.exp(deviation * ndtri((node + 0.5) / nodes))
        logs = log_ratios(photons, cells, bins * ratio * lit / caught, shape)
        # The share that is lost, near the window's ends, enters to first order.
        lost = (own * ratio / middle)[..., None] * (held[..., None] - share)
        logs += lost - (count * jnp.log1p(ratio * held))[..., None]
        return lax.cond(node == 0, lambda: logs, lambda: jnp.logaddexp(total, logs))

    logs = lax.fori_loop(0, nodes, add, jnp.zeros((*count.shape, len(cells.depth))))
    logs = jnp.where(cells.width > 0, logs, -jnp.inf)
    mean = returned + stray
    shapes = jnp.stack([mean**2 / spread, jnp.broadcast_to(background.shape, count.shape)])
    with_surface, without = log_negative_binomial(count, jnp.stack([mean, stray]), shapes)
    return Evidence.of(logs - jnp.log(1.0 * nodes), with_surface - without, photons.dwell > 0)


def log_ratios(photons: PhotonList, cells: DepthCells, odds: Image, shape: LowRank) -> Volume:
    """Return Σ log(1 + odds · h / shape) over each pixel's photons."""
    number, along = len(cells.depth), lax.ScatterDimensionNumbers((1,), (), (0,))

    def add(total: Array, owner: Array, time: Array, count: Array, crowding: Array) -> Array:
        taps = cells.taps.at[time].get(mode="promise_in_bounds")
        own = look_up(odds, owner) / (shape.at(owner, time) + crowding).clip(1e-9)
        own, taps, first = unfused((own, taps, owner * number + look_up(cells.first, time)))
        logs = unfused(count[:, None] * jnp.log(1 + own[:, None] * taps))
        return lax.scatter_add(total, first[:, None], logs, along, mode="promise_in_bounds")

    return photons.fold(add, jnp.zeros(odds.size * number)).reshape(*odds.shape, number)
