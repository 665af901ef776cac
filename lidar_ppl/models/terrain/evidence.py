"""The likelihood of each segment's photons, for every kind and every cell of the ground.

Within a cell a return is averaged over the cell's bins. A segment's own photon numbers are integrated out under the
mean-field bound of a gamma posterior (Beal 2003), which all cells share, and its wave by Laplace's method.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import digamma, gammaln, ndtr
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.xla import unfused
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Conditions
from lidar_ppl.models.terrain.entries import Entries
from lidar_ppl.models.terrain.returns import column_shape
from lidar_ppl.models.terrain.tables import Running, Tables

Edges = Int[Any, "col edge"]  # A cell holds the whole bins from one edge up to the next.

_WAVES = np.linspace(-4, 4, 49, dtype=np.float32)  # in standard deviations
_SHARING_STEPS = 4


class Stretch(NamedTuple):
    """Some segments' photons, with their dwell and the span of bins that each recorded."""

    entries: Entries
    dwell: Columns
    first: Int[Any, "col"]
    stop: Int[Any, "col"]


class Guess(NamedTuple):
    """What the last pass found in each segment: its photons if it is land, and its bed if it is water."""

    land_photons: Columns
    bed_photons: Columns
    bed: Columns


class Amount(NamedTuple):
    """The gamma posterior of a number of photons, at the segment's own dwell.

    Attributes:
        typical: The exponential of its expected logarithm, which stands for it in a photon's rate.
        divergence: Its Kullback–Leibler divergence from the prior.
    """

    mean: Array
    typical: Array
    divergence: Array

    @classmethod
    def of(cls, shape: Any, prior_mean: Array, photons: Array, dwell: Array) -> Self:
        found, rate = shape + photons, shape / prior_mean + dwell
        divergence = photons * digamma(found) - gammaln(found) + gammaln(shape)
        divergence += shape * jnp.log1p(dwell * prior_mean / shape) - found * dwell / rate
        return cls(dwell * found / rate, dwell * jnp.exp(digamma(found)) / rate, divergence)


class Returns(NamedTuple):
    """The shapes of each segment's returns, and its own numbers of photons.

    Attributes:
        ground: The shapes of bare ground of each roughness.
        land: The photons of each dry kind.
        surface_bin, surface_variance: The water's surface with its wave, and the variance of that.
        water: The photons of that surface, and then of each afterpulse.
        wave_cost: What integrating over the wave takes from the log-likelihood at its best value.
    """

    ground: list[Running]
    wooded: Running
    bed: Running
    surface: Running
    land: Amount
    surface_bin: Columns
    surface_variance: Columns
    water: Amount
    wave_cost: Columns


def water_shapes(tables: Tables, surface: Running, owner: Array, depth: Array) -> Float[Array, "... part"]:
    """Return the share of the surface's photons, and of each afterpulse's, in the bin at this depth."""
    shapes, lags = Running(tables.afterpulses, surface.origin), usual.AFTERPULSE_DEPTHS / tables.step
    echoes = shapes.at(jnp.arange(lags.size), depth[..., None] - lags)
    return jnp.concatenate([surface.at(owner, depth)[..., None], echoes], -1)


def column_at(known: Conditions, dwell: Columns, owner: Array, depth: Array) -> Array:
    return (dwell * known.column_density)[owner] * column_shape(depth, known.column_length[owner])


def own_returns(tables: Tables, stretch: Stretch, known: Conditions, guess: Guess) -> Returns:
    """Fit each segment's wave and numbers of photons, beside the bed that the last pass found."""
    dwell, size, zero = stretch.dwell, len(stretch.dwell), 0 * stretch.dwell
    rough = (jnp.hypot(known.ground.width, x / tables.step) for x in kinds.ROUGHNESS)
    ground = [tables.running(known.ground._replace(width=x), known.ground_deep) for x in rough]
    wooded, surface = map(tables.running, (Spread(known.wooded_width, zero, zero), known.surface))
    bed = tables.running(known.bed, known.bed_deep)

    def beside_surface(owner: Array, bin: Array) -> Array:
        rate = (dwell * known.background)[owner] + column_at(known, dwell, owner, bin - known.level[owner])
        return rate + (dwell * guess.bed_photons)[owner] * bed.at(owner, bin - guess.bed[owner]) + 1e-20

    def wave_terms(waves: Float[Array, "col wave"]) -> Float[Array, "col wave"]:
        def terms(owner: Array, bin: Array) -> Array:
            shape = surface.at(owner[..., None], (bin - known.level[owner])[..., None] - waves[owner])
            odds = (dwell * known.surface_photons)[owner] / beside_surface(owner, bin)
            return jnp.log1p(unfused(odds[..., None] * shape))

        return stretch.entries.total(terms, size)

    waves = known.wave_sd[:, None] * _WAVES
    joint = wave_terms(waves) + jax.nn.log_softmax(-(_WAVES**2) / 2)
    weights = jax.nn.softmax(joint)
    wave = (weights * waves).sum(1)
    variance = (weights * (waves - wave[:, None]) ** 2).sum(1) + (waves[:, 1] - waves[:, 0]) ** 2 / 12
    wave_cost = (wave_terms(wave[:, None])[:, 0] - jax.nn.logsumexp(joint, 1)).clip(0)

    place = known.level + wave
    prior_shape = np.r_[usual.SIGNAL_SHAPE, [usual.AFTERPULSE_SHAPE] * usual.AFTERPULSE_DEPTHS.size]
    prior_mean = jnp.c_[known.surface_photons, known.afterpulse_photons].clip(1e-9)

    def share_out(_: Any, water: Amount) -> Amount:
        def shares(owner: Array, bin: Array) -> Array:
            rates = water.typical[owner] * water_shapes(tables, surface, owner, bin - place[owner])
            return rates / (beside_surface(owner, bin) + rates.sum(-1))[..., None]

        return Amount.of(prior_shape, prior_mean, stretch.entries.total(shares, size), dwell[:, None])

    start = dwell[:, None] * prior_mean
    water = lax.fori_loop(0, _SHARING_STEPS, share_out, Amount(start, start, 0 * start))
    land = Amount.of(
        usual.SIGNAL_SHAPE, tables.land_means(known), guess.land_photons[:, None], dwell[:, None]
    )
    return Returns(ground, wooded, bed, surface, land, place, variance, water, wave_cost)


def log_likelihood(
    tables: Tables, stretch: Stretch, known: Conditions, own: Returns, edges: Edges
) -> Float[Array, "col kind cell"]:
    """Return it against the likelihood of background alone."""
    table, dwell = kinds.all_kinds(), stretch.dwell
    ground_share, beds = np.float32(table.ground_share[kinds.LAYERED]), np.float32(table.bed[kinds.WET])
    background, per_bin = dwell * known.background + 1e-20, 1 / jnp.diff(edges).clip(1)
    land_odds, bed_odds = own.land.typical / background[:, None], dwell * known.faintest_bed / background

    def terms(owner: Array, bin: Array) -> tuple[Array, Array, Array]:
        lag, scale = bin[..., None] + 1 - edges[owner], per_bin[owner][..., None]

        def in_cells(running: Array) -> Array:
            return ((running[:, :, :-1] - running[:, :, 1:]) * scale).clip(0)

        thin = jnp.stack([x.before(owner[..., None], lag) for x in (*own.ground, own.wooded, own.bed)], -1)
        thin, layers, odds = unfused(
            (in_cells(thin), tables.layers_before(lag), land_odds[owner][:, :, None])
        )
        bare = odds[..., kinds.SMOOTH] * thin[..., :-2]
        layered = odds[..., kinds.LAYERED] * (in_cells(layers) + ground_share * thin[..., -2:-1])

        depth = bin - own.surface_bin[owner]
        surface = (own.water.typical[owner] * water_shapes(tables, own.surface, owner, depth)).sum(-1)
        surface, column = (x / background[owner] for x in (surface, column_at(known, dwell, owner, depth)))
        above_bed = (-lag[..., 1:, None] * scale).clip(0, 1)
        surface, column, above_bed, bed = unfused(
            (surface[..., None, None], column[..., None, None], above_bed, bed_odds[owner][..., None, None])
        )
        water = surface + column * jnp.where(beds > 0, above_bed, 1) + bed * beds * thin[..., -1:]
        return jnp.log(1 + bare), jnp.log(1 + layered), jnp.log(1 + water)

    bare, layered, water = stretch.entries.total(terms, len(dwell))

    middle, owner = (edges[:, 1:] + edges[:, :-1]) // 2, jnp.arange(len(dwell))[:, None]
    first, stop = stretch.first[:, None] - middle, stretch.stop[:, None] - middle
    *seen_bare, seen_wooded, seen_bed = (
        (x.before(owner, stop) - x.before(owner, first))[..., None]
        for x in (*own.ground, own.wooded, own.bed)
    )
    seen_layers = tables.layers_before(stop) - tables.layers_before(first) + ground_share * seen_wooded
    seen = jnp.concatenate([*seen_bare, seen_layers], -1)
    dry = jnp.concatenate([bare, layered], -1) - own.land.mean[:, None] * seen - own.land.divergence[:, None]

    end = jnp.where(beds > 0, middle[..., None], stretch.stop[:, None, None]) - own.surface_bin[:, None, None]
    length = known.column_length[:, None, None]
    water += (dwell * known.column_density)[:, None, None] * length * jnp.expm1(-end.clip(0) / length)
    water -= (dwell * known.faintest_bed)[:, None, None] * beds * seen_bed
    lags = (stretch.stop - own.surface_bin)[:, None] - usual.AFTERPULSE_DEPTHS / tables.step
    recorded = jnp.c_[jnp.ones(len(dwell)), ndtr(lags / (usual.AFTERPULSE_WIDTHS / tables.step + 1))]
    water -= ((own.water.mean * recorded + own.water.divergence).sum(1) + own.wave_cost)[:, None, None]
    return jnp.concatenate([dry, jnp.zeros_like(seen_bed), water], -1).swapaxes(1, 2)
