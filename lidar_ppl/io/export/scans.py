"""Writes a scan as .npz, .nc or .zarr, with all that is known of its instrument. docs/formats.md lists the keys."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.extras import optional
from lidar_ppl.io.tracks.stored import arrays_of
from lidar_ppl.measurement.histograms import Dense
from lidar_ppl.measurement.scan import Scan

SUFFIXES = ".npz", ".nc", ".zarr"


def write_scan(scan: Scan, path: Path) -> None:
    arrays = {name: (axes, np.asarray(x)) for name, (axes, x) in _arrays(scan).items() if x is not None}
    if path.suffix == ".npz":
        with path.open("wb") as file:
            np.savez_compressed(file, **{name: values for name, (_, values) in arrays.items()})  # type: ignore[arg-type]
        return
    import xarray as xr

    from lidar_ppl.io.export.netcdf import write_netcdf

    # The lists `row`, `col`, `band` and `bin` cannot share their names with axes.
    dataset = xr.Dataset(
        {name: ([f"{x}s" for x in axes.split()], values) for name, (axes, values) in arrays.items()}
    )
    if path.suffix == ".nc":
        packed = {name: {"zlib": True} for name, x in dataset.items() if x.size > 1 and x.dtype.kind != "U"}
        write_netcdf(dataset, path, encoding=packed)
    elif path.suffix == ".zarr":
        optional("zarr")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*does not have a Zarr V3 specification")  # of the names' type
            dataset.to_zarr(path, consolidated=False)
    else:
        raise InputError(f"cannot write {path.name}; end its name in one of {', '.join(SUFFIXES)}")


def _track_arrays(scan: Scan) -> dict[str, tuple[str, Any]]:
    """A profile is written as the photons that it was cut from, so that it can be cut in another way."""
    assert scan.profile
    track, bin = scan.profile.track, scan.profile.bin
    if scan.start or scan.stride > 1 or scan.photons != np.sum((bin >= 0) & (bin < scan.bins)):
        raise InputError(
            "a profile is written as its track's photons, which would undo the gate, mask, rebinning or thinning; "
            "write it without them, and give them to `fit`"
        )
    return arrays_of(track)


def _arrays(scan: Scan) -> dict[str, tuple[str, Any]]:
    """Each with the names of its axes. The photons are counts or a list, whichever the scan holds."""
    if scan.profile:
        return _track_arrays(scan)
    arrays: dict[str, tuple[str, Any]] = {
        "bin_width": ("", scan.bin_width),
        "dwell": ("row col", scan.dwell),
        "dwell_share": ("row col", scan.dwell_share),
        "wavelengths": ("band", scan.wavelengths),
        "recorded": ("bin", scan.recorded),
        "background_shape": ("bin", scan.background_shape),
        "first_bin": ("", scan.start or None),
        "merged_bins": ("", scan.stride if scan.stride > 1 else None),
        "period_bins": ("", scan.period),
        "acquisition_offset": ("", scan.acquisition_offset or None),
        "refractive_index": ("", scan.refractive_index if scan.refractive_index != 1 else None),
        "dark_counts": (
            "row col",
            None if scan.dark_rate is None else scan.dark_rate * scan.bins * scan.stride,
        ),
        "guide": ("guide_row guide_col channel", scan.guide),
        "range_calibration": ("json", scan.range_calibration and (scan.range_calibration.to_json(),)),
        "corrected": ("correction", scan.corrected or None),
    }
    if detector := scan.detector:
        arrays["detector_pulses"] = ("", detector.pulses)
        if detector.dead_time:
            arrays["detector_bins"] = ("duration", (detector.dead_time, detector.gap, detector.period))
    if response := scan.response:
        arrays["irf"] = ("row col " * bool(response.pixels) + "irf_band lag", response.shaped)
        arrays["irf_peak"] = ("", response.peak + response.offset)
    if spectra := scan.endmembers:
        name = "endmembers" if spectra.in_photons else "reflectances"
        arrays |= {name: ("band kind", spectra.values), "materials": ("kind", spectra.names)}
    if known := scan.classes:
        arrays |= {f"class_{name}": ("class band", getattr(known, name)) for name in ("shape", "rate")}
        arrays["class_names"] = ("class", known.names)
    if isinstance(scan.histograms, Dense):
        return arrays | {"counts": (f"row col {'band' * (scan.bands > 1)} bin", scan.compact_counts())}
    histogram, time, photons = scan.histograms.entries(np.arange(len(scan.histograms)))
    indices = *np.unravel_index(histogram, (scan.rows, scan.cols, scan.bands)), time
    for name, index in zip(("row", "col", "band", "bin"), indices, strict=True):
        arrays[name] = ("photon", np.repeat(index.astype(np.min_scalar_type(index.max(initial=0))), photons))
    return arrays | {"shape": ("size", scan.shape)}
