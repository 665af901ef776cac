import json
import os
import sys
from pathlib import Path

import numpy as np
import ptufile
import pytest

import lidar_ppl as lp
from lidar_ppl.io.vendors.raster import Raster, place_photons
from tests.io.instrument_files import FRAME, START, STOP, T2, write_ptu

SAMPLES = Path(os.environ.get("LIDAR_PPL_DATA", "../shared"), "formats")
FRAMES = np.random.default_rng(0).poisson(0.2, (3, 4, 6, 2, 50)).astype(np.uint32)


def ptu(path, counts):
    ptufile.imwrite(path, counts, 1e-8, 1e-10)
    return path


def test_frames_and_detectors_are_summed_or_chosen(tmp_path):
    path = ptu(tmp_path / "a.ptu", FRAMES)
    assert np.array_equal(lp.read(path).counts()[..., :50], FRAMES.sum((0, 3)))
    assert np.array_equal(
        lp.read(path, frames="1:", channel=1).counts()[..., :50], FRAMES[1:, :, :, 1].sum(0)
    )
    with pytest.raises(lp.InputError, match="within 0:3"):
        lp.read(path, frames=3)


def test_bins_follow_the_period_and_counts_do_not_overflow(tmp_path):
    counts = np.zeros((2, 2, 8), np.uint32)
    counts[1, 0, 3] = 70_000
    scan = lp.read(ptu(tmp_path / "a.ptu", counts))
    assert (scan.bins, scan.counts()[1, 0, 3]) == (100, 70_000)
    assert "--pulses" in scan.warnings[0]


def test_a_cut_off_ptu_is_refused(tmp_path):
    path = ptu(tmp_path / "a.ptu", FRAMES)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(lp.InputError, match="cut off"):
        lp.read(path)


def test_t2_delays_count_from_the_last_sync(tmp_path):
    path = tmp_path / "a.ptu"
    syncs = 1000 * np.arange(1, 201, dtype=np.uint32)
    records = np.stack([syncs | 1 << 31, syncs + 345], 1).ravel()
    tags = {
        "TTResultFormat_TTTRRecType": 0x01010204,
        "MeasDesc_GlobalResolution": 1e-12,
        "TTResult_SyncRate": None,
    }
    write_ptu(path, records, T2 | tags)
    scan = lp.read(path)
    assert (scan.bins, scan.photons, scan.pooled()[345]) == (1000, 200, 200)


def placed(lines, frame_after=(), **raster):
    """Each line lasts 40 pulses, with a photon in its first pixel, and another after its end."""
    records = []
    for line in range(lines):
        records += [(100 * line + at, mark) for at, mark in ((0, START), (5, 0), (40, STOP), (50, 0))]
        records += [(100 * line + 60, FRAME)] * (line in frame_after)
    time, marker = np.array(records).T
    raster = Raster(3, 4, START, STOP, FRAME, **raster)
    return place_photons(Path("a"), raster, time, marker, np.flatnonzero(marker == 0), None)


def test_no_frame_markers_and_photons_between_lines():
    found = placed(7)
    assert found.row.tolist() == [0, 1, 2, 0, 1, 2, 0]
    assert found.dwell[:, 0] == pytest.approx([1, 2 / 3, 2 / 3])
    assert any("left out 7 photons" in note for note in found.notes)


def test_a_frame_joined_partway_is_left_out_and_odd_lines_may_run_back():
    found = placed(8, frame_after=(1, 4), both_ways=True)
    assert (found.row.tolist(), found.col.tolist(), found.dwell) == ([0, 1, 2] * 2, [0, 3, 0] * 2, None)


def test_a_missing_extra_names_its_command(tmp_path, monkeypatch):
    path = ptu(tmp_path / "a.ptu", FRAMES)
    monkeypatch.setitem(sys.modules, "ptufile", None)
    with pytest.raises(lp.InputError, match="pip install ptufile"):
        lp.read(path)


@pytest.mark.slow
def test_files_from_real_instruments(run):
    if not (SAMPLES / "expected.json").exists():
        pytest.skip("the samples are not in $LIDAR_PPL_DATA/formats")
    for name, expected in json.loads((SAMPLES / "expected.json").read_text()).items():
        code, out, error = run("info", SAMPLES / name, "--json", *expected["args"])
        if "refusal_names" in expected:
            assert (code, expected["refusal_names"] in error.replace(name, "")) == (2, True), error
        else:
            assert code == 0, error
            assert all(json.loads(out)[key] == expected[key] for key in ("photons", "peak_bin")), name
