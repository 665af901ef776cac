"""What a draw of the posterior says about the conditions, in each segment. `learning` pools it along the track.

Each cover has a draw of its own, given that the segment has that cover. A cover that is now unlikely so keeps fitting
its photons as well as it can, and may yet win.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.lattice.switching_chain import draw_state
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Conditions
from lidar_ppl.models.terrain.evidence import Guess, Returns, Stretch, column_at, water_shapes
from lidar_ppl.models.terrain.posterior import Inferred, ground_in
from lidar_ppl.models.terrain.returns import column_shape
from lidar_ppl.models.terrain.tables import Running, Tables, centre

Scores = Float[
    Any, "col factor candidate"
]  # log-likelihoods of each shape, with its photons times each factor

# The water column's mean depth in metres, and its photons in the first metre of a segment of the usual length.
COLUMN_LENGTHS, COLUMN_DENSITIES = np.geomspace(0.7, 40, 16), np.r_[0, np.geomspace(0.004, 12, 23)]
_FACTORS = np.array([0.6, 1.0, 1.7], np.float32)
_BELOW_SURFACE, _ABOVE_BED = 0.5, 0.8  # m of the column that are left out, since those returns blur into it


class Rates(NamedTuple):
    """The photons that a bin expects from each source."""

    background: Array
    ground: Array
    layers: Array
    surface: Array
    afterpulses: Array
    column: Array

    @property
    def total(self) -> Array:
        return sum(self[1:], self.background + 1e-20)


class Statistics(NamedTuple):
    """
    Attributes:
        kinds: The probability of each kind.
        cells: That of each cell of the ground, where that is seen: on land, and as a bed.
        kind, ground: A joint draw. The ground is in bins.
        stray: The photons of the background.
        deep: The photons in the deep tail, and all the photons, of bare ground and of a bed.
        water: The photons of the water's surface, and then of each afterpulse, at the segment's own dwell.
    """

    kinds: Float[Any, "col kind"]
    cells: Float[Any, "col 2 cell"]
    kind: Int[Any, "col"]
    ground: Columns
    guess: Guess
    stray: Columns
    deep: Float[Any, "col 2 2"]
    surface_bin: Columns
    surface_variance: Columns
    water: Float[Any, "col part"]
    ground_scores: Scores
    surface_scores: Scores
    bed_scores: Scores
    column_scores: Float[Any, "col length density"]


def rates_at(
    tables: Tables,
    dwell: Columns,
    known: Conditions,
    own: Returns,
    state: tuple[Int[Array, "col"], Columns],
    owner: Array,
    bin: Array,
) -> Rates:
    """Return the rates in these bins, for one kind and one ground in each segment."""
    kind, lag = state[0][owner], bin - state[1][owner]
    table = kinds.Kinds(*(jnp.asarray(x)[kind] for x in kinds.all_kinds()))
    land, wet = own.land.mean[owner, kind.clip(0, kinds.DRY.stop - 1)], table.cover == kinds.WATER
    shapes = jnp.stack([x.at(owner, lag) for x in (*own.ground, own.wooded, own.bed)], -1)
    which = jnp.select(
        [wet, table.cover == kinds.VEGETATED], [len(own.ground) + 1, len(own.ground)], table.roughness
    )
    amount = land * table.ground_share + table.bed * (dwell * known.faintest_bed)[owner]
    row = (jnp.round(lag).astype(jnp.int32) + len(tables.layers) // 2).clip(0, len(tables.layers) - 2)
    column = (kind - kinds.LAYERED.start).clip(0, tables.layers.shape[1] - 1)
    layers = (tables.layers[row + 1, column] - tables.layers[row, column]).clip(0)
    depth = bin - own.surface_bin[owner]
    water = wet[..., None] * own.water.mean[owner] * water_shapes(tables, own.surface, owner, depth)
    return Rates(
        jnp.broadcast_to((dwell * known.background)[owner], bin.shape),
        amount * jnp.take_along_axis(shapes, jnp.broadcast_to(which, bin.shape)[..., None], -1)[..., 0],
        land * layers * (table.layer_shares.sum(-1) > 0),
        water[..., 0],
        water[..., 1:].sum(-1),
        wet * column_at(known, dwell, owner, depth) * jnp.where(table.bed > 0, (-lag).clip(0, 1), 1),
    )


def statistics_of(
    key: PRNGKeyArray, tables: Tables, stretch: Stretch, known: Conditions, found: Inferred
) -> Statistics:
    keys, own, dwell, size = jax.random.split(key, 2), found.own, stretch.dwell, len(stretch.dwell)
    joint, levels = found.draw(keys[0]), jax.random.uniform(keys[1], (4, size, 3))
    beds = slice(kinds.WET.start + 1, kinds.WET.stop)

    def given(some: slice, levels: Float[Array, "col 3"]) -> tuple[Int[Array, "col"], Columns]:
        weights = jax.nn.softmax(found.log_posterior[:, some], (1, 2))
        kind, cell = jax.vmap(draw_state)(weights, levels[:, :2]).T
        return kind + some.start, ground_in(found.edges, cell, levels[:, 2])

    bare, land, water, bed = map(given, (slice(0, 1), kinds.DRY, kinds.WET, beds), levels)
    has_bed, brightness = water[0] > kinds.WET.start, jnp.asarray(kinds.all_kinds().bed)
    bed_photons = brightness[bed[0]] * known.faintest_bed * dwell
    deep_photons = jnp.stack([own.land.mean[:, 0] * known.ground_deep, bed_photons * known.bed_deep], -1)
    shaped = (
        (bare[1], tables.running(known.ground), own.land.mean[:, 0] - deep_photons[:, 0]),
        (own.surface_bin, own.surface, own.water.mean[:, 0]),
        (bed[1], tables.running(known.bed), bed_photons - deep_photons[:, 1]),
    )
    centres = [place + centre(jnp.diff(shape.table), shape.origin) for place, shape, _ in shaped]
    top = own.surface_bin + _BELOW_SURFACE / tables.step
    bottom = jnp.maximum(top, jnp.where(has_bed, water[1] - _ABOVE_BED / tables.step, stretch.stop))
    lengths = COLUMN_LENGTHS / tables.step
    densities = dwell[:, None] * COLUMN_DENSITIES * tables.step * tables.lengths

    def terms(owner: Array, bin: Array) -> tuple[Array, ...]:
        states = jax.tree.map(lambda *x: jnp.stack(x), joint, bare, land, water, bed)
        rates = unfused(jax.vmap(lambda x: rates_at(tables, dwell, known, own, x, owner, bin))(states))
        of_joint, of_bare, of_land, of_water, of_bed = (Rates(*x) for x in zip(*rates, strict=True))
        lags = bin[..., None] - jnp.stack([bare[1], bed[1]], -1)[owner]
        deep = deep_photons[owner] * Running(tables.deep_tail, own.bed.origin).at(0 * lags.astype(int), lags)
        parts = jnp.stack([deep, jnp.stack([of_bare.ground, of_bed.ground], -1)], -1)
        parts /= jnp.stack([of_bare.total, of_bed.total], -1)[..., None]
        least = of_joint.background + 1e-20
        rests = (
            least + deep[..., 0],
            of_water.total - of_water.surface,
            of_bed.total - of_bed.ground + deep[..., 1],
        )
        scores = (
            _shape_terms(tables, bin - middle[owner], photons[owner] / rest.clip(least))
            for (_, _, photons), middle, rest in zip(shaped, centres, rests, strict=True)
        )
        inside = (bin > top[owner]) & (bin < bottom[owner])
        shape = column_shape((bin - own.surface_bin[owner])[..., None], lengths)
        shape *= (inside / (of_water.total - of_water.column).clip(least))[..., None]
        column = jnp.log(1 + unfused(shape)[..., None] * densities[owner][:, :, None])
        stray, of_land = (x.background / x.total for x in (of_joint, of_land))
        return stray, parts, 1 - of_land, column, *scores

    stray, deep, land_photons, column, *scores = stretch.entries.total(terms, size)
    scores = [
        x - photons[:, None, None] * _FACTORS[:, None]
        for x, (*_, photons) in zip(scores, shaped, strict=True)
    ]
    above, below = (jnp.exp(-(x - own.surface_bin)[:, None] / lengths) for x in (top, bottom))
    column -= (lengths * (above - below))[..., None] * densities[:, None]
    posterior = jnp.exp(found.log_posterior)
    cells = jnp.stack([posterior[:, x].sum(1) for x in (slice(0, kinds.WOODED.stop), beds)], 1)
    guess = Guess(land_photons, brightness[water[0]] * known.faintest_bed, water[1])
    return Statistics(
        posterior.sum(2), cells, *joint, guess, stray, deep, own.surface_bin, own.surface_variance, own.water.mean,
        *scores, column,
    )  # fmt: skip


def _shape_terms(tables: Tables, lag: Array, odds: Array) -> Float[Array, "... factor candidate"]:
    """Return a photon's term in the log-likelihood of each candidate shape, at this lag behind the return's centre."""
    place = (lag + len(tables.candidates) // 2).clip(0, len(tables.candidates) - 2)
    row = place.astype(jnp.int32)
    here, then = tables.candidates[row], tables.candidates[row + 1]
    shapes = unfused(odds[..., None] * (here + (place - row)[..., None] * (then - here)))
    return jnp.log(1 + _FACTORS[:, None] * shapes[..., None, :])
