"""Measurements on results that were fitted."""

import csv

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.arviz_import import import_arviz
from tests.reference import INSTRUMENT, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROW, COL = np.indices((16, 16))


def scan_of(depth, seed=0, signal=4.0):
    counts = histograms(np.random.default_rng(seed), np.full(ROW.shape, signal), depth, 8)
    return lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), background_shape="flat")


@pytest.mark.slow
def test_a_regions_error_bar_is_as_large_as_its_error():
    depth, scores = 40 + 0.2 * ROW - 12 * (COL > 7), []
    for seed in range(40):
        result = lp.fit(scan := scan_of(depth, seed), progress=False)
        found = lp.measure(result, "distance", "box:1:15,0:6", draws=60).iloc[0]
        scores.append(
            (found["value"] - depth[1:15, :6].mean() * scan.metres_per_bin) / found["statistical_sd"]
        )
    assert 0.7 < np.sqrt(np.mean(np.square(scores))) < 1.35
    assert {"surface_share", "mean_signal", "mean_background"} == set(
        import_arviz().summary(result, kind="stats").index
    )


@pytest.mark.slow
def test_the_exact_sampler_starts_from_the_solver_and_is_measured_on_its_chains():
    scan = scan_of(40 + 0 * ROW, signal=10)
    exact = lp.fit(scan, "surface", engine="exact", chains=1, warmup=40, draws=100, progress=False)
    assert "Started" in exact.attrs["diagnostics"]
    sampled, solved = (lp.measure(x, "distance").iloc[0] for x in (exact, lp.fit(scan, progress=False)))
    assert sampled["value"] == pytest.approx(solved["value"], abs=2 * solved["statistical_sd"])
    assert sampled["statistical_sd"] == pytest.approx(solved["statistical_sd"], rel=0.5)


@pytest.mark.slow
def test_a_frame_of_a_moving_wall_is_measured_where_the_wall_is():
    frames = [scan_of(40.3 + number + 0 * ROW, number, 10) for number in range(4)]
    found = lp.measure(lp.select_frame(lp.fit(frames, "video", progress=False), 3), "distance").iloc[0]
    assert found["value"] == pytest.approx(43.3 * frames[0].metres_per_bin, abs=3 * found["statistical_sd"])


def test_several_files_give_one_table_and_a_bad_one_stops_none(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, depth in (("=1+1.npz", 30), ("other/=1+1.npz", 50)):
        lp.write(scan := scan_of(depth + 0 * ROW, signal=30), name)
    (tmp_path / "bad.npz").write_text("no photons")
    files, asked = ("=1+1.npz", "bad.npz", "other/=1+1.npz"), ("--measure", "area box:0:4,0:4")
    code, _, error = run("fit", *files, *asked, "--model", "fast-detection", "-o", "out")
    assert (code, "1 of 3 files failed, bad.npz" in error) == (2, True)
    with open("out/summary.csv", newline="") as file:
        first, bad, second = csv.DictReader(file)
    assert (first["file"], second["folder"], first["area_1.pixels"]) == ("'=1+1.npz", "'=1+1_2", "16")
    assert (bad["distance_m"], "bad.npz" in bad["failure"]) == ("", True)
    step = float(second["distance_m"]) - float(first["distance_m"])
    assert step == pytest.approx(20 * scan.metres_per_bin, abs=5 * float(first["distance_sd_m"]))
    assert lp.load("out/=1+1_2").attrs["model"] == "fast-detection"
