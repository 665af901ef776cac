"""Builds the result tree. docs/results.md describes its format."""

import json
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr

from lidar_ppl.likelihood.poisson import Scene, expected_counts
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.units import METRES_PER_SECOND
from lidar_ppl.results.posterior import Posterior

FORMAT_VERSION = 1

MAPS = {
    "presence": ("probability of a surface", "1"),
    "detected": ("a surface is detected", "1"),
    "log_bayes_factor": ("log Bayes factor of a surface, from the pixel's own photons", "1"),
    "smoothed_log_odds": ("log-odds of a surface after the clean-up", "1"),
    "depth_bin": ("depth, given a surface", "bin"),
    "depth_sd_bin": ("standard deviation of the depth", "bin"),
    "depth_low_bin": ("5% point of the depth", "bin"),
    "depth_high_bin": ("95% point of the depth", "bin"),
    "depth_confidence": ("probability that the depth lies within radius_bin of the estimate", "1"),
    "range_m": ("range from the input's first bin", "m"),
    "range_sd_m": ("standard deviation of the range", "m"),
    "signal": ("signal, given a surface", "photons"),
    "background": ("background over the whole window", "photons"),
}
_PIXEL = ("row", "col")


def build(posterior: Posterior, scan: Scan, model: str, options: Mapping[str, Any], seed: int) -> xr.DataTree:
    """`options` are the model's as they were given: None for those left to be learned."""
    response, maps = scan.require_response(), _maps(posterior.maps, scan)
    learned = {
        name: value for name, value in posterior.settings.items() if options[name] is None is not value
    }
    given_maps = {name: (_PIXEL, np.asarray(value)) for name, value in options.items() if np.ndim(value)}
    attributes = {
        "format_version": FORMAT_VERSION,
        "model": model,
        "options": json.dumps({**options, **{name: f"constant_data/{name}" for name in given_maps}}),
        "learned": json.dumps(learned),
        "seed": seed,
        "scan": str(scan),
        "bin_width_s": scan.require_bin_width() / scan.stride,
        "notes": json.dumps([*scan.notes, *response.notes]),
        "warnings": json.dumps(posterior.warnings),
        "diagnostics": json.dumps(dict(posterior.diagnostics)),
        "versions": _versions(),
    }
    lag = (np.arange(response.values.shape[1]) - response.peak) * scan.stride
    constants = {
        "response": (("band", "lag"), response.values),
        "dwell": (_PIXEL, scan.exposure()),
        **given_maps,
    }
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "maps": maps,
        "example": _example(maps, scan),
        "constant_data": xr.Dataset(constants, {"lag": lag}),
        **{name: _numbered(xr.Dataset(group)) for name, group in posterior.groups.items()},
    }
    return xr.DataTree.from_dict(groups)


def learned(result: Any) -> dict[str, Any]:
    """The hyperparameters that a fit learned, as options: `model.with_options(**learned(result))` fixes them."""
    return json.loads(result.attrs["learned"])


def _maps(found: Mapping[str, np.ndarray], scan: Scan) -> xr.Dataset:
    metres = np.where(found["detected"], scan.require_bin_width() / scan.stride * METRES_PER_SECOND, np.nan)
    found = {**found, "range_m": found["depth_bin"] * metres, "range_sd_m": found["depth_sd_bin"] * metres}
    maps = xr.Dataset(
        {
            name: (_PIXEL, np.array(found[name]), {"long_name": MAPS[name][0], "units": MAPS[name][1]})
            for name in sorted(found, key=list(MAPS).index)
        }
    )
    maps["depth_confidence"].attrs["radius_bin"] = scan.require_response().fwhm * scan.stride
    return _numbered(maps)


def _numbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords(
        {axis: np.arange(size) for axis, size in group.sizes.items() if axis not in group}
    )


def _example(maps: xr.Dataset, scan: Scan) -> xr.Dataset:
    """The histogram and the fit of one pixel: among those detected, the upper quartile in signal."""
    detected = maps["detected"].values.ravel()
    candidates = np.flatnonzero(detected) if detected.any() else np.arange(detected.size)
    pixel = candidates[np.argsort(maps["signal"].values.ravel()[candidates])[3 * candidates.size // 4]]
    signal, depth, background = (
        maps[name].values.ravel()[pixel].reshape(1, 1) for name in ("signal", "depth_bin", "background")
    )
    pulse = Pulse.of(scan.require_response(), scan.bins)
    expected = _expected(signal * detected[pixel], scan.from_input_bins(depth), background, pulse)
    return xr.Dataset(
        {
            "counts": ("bin", scan.take(np.array([pixel])).counts().ravel(), {"units": "photons"}),
            "expected": ("bin", np.asarray(expected), {"units": "photons"}),
        },
        {"bin": scan.start + scan.stride * np.arange(scan.bins)},
        dict(zip(_PIXEL, divmod(int(pixel), scan.cols), strict=True)),
    )


@jax.jit
def _expected(signal: jax.Array, depth: jax.Array, background: jax.Array, pulse: Pulse) -> jax.Array:
    return expected_counts(Scene.single(signal, depth, background), pulse, 0, np.arange(pulse.bins))


@cache
def _versions() -> str:
    return json.dumps(
        {
            name: metadata.version(name)
            for name in ("lidar-ppl", "jax", "numpy", "xarray", "arviz", "blackjax", "optax")
        }
    )
