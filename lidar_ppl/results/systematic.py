"""The errors that more photons would not remove, and the range calibration, applied to any model's maps."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from lidar_ppl.measurement.scan import Scan

Maps = Mapping[str, np.ndarray]

SHAPE_ERROR = "shape_error_bin"  # what the test of fit leaves among the maps, for this module alone
_ENDS = {"low": -1, "high": 1}
_INTERVAL = float(special.ndtri(0.95))


def usual_error(scan: Scan, shape_error: float) -> float:
    """Return the systematic standard deviation of a depth, in the input's bins.

    It is the remaining error of a range calibration, which has measured all causes together. Without one it is the
    doubt about a refined response's position, and the error from returns that do not have the response's shape.
    """
    if scan.range_calibration:
        return scan.range_calibration.error
    return float(np.hypot((scan.require_response().doubt or 0.0) * scan.stride, shape_error))


def in_metres(maps: Maps, scan: Scan, kind: str) -> dict[str, np.ndarray]:
    """Return the ranges of the maps `depth_*` or `return_*`, and their intervals with the systematic error."""
    prefix, depth = "return_" if kind == "return" else "", maps[f"{kind}_bin"]
    metres = scan.metres_per_bin if prefix else np.where(maps["detected"], scan.metres_per_bin, np.nan)
    response, ranged = scan.require_response(), depth
    if calibration := scan.range_calibration:
        signal = _signal(maps, scan, prefix, depth)
        ranged, error = depth + calibration.correction(depth, signal), calibration.deviation(depth, signal)
    else:
        error = np.asarray(usual_error(scan, float(np.max(maps.get(SHAPE_ERROR, 0.0)))))
    spread = maps[f"{kind}_sd_bin"]
    found = {f"{prefix}range_m": ranged * metres, f"{prefix}range_sd_m": spread * metres}
    if not (calibration or error):
        return found
    spread = np.hypot(spread, error).astype(spread.dtype)
    found |= {f"{kind}_sd_bin": spread, f"{prefix}range_sd_m": spread * metres}
    found[f"{prefix}range_systematic_sd_m"] = np.where(np.isnan(depth), np.nan, error * metres)
    for end, side in _ENDS.items():
        if (name := f"{kind}_{end}_bin") in maps:
            found[name] = depth + side * np.hypot((side * (maps[name] - depth)).clip(0), _INTERVAL * error)
    if (name := f"{kind}_confidence") in maps:
        within = special.erf(response.fwhm * scan.stride / np.sqrt(2) / np.fmax(error, 1e-30))
        found[name] = (maps[name] * within).astype(maps[name].dtype)
    return found


def extrapolation_warnings(maps: Maps, scan: Scan) -> list[str]:
    """Return a warning if the range calibration is applied to returns that are unlike its walls."""
    prefix = "return_" if "return_bin" in maps else ""
    depth = maps.get("return_bin", maps.get("depth_bin"))
    if not (calibration := scan.range_calibration) or depth is None or "detected" not in maps:
        return []
    there = np.isfinite(depth) if prefix else maps["detected"]
    beyond = calibration.extrapolates(depth, _signal(maps, scan, prefix, depth))[there]
    if not beyond.any():
        return []
    (near, far), (dim, bright) = ((min(x), max(x)) for x in (calibration.depths, calibration.signals))
    return [
        f"the range calibration is extrapolated for {beyond.sum():,} of {beyond.size:,} returns, which are unlike its "
        f"walls at bins {near:.1f} to {far:.1f} with {dim:,.0f} to {bright:,.0f} photons; their errors may be larger "
        "than stated, so add walls like them"
    ]


def _signal(maps: Maps, scan: Scan, prefix: str, depth: np.ndarray) -> np.ndarray:
    """Return each return's photons at unit dwell. Where a map cannot tell, they are those of a usual wall."""
    assert scan.range_calibration
    usual = np.median(scan.range_calibration.signals)
    signal, dwell = maps.get(f"{prefix}signal"), scan.exposure()
    if signal is None or signal.shape != depth.shape:
        return np.full(depth.shape, usual)
    for axis in (0, 1):  # upsampled maps have finer pixels
        parts = depth.shape[axis] // dwell.shape[axis]
        dwell = dwell.repeat(parts, axis) / parts
    dwell = dwell.reshape(*dwell.shape, *[1] * (depth.ndim - 2))
    return np.where(dwell > 0, signal / dwell.clip(1e-300), usual)
