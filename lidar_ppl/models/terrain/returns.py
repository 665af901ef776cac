"""The returns of each segment of `terrain`, in the terms of the shared observation model."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import (
    AFTERPULSE_DEPTHS,
    AFTERPULSE_WIDTHS,
    DEEP_TAIL,
    Columns,
    Conditions,
    Frame,
)


class Unknowns(NamedTuple):
    """Positions are in the scan's own bins, and photons are those of a whole segment."""

    kind: Int[Any, "col"]
    ground: Columns
    wave: Columns
    signal: Columns
    surface_signal: Columns
    afterpulses: Float[Any, "col afterpulse"]


def scene_of(unknowns: Unknowns, known: Conditions, frame: Frame, with_column: bool = False) -> Scene:
    """Return the ground and its deep tail, and then the canopy's layers or the water's surface and afterpulses.

    A `Scene` cannot end the water column at the bed. `with_column` adds an exponential tail in its place, which has as many photons and their mean depth.
    """
    xp: Any = np if isinstance(unknowns.kind, np.ndarray) else jnp
    own = kinds.Kinds(*(xp.asarray(x)[unknowns.kind] for x in kinds.all_kinds()))
    wet, wooded, zero = own.cover == kinds.WATER, own.cover == kinds.VEGETATED, 0 * unknowns.ground
    rough = xp.hypot(known.ground.width, xp.asarray(kinds.ROUGHNESS)[own.roughness] / frame.step)
    bare = (rough, *known.ground[1:])
    shape = (
        xp.select([wet, wooded], [x, y], z)
        for x, y, z in zip(known.bed, (known.wooded_width, zero, zero), bare, strict=True)
    )
    photons = unknowns.signal * own.ground_share + own.bed * known.faintest_bed
    deep = photons * xp.select([wet, wooded], [known.bed_deep, zero], known.ground_deep)
    ground = [
        [photons - deep, unknowns.ground, *shape],
        [deep, unknowns.ground, zero, zero + 1, zero + DEEP_TAIL / frame.step],
    ]
    layers = [
        unknowns.signal[:, None] * own.layer_shares,
        unknowns.ground[:, None] - own.layer_heights / frame.step,
        own.layer_widths / frame.step,
        *[0 * own.layer_widths] * 2,
    ]

    surface, length = known.level + unknowns.wave, known.column_length
    depth = xp.where(own.bed > 0, unknowns.ground - surface, frame.bins).clip(1e-3)
    within = -xp.expm1(-depth / length)
    mean_depth = (length - depth * (1 - within) / within).clip(0)
    water = [[unknowns.surface_signal, surface, *known.surface]]
    water += [
        [unknowns.afterpulses[:, index], surface + lag / frame.step, zero + width / frame.step, zero, zero]
        for index, (lag, width) in enumerate(zip(AFTERPULSE_DEPTHS, AFTERPULSE_WIDTHS, strict=True))
    ]
    water.append([with_column * known.column_density * length * within, surface, zero, zero + 1, mean_depth])
    water += [[zero] * 5] * (kinds.LAYERS - len(water))
    others = xp.where(wet[:, None], xp.moveaxis(xp.array(water), 0, -1), xp.array(layers))
    signal, place, *spread = xp.concatenate([xp.moveaxis(xp.array(ground), 0, -1), others], -1)[:, None]
    dwell = frame.dwell[None, :, None]
    background = dwell * frame.bins * known.background[:, None]
    return Scene((dwell * signal)[:, :, None], place, background, spread=Spread(*spread))


def column_rate(unknowns: Unknowns, known: Conditions, frame: Frame) -> Float[Array, "col bin"]:
    """Return the photons that the water scatters back, from its surface down to the bed."""
    table, bins = kinds.all_kinds(), jnp.arange(frame.bins)
    wet, has_bed = (jnp.asarray(x)[unknowns.kind, None] for x in (table.cover == kinds.WATER, table.bed > 0))
    depth = bins - (known.level + unknowns.wave)[:, None]
    above_bed = jnp.where(has_bed, (unknowns.ground[:, None] - bins).clip(0, 1), 1)
    density = (frame.dwell * known.column_density)[:, None]
    return wet * above_bed * density * column_shape(depth, known.column_length[:, None])


def column_shape(depth: Array, length: Array) -> Array:
    """Return the column's photons in the bin at this depth, over those at the surface."""
    return (depth + 0.5).clip(0, 1) * jnp.exp(-depth.clip(0) / length)
