"""A video run is killed at many moments, and what it leaves is opened."""

import os
import shutil
import signal
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl as lp
from tests.reference import INSTRUMENT, histograms

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL"),
    pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning"),
]
FIT = "fit", "all.npz", "--axes", "frame,row,col,bin", "--model", "video"
FRAMES = 5
# Before each change to the folder, the child copies it: that is what a kill at this moment would leave. Only one
# process can afford to compile, so only the last moment is a real kill.
WATCHED = """
import os, shutil, signal, sys
from pathlib import Path
from lidar_ppl.cli import main
from lidar_ppl.tiling import video

video._MOST_FRAMES, moments, copying, out = 2, 0, False, os.path.abspath("out")

def watch(event, arguments):
    global moments, copying
    writes = event in ("os.rename", "os.remove", "os.rmdir") or (event == "open" and "r" != arguments[1])
    if copying or not writes or not os.path.abspath(str(arguments[0])).startswith(out):
        return
    if event == "os.remove" and str(arguments[0]).endswith("frames_0-1.nc"):
        os.kill(os.getpid(), signal.SIGKILL)
    copying, moments = True, moments + 1
    shutil.copytree("out", f"moments/{moments:04}", copy_function=os.link)
    copying = False

sys.addaudithook(watch)
main(sys.argv[1:])
"""


def visible_files(folder):
    """With their numbers on the disk, which tell the first run's from the second's."""
    paths = (x for x in folder.rglob("[!.]*") if x.is_file() and not x.parent.name.startswith("."))
    return {x.relative_to(folder).as_posix(): x.stat().st_ino for x in paths}


def test_a_kill_at_any_moment_leaves_one_whole_result_and_the_finished_frames(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    counts = np.stack([histograms(rng, np.full((6, 8), 20), 30 + at, 3) for at in range(FRAMES)])
    np.savez("all.npz", counts=counts, **INSTRUMENT)
    assert run(*FIT, "-o", "out")[0] == 0
    first = visible_files(shutil.copytree(Path("out"), Path("first"), copy_function=os.link))
    second = *FIT, "--seed", "1", "-o", "out"
    assert subprocess.run([sys.executable, "-c", WATCHED, *second]).returncode == -signal.SIGKILL

    moments, seen, lengths = sorted(Path("moments").iterdir()), [], [0]
    assert len(moments) > 50
    for folder in (*moments, Path("out")):
        if (files := visible_files(folder)) in seen:
            continue
        seen.append(files)
        result = lp.load(folder)
        assert result["maps"].sizes["frame"] == FRAMES
        is_first = result.attrs["seed"] == 0
        assert {files[name] == first[name] for name in first if name in files} == {is_first}
        if "run.toml" in files:
            assert tomllib.loads((folder / "run.toml").read_text())["flags"]["seed"] == result.attrs["seed"]
        if is_first and any(name.startswith("unfinished/") for name in files):
            finished = lp.load(folder / "unfinished")
            lengths.append(finished["maps"].sizes["frame"])
            assert finished.attrs["frames_in_input"] == FRAMES
            assert np.array_equal(
                finished["maps"]["depth_bin"], lp.load("out")["maps"]["depth_bin"][: lengths[-1]]
            )
        if is_first and lengths[-1] < FRAMES:
            assert first.items() <= files.items()
    assert lengths == sorted(lengths)
    assert {1, FRAMES} < set(lengths[1:])

    assert run(*second)[0] == 0
    assert sorted(os.listdir("out")) == sorted(os.listdir("first"))
