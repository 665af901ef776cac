"""Learns the conditions along a track by stochastic EM, from statistics that are pooled over nearby segments."""

from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.background import background_from, stray_photons
from lidar_ppl.models.terrain.conditions import Columns, Conditions, Frame
from lidar_ppl.models.terrain.evidence import Edges, Guess
from lidar_ppl.models.terrain.levels import CALM_WAVES, Counts, Levels, find_levels
from lidar_ppl.models.terrain.pooling import (
    pooled_rate,
)
from lidar_ppl.models.terrain.setting import Setting
from lidar_ppl.models.terrain.shapes import bed_prior, deep_share, ground_prior, learned_shape, surface_prior
from lidar_ppl.models.terrain.statistics import COLUMN_LENGTHS, Statistics
from lidar_ppl.models.terrain.steps import with_steps
from lidar_ppl.models.terrain.tables import Tables
from lidar_ppl.models.terrain.water import WaterLearner

_UNLIKELY = 0.05  # the weight that a segment keeps for a cover that it seems not to have
_EARLY_STEPS = 3
_DEEPEST_GROUND, _DEEPEST_BED = 0.2, 0.7  # the largest shares of their photons in the deep tail


class Learned(NamedTuple):
    """The conditions, and what the result says of them.

    Attributes:
        level_sd: The standard deviation of the water's level, in metres.
        ground_bias, bed_bias: That of the shift in metres that the doubt about each return's shape leaves.
        column: The posterior of the column's mean depth among `COLUMN_LENGTHS`, with no bed and with one. Each
            sums to the probability of a column.
    """

    conditions: Conditions
    levels: Levels
    level_sd: Columns
    ground_bias: Columns
    bed_bias: Columns
    column: Float[np.ndarray, "col 2 length"]


class Learner:
    """The steps of EM on one stretch."""

    def __init__(self, tables: Tables, frame: Frame, setting: Setting, has_water: bool) -> None:
        self.tables, self.frame, self.setting = tables, frame, setting
        self._water = WaterLearner(tables, frame, setting, has_water)
        self._scores, self._steps = dict[str, np.ndarray](), 0

    def start(self, counts: Counts) -> tuple[Learned, Guess]:
        """Return conditions from the photons alone, with no bed."""
        frame, zero = self.frame, 0 * self.frame.dwell
        background = background_from(stray_photons(counts, frame), frame)
        signal = (counts.sum(1) - background * frame.recorded_bins).clip(0)
        levels = find_levels(counts, background * frame.dwell, frame, self.setting.is_warm)
        near = abs(np.arange(frame.bins) - frame.bin(levels.height)[:, None])
        surface = (counts * (near < (3 * levels.wave_sd[:, None] + 0.25) / frame.step)).sum(1)
        known = Conditions.usual(frame)._replace(
            background=background,
            land_photons=pooled_rate(signal, frame),
            column_density=0.005 * frame.step * pooled_rate(surface, frame)[:, None] * np.ones(2),
            canopy_log_odds=self.setting.canopy_log_odds(frame),
        )
        shares = np.tile(usual.AFTERPULSE_SHARES, (zero.size, 1))
        column = np.zeros((zero.size, 2, COLUMN_LENGTHS.size))
        known = self._water.with_surface(known, levels, surface, shares, column)
        return Learned(known, levels, zero + CALM_WAVES, zero, zero, column), Guess(signal, zero, zero)

    def step(self, last: Learned, found: Statistics, edges: Edges) -> Learned:
        frame, known, table = self.frame, last.conditions, kinds.all_kinds()
        self._steps += 1
        water = self._water._replace(is_early=self._steps <= _EARLY_STEPS)
        bare, wet, bed = (
            (frame.dwell > 0) * found.kinds[:, x].sum(1)
            for x in (table.cover == kinds.BARE, table.cover == kinds.WATER, table.bed > 0)
        )

        def shape(name: str, chance: Columns, log_prior: np.ndarray) -> tuple[Spread, Columns]:
            scores = self._averaged(name, chance[:, None, None] * getattr(found, name))
            return learned_shape(scores, log_prior, self.tables, frame)

        # Ground that is fainter than this could be drawn through the background alone.
        least = 2 * usual.faintest(known.background, 1 / frame.step, frame.lengths)
        known, slope = with_steps(known, found, edges, frame)
        ground, ground_bias = shape("ground_scores", bare + _UNLIKELY, ground_prior(slope))
        surface, _ = shape("surface_scores", wet + _UNLIKELY, surface_prior(last.levels.wave_sd, frame))
        bed_shape, bed_bias = shape("bed_scores", bed, bed_prior(slope))
        known = known._replace(
            background=background_from(found.stray, frame),
            land_photons=np.maximum(pooled_rate(found.guess.land_photons, frame), least),
            ground=ground,
            ground_deep=deep_share(found.deep[:, 0], bare + _UNLIKELY, _DEEPEST_GROUND, frame),
            bed_deep=deep_share(found.deep[:, 1], bed, _DEEPEST_BED, frame),
            surface=surface,
            bed=bed_shape,
        )

        averaged = partial(self._averaged, "column_scores")
        known, column = water.with_column(known, found, wet, bed, last.levels.is_open, averaged)
        levels, level_sd = water.refined_levels(last.levels, found, wet)
        ground_height = np.where(table.has_ground[found.kind], frame.height(found.ground), np.nan)
        levels = levels.flooded(wet, found.kinds[:, table.bed > 1].sum(1), ground_height, frame)
        shares = water.afterpulse_shares(found, wet + _UNLIKELY)
        known = water.with_surface(known, levels, found.water[:, 0], shares, column)
        return Learned(known, levels, level_sd, ground_bias, bed_bias, column)

    def _averaged(self, name: str, scores: np.ndarray) -> np.ndarray:
        """Return the mean of these scores and the last pass's, which takes out some of the draws' noise."""
        self._scores[name] = (scores + self._scores.get(name, scores)) / 2
        return self._scores[name]
