"""Learns the water along a track: its level, its column, its afterpulses, and how likely it is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl.models import slots
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Conditions, Frame
from lidar_ppl.models.terrain.levels import CALM_WAVES, Levels
from lidar_ppl.models.terrain.pooling import (
    SIGNAL_REACH,
    WATER_REACH,
    pooled,
    pooled_mean,
    pooled_rate,
)
from lidar_ppl.models.terrain.setting import Setting
from lidar_ppl.models.terrain.statistics import COLUMN_DENSITIES, COLUMN_LENGTHS, Statistics
from lidar_ppl.models.terrain.tables import Tables

_SATURATING = 10.0  # the photons of a pulse that saturate the detector half the time
_MOST_AFTERPULSES = 0.2  # of a saturated surface's photons, in any one afterpulse
_SATURATION_BIAS = 0.08  # m by which a saturated surface may seem too high
# No return has quite the shape that it is given, which may cost each of its photons so much log-likelihood. A bed
# within so many metres of the surface must outweigh that error, or it is the tail of ice.
_SHAPE_ERROR, _TAIL_REACH = 0.025, 0.5
# A whole body that does not glint must outweigh that error in so many segments, or it is rough ice.
_POND_SEGMENTS = 25
_RARE = 0.3  # Water with no bed is rare if it is less than this share of the water nearby.
_ICE_COLUMN = 1.5  # m; photons with a greater mean depth come from water, and are no tail of the ground
_BED_PLAY = 2.5  # m; a learned slope lets a faint bed gather background from about so wide a band
_NEW_LEVEL = 5.0  # what it costs a body that its level was chosen to suit its photons
_FLOODED = 1.5  # the log-odds of water in a usual segment that lies below the water beside it


class WaterLearner(NamedTuple):
    """`is_early` is true in the first steps of EM, in which no cover has yet been fitted well."""

    tables: Tables
    frame: Frame
    setting: Setting
    has_water: bool
    is_early: bool = True

    def with_surface(
        self,
        known: Conditions,
        levels: Levels,
        photons: Columns,
        shares: Float[np.ndarray, "col afterpulse"],
        column: Float[np.ndarray, "col 2 length"],
    ) -> Conditions:
        """Return the conditions with the priors of water, of its surface's photons, and of its bed."""
        frame, saturated = self.frame, self._saturated(photons)
        response = float(self.tables.widths[0])
        width = np.hypot(response, 2 * np.sqrt(np.pi) * known.surface.width)
        mean = np.maximum(
            pooled_rate(photons, frame), 2 * usual.faintest(known.background, width, frame.lengths)
        )

        error = _SHAPE_ERROR * known.land_photons * frame.dwell
        is_water = (saturated > 0.5) | (column[..., COLUMN_LENGTHS > _ICE_COLUMN].sum(2).max(1) > 0.9)
        odds = self.setting.water_log_odds(levels, photons, error, is_water, frame)
        # What may be snow or a field starts as ground, since the ground's smoothness is learned only where it is seen.
        odds = np.where((odds < 0) & self.is_early, 3 * odds, odds)
        odds -= (_NEW_LEVEL + _POND_SEGMENTS * error * (saturated < 0.5)) / levels.size
        odds = np.where(levels.is_flooded, np.maximum(odds, _FLOODED * frame.lengths), odds)
        # Two bodies of different levels have land between them.
        apart = (abs(np.diff(levels.height, append=levels.height[-1])) > CALM_WAVES) & ~frame.gaps()
        apart &= ~(levels.is_open & np.roll(levels.is_open, -1))
        level = frame.bin(levels.height)
        barred = (
            apart | (levels.body < 0) | (level < frame.first) | (level > frame.stop) | (not self.has_water)
        )

        core = np.hypot(response, 2 * np.sqrt(np.pi) * known.bed.width)
        bed_width = (core + 2 * known.bed.tail_share * known.bed.tail_length) / (1 - known.bed_deep)
        own = photons / frame.dwell.clip(1e-3)
        return known._replace(
            level=level.clip(-frame.bins, 2 * frame.bins),
            wave_sd=np.hypot(levels.wave_sd, _SATURATION_BIAS * saturated) / frame.step,
            water_log_odds=np.where(barred, slots.IMPOSSIBLE, odds),
            shallow_penalty=error,
            shallow_reach=_TAIL_REACH / frame.step + 2 * known.surface.width,
            surface_photons=mean,
            afterpulse_photons=(own * saturated)[:, None] * shares + 1e-4 * mean[:, None],
            faintest_bed=usual.faintest(
                known.background, bed_width.clip(_BED_PLAY / frame.step), frame.lengths
            ),
        )

    def refined_levels(self, levels: Levels, found: Statistics, wet: Columns) -> tuple[Levels, Columns]:
        """Return each body's level from its segments' surfaces, and the standard deviation of that."""
        frame = self.frame
        wave = frame.height(found.surface_bin) - levels.height
        variance = levels.wave_sd**2 + (_SATURATION_BIAS * self._saturated(found.water[:, 0])) ** 2
        # A wave is shrunk towards the level by as much as its photons leave it uncertain.
        trust = (1 - found.surface_variance * frame.step**2 / variance).clip(0.02, 1)
        weight = (wet + 1e-3) * (frame.dwell > 0) / variance
        body = np.unique(levels.body, return_inverse=True)[1]
        calm = [np.bincount(body, weight * x)[body] for x in (wave, trust)]
        moving = [pooled(weight * x * levels.is_open, WATER_REACH, frame) for x in (wave, trust)]
        pull, precision = np.where(levels.is_open, moving, calm)
        precision = precision.clip(0) + 1 / variance
        # The waves of a swell are not independent.
        deviation = np.exp(np.nan_to_num(levels.swell)) / np.sqrt(precision)
        return levels._replace(height=levels.height + pull / precision), np.hypot(deviation, CALM_WAVES / 2)

    def afterpulse_shares(self, found: Statistics, chance: Columns) -> Float[np.ndarray, "col afterpulse"]:
        """A saturated detector counts no more photons as a glint brightens, so the shares change within metres."""
        photons, shares = found.water[:, 0], usual.AFTERPULSE_SHARES
        for reach, weight in ((WATER_REACH, 5), (SIGNAL_REACH, 1)):
            expected = pooled(chance * photons * self._saturated(photons), reach, self.frame).clip(0)[:, None]
            seen = pooled(chance[:, None] * found.water[:, 1:], reach, self.frame).clip(0)
            shares = ((seen + weight) / (expected + weight / shares)).clip(0, _MOST_AFTERPULSES)
        return shares

    def with_column(
        self,
        known: Conditions,
        found: Statistics,
        wet: Columns,
        bed: Columns,
        is_open: np.ndarray,
        averaged: Callable[[np.ndarray], np.ndarray],
    ) -> tuple[Conditions, Float[np.ndarray, "col 2 length"]]:
        """Return the conditions with the column of water that has no bed, and with that above a bed.

        The first begins as the best fit to all water, so that turbid water can win against a false bed. Then it is
        fitted to the water that has no bed or a doubtful one. Where that is rare, it takes the column of its
        neighbours, or it would take every part of their bed that is blurred.

        Args:
            averaged: It takes the mean of the scores with those of the last step.
        """
        frame, is_free = self.frame, self.is_early
        deep = (wet - found.kinds[:, kinds.all_kinds().bed > kinds.BED_RATIO].sum(1)).clip(0)
        chance = np.c_[deep + is_free * (wet - deep) / 2 + is_open * (1 - wet).clip(0), bed]
        # Below a glint, afterpulses would pass for a column.
        chance *= self._saturated(found.water[:, 0])[:, None] < 0.5
        scores = averaged(chance[..., None, None] * found.column_scores)
        scores = pooled(scores, WATER_REACH, frame)
        is_rare = pooled_mean(deep / wet.clip(1e-9), wet, WATER_REACH, frame, 1.0) < _RARE * (not is_free)
        scores[is_rare, 0] = scores[is_rare, 1]
        log_prior = np.log(np.where(COLUMN_DENSITIES > 0, 1, COLUMN_DENSITIES.size))
        weights = special.softmax(scores + log_prior, (2, 3))
        lengths = weights[..., 1:].sum(3) + 1e-12
        density = (
            np.expm1(weights.sum(2) @ np.log1p(COLUMN_DENSITIES / COLUMN_DENSITIES[1])) * COLUMN_DENSITIES[1]
        )
        length = np.exp(lengths @ np.log(COLUMN_LENGTHS) / lengths.sum(2))
        column = {
            "column_density": density * frame.step * frame.lengths,
            "column_length": length / frame.step,
        }
        return known._replace(**column), lengths

    def _saturated(self, photons: Columns) -> Columns:
        """Return the share of the pulses that saturate, from the file's flags or else from the surface's photons."""
        load = photons / (self.frame.dwell.clip(1e-3) * self.frame.lengths * usual.PULSES * _SATURATING)
        return np.fmax(load**2 / (1 + load**2), self.setting.saturation)
