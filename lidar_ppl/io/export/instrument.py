"""Writes instrument.nc. docs/calibration.md describes its format."""

import json
from pathlib import Path

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.auxiliary.instrument_file import FORMAT_VERSION, VERSION_ATTRIBUTE
from lidar_ppl.measurement.calibrated import Instrument

_PIXEL = "row", "col"


def check_name(path: Path) -> None:
    if path.suffix != ".nc":
        raise InputError(f"cannot write {path.name}: an instrument file is NetCDF; end its name in .nc")


def write_instrument(instrument: Instrument, path: Path) -> None:
    import xarray as xr

    from lidar_ppl.io.export.netcdf import write_netcdf

    response = instrument.response
    variables = {
        "bad_pixels": (_PIXEL, instrument.bad_pixels.astype(np.uint8), "1"),
        "response": ("lag", response and response.values[0], "1"),
        "time_offset": (_PIXEL, instrument.time_offsets, "bin"),
        "dark_rate": (_PIXEL, instrument.dark_rate, "photons/bin"),
        "bin_widths": ("bin", instrument.bin_widths, "bin"),
    }
    attributes = {
        VERSION_ATTRIBUTE: FORMAT_VERSION,
        "bin_width_s": instrument.bin_width,
        "first_bin": instrument.first_bin,
        "response_peak": response and response.peak,
        "time_zero_bin": instrument.time_zero,
        "reversed": int(instrument.reversed),
        "range_calibration": instrument.range_calibration and instrument.range_calibration.to_json(),
        "notes": json.dumps(instrument.notes),
    }
    dataset = xr.Dataset(
        {name: (axes, x, {"units": unit}) for name, (axes, x, unit) in variables.items() if x is not None},
        attrs={name: value for name, value in attributes.items() if value is not None},
    )
    write_netcdf(dataset, path)
