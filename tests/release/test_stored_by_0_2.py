"""The files in version_2 were written by release 0.2.0, of a wall that moves from bin 30 on. Never remake them."""

import json
import shutil

import numpy as np
import pytest
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.migrations import run_settings
from tests.reference import BINS, INSTRUMENT
from tests.release.test_stored_files import STORED, unpacked

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
NEWER = STORED.with_name("version_2")


@pytest.mark.parametrize(("name", "shape"), [("layers", (2, 3)), ("upsampled", (4, 6)), ("video", (4, 2, 3))])
def test_a_result_opens_whole(name, shape, tmp_path):
    result = lp.load(path := unpacked(f"{name}.nc", tmp_path, NEWER))
    with xr.open_datatree(path, engine="h5netcdf") as raw:
        xr.testing.assert_identical(to_tree(result), raw)
    assert result["maps"]["depth_bin"].shape == shape
    image = lp.select_frame(result, 0) if name == "video" else result
    np.testing.assert_allclose(image["maps"]["depth_bin"], 30, atol=1.5)
    assert lp.write(image, tmp_path / "points.las", pixel_pitch="5mm").stat().st_size
    assert lp.report(result).html


def test_frames_are_saved_again_with_a_geometry_and_replace_an_image(tmp_path):
    video, image = (lp.load(unpacked(f"{name}.nc", tmp_path, NEWER)) for name in ("video", "layers"))
    lp.save(image, out := tmp_path / "out")
    written = lp.save(video, out, pixel_pitch="5mm", range_offset="10m")
    assert [x.name for x in written] == ["result.nc", "overview.png", "animation.gif"]
    assert not list(out.glob("*.ply"))
    np.testing.assert_allclose(lp.load(out)["maps"]["distance_m"], video["maps"]["range_m"] + 10)


def test_a_run_file_repeats_its_fit_of_a_guided_scan(run, tmp_path):
    code, out, _ = run("fit", "--config", NEWER / "run.toml", "-o", tmp_path)
    assert (code, "50 bins" in out, "has changed" in out) == (0, True, False)
    assert lp.load(tmp_path)["maps"]["colour"].shape == (2, 3, 3)


@pytest.mark.parametrize(("value", "noted"), [("1", False), ("none", False), ("2", True)])
def test_a_retired_option_is_left_out_of_a_run_file_with_a_note_if_it_had_an_effect(value, noted):
    kept, notes = run_settings(["coupling=0.1", f"message-power = {value}"])
    assert (kept, len(notes)) == (["coupling=0.1"], noted)


@pytest.mark.slow
def test_a_run_file_that_sets_a_retired_option_repeats_its_fit(run, tmp_path):
    text = (NEWER / "run.toml").read_text(encoding="utf-8").replace("fast-detection", "surface")
    (tmp_path / "run.toml").write_text(
        text.replace("set = [", 'set = ["message_power=2", '), encoding="utf-8"
    )
    shutil.copy(NEWER / "guided.npz", tmp_path)
    code, out, _ = run("fit", "--config", tmp_path / "run.toml", "-o", tmp_path / "out")
    assert (code, "message_power=2" in out) == (0, True)
    assert json.loads(lp.load(tmp_path / "out").attrs["options"])["signal_photons"] == 40
    assert "message_power" not in (tmp_path / "out/run.toml").read_text(encoding="utf-8")


def test_what_a_result_learned_applies_without_the_option_that_was_retired(tmp_path):
    result = lp.load(unpacked("upsampled.nc", tmp_path, NEWER))
    stored, learned = json.loads(result.attrs["learned"]), lp.learned(result)
    assert stored == learned | {"message_power": 1.0}
    assert learned.items() <= lp.models.Surface().with_options(**learned).settings().items()


@pytest.mark.slow
def test_a_stream_resumes(tmp_path):
    like = lp.Scan.blank((2, 3, BINS), **INSTRUMENT)
    stream = lp.Stream(like).resume(unpacked("stream.npz", tmp_path, NEWER))
    assert stream.frames == 3
    np.testing.assert_allclose(stream.update(like.replace(dwell=np.zeros((2, 3))))["depth_bin"], 32, atol=2.5)
