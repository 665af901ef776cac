"""How precise each depth is on its own surface, and how precise its pixel's photons alone could make it."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from lidar_ppl.inference.evidence.fisher_scoring import LOG_CONTRASTS, Information, Instrument
from lidar_ppl.measurement.scan import Scan

Maps = Mapping[str, np.ndarray]

_LEAST = 1e-4  # No depth is known to less than this share of a bin.


def with_precision(maps: Maps, scan: Scan) -> Maps:
    """Add `depth_local_sd_bin` and `depth_bound_bin`, and the same for each return. Both are statistical alone."""
    needed = "depth_low_bin", "signal", "background"
    if any(np.ndim(maps.get(x, 0)) != 2 for x in needed) or "depth_bound_bin" in maps:
        return maps
    instrument, added = Instrument.of(scan), {}
    for kind, prefix in [("depth", ""), *[("return", "return_")] * ("return_low_bin" in maps)]:
        depth, low, high = (maps[f"{kind}{end}_bin"] for end in ("", "_low", "_high"))
        # Another surface that the pixel may have moves one end of its interval, and leaves the other on this one.
        local = np.minimum(abs(high - depth), abs(depth - low)) / special.ndtri(0.95)
        added[f"{kind}_local_sd_bin"] = local.clip(_LEAST, scan.stride * instrument.fwhm).astype(np.float32)
        added[f"{kind}_bound_bin"] = _bound(maps, prefix, scan.from_input_bins(depth), scan, instrument)
    return {**maps, **added}


def _bound(maps: Maps, prefix: str, depth: np.ndarray, scan: Scan, instrument: Instrument) -> np.ndarray:
    """Return the Cramér–Rao bound in the input's bins. A width or a tail enters by how far it lowers the peak."""
    width, share, length = (
        np.nan_to_num(maps.get(prefix + name, 0.0)) for name in ("width_bin", "tail_share", "tail_length_bin")
    )
    stretch = np.hypot(1, np.sqrt(2 * np.pi) * width / scan.stride / instrument.unit)
    sharp = maps[f"{prefix}signal"] * (
        1 - share * length / (length + scan.stride * stretch * instrument.unit)
    )
    level = scan.relative_background().take(np.nan_to_num(depth).astype(int), mode="clip").clip(1e-3)
    background = maps["background"].reshape(*depth.shape[:2], *[1] * (depth.ndim - 2)) * level / scan.bins
    contrast = np.log(sharp.clip(1e-30) * instrument.height / stretch / background.clip(1e-30))
    each = np.interp(contrast, LOG_CONTRASTS, Information(*np.asarray(instrument.table).T).precision)
    bound = scan.stride * stretch / np.sqrt((each * sharp).clip(1e-30))
    return bound.clip(_LEAST, scan.stride * scan.bins).astype(np.float32)
