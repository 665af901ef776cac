import json
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl as lp

HISTS = np.random.default_rng(0).poisson(3, (5, 9, 128))
PULSE = [0, 1, 20, 90, 30, 4, 1, 0]
CAPTURES = [
    {
        "distances": [{"depths_1": [0] * 9}],
        "hists": x.tolist(),
        "reference_hist": PULSE,
        "pose": np.eye(4).tolist(),
    }
    for x in HISTS
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a.json", json.dumps(CAPTURES), "utf-8"),
        ("a.jsonl", "\n".join(map(json.dumps, CAPTURES)), "utf-8"),
        ("a.txt", json.dumps(HISTS.tolist(), indent=1), "utf-16"),
        ("a.json", json.dumps({"note": "µs", "scan": {"data": HISTS.astype(str).tolist()}}), "utf-8-sig"),
    ],
    ids=["records", "lines", "array", "quoted"],
)
def test_arrays_and_records(name, text, encoding):
    Path(name).write_text(text, encoding)
    assert np.array_equal(lp.read(name).counts(), HISTS)


def test_captures_as_images_and_as_frames():
    Path("a.json").write_text(json.dumps(CAPTURES))
    scan = lp.read("a.json", var="hists[2]", pixels="3x3", irf="a.json:reference_hist[0]")
    frames = lp.read_frames("a.json", axes="frame,pixel,bin", pixels="3x3")
    assert np.array_equal(scan.counts(), HISTS[2].reshape(3, 3, 128))
    assert np.array_equal([frame.counts() for frame in frames], HISTS.reshape(5, 3, 3, 128))
    assert scan.response.fwhm < 2


def test_the_documented_keys_and_null():
    counts = HISTS.tolist()
    counts[1][2] = [None] * 128
    Path("a.json").write_text(json.dumps({"counts": counts, "bin_width": "91 ps", "irf": PULSE}))
    scan = lp.read("a.json")
    assert (scan.bin_width * 1e12, np.argwhere(scan.dwell == 0).tolist()) == (pytest.approx(91), [[1, 2]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(CAPTURES)[:-40], "no valid JSON.*line 1"),
        (json.dumps([*CAPTURES, CAPTURES[0] | {"hists": []}]), "'hists'.*unequal length"),
        ("// a comment\n" + json.dumps(CAPTURES), "no valid JSON.*line 1"),
    ],
    ids=["cut off", "ragged", "comment"],
)
def test_faults_are_named(text, cause):
    Path("a.json").write_text(text)
    with pytest.raises(lp.InputError, match=cause):
        lp.read("a.json")
