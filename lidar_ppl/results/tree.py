"""Builds the result tree. docs/results.md describes its format."""

import json
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.example import example
from lidar_ppl.results.maps import PIXEL, describe
from lidar_ppl.results.posterior import Posterior

FORMAT_VERSION = 1


def build(posterior: Posterior, scan: Scan, model: str, options: Mapping[str, Any], seed: int) -> xr.DataTree:
    """`options` are the model's as they were given: None for those left to be learned."""
    response, maps = scan.require_response(), describe(posterior.maps, scan)
    learned = {
        name: value for name, value in posterior.settings.items() if options[name] is None is not value
    }
    given_maps = {name: (PIXEL, np.asarray(value)) for name, value in options.items() if np.ndim(value)}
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
        "dwell": (PIXEL, scan.exposure()),
        **given_maps,
    }
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "maps": _numbered(maps),
        "example": _numbered(example(maps, posterior.groups.get("posterior_fields", {}), scan)),
        "constant_data": xr.Dataset(constants, {"lag": lag}),
        **{name: _numbered(xr.Dataset(group)) for name, group in posterior.groups.items()},
    }
    return xr.DataTree.from_dict(groups)


def learned(result: Any) -> dict[str, Any]:
    """The hyperparameters that a fit learned, as options: `model.with_options(**learned(result))` fixes them."""
    return json.loads(result.attrs["learned"])


def _numbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords(
        {axis: np.arange(size) for axis, size in group.sizes.items() if axis not in group}
    )


@cache
def _versions() -> str:
    return json.dumps(
        {
            name: metadata.version(name)
            for name in ("lidar-ppl", "jax", "numpy", "xarray", "arviz", "blackjax", "optax")
        }
    )
