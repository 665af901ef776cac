"""The hyperparameters of `terrain`, which vary along the track, and the heights of a profile's bins."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.terrain.kinds import USUAL_SEGMENT, VEGETATED, WATER, all_kinds

Columns = Float[Any, "col"]

# ATLAS's afterpulses lie so many metres below a saturated return, with these widths and about these shares of its
# photons. Dead time and reflections make the sharp ones, and ions in the photomultiplier the broad ones.
AFTERPULSE_DEPTHS = np.array([0.55, 0.92, 1.5, 2.35, 4.25, 8.0, 15.0, 22.0, 29.0, 36.0])
AFTERPULSE_WIDTHS = np.where(AFTERPULSE_DEPTHS > 5, 3.2, 0.0)
AFTERPULSE_SHARES = np.array([0.06, 0.03, 0.004, 0.004, 0.003, *[0.004] * 5])
DEEP_TAIL = 3.0  # m: the mean depth of the light that ice scatters far below its surface
SIGNAL_SHAPE, AFTERPULSE_SHAPE = 2.0, 1.0  # of the gamma priors on a segment's own photons
STEP_DEGREES = 4  # of freedom, in the Student's t distribution of the ground's steps
SHALLOWEST = 0.25  # m of apparent depth; a bed above this is one return with the surface
PULSES = 7.0  # ICESat-2's, in a segment of the usual length
# Leaves are dark in green light, so the prior mean of a canopy is at most so many photons of a pulse.
BRIGHTEST_CANOPY = 2.0
_EVIDENCE = 0.2  # the expected log Bayes factor of the faintest return, in a segment of the usual length
FOOTPRINT = 2.75  # m: the standard deviation of ICESat-2's footprint, which is 11 m wide
_UNDERGROWTH = 0.12  # m by which the ground under a canopy is rough
_JUMP, USUAL_STEP = 0.002, 0.15  # the probability of a jump, and the scale of a step in metres


class Frame(NamedTuple):
    """Where a profile's bins lie. Lengths are in metres.

    Attributes:
        top: The height of bin 0 in the middle of each segment.
        tilt: The slope that was taken out of each segment's photons.
        first, stop: The span of bins that was recorded.
        step: The height of a bin.
    """

    along: Columns
    top: Columns
    tilt: Columns
    dwell: Columns
    first: Columns
    stop: Columns
    step: float
    segment: float
    bins: int

    @classmethod
    def of(cls, scan: Scan) -> Self:
        assert scan.profile
        profile, step = scan.profile, scan.metres_per_bin * scan.stride
        top = profile.top - scan.metres_per_bin * scan.to_input_bins(0.0)
        first, stop, dwell = np.zeros(scan.cols), np.full(scan.cols, float(scan.bins)), scan.exposure()[0]
        if profile.recorded is not None:
            low, high = np.moveaxis((top[:, None, None] - profile.recorded) / step, -1, 0)
            overlap = np.nan_to_num(np.minimum(low, scan.bins) - np.maximum(high, 0), nan=-np.inf)
            counts = overlap > 0
            first = np.where(counts, high, np.inf).min(1).clip(0, scan.bins)
            stop = np.where(counts, low + 1, 0).max(1).clip(0, scan.bins)
            first, stop = (np.where(stop > first, x, y) for x, y in ((first, 0), (stop, scan.bins)))
        return cls(profile.along, top, profile.slope, dwell, first, stop, step, profile.segment, scan.bins)

    def take(self, columns: slice) -> Self:
        return self._replace(**{name: x[columns] for name, x in self._asdict().items() if np.ndim(x)})

    def height(self, bin: np.ndarray) -> np.ndarray:
        """Return the heights of positions in bins, whose last axis is that of the segments."""
        return self.top - self.step * bin

    def bin(self, height: np.ndarray) -> np.ndarray:
        return (self.top - height) / self.step

    @property
    def lengths(self) -> float:
        """The segment's length, as a multiple of the usual one."""
        return self.segment / USUAL_SEGMENT

    @property
    def recorded_bins(self) -> Columns:
        """The bins that each segment recorded, times its dwell."""
        return self.dwell * (self.stop - self.first)

    def gaps(self) -> np.ndarray:
        """Return whether a gap lies between each segment and the next."""
        return np.diff(self.along, append=np.inf) > 1.5 * self.segment


class Conditions(NamedTuple):
    """What is smooth along the track. Lengths are in the scan's bins, and photons are those of a whole segment.

    Attributes:
        background: Its photons in one bin.
        land_photons, surface_photons, afterpulse_photons: The means of their gamma priors.
        ground, surface, bed: The width and the tail of the returns of bare ground, of water, and of its bed.
        ground_deep, bed_deep: The shares of those two that lie in a further, long tail.
        wooded_width: That of the ground under a canopy.
        level: The position that the water has, if there is any.
        wave_sd: The standard deviation of a segment's own surface about that level.
        water_log_odds, canopy_log_odds: They are added to the log-priors of those covers.
        shallow_penalty, shallow_reach: A bed within about that reach of the surface has a log-prior lower by so much.
        column_density, column_length: The photons in the first bin below the surface, and their mean depth. The first
            are those of water with no bed, and the second those above a bed.
        faintest_bed: The photons of the bed on its lowest rung.
        drift, step_scale, jump: The ground's mean step to the next segment, its scale, and the probability of a jump.
    """

    background: Columns
    land_photons: Columns
    ground: Spread
    ground_deep: Columns
    wooded_width: Columns
    level: Columns
    wave_sd: Columns
    water_log_odds: Columns
    canopy_log_odds: Columns
    shallow_penalty: Columns
    shallow_reach: Columns
    surface_photons: Columns
    surface: Spread
    afterpulse_photons: Float[Any, "col afterpulse"]
    column_density: Float[Any, "col 2"]
    column_length: Float[Any, "col 2"]
    bed: Spread
    bed_deep: Columns
    faintest_bed: Columns
    drift: Columns
    step_scale: Columns
    jump: Columns

    @classmethod
    def usual(cls, frame: Frame) -> Self:
        """Return those of a strong beam by day, with the ground along the window and any water in its middle."""
        one, step = np.ones(frame.along.size), frame.step
        photons = 10 * frame.lengths * one
        return cls(
            0.1 * step * frame.lengths * one,
            photons,
            Spread(0.08 / step * one, 0.05 * one, 0.5 / step * one),
            0.02 * one,
            wooded_width(frame.tilt, step),
            frame.bin(np.median(frame.height(frame.bins / 2 * one))),
            0.04 / step * one,
            0 * one,
            0 * one,
            0 * one,
            1 / step * one,
            photons,
            Spread(0.08 / step * one, 0.02 * one, 0.25 / step * one),
            1e-3 * photons[:, None] * np.ones(AFTERPULSE_DEPTHS.size),
            0.01 * step * np.c_[photons, photons],
            5 / step * np.c_[one, one],
            Spread(0.14 / step * one, 0.3 * one, 0.6 / step * one),
            0.1 * one,
            0.4 * frame.lengths * one,
            0 * one,
            USUAL_STEP * frame.lengths**0.5 / step * one,
            np.where(frame.gaps(), 1, _JUMP * frame.lengths).clip(0, 1),
        )

    def log_odds(self, kind: Any, ground: Any) -> Any:
        """Return what the log-prior of these kinds gains at these grounds. The last axis is that of the segments."""
        table = all_kinds()
        cover, has_bed = jnp.asarray(table.cover)[kind], jnp.asarray(table.bed > 0)[kind]
        shallow = self.shallow_penalty * jnp.exp(-(((ground - self.level) / self.shallow_reach) ** 4))
        of_cover = (cover == WATER) * self.water_log_odds + (cover == VEGETATED) * self.canopy_log_odds
        return of_cover - has_bed * shallow

    def take(self, columns: slice) -> Self:
        return jax.tree.map(lambda x: x[columns], self)


def wooded_width(slope: Columns, step: float) -> Columns:
    """Return the width in bins that the ground under a canopy has, where it slopes across the footprint."""
    return np.hypot(_UNDERGROWTH, FOOTPRINT * slope) / step


def faintest(background: Any, width: Any, lengths: float) -> Any:
    """Return the fewest photons of a return that is so many bins wide. A fainter one could not be told from none.

    The expected log Bayes factor of s photons is about s² / (2 · background · width), or s with no background.
    """
    evidence = _EVIDENCE * lengths
    return evidence + (2 * evidence * background * width) ** 0.5
