import json
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.files import claimed
from tests.reference import INSTRUMENT, histograms

FIT = "fit", "scene.npz", "--model", "fast-detection"


def write_scene(seed):
    np.savez(
        "scene.npz", counts=histograms(np.random.default_rng(seed), np.full((4, 5), 50), 30, 5), **INSTRUMENT
    )


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_scene(0)


@pytest.mark.slow
def test_a_run_is_repeated_from_anywhere_and_a_changed_input_is_told(run, monkeypatch):
    flags = (
        "--set",
        "signal_photons=40",
        "--thin",
        0.5,
        "--field-of-view",
        "2deg,1deg",
        "--range-offset",
        "9km",
    )
    assert run(*FIT, *flags, "-o", "first")[0] == 0
    assert Path("first/mesh.ply").exists()
    write_scene(1)
    assert "the input has changed" in run("fit", "--config", "first/run.toml", "-o", "changed")[1]
    write_scene(0)
    monkeypatch.chdir("first")
    code, out, _ = run("fit", "--config", "run.toml", "--set", "background_photons=2", "-o", "again")
    first, again = lp.load("."), lp.load("again")
    assert (code, "has changed" in out) == (0, False)
    assert [again.attrs[x] for x in ("photons", "geometry")] == [
        first.attrs[x] for x in ("photons", "geometry")
    ]
    assert {"signal_photons": 40, "background_photons": 2}.items() <= json.loads(
        again.attrs["options"]
    ).items()
    assert tomllib.loads(Path("again/run.toml").read_text())["flags"]["thin"] == 0.5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("flags = [", "cannot read"),
        ("format_version = 2", "newer release"),
        ("seed = 1", "flags go below"),
        ("[flags]\nsede = 1", "seed"),
        ("[flags]\nset = 'draws=1'", "give set a list"),
    ],
)
def test_a_bad_file_is_refused(run, text, cause):
    Path("run.toml").write_text(text)
    code, _, error = run("fit", "--config", "run.toml", "-o", "out")
    assert (code, cause in error, Path("out").exists()) == (2, True, False)


def test_a_second_run_is_refused_before_it_reads(run):
    with ThreadPoolExecutor(1) as pool, claimed(Path("out")):
        code, out, error = pool.submit(run, *FIT, "-o", "out").result()
    assert (code, out, "in use by another run" in error) == (2, "", True)
