"""Gives a fit of `layers` the maps that only `surface` has, so that the default's result always has the same maps."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from lidar_ppl.measurement.scan import Scan

Maps = Mapping[str, np.ndarray]


def with_usual_maps(layered: Maps, single: Maps, scan: Scan) -> Maps:
    """Add to the maps of `layers` those of `surface` that they lack. Like the others, they are the strongest return's.

    Args:
        single: The maps of `surface` on the same photons. They serve where `layers` lists no return, and for the
            evidence that a pixel holds any surface.
    """
    strongest = np.nan_to_num(layered["return_signal"], nan=-1).argmax(-1)[..., None]
    own = {
        name.removeprefix("return_"): np.take_along_axis(values, strongest, -1)[..., 0]
        for name, values in layered.items()
        if name.startswith("return_")
    }
    own["signal_sd"] = (own["signal_high"] - own["signal_low"]) / (2 * special.ndtri(0.95))
    # `layers` keeps no mean. Where `surface` took another return, its mean is not this one's, and the peak stands in.
    same = abs(single["depth_bin"] - layered["depth_bin"]) < scan.stride * scan.require_response().fwhm
    own["depth_mean_bin"] = np.where(same & (layered["n_returns"] < 2), single["depth_mean_bin"], own["bin"])
    listed = layered["n_returns"] > 0
    added = {
        name: np.where(listed, own.get(name, x), x).astype(x.dtype)
        for name, x in single.items()
        if name not in layered
    }
    return {**layered, **added}
