"""version_2/instrument.nc is of format 1, and version_3/instrument.nc of format 2.

Both were learned from simulated recordings, and must never be remade.
"""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import lidar_ppl as lp
from tests.cli.test_calibrate import BAD, DARK, peaks, record
from tests.cli.test_calibrate_ranges import METRES, apparent_bin, wall

STORED = Path(__file__).with_name("version_2") / "instrument.nc"


def test_it_still_corrects_a_scan(tmp_path):
    np.save(tmp_path / "scene.npy", record(3e4, 70))
    scan = lp.read(tmp_path / "scene.npy", instrument=STORED)
    assert scan.bin_width == 1e-10
    assert np.array_equal(scan.exposure() == 0, BAD)
    assert np.allclose(scan.dark_counts()[~BAD], DARK[~BAD], 0.08)
    assert scan.response.fwhm == pytest.approx(5, abs=0.3)
    assert peaks(scan).std() < 0.06
    assert peaks(scan).mean() + scan.acquisition_offset / 1e-10 == pytest.approx(60, abs=0.6)


def test_a_range_calibration_still_corrects_depths(tmp_path):
    np.save(tmp_path / "wall.npy", wall(0.7, 8000))
    scan = lp.read(tmp_path / "wall.npy", instrument=STORED.parents[1] / "version_3" / "instrument.nc")
    true, signal = np.array([0.4, 0.7, 1.0]), np.array([1.5e4, 8e3, 3e3])
    depth = apparent_bin(true, signal)
    corrected = depth + scan.range_calibration.correction(depth, signal) + scan.acquisition_offset / 1e-10
    # The response marks a depth at a whole bin, so time zero holds an offset of up to half a bin.
    assert np.allclose(corrected * METRES, true, atol=METRES / 2)
    assert np.ptp(corrected * METRES - true) < 1e-3


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("bin_widths", -1, "bin_widths holds a width of -1"),
        ("bin_widths", np.nan, "bin_widths holds NaN"),
        ("dark_rate", -2, "dark_rate holds a negative number"),
        ("time_offset", np.inf, "time_offsets holds NaN, infinite"),
        ("response", -0.1, "response holds a negative number"),
        ("response", 0, "response is empty"),
        ("bad_pixels", 1, "keeps at least one pixel"),
        ("bin_width_s", -1e-10, "instrument's bin width"),
        ("time_zero_bin", np.nan, "time_zero_bin"),
        ("response_peak", 10_000, "response_peak"),
        ("first_bin", None, "lacks first_bin"),
        ("range_calibration", "{", "not one that `calibrate` wrote"),
    ],
)
def test_impossible_values_are_refused_by_cause(tmp_path, name, value, cause):
    np.save(tmp_path / "scene.npy", record(3e4, 70))
    with h5py.File(spoilt := shutil.copy(STORED, tmp_path), "r+") as file:
        if name in file:
            file[name][...] = value
        elif value is None:
            del file.attrs[name]
        else:
            file.attrs[name] = value
    with pytest.raises(lp.InputError, match=cause):
        lp.read(tmp_path / "scene.npy", instrument=spoilt)


def test_more_photons_than_pulses_are_refused(tmp_path):
    np.save(tmp_path / "scene.npy", record(3e4, 70))
    with pytest.raises(lp.InputError, match="pulses"):
        lp.read(tmp_path / "scene.npy", instrument=STORED, pulses=1000)


def test_a_newer_format_is_refused(tmp_path):
    np.save(tmp_path / "scene.npy", record(3e4, 70))
    with h5py.File(newer := shutil.copy(STORED, tmp_path), "r+") as file:
        file.attrs["instrument_format_version"] = 99
    with pytest.raises(lp.InputError, match="newer release"):
        lp.read(tmp_path / "scene.npy", instrument=newer)
