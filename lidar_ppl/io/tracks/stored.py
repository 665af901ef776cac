"""The arrays in which `convert` stores a track. Those of its photons are named as a table's columns would be."""

import json
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import Contents
from lidar_ppl.io.tracks.flags import FIELDS
from lidar_ppl.measurement.coverage import Coverage
from lidar_ppl.measurement.track import Pulse, Track

OF_WHOLE_TRACK = "track_facts", "track_measured_m", "track_bands_m", "track_pulse"


def arrays_of(track: Track) -> dict[str, tuple[str, Any]]:
    """Return each array with the names of its axes. Those that the track lacks are None."""
    lists = {
        "along_track_m": track.along,
        "height_m": track.height,
        "latitude": track.latitude,
        "longitude": track.longitude,
        **{name: getattr(track, field) for name, (field, _, _) in FIELDS.items()},
    }
    arrays: dict[str, tuple[str, Any]] = {name: ("photon", values) for name, values in lists.items()}
    facts = {"datum": track.datum, "beam": track.beam, "is_weak": track.is_weak}
    arrays["track_facts"] = ("json", (json.dumps(facts),))
    if coverage := track.coverage:
        arrays["track_measured_m"] = ("span end", np.c_[coverage.start, coverage.stop])
        arrays["track_bands_m"] = ("span band end", coverage.bands)
    if pulse := track.pulse:
        arrays["track_pulse"] = ("step part", np.c_[pulse.time, pulse.share])
    return arrays


def restored(track: Track, contents: Contents) -> Track:
    """Return the track with what a file of `convert` holds beside its photons."""
    if (facts := contents.get("track_facts", "text")) is None:
        return track
    measured, bands, pulse = map(contents.get, OF_WHOLE_TRACK[1:])
    try:
        known = json.loads(facts.item())
        track = track.replace(
            datum=str(known["datum"]), beam=str(known["beam"]), is_weak=bool(known["is_weak"])
        )
        if measured is not None:
            start, stop = measured.reshape(-1, 2).T
            bands = None if bands is None else bands.reshape(start.size, -1, 2)
            track = track.replace(coverage=Coverage(start, stop, bands))
        return track if pulse is None else track.replace(pulse=Pulse(*pulse.reshape(-1, 2).T))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"the variables named track_* in {contents.path} are not as convert writes them; convert the track again"
        ) from error
