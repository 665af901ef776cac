"""Builds the result tree. docs/results.md describes its format."""

import json
from collections.abc import Mapping
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from lidar_ppl._util.findings import names_in
from lidar_ppl.measurement.guide import factors
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.track import Profile
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.heights import with_heights
from lidar_ppl.results.maps import COARSE, PIXEL, to_dataset
from lidar_ppl.results.membership import photon_group
from lidar_ppl.results.migrations import stored_options
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.precision import with_precision
from lidar_ppl.results.stored_response import REFINED
from lidar_ppl.results.stored_stray_light import stray_constants, with_stray_maps
from lidar_ppl.results.systematic import extrapolation_warnings

FORMAT_VERSION = 1
_NM = {"units": "nm"}


def build(
    posterior: Posterior,
    example: xr.Dataset,
    scan: Scan,
    model: str,
    options: Mapping[str, Any],
    seed: int,
    family: str | None = None,
) -> xr.DataTree:
    """`options` are the model's as they were given: None for those left to be learned.

    `family` is the model of ours whose maps these are, or empty for none. By default it is `model`.
    """
    posterior = with_stray_maps(posterior, scan)
    if not posterior.described.keys() & {"depth_bin", "signal", "background"}:
        posterior = posterior._replace(maps=with_precision(posterior.maps, scan))
    response, ranged = scan.require_response(), _within_period(posterior.maps, scan)
    maps = to_dataset(ranged, scan, posterior.described)
    if (
        scan.dark_rate is not None
        and "background" in maps
        and maps["background"].dims == PIXEL
        and not posterior.coarse
    ):
        ambient = (maps["background"].values - scan.dark_counts() * scan.whole_dwell()).clip(0)
        maps["ambient"] = PIXEL, ambient, {"long_name": "background less the dark counts", "units": "photons"}
    maps = with_heights(maps, scan) if scan.profile else maps
    learned = {
        name: value for name, value in posterior.settings.items() if options.get(name) is None is not value
    }
    given_maps = {
        name: (PIXEL, np.asarray(value))
        for name, value in options.items()
        if np.shape(value) == scan.shape[:2]
    }
    grid, coarse = scan.grid, {}
    if posterior.coarse:
        whole, (down, across) = scan.pixel_grid(), factors(posterior.maps["presence"], scan.shape)
        grid = whole._replace(rows=whole.rows.split(down), cols=whole.cols.split(across))
        coarse[COARSE] = to_dataset(_within_period(posterior.coarse, scan), scan, {})
    attributes = {
        "format_version": FORMAT_VERSION,
        "model": model,
        "family": model if family is None else family,
        "options": _json({**options, **{name: f"constant_data/{name}" for name in given_maps}}),
        "learned": _json(learned),
        "seed": seed,
        "scan": str(scan),
        "photons": scan.photons,
        "bin_width_s": scan.require_bin_width() / scan.stride,
        "acquisition_offset_s": scan.acquisition_offset,
        "range_offset_m": 0.0,
        "refractive_index": scan.refractive_index,
        **({} if response.doubt is None else {REFINED: response.doubt * scan.stride}),
        **({"range_calibration": scan.range_calibration.to_json()} if scan.range_calibration else {}),
        **({"pixel_grid": grid.to_json()} if grid else {}),
        **({"period_bin": scan.period} if scan.period else {}),
        **({"learned_pulses": scan.learned_pulses} if scan.learned_pulses else {}),
        **(_of_profile(scan.profile) if scan.profile else {}),
        "notes": json.dumps(
            [*scan.notes, *posterior.notes, *response.notes, *[scan.medium] * (not scan.profile)]
        ),
        **warning_attributes([*scan.warnings, *posterior.warnings, *extrapolation_warnings(ranged, scan)]),
        "diagnostics": json.dumps(dict(posterior.diagnostics)),
        "versions": _versions(),
    }
    lag = (np.arange(response.values.shape[1]) - response.peak) * scan.stride
    shapes = np.broadcast_to(response.shaped, (*(response.pixels or ()), scan.bands, lag.size))
    constants = {
        "response": ((*PIXEL, "band", "lag")[-shapes.ndim :], shapes),
        "dwell": (PIXEL, scan.whole_dwell()),
        **({} if scan.dark_rate is None else {"dark_counts": (PIXEL, scan.dark_counts())}),
        **given_maps,
        **({} if scan.background_shape is None else {"background_shape": (("bin",), scan.background_shape)}),
        **stray_constants(scan),
        **posterior.groups.get("constant_data", {}),
    }
    names: dict[str, Any] = (
        {} if scan.wavelengths is None else {"wavelength": ("band", scan.wavelengths, _NM)}
    )
    names["bin"] = scan.input_bins()
    names |= {axis: list(labels) for axis, labels in posterior.axes.items()}
    groups = {
        "/": xr.Dataset(attrs=attributes),
        "maps": _labelled(maps, names),
        **{name: _labelled(group, names) for name, group in coarse.items()},
        **({"photons": photon_group(maps, scan, posterior.groups.get("photons"))} if scan.profile else {}),
        "example": _labelled(example, names),
        **{x: _labelled(xr.Dataset(group), names) for x, group in posterior.groups.items() if x != "photons"},
        "constant_data": _labelled(xr.Dataset(constants, {"lag": lag}), names),
    }
    return with_distances(xr.DataTree.from_dict(groups))


def _of_profile(profile: Profile) -> dict[str, Any]:
    return {"segment_m": profile.segment, "height_datum": profile.datum, "beam": profile.beam}


def warning_attributes(warnings: list[str]) -> dict[str, str]:
    """The root's `warnings`, and the names of the `findings` among them."""
    return {"warnings": json.dumps(warnings), "findings": json.dumps(names_in(warnings))}


def learned(result: Any) -> dict[str, Any]:
    """The hyperparameters that a fit learned, as options: `model.with_options(**learned(result))` fixes them."""
    return stored_options(result.attrs, "learned")


def _within_period(maps: Mapping[str, np.ndarray], scan: Scan) -> Mapping[str, np.ndarray]:
    """An interval moves with its estimate, and so may reach beyond the period."""
    moved = dict(maps)
    for kind in ("depth", "return") if scan.period else ():
        if f"{kind}_low_bin" in maps:
            shift = (maps[f"{kind}_bin"] + 0.5) // scan.period * scan.period
            names = (f"{kind}{end}_bin" for end in ("", "_mean", "_low", "_high"))
            moved |= {name: maps[name] - shift for name in names if name in maps}
    return moved


def _labelled(group: xr.Dataset, names: Mapping[str, Any]) -> xr.Dataset:
    """An axis is numbered unless it has names."""
    numbers = {axis: np.arange(size) for axis, size in group.sizes.items() if axis not in group}
    axes = {*group.sizes, *["wavelength"] * ("band" in group.sizes)}
    return group.assign_coords(numbers | {axis: labels for axis, labels in names.items() if axis in axes})


def _json(values: Mapping[str, Any]) -> str:
    return json.dumps(values, default=lambda array: array.tolist())


@cache
def _versions() -> str:
    return json.dumps(
        {
            name: metadata.version(name)
            for name in ("lidar-ppl", "jax", "numpy", "xarray", "arviz", "blackjax", "numpyro", "optax")
        }
    )
