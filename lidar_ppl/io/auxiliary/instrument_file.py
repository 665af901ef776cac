"""Reads instrument.nc. docs/calibration.md describes its format."""

import json
import os
from typing import Any

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import existing, reading
from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.range_calibration import RangeCalibration
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.units import parse_width

FORMAT_VERSION = 2
VERSION_ATTRIBUTE = "instrument_format_version"


def read_instrument(source: str | os.PathLike[str]) -> Instrument:
    import xarray as xr

    path = existing(source, "an instrument.nc")
    refusal = InputError(f"{path} is not an instrument file; give one that `lidar-ppl calibrate` has written")
    with reading(path):
        with path.open("rb") as file:
            if file.read(4) != b"\x89HDF":
                raise refusal
        with xr.open_dataset(path, engine="h5netcdf", phony_dims="sort") as dataset:
            if VERSION_ATTRIBUTE not in dataset.attrs:
                raise refusal
            if (version := dataset.attrs[VERSION_ATTRIBUTE]) > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {version}, from a newer release than this one, which reads up to "
                    f"{FORMAT_VERSION}; upgrade lidar-ppl"
                )
            return _checked({str(name): x.values for name, x in dataset.items()}, dataset.attrs)


def _checked(arrays: dict[str, np.ndarray], attributes: dict[Any, Any]) -> Instrument:
    """`Instrument` checks its own values."""
    needed = (
        "bad_pixels",
        "bin_width_s",
        "first_bin",
        "reversed",
        "notes",
        *["response_peak"] * ("response" in arrays),
    )
    if missing := [name for name in needed if name not in arrays and name not in attributes]:
        raise InputError(f"the instrument file lacks {missing[0]}; calibrate again")
    bad, response = arrays["bad_pixels"], None
    if bad.ndim != 2 or not np.isin(bad, (0, 1)).all() or bad.all():
        raise InputError(
            "the instrument's bad_pixels must be an image of 0 and 1 that keeps at least one pixel; calibrate again"
        )
    if (values := arrays.get("response")) is not None:
        peak = checks.whole(0, values.size - 1)("the instrument's response_peak", attributes["response_peak"])
        response = Response(values.reshape(1, -1), peak)
    ranges = attributes.get("range_calibration")
    instrument = Instrument(
        bad.shape,
        parse_width(attributes["bin_width_s"], "the instrument's bin width"),
        bad > 0,
        response,
        arrays.get("time_offset"),
        arrays.get("dark_rate"),
        arrays.get("bin_widths"),
        checks.whole(-(2**53), 2**53)("the instrument's first_bin", attributes["first_bin"]),
        checks.optional(checks.number())("the instrument's time_zero_bin", attributes.get("time_zero_bin")),
        bool(attributes["reversed"]),
        tuple(json.loads(attributes["notes"])),
        None if ranges is None else RangeCalibration.from_json(ranges),
    )
    return instrument.replace(
        response=response and response.replace(values=response.values / response.values.sum())
    )
