"""Learns the conditions along a track by stochastic EM, from statistics that are pooled over nearby segments."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.models import slots
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Conditions, Frame
from lidar_ppl.models.terrain.evidence import Edges, Guess
from lidar_ppl.models.terrain.levels import CALM_WAVES, LEVEL_REACH, Counts, Levels, find_levels
from lidar_ppl.models.terrain.pooling import pooled, pooled_mean
from lidar_ppl.models.terrain.statistics import COLUMN_DENSITIES, COLUMN_LENGTHS, Scores, Statistics
from lidar_ppl.models.terrain.tables import CANDIDATES, Tables

# Over so many metres each is pooled.
_SIGNAL_REACH, _SLOPE_REACH, _BACKGROUND_REACH, _SHAPE_REACH, _WATER_REACH = 10.0, 15.0, 40.0, 80.0, 250.0
_UNLIKELY = 0.05  # the weight that a segment keeps for a cover that it seems not to have
_SATURATING = 10.0  # the photons of a pulse that saturate the detector half the time
_MOST_AFTERPULSES = 0.2  # of a saturated surface's photons, in any one afterpulse
_SATURATION_BIAS = 0.08  # m by which a saturated surface may seem too high
_ROUGHEST = 0.45  # m; the ground is wider than this only on a slope
_OPEN_ODDS = 0.15  # the log-odds of water in a usual segment that keeps the level of open water
_SEA_LEVEL = 6.0  # m from the geoid, within which a level surface is likelier the sea than a plain


class Learned(NamedTuple):
    """The conditions, and what the result says of them.

    Attributes:
        level_sd: The standard deviation of the water's level, in metres.
        ground_bias, bed_bias: That of the shift in metres that the doubt about each return's shape leaves.
        column: The posterior of the column's mean depth among `COLUMN_LENGTHS`. It sums to the probability of a column.
    """

    conditions: Conditions
    levels: Levels
    level_sd: Columns
    ground_bias: Columns
    bed_bias: Columns
    column: Float[np.ndarray, "col length"]


class Learner:
    """
    Args:
        saturation: The share of each segment's pulses that the file flags as saturated.
        geoid: Its height, or NaN where that is not known.
    """

    def __init__(
        self, tables: Tables, frame: Frame, saturation: Columns, geoid: Columns, has_water: bool
    ) -> None:
        self.tables, self.frame, self.saturation, self.geoid = tables, frame, saturation, geoid
        self.has_water, self._scores = has_water, dict[str, np.ndarray]()
        self._exposure = frame.dwell * (frame.stop - frame.first)

    def start(self, counts: Counts) -> tuple[Learned, Guess]:
        """Return conditions from the photons alone, with no bed."""
        frame, zero = self.frame, 0 * self.frame.dwell
        background = self._background(_stray_photons(counts, frame))
        signal = (counts.sum(1) - background * self._exposure).clip(0)
        levels = find_levels(counts, background * frame.dwell, frame)
        near = abs(np.arange(frame.bins) - frame.bin(levels.height)[:, None])
        surface = (counts * (near < (3 * levels.wave_sd[:, None] + 0.25) / frame.step)).sum(1)
        known = Conditions.usual(frame)._replace(background=background, land_photons=self._rate(signal))
        known = known._replace(column_density=0.005 * frame.step * self._rate(surface))
        known = self._with_water(known, levels, surface, np.tile(usual.AFTERPULSE_SHARES, (zero.size, 1)))
        column = np.zeros((zero.size, COLUMN_LENGTHS.size))
        return Learned(known, levels, zero + CALM_WAVES, zero, zero, column), Guess(signal, zero, zero)

    def step(self, last: Learned, found: Statistics, edges: Edges) -> Learned:
        frame, known, table = self.frame, last.conditions, kinds.all_kinds()
        measured = frame.dwell > 0
        bare, wet = (measured * found.kinds[:, table.cover == x].sum(1) for x in (kinds.BARE, kinds.WATER))
        bed = measured * found.kinds[:, table.bed > 0].sum(1)
        known, slope = self._with_steps(known, found, edges)
        ground, ground_bias = self._shape("ground", found.ground_scores, bare, _ground_prior(slope))
        surface, _ = self._shape("surface", found.surface_scores, wet, _SURFACE_PRIOR)
        shape, bed_bias = self._shape("bed", found.bed_scores, bed, _BED_PRIOR, unlikely=0.0)
        known = known._replace(
            background=self._background(found.stray),
            land_photons=self._rate(found.guess.land_photons),
            ground=ground,
            ground_deep=self._deep_share(found.deep[:, 0], bare + _UNLIKELY, 0.2),
            bed_deep=self._deep_share(found.deep[:, 1], bed, 0.7),
            surface=surface,
            bed=shape,
        )
        known, column = self._with_column(known, found, wet)
        levels, level_sd = self._levels(last.levels, found, wet)

        known = self._with_water(
            known, levels, found.water[:, 0], self._afterpulse_shares(found, wet + _UNLIKELY)
        )
        return Learned(known, levels, level_sd, ground_bias, bed_bias, column)

    def _rate(self, photons: Columns) -> Columns:
        """Return the nearby segments' mean of these photons, at unit dwell."""
        total, dwell = (pooled(x, _SIGNAL_REACH, self.frame).clip(0) for x in (photons, self.frame.dwell))
        return (total + 1e-3) / (dwell + 1e-3)

    def _background(self, stray: Columns) -> Columns:
        """At night the nearby segments have few such photons, and a wider stretch decides."""
        wide, near = (
            [pooled(x, reach, self.frame).clip(0) for x in (stray, self._exposure)]
            for reach in (10 * _BACKGROUND_REACH, _BACKGROUND_REACH)
        )
        return (near[0] + 3) / (near[1] + 3 * (wide[1] + 1) / (wide[0] + 1))

    def _saturated(self, photons: Columns) -> Columns:
        """Return the share of the pulses that saturate, from the file's flags or else from the surface's photons."""
        load = photons / (self.frame.dwell.clip(1e-3) * self.frame.lengths * usual.PULSES * _SATURATING)
        return np.fmax(load**2 / (1 + load**2), self.saturation)

    def _with_water(
        self, known: Conditions, levels: Levels, photons: Columns, shares: Float[np.ndarray, "col afterpulse"]
    ) -> Conditions:
        frame, saturated = self.frame, self._saturated(photons)
        response = float(self.tables.widths[0])
        width = np.hypot(response, 2 * np.sqrt(np.pi) * known.surface.width)
        mean = np.maximum(self._rate(photons), 2 * usual.faintest(known.background, width, frame.lengths))

        # The chain takes each segment's wave on its own, and a swell is rewarded here for being smooth.
        like_sea = ~(abs(levels.height - self.geoid) > _SEA_LEVEL)
        odds = np.nan_to_num(levels.swell + _OPEN_ODDS * frame.lengths) * like_sea
        # Two bodies of different levels have land between them.
        apart = (abs(np.diff(levels.height, append=levels.height[-1])) > CALM_WAVES) & ~frame.gaps()
        apart &= ~(levels.is_open & np.roll(levels.is_open, -1))
        level = frame.bin(levels.height)
        barred = (
            apart | (levels.body < 0) | (level < frame.first) | (level > frame.stop) | (not self.has_water)
        )

        tail = known.bed.tail_share * known.bed.tail_length
        bed_width = (np.hypot(response, 2 * np.sqrt(np.pi) * known.bed.width) + 2 * tail) / (
            1 - known.bed_deep
        )
        own = photons / frame.dwell.clip(1e-3)
        return known._replace(
            level=level.clip(-frame.bins, 2 * frame.bins),
            wave_sd=np.hypot(levels.wave_sd, _SATURATION_BIAS * saturated) / frame.step,
            water_log_odds=np.where(barred, slots.IMPOSSIBLE, odds),
            surface_photons=mean,
            afterpulse_photons=(own * saturated)[:, None] * shares + 1e-4 * mean[:, None],
            faintest_bed=usual.faintest(known.background, bed_width, frame.lengths),
        )

    def _levels(self, levels: Levels, found: Statistics, wet: Columns) -> tuple[Levels, Columns]:
        """Return each body's level from its segments' surfaces, and the standard deviation of that."""
        frame = self.frame
        wave = frame.height(found.surface_bin) - levels.height
        variance = levels.wave_sd**2 + (_SATURATION_BIAS * self._saturated(found.water[:, 0])) ** 2
        # A wave is shrunk towards the level by as much as its photons leave it uncertain.
        trust = (1 - found.surface_variance * frame.step**2 / variance).clip(0.02, 1)
        weight = (wet + 1e-3) * (frame.dwell > 0) / variance
        body = np.unique(levels.body, return_inverse=True)[1]
        calm = [np.bincount(body, weight * x)[body] for x in (wave, trust)]
        moving = [pooled(weight * x * levels.is_open, LEVEL_REACH, frame) for x in (wave, trust)]
        pull, precision = np.where(levels.is_open, moving, calm)
        precision = precision.clip(0) + 1 / variance
        # The waves of a swell are not independent.
        deviation = np.exp(np.nan_to_num(levels.swell)) / np.sqrt(precision)
        return levels._replace(height=levels.height + pull / precision), np.hypot(deviation, CALM_WAVES / 2)

    def _with_steps(self, known: Conditions, found: Statistics, edges: Edges) -> tuple[Conditions, Columns]:
        """Return the conditions with the ground's drift and the scale of its steps, and the slope itself."""
        frame, cells = self.frame, found.cells.sum(1)
        seen, middle = cells.sum(1), (edges[:, 1:] + edges[:, :-1] - 1) / 2
        mean = (cells * middle).sum(1) / seen.clip(1e-9)
        variance = (cells * ((middle - mean[:, None]) ** 2 + np.diff(edges) ** 2 / 12)).sum(1) / seen.clip(
            1e-9
        )
        weight = seen * np.roll(seen, -1) * ~frame.gaps() / (1 + (variance * frame.step**2 / 1.5) ** 2)

        rise = np.diff(frame.top, append=frame.top[-1]) * ~frame.gaps()
        last = rise - known.drift * frame.step
        scale = known.step_scale * frame.step

        def robust(steps: Columns) -> Columns:
            return (usual.STEP_DEGREES + 1) / (usual.STEP_DEGREES + ((steps - last) / scale) ** 2)

        steps, drawn = (np.diff(frame.height(x), append=frame.top[-1]) for x in (mean, found.ground))
        drift = pooled_mean(
            steps, weight * robust(steps), _SLOPE_REACH, frame, frame.tilt * frame.segment, 0.3
        )
        # A draw is uniform within its cell, which adds to its steps.
        cell = (edges[:, 1:] - 0.5 <= found.ground[:, None]).sum(1, keepdims=True).clip(0, cells.shape[1] - 1)
        noise = (np.take_along_axis(np.diff(edges), cell, 1)[:, 0] * frame.step) ** 2 / 12
        squares = robust(drawn) * ((drawn - drift) ** 2 - noise - np.roll(noise, -1))
        prior = usual.USUAL_STEP**2 * frame.lengths
        scale = np.sqrt(pooled_mean(squares, weight, _SHAPE_REACH, frame, prior, 1.5).clip(prior / 25))
        slope = drift / frame.segment
        # The slope across the track is not seen, and is taken to be like that along it nearby.
        across = np.sqrt(pooled_mean(slope**2, weight, _WATER_REACH, frame, 0.0).clip(0))
        return known._replace(
            drift=(rise - drift) / frame.step,
            step_scale=scale / frame.step,
            wooded_width=usual.wooded_width(np.hypot(slope, across), frame.step),
        ), slope

    def _averaged(self, name: str, scores: np.ndarray) -> np.ndarray:
        """Return the mean of these scores and the last pass's, which takes out some of the draws' noise."""
        self._scores[name] = (scores + self._scores.get(name, scores)) / 2
        return self._scores[name]

    def _shape(
        self, name: str, scores: Scores, chance: Columns, log_prior: np.ndarray, unlikely: float = _UNLIKELY
    ) -> tuple[Spread, Columns]:
        """Return the posterior mean of a return's width and tail, and the doubt that they leave about its height."""
        frame = self.frame
        total = pooled(self._averaged(name, (chance + unlikely)[:, None, None] * scores), _SHAPE_REACH, frame)
        weights = special.softmax(total + log_prior[..., None, :], (1, 2)).sum(1)
        weights = pooled(weights, _SHAPE_REACH / 4, frame).clip(1e-12)
        weights /= weights.sum(1, keepdims=True)
        share, tails = weights @ CANDIDATES.tail_share, weights * (CANDIDATES.tail_share + 1e-6)
        length = np.exp(tails @ np.log(CANDIDATES.tail_length) / tails.sum(1))
        centres = self.tables.centres * frame.step
        offset = weights @ centres
        doubt = np.sqrt((weights @ centres**2 - offset**2).clip(0) + (offset / 2) ** 2)
        return Spread(np.sqrt(weights @ CANDIDATES.width**2) / frame.step, share, length / frame.step), doubt

    def _afterpulse_shares(self, found: Statistics, chance: Columns) -> Float[np.ndarray, "col afterpulse"]:
        """A saturated detector counts no more photons as a glint brightens, so the shares change within metres."""
        photons, shares = found.water[:, 0], usual.AFTERPULSE_SHARES
        for reach, weight in ((_WATER_REACH, 5), (_SIGNAL_REACH, 1)):
            expected = pooled(chance * photons * self._saturated(photons), reach, self.frame).clip(0)[:, None]
            seen = pooled(chance[:, None] * found.water[:, 1:], reach, self.frame).clip(0)
            shares = ((seen + weight) / (expected + weight / shares)).clip(0, _MOST_AFTERPULSES)
        return shares

    def _deep_share(self, photons: Float[np.ndarray, "col 2"], chance: Columns, most: float) -> Columns:
        deep, total = pooled(chance[:, None] * photons, _SHAPE_REACH, self.frame).clip(0).T
        return ((deep + 0.2) / (total + 10)).clip(0, most)

    def _with_column(
        self, known: Conditions, found: Statistics, wet: Columns
    ) -> tuple[Conditions, Float[np.ndarray, "col length"]]:
        frame = self.frame
        scores = self._averaged("column", (wet + _UNLIKELY / 5)[:, None, None] * found.column_scores)
        log_prior = np.log(np.where(COLUMN_DENSITIES > 0, 1, COLUMN_DENSITIES.size))
        weights = special.softmax(pooled(scores, _WATER_REACH, frame) + log_prior, (1, 2))
        lengths = weights[..., 1:].sum(2) + 1e-12
        density = (
            np.expm1(weights.sum(1) @ np.log1p(COLUMN_DENSITIES / COLUMN_DENSITIES[1])) * COLUMN_DENSITIES[1]
        )
        length = np.exp(lengths @ np.log(COLUMN_LENGTHS) / lengths.sum(1))
        column = {
            "column_density": density * frame.step * frame.lengths,
            "column_length": length / frame.step,
        }
        return known._replace(**column), lengths


def _stray_photons(counts: Counts, frame: Frame) -> Columns:
    """Return each segment's photons of background, as the parts of the window that are not crowded show it."""
    parts = np.linspace(0, frame.bins, min(frame.bins, 24) + 1).round().astype(int)
    recorded = np.diff(parts.clip(frame.first[:, None], frame.stop[:, None])) * frame.dwell[:, None]
    photons = np.add.reduceat(counts, parts[:-1], 1)
    nearby, exposure = (pooled(x, _BACKGROUND_REACH, frame).clip(0) for x in (photons, recorded))
    rates = np.where(exposure > exposure.max(1, keepdims=True) / 2, nearby / exposure.clip(1e-9), np.inf)
    usual_rate = np.take_along_axis(np.sort(rates), np.isfinite(rates).sum(1, keepdims=True) // 2, 1)
    expected = np.nan_to_num(usual_rate, posinf=0) * exposure
    clear = nearby < expected + 3 * np.sqrt(expected) + 2
    return (photons * clear).sum(1) * recorded.sum(1) / (recorded * clear).sum(1).clip(1e-9)


def _ground_prior(slope: Columns) -> Float[np.ndarray, "col candidate"]:
    """Ice and snow scatter below themselves. Ground that is both wide and tailed would pass for a canopy."""
    width, share, length = CANDIDATES
    widest = np.hypot(_ROUGHEST, 4 * ndimage.maximum_filter1d(abs(slope), 5))[:, None]
    allowed = (width <= widest) & (share < 0.6) & ((width < 0.3) | (share * length < 0.2))
    return np.where(allowed, -3 * share - width / 0.3, -1e9)


_SURFACE_PRIOR = np.where(
    (CANDIDATES.tail_share < 0.1) & (CANDIDATES.tail_length < 1) & (CANDIDATES.width < 1),
    -CANDIDATES.width / 0.2,
    -1e9,
)
_BED_PRIOR = (
    -abs(CANDIDATES.width - 0.14) / 0.12 - 2 * CANDIDATES.tail_share + 2.0 * (CANDIDATES.tail_share == 0)
)
