"""What a command or a function may replace, and what it never does."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import lidar_ppl as lp
from lidar_ppl._util.files import whole_files
from lidar_ppl._util.ownership import RECORD, ours
from lidar_ppl.cli import main
from tests.reference import INSTRUMENT, histograms
from tests.release.test_stored_files import STORED, unpacked

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
COUNTS = histograms(np.random.default_rng(0), np.full((4, 5), 50), 30, 5)
FIT = "fit raw.npz --model fast-detection"
OF_A_FIT = ["mesh.ply", "overview.png", "points.ply", "report.html", "result.nc", "run.toml"]


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        np.savez("raw.npz", counts=COUNTS, **INSTRUMENT)
        with pytest.raises(SystemExit, match="0"):
            main([*FIT.split(), "-o", "out"])
    return folder


@pytest.fixture(autouse=True)
def work(original, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(original, tmp_path / "work"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def own(name):
    Path(name).parent.mkdir(exist_ok=True, parents=True)
    Path(name).write_text("a user's own")
    return Path(name)


def refusal(run, command):
    """The message of a command that must refuse before it prints or changes anything."""
    before = contents()
    code, out, error = run(*command.split())
    assert (code, out) == (2, "")
    assert contents() == before
    return error


@pytest.mark.parametrize(
    ("name", "command"),
    [
        *((f"mine/{name}", f"{FIT} -o mine") for name in OF_A_FIT),
        ("mine/points.ply", f"{FIT} --tile 48 -o mine"),
        ("mine/animation.gif", "fit raw.npz --model video -o mine"),
        ("mine/points/frame_0.ply", "fit raw.npz --model video --clouds -o mine"),
        ("mine/report.html", "demo -o mine"),
        ("mine/result.nc", "scan raw.npz --budget 0.5 -o mine"),
        ("head.mat", "convert out/result.nc -o head.mat"),
        ("head.mat", "convert out/result.nc -o new/../head.mat"),
        ("head.npz", "convert raw.npz -o head.npz"),
        ("head.npz", "simulate -o head.npz"),
        ("head.truth.npz", "simulate -o head.npz"),
        ("wall.nc", "calibrate raw.npz -o wall.nc"),
        ("wall.png", "calibrate raw.npz -o wall.nc"),
        ("raw.info.png", "info raw.npz --plot"),
    ],
)
def test_a_users_file_is_refused_before_any_work(run, name, command):
    own(name)
    assert f"{Path(name).name} would be lost" in refusal(run, command)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("d/result.nc", "fit d/result.nc -o d"),
        ("d/result.nc", "fit d -o d --model video"),
        ("d/result.nc", "fit d/*.NC -o d --model video"),
        ("d/result.nc", "scan d/result.nc --budget 0.5 -o d"),
        ("d/result.nc", f"{FIT} --instrument d/result.nc -o d"),
        ("d/result.nc", f"{FIT} --irf d/result.nc:irf -o d"),
        ("d/result.nc", f"{FIT} --set signal_photons=d/result.nc:dwell -o d"),
        ("irf.npz", "convert raw.npz --irf irf.npz -o irf.npz"),
        ("mask.npz", "convert raw.npz --mask mask.npz:dwell -o mask.npz"),
        ("map.npz", "simulate --model surface --set signal_photons=map.npz:dwell -o map.npz"),
        ("dark.nc", "calibrate raw.npz --dark dark.nc -o dark.nc"),
    ],
)
def test_an_input_is_never_replaced(run, name, command):
    lp.write(lp.read("raw.npz").with_instrument(dwell=np.ones((4, 5))), name)
    assert f"{name} is an input" in refusal(run, f"{command} --overwrite")


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_an_input_is_known_under_any_name(run, link):
    link("raw.npz", "alias.npz")
    for source, target in (("alias", "raw"), ("raw", "alias")):
        assert "is an input" in refusal(run, f"convert {source}.npz -o {target}.npz --overwrite")


def test_a_file_of_ours_is_not_replaced_while_it_is_an_input(run):
    assert "overview.png is an input" in refusal(run, f"{FIT} --guide out/overview.png -o out --overwrite")
    assert "run.toml is an input" in refusal(run, "fit --config out/run.toml --seed 1 -o out --overwrite")
    np.savetxt("out/points.ply", np.eye(4))
    with pytest.raises(lp.InputError, match="is an input"):
        lp.save(lp.load("out"), "out", pixel_pitch="1mm", pose="opencv:out/points.ply", overwrite=True)


@pytest.mark.slow
def test_a_run_is_repeated_in_its_own_folder(run):
    before = Path("out/run.toml").read_bytes(), os.stat("out/result.nc").st_ino
    assert run("fit", "--config", "out/run.toml", "-o", "out")[0] == 0
    assert (Path("out/run.toml").read_bytes(), os.stat("out/result.nc").st_ino == before[1]) == (
        before[0],
        False,
    )


def test_a_fit_replaces_a_fit_and_with_overwrite_a_users_file_but_deletes_none(run):
    kept = [own(f"out/{name}") for name in ("animation.gif", "points/frame_1.ply", ".unfinished-thesis/a.md")]
    own("out/report.html")
    assert run(*FIT.split(), "--seed", 1, "-o", "out", "--overwrite")[0] == 0
    assert lp.load("out").attrs["seed"] == 1
    assert Path("out/report.html").read_text("utf-8").startswith("<!doctype")
    assert [path.read_text() for path in kept] == 3 * ["a user's own"]
    assert "overwrite" not in Path("out/run.toml").read_text()


def test_a_scan_that_we_wrote_is_replaced_only_when_asked(run):
    scan = lp.read("raw.npz")
    lp.write(scan, "copy.nc")
    with pytest.raises(lp.InputError, match="overwrite=True"):
        lp.write(scan[:2, :], "copy.nc")
    assert lp.read(lp.write(scan[:2, :], "copy.nc", overwrite=True)).rows == 2
    simulate = "simulate --pixels 4x4 --bins 64 -o scene.npz"
    assert run(*simulate.split())[0] == 0
    assert "scene.npz would be lost" in refusal(run, simulate)
    assert run(*simulate.split(), "--overwrite")[0] == 0


def test_a_scan_in_the_place_of_a_result_is_no_longer_ours(run):
    lp.write(lp.read("raw.npz"), "out/result.nc")
    assert "result.nc would be lost" in refusal(run, f"{FIT} -o out")


@pytest.mark.parametrize("name", ["maps.mat", "maps.csv", "maps.tif", "points.ply"])
def test_an_export_is_replaced_until_it_is_edited(name):
    result = lp.load("out")
    lp.write(result, name)
    with lp.write(result, name).open("ab") as file:
        file.write(b"a user's remark")
    with pytest.raises(lp.InputError, match="changed by another program"):
        lp.write(result, name)


@pytest.mark.slow
def test_the_functions_follow_the_rule():
    result, page = lp.load("out"), own("mine/overview.png")
    for write in (
        lambda **how: lp.save(result, "mine", **how),
        lambda **how: lp.fit_large("raw.npz", "mine", "fast-detection", progress=False, **how),
        lambda **how: lp.report(result).save(page, **how),
    ):
        with pytest.raises(lp.InputError, match="would be lost"):
            write()
        assert page.read_text() == "a user's own"
        write(overwrite=True)
        assert page.read_bytes() != b"a user's own"
        own(page)


def test_links_and_read_only_files_are_the_users(run):
    os.chmod("out/result.nc", 0o444)
    assert "is read-only" in refusal(run, f"{FIT} -o out")
    os.rename("out/result.nc", "archive.nc")
    os.symlink("../archive.nc", "out/result.nc")
    assert "would be lost" in refusal(run, f"{FIT} -o out")


def test_a_file_that_appears_during_the_work_is_kept():
    def slow_write():
        with whole_files(Path(), "late.png") as (path,):
            path.write_text("ours")
            own("late.png")

    with pytest.raises(lp.InputError, match="would be lost"):
        slow_write()
    assert Path("late.png").read_text() == "a user's own"


def test_a_loaded_result_keeps_its_files_and_another_result_removes_them(tmp_path):
    result = lp.load("out")
    lp.save(result, "out")
    assert sorted(os.listdir("out")) == [RECORD, *OF_A_FIT]
    lp.save(result, "out", pixel_pitch="5mm")
    assert sorted(os.listdir("out")) == [RECORD, "mesh.ply", "overview.png", "points.ply", "result.nc"]
    assert b"in metres" in Path("out/mesh.ply").read_bytes()
    lp.save(lp.load(unpacked("surface.nc", tmp_path)), "out")
    assert sorted(os.listdir("out")) == [RECORD, "overview.png", "points.ply", "result.nc"]


def test_a_folder_with_no_record_is_known_by_its_files(tmp_path):
    os.remove(f"out/{RECORD}")
    files = [Path("out", name) for name in OF_A_FIT]
    assert ours(files) == files
    picture = shutil.copy("out/overview.png", "overview.png")
    Image.new("RGB", (4, 4)).save("out/overview.png")
    assert (
        ours([Path(picture), Path("out/overview.png"), Path(shutil.copy("out/result.nc", "kept.nc"))]) == []
    )


def test_the_files_of_earlier_releases_are_ours_but_their_scans_are_not(tmp_path):
    newer = STORED.with_name("version_2")
    for name, stored in (("surface.nc", STORED), ("video.nc", newer)):
        assert ours([result := unpacked(name, tmp_path, stored).replace(tmp_path / "result.nc")]) == [result]
    files = [unpacked("unmixing.npz", tmp_path), unpacked("stream.npz", tmp_path, newer)]
    files += [newer / "instrument.nc", newer / "run.toml"]
    assert ours([*files, STORED / "scan.npz", newer / "guided.npz"]) == files


def test_a_result_that_cannot_be_replaced_keeps_its_other_files(monkeypatch):
    """Windows refuses while a viewer has the file open."""
    before, replace = contents(), Path.replace

    def in_use(path, target):
        if target.name == "result.nc":
            raise PermissionError(13, "The file is in use")
        return replace(path, target)

    monkeypatch.setattr(Path, "replace", in_use)
    with pytest.raises(lp.InputError, match="The file is in use"):
        lp.save(lp.load("out"), "out", pixel_pitch="5mm")
    assert contents() | {Path("out", RECORD): b""} == before | {Path("out", RECORD): b""}


@pytest.mark.slow
def test_a_folder_of_frames_and_one_scan_replace_each_other(run):
    for number in (1, 2):
        np.savez(f"shot_{number}.npz", counts=number * COUNTS, **INSTRUMENT)
    frames = "fit shot_*.npz --model fast-detection -o out"
    own("out/shot_2/overview.png")
    assert "overview.png would be lost" in refusal(run, frames)
    assert run(*frames.split(), "--overwrite")[0] == 0
    assert sorted(os.listdir("out")) == [RECORD, "run.toml", "shot_1", "shot_2"]
    assert lp.load("out/shot_2").attrs["photons"] == 2 * COUNTS.sum()
    lp.save(lp.load("out/shot_1"), "out")
    assert not Path("out/run.toml").exists()
