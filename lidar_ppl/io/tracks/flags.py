"""Applies ATL03's flags and corrections to a track, whether they come from a granule or from a table's columns."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float

from lidar_ppl.io.tracks.columns import name_and_units
from lidar_ppl.measurement.coverage import Coverage
from lidar_ppl.measurement.track import Track

# The values of quality_ph for photons that are not from the scene. Version 7 adds 10 to a flag in a nearly saturated
# pulse, and 20 in a fully saturated one, so 10 and 20 themselves are sound photons.
_ECHO_PATH = "the transmitter echo path"
_NOT_FROM_SCENE = {
    "afterpulses": (1, 11, 21),
    "effects of the impulse response": (2, 12, 22),
    _ECHO_PATH: (3,),
    "noise bursts": (4, 14, 24),
    "noise streaks": (5, 15, 25),
}
_ECHO_PATH_CONFIDENCE = -2
# The values of podppd_flag for a degraded orbit, pointing or both. From 4 on they mark a calibration manoeuvre, and 4
# itself is nominal.
_DEGRADED = 1, 2, 3, 5, 6, 7
# For each of these variables, the field of a track that it gives, and the range beyond which it holds a fill value.
FIELDS = {
    "geoid": ("geoid", -150.0, 150.0),
    "ref_elev": ("elevation", 0.0, np.pi),
    "ref_azimuth": ("azimuth", -2 * np.pi, 2 * np.pi),
    "full_sat_fract": ("saturation", 0.0, 1.0),
}
_NAMES = {name.replace("_", " "): name for name in ("quality_ph", "signal_conf_ph", "podppd_flag", *FIELDS)}
_NAMES |= {
    "atl03 cnf": "signal_conf_ph",
    "podppd": "podppd_flag",
    "ref az": "ref_azimuth",
    "ref el": "ref_elev",
}


def name_of(heading: str) -> str | None:
    """Return the name in a granule of the flag or the correction that a column holds, if it holds one."""
    return _NAMES.get(name_and_units(heading)[0])


def is_degraded(podppd_flag: Float[np.ndarray, "n"]) -> Bool[np.ndarray, "n"]:
    return np.isin(podppd_flag, _DEGRADED)


def applied(track: Track, given: Mapping[str, Float[np.ndarray, "photon"]]) -> Track:
    """Return the track with its corrections, and without the photons that are flagged.

    Args:
        given: A value for each of the track's photons, by the variable's name in a granule.
    """
    notes, kept = [], np.ones(track.along.size, bool)
    if "podppd_flag" in given and (degraded := is_degraded(given["podppd_flag"])).any():
        kept = ~degraded
        track = track.replace(coverage=track.coverage or Coverage.of_photons(track.along, kept))
        notes.append(
            f"left out {degraded.sum():,} photons whose geolocation is degraded (podppd_flag); their stretches of "
            "track count as not measured"
        )
    for cause, values in _NOT_FROM_SCENE.items():
        flagged = kept & np.isin(given.get("quality_ph", 0), values)
        if cause == _ECHO_PATH and "signal_conf_ph" in given:
            flagged |= kept & (given["signal_conf_ph"] == _ECHO_PATH_CONFIDENCE)
        if flagged.any():
            kept = kept & ~flagged
            notes.append(f"left out {flagged.sum():,} photons that are flagged as {cause}")
    for name, (field, low, high) in FIELDS.items():
        if name in given and (valid := (given[name] >= low) & (given[name] <= high))[kept].any():
            track = track.replace(**{field: np.where(valid, given[name], np.nan).astype(np.float32)})
    return (track if kept.all() else track.where(kept)).noting(*notes)
