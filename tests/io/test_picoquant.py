import struct

import numpy as np
import ptufile
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import lidar_ppl as lp
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.vendors.picoquant_bin import is_bin, read_bin
from tests.io.instrument_files import FRAME, IMAGE, START, STOP, T2, write_phu, write_ptu, write_t3


def point(tmp_path, delays, **tags):
    return lp.read(write_t3(tmp_path / "a.ptu", [(100 * at, x) for at, x in enumerate(delays)], **tags))


def said(texts, words):
    return any(words in text for text in texts)


def lines(number, marks=(START, STOP), frame_after=(), lost=()):
    """A line lasts 40 syncs of 100. Each pixel has one photon in the bin of its line's number, as has the flyback."""
    events = []
    for line in range(number):
        own = [(0, None, START), *((at, line) for at in (5, 15, 25, 35)), (40, None, STOP), (70, line)]
        own = [
            event for event in own if len(event) == 2 or (event[2] in marks and (line, event[2]) not in lost)
        ]
        own += [(80, None, FRAME)] * (line in frame_after)
        events += [(100 * line + at, *rest) for at, *rest in own]
    return events


def image(tmp_path, events, **tags):
    return lp.read(write_t3(tmp_path / "a.ptu", events, **IMAGE | tags))


def is_one_clean_frame(scan):
    return np.array_equal(scan.counts(), np.broadcast_to(np.eye(3, 100)[:, None], (3, 4, 100)))


def test_the_acquisition_offset_is_kept_and_shortens_the_window(tmp_path):
    scan = point(tmp_path, [0, 20, 20, 59], MeasDesc_Offset=4)
    assert (scan.acquisition_offset, scan.start, scan.pooled()[20]) == (4e-9, 0, 2)
    assert np.array_equal(scan.recorded, np.arange(100) < 60)
    assert said(scan.notes, "offset puts the first bin 4 ns")


@pytest.mark.parametrize("offset", [4, 25])
def test_photons_are_never_dropped_for_an_offset(tmp_path, offset):
    scan = point(tmp_path, [0, 90], MeasDesc_Offset=offset)
    assert (scan.photons, scan.recorded) == (2, None)


def test_each_curve_has_its_own_offset_and_faults(tmp_path):
    counts = np.r_[np.ones(70), np.zeros(186)]
    path = write_phu(tmp_path / "a.phu", [counts, counts], MDescOffset=[0, 3], MDescStopReason=[0, -13])
    first, second = (lp.read(path, channel=at) for at in (0, 1))
    assert (first.acquisition_offset, first.recorded.sum(), first.warnings) == (0, 100, ())
    assert (second.acquisition_offset, second.recorded.sum()) == (3e-9, 70)
    assert said(second.warnings, "loss of the sync")


def test_a_divided_sync_is_folded_in_t3(tmp_path):
    scan = point(tmp_path, [30, 130, 230, 330, 399], HWSync_Divider=4, MeasDesc_GlobalResolution=4e-8)
    assert (scan.bins, scan.pooled()[30], scan.pooled()[99], scan.warnings) == (100, 4, 1, ())


def test_syncs_that_the_device_restored_are_not_divided_again(tmp_path):
    scan = point(tmp_path, [30, 80], HWSync_Divider=4)
    assert (scan.bins, scan.pooled()[80], scan.warnings) == (100, 1, ())
    assert said(scan.notes, "sync divider is 4")
    assert said(point(tmp_path, [30], HWSync_Divider=4, TTResult_SyncRate=None).warnings, "several periods")


def test_part_of_a_period_does_not_make_a_step_in_the_background(tmp_path):
    scan = point(tmp_path, range(370), HWSync_Divider=4, MeasDesc_GlobalResolution=4e-8, MeasDesc_Offset=3)
    assert (scan.pooled().tolist(), scan.recorded, scan.acquisition_offset) == ([3] * 100, None, 3e-9)


@pytest.mark.parametrize("rate", [10**8, None])
def test_a_divided_sync_is_folded_in_t2_where_the_offset_does_not_act(tmp_path, rate):
    words = [word for at in range(1, 41) for word in (1 << 31 | 400 * at, 400 * at + 100 * (at % 4) + 30)]
    tags = T2 | {"HWSync_Divider": 4, "TTResult_SyncRate": rate, "MeasDesc_Offset": 3}
    scan = lp.read(write_ptu(tmp_path / "a.ptu", [*words, 1 << 31 | 2 << 25 | 17000], tags))
    assert (scan.bins, scan.pooled()[30], scan.acquisition_offset) == (100, 40, 0)
    assert said(scan.notes, "1 of marker 2")


def test_a_curve_is_folded_only_if_its_periods_are_alike(tmp_path):
    period = np.r_[np.ones(30), 500, np.ones(69)]
    curves = [np.r_[period, period, np.zeros(56)], np.r_[period, np.ones(100), np.zeros(56)]]
    path = write_phu(tmp_path / "a.phu", curves, HWSyncDivider=[2, 2])
    folded, stale = (lp.read(path, channel=at) for at in (0, 1))
    assert (folded.pooled()[:100].tolist(), folded.recorded.sum()) == ((2 * period).tolist(), 100)
    assert (stale.pooled().tolist(), stale.recorded.sum()) == (curves[1].tolist(), 200)


def test_a_clipped_curve_is_a_warning(tmp_path):
    assert said(
        lp.read(write_phu(tmp_path / "a.phu", [[1, 65535, 65535, 2]])).warnings, "2 bins are saturated"
    )


@pytest.mark.parametrize(
    ("tags", "words"),
    [
        ({"TTResult_StopReason": -2}, "FIFO overrun"),
        ({"TTResult_StopReason": -5}, "an error"),
        ({"TTResult_MDescWarningFlags": 0x280}, "dropped events"),
        ({"TTResult_StopReason": 1, "TTResult_MDescWarningFlags": 0x210}, None),
    ],
)
def test_the_instruments_faults_are_warnings(tmp_path, tags, words):
    assert [words in warning for warning in point(tmp_path, [1, 2], **tags).warnings] == [True] * bool(words)


def test_input_delays_and_uncounted_records_are_noted(tmp_path):
    scan = point(tmp_path, [1, 2, 3], HWSync_Offset=-2000, TTResult_NumberOfRecords=1)
    assert said(scan.notes, "sync input by -2 ns")
    assert said(scan.notes, "left out 2 records")


@pytest.mark.parametrize("events", [lines(5, frame_after=[4]), [(0, None, FRAME), *lines(5)]])
def test_surplus_lines_are_left_out(tmp_path, events):
    scan = image(tmp_path, events)
    assert is_one_clean_frame(scan)
    assert said(scan.notes, "2 surplus lines")


@pytest.mark.parametrize("stop", [2, 1, 0, None])
def test_the_pixel_time_ends_a_line_that_has_no_stop_marker(tmp_path, stop):
    scan = image(tmp_path, lines(3, marks=[START]), ImgHdr_LineStop=stop, ImgHdr_TimePerPixel=1e-4)
    assert is_one_clean_frame(scan)
    assert not scan.warnings


@pytest.mark.parametrize("pixel_time", [None, 1e-2])
def test_flyback_that_cannot_be_told_from_the_line_is_a_warning(tmp_path, pixel_time):
    assert said(image(tmp_path, lines(3, marks=[START]), ImgHdr_TimePerPixel=pixel_time).warnings, "flyback")


def test_a_lost_stop_marker_is_mended_and_a_lost_start_is_a_warning(tmp_path):
    assert is_one_clean_frame(image(tmp_path, lines(3, lost=[(1, STOP)])))
    assert said(image(tmp_path, lines(3, lost=[(1, START)])).warnings, "no start marker")


def test_unused_markers_are_noted(tmp_path):
    assert said(lp.read(write_t3(tmp_path / "a.ptu", lines(3))).notes, "3 of marker 1, 3 of marker 2")
    assert said(image(tmp_path, [*lines(3), (290, None, 8)]).notes, "(1 of marker 4)")


@pytest.mark.parametrize(("marks", "tags"), [((), {}), ([START], {"ImgHdr_PixX": None})])
def test_an_image_whose_photons_have_no_pixels_can_be_summed(tmp_path, marks, tags):
    path = write_t3(tmp_path / "a.ptu", lines(3, marks), **IMAGE | tags)
    for pixels in (None, "3x5"):
        with pytest.raises(lp.InputError, match="--pixels 1x1"):
            lp.read(path, pixels=pixels)
    assert lp.read(path, pixels="1x1").counts()[..., :4].tolist() == [[[5, 5, 5, 0]]]


@pytest.mark.parametrize("tags", [{"ImgHdr_BiDirect": 1}, {"ImgHdr_SinCorrection": 80}])
def test_bidirectional_and_sinusoidal_scans_agree_with_the_reference_reader(tmp_path, tags):
    events = []
    for line in range(3):
        photons = [(1000 * line + at, at // 40) for at in range(10, 800, 20)]
        events += [(1000 * line, None, START), *photons, (1000 * line + 800, None, STOP)]
    scan = image(tmp_path, [*events, (2900, None, FRAME)], ImgHdr_TimePerPixel=2e-3, **tags)
    with ptufile.PtuFile(tmp_path / "a.ptu") as file:
        assert np.array_equal(scan.counts()[..., :20], file.decode_image()[0, :, :, 0])


def test_a_line_scan_runs_back_on_every_other_line(tmp_path):
    events = [event for event in lines(2) if len(event) == 3 or event[0] % 100 == 5]
    scan = image(tmp_path, events, Measurement_SubMode=2, ImgHdr_Dimensions=2, ImgHdr_BiDirect=1)
    assert scan.pixel_photons().tolist() == [[1, 0, 0, 1]]


def test_an_image_beyond_the_limits_is_refused(tmp_path):
    with pytest.raises(lp.InputError, match="beyond the limits"):
        image(tmp_path, lines(3), ImgHdr_PixX=2**30)


@given(arrays(np.uint32, array_shapes(min_dims=3, max_dims=3)))
def test_a_bin_file_gives_back_its_counts(tmp_path_factory, counts):
    path = tmp_path_factory.mktemp("bin") / "any.name"
    ptufile.binwrite(path, counts, 1e-10, 0.5)
    scan = read_bin(path, Choice())
    assert is_bin(path)
    assert np.array_equal(scan.counts(), counts)
    assert scan.bin_width == pytest.approx(1e-10, rel=1e-12, abs=0)


@pytest.mark.parametrize("size", [3, 60_000])
def test_a_bin_file_shorter_than_it_claims_is_refused(tmp_path, size):
    (path := tmp_path / "a.bin").write_bytes(struct.pack("<IIfIf", size, size, 1, size, 0.1) + bytes(40))
    assert is_bin(path)
    with pytest.raises(lp.InputError, match="cut off"):
        read_bin(path, Choice())


@given(st.text("0123456789,. \t\n"))
def test_text_is_no_bin_file(tmp_path_factory, text):
    (path := tmp_path_factory.mktemp("bin") / "a.bin").write_text(text)
    assert not is_bin(path)
