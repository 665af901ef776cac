"""What a model hands to the result builder."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.measurement.scan import Scan

Group = Mapping[str, tuple[tuple[str, ...], np.ndarray]]


class Posterior(NamedTuple):
    """
    Attributes:
        maps: (row, col) arrays, named as in `maps.MAPS`.
        settings: The model's options, with what was learned filled in.
        warnings: Reasons not to trust the maps, each with what to do.
        diagnostics: Labelled lines on how the inference went.
        groups: Further groups of the result, such as ArviZ's: each variable's axis names and values.
        axes: The names along an axis, such as those of the materials.
        described: As `maps.MAPS`, for the maps of a user's own sites.
        coarse: The maps on the scan's own pixels, if `maps` are on finer ones.
        notes: What the engine assumed, or has to offer.
    """

    maps: Mapping[str, np.ndarray]
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    diagnostics: tuple[tuple[str, str], ...] = ()
    groups: Mapping[str, Group] = {}
    axes: Mapping[str, tuple[str, ...]] = {}
    described: Mapping[str, tuple[str, ...]] = {}
    coarse: Mapping[str, np.ndarray] | None = None
    notes: tuple[str, ...] = ()


def depth_maps(depth: Depth, scan: Scan, mean: Any = None) -> dict[str, np.ndarray]:
    """Return a depth's posterior, and its `mean` if that is given, as maps on the input's time axis."""
    return {
        "depth_bin": scan.to_input_bins(np.asarray(depth.estimate, float)),
        **({} if mean is None else {"depth_mean_bin": scan.to_input_bins(np.asarray(mean, float))}),
        "depth_sd_bin": depth.deviation * scan.stride,
        "depth_low_bin": scan.to_input_bins(np.asarray(depth.low, float)),
        "depth_high_bin": scan.to_input_bins(np.asarray(depth.high, float)),
        "depth_confidence": depth.confidence,
    }
