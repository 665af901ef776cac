"""Reads instrument.nc. docs/calibration.md describes its format."""

import json
import os
from typing import Any

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.variables import existing, reading
from lidar_ppl.measurement.calibrated import Instrument
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.shapes import amounts
from lidar_ppl.measurement.timing import Delays
from lidar_ppl.measurement.units import parse_width

FORMAT_VERSION = 1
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
    rows, cols = size = arrays["bad_pixels"].shape
    known: dict[str, Any] = {}
    if "response" in arrays:
        peak = checks.whole(0, arrays["response"].size - 1)("response_peak", attributes["response_peak"])
        known["response"] = Response.from_histogram(arrays["response"], clean=True).replace(peak=peak)
    if "time_offset" in arrays:
        known["time_offsets"] = Delays.of(arrays["time_offset"], (rows, cols)).bins
    if "dark_rate" in arrays:
        known["dark_rate"] = amounts(arrays["dark_rate"], "dark_rate", size)
    return Instrument(
        (rows, cols),
        parse_width(attributes["bin_width_s"], "the instrument's bin width"),
        arrays["bad_pixels"] > 0,
        bin_widths=arrays.get("bin_widths"),
        first_bin=int(attributes["first_bin"]),
        time_zero=checks.optional(checks.number())("time_zero_bin", attributes.get("time_zero_bin")),
        reversed=bool(attributes["reversed"]),
        notes=tuple(json.loads(attributes["notes"])),
        **known,
    )
