import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.io.arrays import variables
from tests.io.instrument_files import write_sdt

DECAY, IMAGE, COMPRESSED = 0x01, 0x69, 0x1000
COUNTS = np.random.default_rng(0).poisson(2.0, (2, 3, 100))
SIZE = {"image_y": 2, "image_x": 3, "meas_mode": 13}


@pytest.fixture
def read(tmp_path):
    return lambda *blocks, **settings: lp.read(write_sdt(tmp_path / "a.sdt", blocks, **settings))


def filled(first, stop):
    return DECAY, 5 * ((np.arange(100) >= first) & (np.arange(100) < stop))


@pytest.mark.parametrize("kind", [IMAGE, IMAGE | COMPRESSED])
def test_counts_are_divided_by_the_increment_if_it_was_added(read, kind):
    assert np.array_equal(read((kind, 10 * COUNTS), incr=10, **SIZE).counts(), COUNTS)
    assert np.array_equal(read((kind, COUNTS), incr=10, **SIZE).counts(), COUNTS)


def test_saturated_bins_are_a_warning_and_hide_no_increment(read):
    scan = read((DECAY, [10] * 98 + [65535] * 2), incr=10)
    assert (scan.pooled()[0], "saturated" in scan.warnings[0]) == (1, True)


@pytest.mark.parametrize(("first", "stop"), [(10, 80), (20, 90), (9, 81)])
def test_bins_outside_the_tac_limits_are_not_recorded(read, first, stop):
    scan = read(filled(first, stop), tac_ll=10, tac_lh=80)
    assert np.array_equal(scan.recorded, filled(first, stop)[1] > 0)


def test_limits_that_the_photons_contradict_drop_none(read):
    scan = read(filled(0, 100), tac_ll=10, tac_lh=80)
    assert (scan.recorded, scan.photons) == (None, 500)


def test_a_window_longer_than_the_period_fills_for_one(read):
    assert read(filled(30, 80), StopInfo__max_sync_rate=2e8).recorded.sum() == 50
    assert read(filled(30, 40), StopInfo__max_sync_rate=2e8).recorded is None


@pytest.mark.parametrize("kind", [0x29, 0x39, 0x49, 0x59, 0x79, 0x89, 0x9A, 0xA9, 0xC9, 0x0A])
def test_blocks_without_decays_are_no_channels(read, kind):
    assert np.array_equal(read((kind, np.ones(200)), (IMAGE, COUNTS), **SIZE).counts(), COUNTS)
    with pytest.raises(lp.InputError, match="no histogram of photons"):
        read((kind, np.ones(200)))


def test_a_fifo_image_has_its_own_size(read):
    assert np.array_equal(read((IMAGE, COUNTS), scan_y=3, scan_x=2, **SIZE).counts(), COUNTS)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"StopInfo__flags": 0x10}, "overrun"),
        ({"StopInfo__status": 0x400}, "overrun"),
        ({"FCSInfo__overruns": 2}, "overrun"),
        ({"syn_fd": 2, "StopInfo__max_sync_rate": 2e8}, "returns repeat"),
        ({"adc_zoom": 0x13}, "ADC zoom"),
    ],
)
def test_faults_are_warnings(read, settings, words):
    assert [words in warning for warning in read(filled(0, 100), **settings).warnings] == [True]


def test_the_tac_offset_is_noted_and_is_no_distance(read):
    scan = read(filled(0, 100), tac_of=5)
    assert (scan.acquisition_offset, "TAC offset of 5%" in scan.notes[0]) == (0, True)


def test_a_file_cut_off_between_two_curves_is_refused(tmp_path):
    path = write_sdt(tmp_path / "a.sdt", [(0x11, np.ones(200))])
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(lp.InputError, match="cut off"):
        lp.read(path)


def test_blocks_are_measured_before_they_are_unpacked(read, monkeypatch):
    monkeypatch.setattr(variables, "fits_in_memory", lambda size: size < 2000)
    with pytest.raises(lp.InputError, match="memory"):
        read(*[(IMAGE | COMPRESSED, COUNTS)] * 2, **SIZE)


def test_a_continuous_flow_file_is_not_called_damaged(tmp_path):
    path = write_sdt(tmp_path / "a.sdt", [filled(0, 100)])
    path.write_bytes(path.read_bytes().replace(b"SPC Setup & Data File", b"SPC Flow Data File   "))
    with pytest.raises(lp.InputError, match="save it as setup and data"):
        lp.read(path)
