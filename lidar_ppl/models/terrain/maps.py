"""The maps of `terrain`, in metres, from joint draws of its kinds and its ground."""

from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

from lidar_ppl.measurement.refraction import refracted
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.statistics import COLUMN_LENGTHS
from lidar_ppl.models.terrain.stretches import StretchFit

Draws = Float[np.ndarray, "col draw"]

_CANOPY_HEIGHTS = np.geomspace(0.5, 70, 40)  # m, among which that of a long segment is interpolated
_TOP_SHARE = 0.02  # of a canopy's photons, that come from above its height
_FORM_ERROR = 0.15  # of a canopy's height
_SURE = 0.9  # A surface or a bed is given only if it has this probability, since a wrong height is worse than none.
_SURE_COLUMN, _VAGUEST_COLUMN = 0.95, 10.0  # its probability, and the ratio of its interval's ends


class Water(NamedTuple):
    """How light is refracted: by "sea" or "fresh" water, and at each segment's `pointing` if that is known."""

    name: str
    pointing: Float[np.ndarray, "col 2"] | None

    def depth(self, apparent: Float[np.ndarray, "col *more"]) -> np.ndarray:
        more = (slice(None), *[None] * (apparent.ndim - 1))
        return refracted(apparent, self.name, None if self.pointing is None else self.pointing[more]).depth


def drawn_quantities(
    fit: StretchFit, frame: Frame, water: Water, rng: np.random.Generator
) -> dict[str, Draws]:
    """Return each quantity in each draw, with NaN where there is no such thing.

    The errors of a level and of a return's shape are common to neighbouring segments, so each draw has one of each.
    """
    table, learned = (
        kinds.Kinds(*(x[fit.kinds] if x.ndim == 1 else x for x in kinds.all_kinds())),
        fit.learned,
    )
    wet, wooded = table.cover == kinds.WATER, table.cover == kinds.VEGETATED
    # Normal quantiles in a random order add less noise to the maps than normal draws would.
    quantile = ndtri((np.arange(wet.shape[1]) + 0.5) / wet.shape[1])
    of_level, of_ground, of_bed = rng.permuted(np.tile(quantile, (3, 1)), axis=1)
    level = frame.height(learned.conditions.level)[:, None] + learned.level_sd[:, None] * of_level
    ground = frame.height(fit.grounds.T).T
    # Where few photons reach the ground, it is placed by the form of the canopy, which a real one has only roughly.
    photons = table.ground_share * np.take_along_axis(
        fit.land_photons, fit.kinds.clip(0, kinds.DRY.stop - 1), 1
    )
    of_form = _FORM_ERROR * table.canopy_height * np.exp(-photons / frame.lengths)
    ground += np.where(
        wet,
        learned.bed_bias[:, None] * of_bed,
        np.where(wooded, of_form, learned.ground_bias[:, None]) * of_ground,
    )
    surface = frame.height(fit.statistics.surface_bin)[:, None]
    ground = np.where(
        table.has_ground, np.where(wet, surface - water.depth(surface - ground), ground), np.nan
    )

    # A kind stands for all the heights, and all the shares, that lie nearer to it than to the next.
    height = table.canopy_height * kinds.HEIGHT_RATIO ** rng.uniform(-0.5, 0.5, wet.shape)
    shares = np.unique(kinds.all_kinds().ground_share[kinds.WOODED])
    ends, rung = (
        np.r_[0, (shares[1:] + shares[:-1]) / 2, 0.9],
        np.searchsorted(shares[:-1], table.ground_share),
    )
    cover = 1 - rng.uniform(ends[rung], ends[rung + 1])
    levels = rng.random(wet.shape[1])
    attenuation = [_attenuation(learned.column[:, x], water, levels) for x in range(2)]
    return {
        "cover": table.cover.astype(float),
        "ground_height_m": ground,
        "water_height_m": np.where(wet, level, np.nan),
        "water_depth_m": np.where(wet, (level - ground).clip(0), np.nan),
        "canopy_height_m": np.where(wooded, height, np.nan),
        "canopy_cover": np.select([wooded, table.cover == kinds.BARE], [cover, 0], np.nan),
        "attenuation_per_m": np.select([table.bed > 0, wet], attenuation[::-1], np.nan),
    }


def _attenuation(
    column: Float[np.ndarray, "col length"], water: Water, levels: Float[np.ndarray, "draw"]
) -> Draws:
    """Return draws of K, where the column's photons fall as exp(−2 K depth). They are NaN if that is vague."""
    chance = column.sum(1, keepdims=True)
    running = np.pad(column.cumsum(1) / chance.clip(1e-30), ((0, 0), (1, 0)))
    wanted = np.r_[0.05, 0.95, levels]
    rung = np.stack([np.interp(wanted, x, np.arange(x.size) - 0.5) for x in running])
    lengths = water.depth(COLUMN_LENGTHS[0] * (COLUMN_LENGTHS[1] / COLUMN_LENGTHS[0]) ** rung)
    is_known = (chance > _SURE_COLUMN) & (lengths[:, 1:2] < _VAGUEST_COLUMN * lengths[:, :1])
    return np.where(is_known, 1 / (2 * lengths[:, 2:]), np.nan)


def joined(
    drawn: dict[str, Draws], fit: StretchFit, starts: Int[np.ndarray, "long"], own: slice
) -> dict[str, Draws]:
    """Return the draws of longer segments, which begin at these `starts` among the `own` short ones.

    Each has the commonest cover, and the mean of whatever at least half of its parts have. As in ATL08, its canopy's
    height is the 98th percentile of all its canopy's photons.
    """

    def total(values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values[own], starts, dtype=float)

    covers = np.stack([total(drawn["cover"] == x) for x in range(len(kinds.COVERS))])
    cover = np.where(
        covers[: kinds.UNSEEN].sum(0) >= covers.sum(0) / 2, covers[: kinds.UNSEEN].argmax(0), kinds.UNSEEN
    )
    found = {"cover": cover.astype(float)}
    for name in [x for x in drawn if x != "cover"]:
        number = total(np.isfinite(drawn[name]))
        mean = total(np.nan_to_num(drawn[name])) / number.clip(1)
        is_there = cover == kinds.WATER if name == "water_height_m" else number >= covers.sum(0) / 2
        found[name] = np.where(is_there, mean, np.nan)
    photons = np.take_along_axis(fit.land_photons, fit.kinds.clip(0, kinds.DRY.stop - 1), 1)
    above = np.stack([total(photons * x[fit.kinds]) for x in _shares_above()], -1)
    share = (above / above[..., :1].clip(1e-30)).clip(1e-6)
    rung = (share > _TOP_SHARE).sum(-1, keepdims=True).clip(1, _CANOPY_HEIGHTS.size - 1)
    over, under = (np.log(np.take_along_axis(share, rung + x, -1)[..., 0]) for x in (-1, 0))
    place = rung[..., 0] - 1 + ((over - np.log(_TOP_SHARE)) / (over - under).clip(1e-9)).clip(0, 1)
    height = np.exp(np.interp(place, np.arange(_CANOPY_HEIGHTS.size), np.log(_CANOPY_HEIGHTS)))
    return found | {"canopy_height_m": np.where(cover == kinds.VEGETATED, height, np.nan)}


@cache
def _shares_above() -> Float[np.ndarray, "height kind"]:
    """Return the share of each kind's photons that come from its canopy above each height."""
    table = kinds.all_kinds()
    above = ndtr((table.layer_heights - _CANOPY_HEIGHTS[:, None, None]) / table.layer_widths.clip(1e-9))
    return (above * table.layer_shares).sum(-1) * (table.cover == kinds.VEGETATED)


def summarised(drawn: dict[str, Draws]) -> dict[str, Columns]:
    """Return the likeliest cover, and the median and the 90% interval of what it has."""
    covers = np.stack([(drawn["cover"] == x).mean(1) for x in range(len(kinds.COVERS))], -1)
    # Bare and vegetated land count together against water and against nothing.
    land = covers[:, : kinds.WATER]
    side = np.where(covers[:, kinds.UNSEEN] > 1 - _SURE, 2, land.sum(1) < covers[:, kinds.WATER])
    cover = np.where(side == 0, land.argmax(1), side + 1)
    same_side = np.maximum(drawn["cover"] - 1, 0) == side[:, None]
    ground = np.isfinite(drawn["ground_height_m"])
    maps = {
        "cover": cover.astype(np.int8),
        "cover_probability": np.take_along_axis(covers, cover[:, None], 1)[:, 0],
        "ground_probability": (ground & same_side).mean(1),
        "presence": 1 - covers[:, kinds.UNSEEN],
    }
    for name in [x for x in drawn if x != "cover"]:
        values = np.where(same_side, drawn[name], np.nan)
        is_bed = (cover == kinds.WATER) & (name in ("ground_height_m", "water_depth_m"))
        is_there = np.isfinite(values).sum(1) > same_side.sum(1) * np.where(is_bed, _SURE, 0.5)
        is_there &= cover != kinds.UNSEEN
        for end, points in zip(("_low", "", "_high"), quantiles(values), strict=True):
            maps[with_end(name, end)] = np.where(is_there, points, np.nan)
    return maps


def quantiles(values: Draws) -> Float[np.ndarray, "3 col"]:
    """Return the 5%, 50% and 95% points of the draws that are not NaN. NumPy's own loops over the segments."""
    ordered, number = np.sort(values), np.isfinite(values).sum(1, keepdims=True)
    place = (np.array([0.05, 0.5, 0.95]) * (number + 1) - 1).clip(0, (number - 1).clip(0))
    low, high = (np.take_along_axis(ordered, x(place).astype(int), 1) for x in (np.floor, np.ceil))
    return (low + place % 1 * (high - low)).T


def with_end(name: str, end: str) -> str:
    """Return the name of an end of the interval, which stands before the unit.

    >>> with_end("attenuation_per_m", "_low"), with_end("canopy_cover", "_high")
    ('attenuation_low_per_m', 'canopy_cover_high')
    """
    unit = next((x for x in ("_per_m", "_m") if name.endswith(x)), "")
    return name.removesuffix(unit) + end + unit
