"""Whatever an instrument's file holds, it gives a sound scan or our own error."""

import math
from contextlib import suppress

import numpy as np
import ptufile
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import lidar_ppl as lp
from lidar_ppl.io.arrays import variables
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.vendors.picoquant_bin import is_bin, read_bin
from tests.io.instrument_files import (
    IMAGE,
    T2,
    T3,
    write_photon_hdf5,
    write_phu,
    write_ptu,
    write_sdt,
    write_t3,
)

shared_folder = settings(max_examples=100, suppress_health_check=[HealthCheck.function_scoped_fixture])
ODD = st.sampled_from([None, 0, 1, 2, 3, -1, 100, 2**40, 1e-9, 0.5, math.nan, math.inf])
TAGS = [*T3, *IMAGE, "MeasDesc_Offset", "HWSync_Divider", "ImgHdr_TimePerPixel", "ImgHdr_SinCorrection"]
WRITERS = {
    "ptu": lambda path: ptufile.imwrite(path, np.ones((2, 3, 4), np.uint16), 1e-8, 1e-10),
    "phu": lambda path: write_phu(path, [np.arange(120)], MDescOffset=[1], HWSyncDivider=[2]),
    "sdt": lambda path: write_sdt(path, [(0x69, np.ones(200))], image_x=2, image_y=1, tac_lh=90),
    "bin": lambda path: ptufile.binwrite(path, np.ones((2, 3, 4)), 1e-10, 1),
}


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(variables, "fits_in_memory", lambda size: size < 10**7)


def check(path, most=math.inf):
    with suppress(lp.InputError):
        scan = read_bin(path, Choice()) if is_bin(path) else lp.read(path)
        assert 0 <= scan.photons <= most
        assert math.isfinite(scan.acquisition_offset)
        assert scan.recorded is None or not scan.pooled()[~scan.recorded].any()


@pytest.mark.parametrize("kind", WRITERS)
@shared_folder
@given(
    st.lists(st.tuples(st.integers(0, 4000), st.integers(0, 255)), max_size=4),
    st.none() | st.integers(0, 3000),
)
def test_spoilt_bytes(tmp_path, kind, changes, end):
    WRITERS[kind](path := tmp_path / f"a.{kind}")
    content = bytearray(path.read_bytes())
    for at, byte in changes:
        content[at % len(content)] = byte
    path.write_bytes(content[:end])
    check(path)


@shared_folder
@given(
    st.sampled_from([T3, T3 | IMAGE, T2]),
    st.dictionaries(st.sampled_from(TAGS), ODD, max_size=3),
    st.lists(
        st.integers(0, 2**17)
        | st.builds(lambda x, at: (64 + x) << 25 | at, st.integers(0, 7), st.integers(0, 99))
    ),
)
def test_any_tags_and_records(tmp_path, usual, odd, words):
    check(write_ptu(tmp_path / "a.ptu", words, usual | odd), len(words))


@shared_folder
@given(st.integers(1, 16), st.floats(20, 200), st.data())
def test_folding_keeps_every_photon_within_a_bin_of_its_time(tmp_path, divider, period, data):
    time, pulse = data.draw(st.floats(2, period - 2)), data.draw(st.integers(0, divider - 1))
    tags = {"MeasDesc_GlobalResolution": divider * period * 1e-10, "TTResult_SyncRate": round(1e10 / period)}
    scan = lp.read(write_t3(tmp_path / "a.ptu", [(0, time + pulse * period)], HWSync_Divider=divider, **tags))
    assert scan.photons == 1
    assert abs(scan.pooled().argmax() + 0.5 - time) <= 1


@shared_folder
@given(
    st.lists(st.tuples(st.integers(0, 120), st.integers(0, 2)), min_size=1),
    st.dictionaries(st.sampled_from(["tcspc_unit", "tcspc_num_bins", "time_reversed"]), ODD, max_size=2),
    st.sampled_from([None, 0, 1e8, 7.6e7, 1e3, math.nan]),
    st.lists(st.integers(-150, 150), min_size=3, max_size=3),
)
def test_any_photon_hdf5_fields(tmp_path, photons, odd, rate, offsets):
    fields = {"id": [0, 1, 2], "tcspc_offset": offsets, "laser_repetition_rate": rate, **odd}
    check(write_photon_hdf5(tmp_path / "a.h5", *zip(*photons, strict=True), **fields), len(photons))
