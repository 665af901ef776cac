"""version_2/instrument.nc is of format 1, learned from simulated recordings. It must never be remade."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import lidar_ppl as lp
from tests.cli.test_calibrate import BAD, DARK, peaks, record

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


def test_a_newer_format_is_refused(tmp_path):
    np.save(tmp_path / "scene.npy", record(3e4, 70))
    with h5py.File(newer := shutil.copy(STORED, tmp_path), "r+") as file:
        file.attrs["instrument_format_version"] = 99
    with pytest.raises(lp.InputError, match="newer release"):
        lp.read(tmp_path / "scene.npy", instrument=newer)
