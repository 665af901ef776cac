"""A scan's stray light in a result: as maps of photons, and as the terms from which its rate is made again."""

from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl.measurement.calibration.stray import with_stray_light
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import KINDS, MAPS, StrayLight
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.posterior import Posterior

TERM = "stray_term"


def with_stray_maps(posterior: Posterior, scan: Scan) -> Posterior:
    """Return the posterior with a map for each kind, among the maps of the scan's own pixels."""
    if scan.stray is None:
        return posterior
    maps = scan.stray.scaled(scan.exposure()).maps()
    if posterior.coarse:
        return posterior._replace(coarse={**posterior.coarse, **maps})
    return posterior._replace(maps={**posterior.maps, **maps})


def stray_constants(scan: Scan) -> dict[str, Any]:
    """Return the variables of the group `constant_data`."""
    if (stray := scan.stray) is None:
        return {}
    flags = {"flag_values": np.arange(len(KINDS), dtype=np.int8), "flag_meanings": " ".join(KINDS)}
    return {
        "stray_amount": ((*PIXEL, TERM), stray.amounts, {"long_name": "at unit dwell", "units": "photons"}),
        "stray_shape": ((TERM, "bin"), stray.shapes),
        "stray_kind": (TERM, np.array([KINDS.index(x) for x in stray.kinds], np.int8), flags),
    }


def stored_kinds(tree: xr.DataTree) -> tuple[str, ...]:
    """Return the kind of each term that the result holds."""
    known = tree["constant_data"].to_dataset()
    return tuple(KINDS[x] for x in known["stray_kind"].values) if "stray_kind" in known else ()


def with_stray_of(tree: xr.DataTree, scan: Scan) -> Scan:
    """Return the scan with the result's stray light. A tiled result has the maps alone, so it is learned again."""
    if kinds := stored_kinds(tree):
        known = tree["constant_data"].to_dataset()
        return scan.replace(
            stray=StrayLight(known["stray_amount"].values, known["stray_shape"].values, kinds)
        )
    scan = scan.replace(stray=None)
    return with_stray_light(scan) if any(name in tree["maps"].data_vars for name in MAPS.values()) else scan
