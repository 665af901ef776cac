"""A sequence from the command line to its files. What the model finds is tested with the models."""

import errno
import json
import os
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from PIL import Image
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl._util.findings import finding
from lidar_ppl._util.ownership import RECORD
from lidar_ppl.io.export import pieces
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.io.export.pieces import Pieces
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.plotting import frames as pictures
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.frames import Stacker, frame_at
from lidar_ppl.results.tree import warning_attributes
from lidar_ppl.tiling import video
from tests.reference import INSTRUMENT, histograms

RNG = np.random.default_rng(0)
COUNTS = np.stack([histograms(RNG, np.full((6, 8), 20), 30 + at, 3) * (at != 2) for at in range(5)])
SCANS = [lp.Scan.from_counts(counts, **INSTRUMENT) for counts in COUNTS]
VIDEO = "--model", "video", "-o", "out"

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")


@pytest.fixture(autouse=True)
def sequence(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(video, "_MOST_FRAMES", 2)
    np.savez("all.npz", counts=COUNTS, **INSTRUMENT)
    for number, scan in enumerate(SCANS):
        lp.write(scan, f"shots/{number}.npz")


@pytest.fixture(scope="module")
def whole():
    return to_tree(lp.fit(SCANS, "video", progress=False))


def written(results, length=5, identity=0):
    frames = lp.read_frames("shots", frames=(0, length))
    return video.write_frames(
        results, frames, Pieces(Path("out/unfinished"), {"seed": identity}), Geometry.of(), False
    )


def test_the_file_holds_what_a_fit_in_memory_gives(run, whole, monkeypatch):
    monkeypatch.setattr(pictures, "MOST_ANIMATED", 3)
    flags = "--axes", "frame,row,col,bin", "--frame-period", "20ms", "--range-offset", "1km", "--clouds"
    code, out, error = run("fit", "all.npz", *VIDEO, *flags)
    assert code == 0, error
    assert all(words in out for words in ("5 frames of 6 x 8 pixels", "Trust", "(one frame in 2)"))
    result = to_tree(lp.load("out"))
    maps, wanted = result["maps"].to_dataset(), whole["maps"].to_dataset()
    assert all(x.dims[0] == "frame" for x in maps.data_vars.values())
    same = list(set(wanted) - {"distance_m"})
    xr.testing.assert_equal(maps[same].drop_vars("time_s"), wanted[same])
    assert maps["detected"].dtype == bool
    np.testing.assert_allclose(maps["distance_m"], wanted["distance_m"] + 1000)
    np.testing.assert_allclose(maps["time_s"], 0.02 * np.arange(5))
    metres = 299_792_458 / 2 * INSTRUMENT["bin_width"]
    np.testing.assert_allclose(maps["radial_speed_m_s"], wanted["radial_speed_bin"] * metres / 0.02, 1e-5)
    assert result["frames"]["photons"].values.tolist() == COUNTS.sum((1, 2, 3)).tolist()
    assert result.attrs["photons"] == COUNTS.sum()
    assert lp.learned(result)["signal_photons"] == result["frames"]["signal_photons"][-1]

    with Image.open("out/animation.gif") as animation:
        assert animation.n_frames == 3
    assert len(PlyData.read("out/points/frame_4.ply")["vertex"]) == maps["detected"][4].sum() > 40


def test_one_frame_is_an_ordinary_result(whole):
    frame = lp.select_frame(whole, 3)
    assert np.array_equal(frame["maps"]["depth_bin"], whole["maps"]["depth_bin"][3])
    assert np.array_equal(frame["example"]["counts"], COUNTS[3, frame["example"].row, frame["example"].col])
    assert lp.write(frame, "one.ply").exists()
    with pytest.raises(lp.InputError, match="no frame 5"):
        lp.select_frame(whole, 5)
    with pytest.raises(lp.InputError, match="axis frame"):
        lp.write(whole, "all.ply")


def test_the_frames_before_a_refused_one_are_kept(run):
    lp.write(SCANS[3][:4, :], "shots/3.npz", overwrite=True)
    code, _, error = run("fit", "shots", *VIDEO)
    assert code != 0
    assert all(words in " ".join(error.split()) for words in ("3.npz has 4 x 8 pixels", "3 frames before it"))
    assert lp.load("out")["maps"]["depth_bin"].shape == (3, 6, 8)
    with pytest.raises(lp.InputError) as refusal:
        lp.fit(lp.read_frames("shots"), "video", progress=False)
    assert refusal.value.result["maps"].sizes["frame"] == 3


def frames_of(whole, stop=5):
    return (frame_at(whole, place) for place in range(stop))


@pytest.mark.slow
def test_a_refused_frame_leaves_an_earlier_result_whole(run, whole):
    lp.save(whole, "out")
    before = Path("out/result.nc").read_bytes()
    lp.write(SCANS[3][:4, :], "shots/3.npz", overwrite=True)
    code, _, error = run("fit", "shots", *VIDEO)
    assert (code, "the earlier result is unchanged" in error) == (2, True)
    assert Path("out/result.nc").read_bytes() == before
    assert lp.load("out/unfinished")["maps"].sizes["frame"] == 3
    assert run("convert", "out/unfinished", "--frames", 1, "-o", "one.csv")[0] == 0


def test_a_full_disk_keeps_the_frames_so_far(whole, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    def filling():
        yield frame_at(whole, 0)
        monkeypatch.setattr(pieces, "write_netcdf", full)
        yield from map(partial(frame_at, whole), range(1, 5))

    with pytest.raises(lp.InputError, match="free some space"):
        written(filling())
    monkeypatch.setattr(pieces, "write_netcdf", write_netcdf)
    assert lp.load("out")["maps"].sizes["frame"] == 1
    with pytest.raises(lp.InputError, match="its run has not ended"):
        lp.load("out/result.nc")


def test_a_second_attempt_keeps_the_first_ones_frames_and_another_run_replaces_them(whole, monkeypatch):
    def stopped(stop, identity):
        with pytest.raises(StopIteration):
            written(frames_of(whole, stop), identity=identity)
        return sorted(os.listdir("out/unfinished"))

    assert stopped(3, 0) == stopped(1, 0) == ["frames_0-1.nc", "frames_1-3.nc"]
    monkeypatch.setattr(video, "_MOST_FRAMES", 4)
    assert written(frames_of(whole)) == (5, None)
    xr.testing.assert_equal(to_tree(lp.load("out"))["maps"], whole["maps"])
    assert stopped(1, 1) == ["frames_0-1.nc"]


def test_a_file_that_is_named_like_a_piece_is_kept(whole):
    lp.write(SCANS[0], "out/unfinished/frames_0-9.nc")
    with pytest.raises(lp.InputError, match="is not ours"):
        written(frames_of(whole))
    assert lp.read("out/unfinished/frames_0-9.nc").photons == SCANS[0].photons


@pytest.mark.slow
def test_saving_loaded_frames_keeps_their_clouds_and_another_result_removes_them(run, whole):
    assert run("fit", "shots", *VIDEO, "--clouds")[0] == 0
    lp.save(lp.load("out"), "out", pixel_pitch="5mm")
    assert b"in metres" in Path("out/points/frame_4.ply").read_bytes()
    lp.save(frame_at(whole, 0), "out")
    assert sorted(os.listdir("out")) == [RECORD, "overview.png", "points.ply", "result.nc"]


def test_findings_and_late_maps_are_kept_by_frame(whole):
    trees = [frame_at(whole, place) for place in range(3)]
    for tree, warnings in zip(trees, ([], [finding("response", "9% off")], []), strict=True):
        tree.attrs.update(warning_attributes(warnings))
    trees[2]["maps"]["late"] = trees[2]["maps"]["signal"]
    written(trees, 3)
    result = to_tree(lp.load("out"))
    assert result["frames"]["finding"].sel(finding_name="response").values.tolist() == [False, True, False]
    assert json.loads(result.attrs["warnings"]) == [
        "response: in 1 of 3 frames: 9% off (the worst is frame 1)"
    ]
    assert [frame_at(result, place).attrs["findings"] for place in (0, 1)] == ["[]", '["response"]']
    assert result["maps"]["late"].notnull().any(("row", "col")).values.tolist() == [False, False, True]


def test_a_batch_is_not_kept(whole):
    stacker = Stacker()
    for place in range(3):
        stacker.add(frame_at(whole, place))
        assert stacker.batch()["maps"]["frame"].values.tolist() == [place]


@pytest.mark.parametrize("flags", [("--tile", "64"), ("--workers", "2"), ("--scheduler", "127.0.0.1:1")])
def test_flags_for_pieces_are_refused(run, flags):
    code, _, error = run("fit", "shots", *VIDEO, *flags)
    assert code != 0
    assert f"{flags[0]} has no meaning for video" in error


@pytest.mark.parametrize("flags", [("--frames-per-step", "2"), ("--frame-period", "1ms"), ("--clouds",)])
def test_flags_for_sequences_are_refused_by_other_models(run, flags):
    code, _, error = run("fit", "shots", "-o", "out", *flags)
    assert code != 0
    assert f"{flags[0]} is for sequences" in error
