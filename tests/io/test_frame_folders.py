"""Which files of a folder are its frames, and in what order."""

import json
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.io.frames.file_names import in_order


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("shots").mkdir()


def write(names):
    """Each file holds one photon more than the one before."""
    for photons, name in enumerate(names.split(), 1):
        path = Path("shots", name)
        if path.suffix.lower() == ".npy":
            with path.open("wb") as file:
                np.save(file, [0, photons, 0])
        else:
            path.write_text(f"time (ns),counts\n0,0\n1,{photons}\n2,0\n" if path.suffix == ".csv" else "{}")


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        ("f8 f9 f10 f13", [8, 9, 10, 13]),
        ("frame-9 Frame-10 frame-11", [9, 10, 11]),
        ("v1.2_f9 v1.2_f10 v1.2_f12", [9, 10, 12]),
        ("s_1.8 s_1.9 s_1.10 s_1.11", [8, 9, 10, 11]),
        ("f0001 f0002 f0003 f0100", [1, 2, 3, 100]),
        ("f000058 f000059 f000060", [58, 59, 60]),
        ("t_0 t_0.05 t_0.1 t_0.15 t_1 t_10.5", None),
        ("t_0.1 t_0.2 t_0.3 t_0.35", None),
        ("t0p05s t0p1s t0p15s", None),
        ("t-0,05 t-0,1 t-0,15", None),
        ("t_5e-05 t_0.0001 t_0.00015", None),
        ("z_-10 z_-5 z_0 z_5", None),
        ("1700000000.05 1700000000.1 1700000001.0", None),
        ("c_120558 c_120559 c_120600 c_120602", [0, 1, 2, 4]),
        ("c_1258 c_1259 c_1300", [0, 1, 2]),
        ("20241231235959 20250101000000 20250101000001", [0, 1, 2]),
        ("20250130 20250131 20250201", [0, 1, 2]),
        ("c_235958 c_235959 c_000000", [0, 1, 2]),
        ("23-59-58 23-59-59 00-00-00", None),
        ("c_12.05.59 c_12.06.00 c_12.06.01", None),
        ("c_120559.5 c_120559.75 c_120600.0", None),
        ("31.01.2025_23-59 01.02.2025_00-00 01.02.2025_00-01", None),
        ("12-31-2024_9 01-01-2025_1", None),
    ],
)
def test_order_and_numbers(names, numbers):
    order, found = in_order(names.split()[::-1])
    assert order == list(range(len(order)))[::-1]
    assert (found if found is None else found.tolist()) == numbers


@pytest.mark.parametrize(
    ("frames", "others"),
    [
        ("f0.npy f1.NPY f2.npy", "dark.npy irf.npy stack.npy notes.txt"),
        ("f0.npy f1.npy", "f0.json f1.json all.json f0.png f1.png f0.csv f1.csv"),
        ("f0.npy f1.npy", "dark_0.npy dark_1.npy dark_2.npy f0_meta.npy f1_meta.npy"),
        ("f0.csv f1.csv f2.csv", "f0.txt f1.txt f2.txt dark.npy"),
        ("dark_room_1.npy dark_room_2.npy", "irf.npy"),
        ("head.npy wall.npy", "Dark.npy"),
    ],
)
def test_other_files_are_left_out_by_name(frames, others):
    write(f"{frames} {others}")
    found = lp.read_frames("shots")
    assert [frame.photons for frame in found] == list(range(1, len(frames.split()) + 1))
    assert all(name in found.notes[0] for name in others.split())


def test_a_pattern_chooses_among_series():
    write("left_1.npy left_2.NPY right_1.npy right_2.npy")
    with pytest.raises(lp.InputError, match=r"several series \(left_\*\.npy, right_\*\.npy\)"):
        lp.read_frames("shots")
    for pattern, photons in (("left_*.npy", [1, 2]), ("r*", [3, 4]), ("*", [1, 2, 3, 4])):
        assert [frame.photons for frame in lp.read_frames(f"shots/{pattern}")] == photons
    with pytest.raises(lp.InputError, match="matches no files"):
        lp.read_frames("shots/up_*.npy")


def test_info_shows_the_order(run):
    write("f_9.npy f_10.npy f_12.npy dark.npy")
    code, out, _ = run("info", "shots")
    assert code == 0
    assert "9: f_9.npy 10: f_10.npy 12: f_12.npy" in " ".join(out.split())
    assert "left out dark.npy" in out
    assert "1 dropped frames" in out
    facts = json.loads(run("info", "shots/f_*.npy", "--frames", "10:", "--json")[1])
    assert (facts["frames"], facts["photons"]) == (["f_10.npy", "f_12.npy"], 2)
