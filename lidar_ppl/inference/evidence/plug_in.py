"""The Bayes factor of a surface in each cell of depth, at a logarithm for each photon and tap.

It is the ratio for the pixel's count, times that for the photons' times given their count. The second depends only on
signal / background, for which a few values stand in, or just one.
"""

from typing import NamedTuple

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

# Nats below a pixel's best cell, beyond which all are alike. Products then stay normal in float32.
_RANGE = 25.0


class LocalGamma(NamedTuple):
    """A gamma prior on photons at unit dwell."""

    shape: Array
    mean: Image


def bayes_factors(
    photons: PhotonList,
    cells: DepthCells,
    signal: LocalGamma,
    background: LocalGamma,
    shape: LowRank,
    exposure: LowRank,
    nodes: ArrayLike = 1,
) -> tuple[Image, Volume]:
    """`level` and `relative`, whose product exp(level) · relative is the factor.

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
    mean, best = returned + stray, logs.max(-1)
    shapes = jnp.stack([mean**2 / spread, jnp.broadcast_to(background.shape, count.shape)])
    with_surface, without = log_negative_binomial(count, jnp.stack([mean, stray]), shapes)
    level = best + with_surface - without - jnp.log(1.0 * nodes)
    return jnp.where(photons.dwell > 0, level, 0), jnp.exp(jnp.maximum(logs - best[..., None], -_RANGE))


def rescaled(level: Image, relative: Volume) -> tuple[Image, Volume]:
    """The same factors, as `bayes_factors` gives them: the best `relative` is one."""
    best = relative.max(-1) + 1e-20
    return unfused((level + jnp.log(best), jnp.maximum(relative / best[..., None], jnp.exp(-_RANGE))))


def log_ratios(photons: PhotonList, cells: DepthCells, odds: Image, shape: LowRank) -> Volume:
    """Σ log(1 + odds · h / shape) over each pixel's photons."""
    number, along = len(cells.depth), lax.ScatterDimensionNumbers((1,), (), (0,))

    def add(total: Array, owner: Array, time: Array, count: Array, crowding: Array) -> Array:
        taps = cells.taps.at[time].get(mode="promise_in_bounds")
        own = look_up(odds, owner) / (shape.at(owner, time) + crowding).clip(1e-9)
        own, taps, first = unfused((own, taps, owner * number + look_up(cells.first, time)))
        logs = unfused(count[:, None] * jnp.log(1 + own[:, None] * taps))
        return lax.scatter_add(total, first[:, None], logs, along, mode="promise_in_bounds")

    return photons.fold(add, jnp.zeros(odds.size * number)).reshape(*odds.shape, number)
