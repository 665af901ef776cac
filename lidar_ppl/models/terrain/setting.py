"""What a file says of each segment beside its photons, and the covers that this makes likely.

Level snow and calm water without a bed return nearly the same photons, and so do rough ice and a low canopy. Where the
photons hardly tell them apart, the place on Earth does. All log-odds are those of a segment of the usual length.
"""

from typing import NamedTuple, Self

import numpy as np

from lidar_ppl.measurement.track import Profile
from lidar_ppl.models.terrain.conditions import PULSES, Columns, Frame
from lidar_ppl.models.terrain.levels import Levels
from lidar_ppl.models.terrain.pooling import pooled_mean

_OPEN_WATER = 0.15  # the log-odds of water, where a surface keeps its level as the sea does
_SEA_LEVEL, _GEOID_RANGE = 3.0, 110.0  # m from the geoid, and from the ellipsoid, within which the sea lies
# These are the log-odds of inland water whose waves have a standard deviation of over so many metres.
_FIELD, _RIPPLES = -0.5, 0.06
_ICY, _SNOW = 55.0, -0.7  # beyond this latitude, water that is as bright as snow has these log-odds
_SNOW_PHOTONS = 3.0, 11.0  # of a pulse in a strong beam. Rough water returns fewer, and a glint more.
_STEADY, _SNOW_REACH = 0.3, 30.0  # Snow's brightness varies by less than this share, over so many metres.
_WEAK = 0.25  # the energy of a weak beam, as a share of a strong one's
_TREE_LINES, _TREELESS = (-56.0, 73.0), -3.0  # beyond these latitudes, a canopy has these log-odds


class Setting(NamedTuple):
    """The first three are NaN where they are not known. `geoid` is on the datum of the photons' heights."""

    latitude: Columns
    geoid: Columns
    saturation: Columns
    strength: Columns

    @classmethod
    def of(cls, profile: Profile) -> Self:
        geoid = 0 * profile.along if profile.datum == "geoid" else profile.geoid
        strength = _WEAK if profile.track.is_weak else 1.0
        given = profile.places().get("latitude"), geoid, profile.saturation, 0 * profile.along + strength
        return cls(*(np.full(profile.along.size, np.nan) if x is None else x for x in given))

    @property
    def is_warm(self) -> np.ndarray:
        """Whether the latitude is known to be one where level ice is rare."""
        return abs(self.latitude) < _ICY

    def water_log_odds(
        self, levels: Levels, photons: Columns, error: Columns, is_water: np.ndarray, frame: Frame
    ) -> Columns:
        """Return those of a surface with these photons.

        The chain takes each segment's wave on its own, and gives all the same width. So a swell is rewarded here for
        being smooth, and is forgiven the `error` in the log-likelihood that its shape may cause. Inland, a field is
        likelier than waves, unless a glint or a water column shows that it `is_water`.
        """
        mean = pooled_mean(photons / frame.dwell.clip(1e-3), frame.dwell, _SNOW_REACH, frame, 0.0).clip(1e-3)
        # Half the mean square of a difference is the variance, less any slow change. Poisson's part of it is the mean.
        steps = np.diff(photons, append=0) ** 2 / 2 - (photons + np.roll(photons, -1)) / 2
        flicker = (
            pooled_mean(steps, frame.dwell * np.roll(frame.dwell, -1), _SNOW_REACH, frame, 0.0) / mean**2
        )
        least, most = (x * PULSES * frame.lengths * self.strength for x in _SNOW_PHOTONS)
        like_snow = (abs(self.latitude) > _ICY) & (mean > least) & (photons < most * frame.dwell)
        like_snow &= flicker < _STEADY**2 + 1 / mean
        at_sea = np.where(
            np.isnan(self.geoid),
            abs(levels.height) < _GEOID_RANGE,
            abs(levels.height - self.geoid) < _SEA_LEVEL,
        )
        of_waves = np.nan_to_num(levels.swell + error + _OPEN_WATER * frame.lengths)
        of_field = _FIELD * frame.lengths * (levels.wave_sd > _RIPPLES)
        return np.select([like_snow, at_sea | is_water], [_SNOW * frame.lengths, of_waves], of_field)

    def canopy_log_odds(self, frame: Frame) -> Columns:
        return (
            _TREELESS * frame.lengths * ((self.latitude < _TREE_LINES[0]) | (self.latitude > _TREE_LINES[1]))
        )
