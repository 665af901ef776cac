"""ICESat-2's response, as a granule has measured it through the transmitter echo path."""

from typing import Any

import numpy as np

from lidar_ppl.io.stores.cf_coding import text_of
from lidar_ppl.measurement.track import Pulse

_PATHS = "pce1_spot1", "pce2_spot3"  # which tep_valid_spot counts from 1
_PRIMARY = 15e-9, 30e-9  # s: the usual range of the first echo. A second follows at about 46 ns.
_BEFORE, _AFTER = 4e-9, 8e-9  # s about the peak, which hold the pulse
_PLAUSIBLE = 0.2e-9, 2e-9  # s: the standard deviation of a sound pulse, which is about 0.7 ns


def measured_pulse(file: Any, beam: str) -> Pulse | None:
    """Return the beam's response, or None if the granule has none, or one that does not look like a pulse."""
    groups = (file.get(f"atlas_impulse_response/{name}/tep_histogram", ()) for name in _preferred(file, beam))
    group = next((x for x in groups if "tep_hist" in x and "tep_hist_time" in x), None)
    if group is None:
        return None
    time, share = (np.ravel(group[name][()]).astype(float) for name in ("tep_hist_time", "tep_hist"))
    stated = np.ravel(file.get("ancillary_data/tep/tep_range_prim", ()))
    first, last = stated if stated.size == 2 else _PRIMARY
    if time.size != share.size or not (primary := (time >= first) & (time <= last)).any():
        return None
    peak = time[primary][share[primary].argmax()]
    near = (time >= peak - _BEFORE) & (time <= peak + _AFTER)
    time, share = time[near], share[near]
    if not (abs(share) < 1e30).all() or share.sum() <= 0 or (np.diff(time) <= 0).any():
        return None
    # The background has been subtracted. Its noise stays, since to clip that would move the centroid.
    share = share / share.sum()
    variance = share @ (time - share @ time) ** 2
    return Pulse(time, share) if _PLAUSIBLE[0] ** 2 < variance < _PLAUSIBLE[1] ** 2 else None


def _preferred(file: Any, beam: str) -> tuple[str, ...]:
    """Only spots 1 and 3 have an echo path, and the granule says which of them stands for each spot."""
    spot = text_of(file[beam].attrs.get("atlas_spot_number", ""))
    valid = dict(zip("123456", np.ravel(file.get("ancillary_data/tep/tep_valid_spot", ())), strict=False))
    return _PATHS[::-1] if valid.get(spot, 2 if spot == "3" else 1) == 2 else _PATHS
