import logging

import jax
import numpy as np
import pytest
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.io.export.scans import write_scan
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.scanning import Plan, Replay, Scanning, Simulator
from lidar_ppl.scanning.scanner import Scanner
from tests.reference import BAND_IRFS, BINS, assert_mean, band_histograms

MEAN = np.array([[200, 30, 70], [30, 70, 200.0]])
CLASSES = lp.Classes.of(np.full((2, 3), 10), 10 / MEAN, ["red", "blue"])
LIKE = lp.Scan.blank((32, 32, 3, BINS), irf=BAND_IRFS, bin_width=1e-10, classes=CLASSES)
LABEL = np.zeros((32, 32), int)
LABEL[3:10, 18:25], LABEL[20:26, 5:11] = 1, 2
TRUTH = {"label": LABEL, "depth_bin": 30.0 + 10 * LABEL}
SIGNAL = np.r_[[[0, 0, 0]], MEAN][LABEL]


def scanned(budget=0.015, signal=SIGNAL, background=60.0, **options):
    loop = Scanning(LIKE, budget, reference=TRUTH, spatial=False, **options)
    scene = Scene.in_bands(np.moveaxis(signal, -1, 0), TRUTH["depth_bin"], background)
    return loop, loop.run(Simulator(scene, LIKE))


@pytest.fixture(scope="module")
def recording():
    counts = band_histograms(np.random.default_rng(0), SIGNAL, TRUTH["depth_bin"], np.full(3, 60))
    return LIKE.replace(histograms=lp.Scan.from_counts(counts).histograms)


@pytest.mark.slow
def test_every_strategy_keeps_the_budget_and_adaptive_wins():
    quality = {}
    for strategy in ("adaptive", "uniform", "random", "gradient"):
        loop, result = scanned(0.01, strategy=strategy)  # on more, two of them get all but one pixel right
        assert 0.99 * 0.01 < result["maps"]["dwell"].mean() <= 0.01
        assert loop.rounds[-1]["false_alarms"] < 0.05
        quality[strategy] = loop.rounds[-1]["quality"]
    assert quality.pop("adaptive") > max(0.9, *quality.values())


def test_a_chosen_class_gets_the_time():
    loop, _ = scanned(target="blue")
    assert loop.dwell[LABEL == 2].mean() > 2 * loop.dwell[LABEL == 1].mean()


def test_later_rounds_compile_nothing(recording, caplog):
    loop, replay = Scanning(LIKE, 0.015), Replay(recording)
    loop.tell(replay.measure(loop.ask()))
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for _ in range(3):
            loop.tell(replay.measure(loop.ask()))
        assert not caplog.records
        jax.jit(lambda x: x + 1)(0)
        assert caplog.records


def test_replay_deals_each_photon_once_and_in_proportion(recording):
    replay, (row, col) = Replay(recording), np.divmod(np.random.default_rng(0).permutation(1024), 32)
    parts = [
        replay.measure(Plan(row, col, np.full(1024, share), row)).counts()[0] for share in (0.2, 0.5, 0.3)
    ]
    assert np.array_equal(sum(parts), recording.counts()[row, col])
    assert_mean(parts[1].sum((1, 2)) / sum(parts).sum((1, 2)), 0.5)
    with pytest.raises(lp.InputError, match="more of a pixel than the recording has left"):
        replay.measure(Plan(row, col, np.full(1024, 0.1), row))


@pytest.mark.slow
@pytest.mark.parametrize("background", [0.0, 60.0])
def test_an_empty_scene_ends_cleanly(background):
    loop, result = scanned(signal=0 * SIGNAL, background=background)
    assert loop.stopped
    assert result["maps"]["detected"].mean() < 0.005


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"max_rounds": 2}, "max_rounds"),
        ({"max_points": 300, "array": 4}, "max_points"),
        ({"max_dwell": 0.01, "step": 0.01}, "limit of dwell"),
        ({"tolerance": 0.3, "budget": 0.3, "task": "depth", "step": 0.05}, "no longer change"),
    ],
)
def test_each_rule_stops_the_scan(options, reason):
    loop, _ = scanned(**options)
    assert reason in loop.stopped
    assert loop.dwell.max() <= options.get("max_dwell", np.inf)
    assert loop.rounds[-1]["points"] <= options.get("max_points", np.inf)


def test_the_papers_rule_finds_a_dwell_at_which_most_visits_see_a_photon(recording):
    loop, replay = Scanning(LIKE, 0.05, step_rule="photons", round_pixels=200), Replay(recording)
    for _ in range(8):
        loop.tell(photons := replay.measure(loop.ask()))
    assert 0.6 < np.mean(photons.pixel_photons() > 0) < 0.97


def test_an_array_zooms_in_and_saves_time():
    scanner, priority = Scanner(array=4), 1e-3 + np.pad(np.ones((4, 4)), ((8, 20), (4, 24)))
    rank, zoom = scanner.aim(priority, 16, spread=False)
    assert (zoom, *np.argwhere(rank == 0)[[0, -1]].ravel()) == (1, 8, 4, 11, 7)
    assert scanner.aim(priority, 16, spread=True)[1] == 8
    plan = Plan(np.arange(4), np.arange(4), np.array([1, 1, 3, 3.0]), np.array([0, 0, 1, 1]))
    assert scanner.seconds(plan) == pytest.approx((0.04, 300e-6))
    assert scanner.replace(parallel=True).seconds(plan) == pytest.approx((0.03, 150e-6))


def test_an_unmeasured_pixel_has_its_own_wider_posterior():
    loop, result = scanned(0.008, strategy="random", coverage=0.15)
    maps, fresh = {name: x.values for name, x in result["maps"].data_vars.items()}, loop.dwell == 0
    filled, seen = fresh & (LABEL > 0), ~fresh & (LABEL > 0)
    assert np.mean(maps["label"][filled] == LABEL[filled]) > 0.6
    assert np.median(maps["depth_sd_bin"][filled]) > 3 * np.median(maps["depth_sd_bin"][seen])
    claimed, right = maps["label_probability"].max(-1)[fresh], (maps["label"] == LABEL)[fresh]
    assert claimed.max() < 0.999
    assert claimed.mean() == pytest.approx(right.mean(), abs=0.06)
    assert (
        np.mean(
            (maps["depth_low_bin"] < TRUTH["depth_bin"])[filled]
            & (maps["depth_high_bin"] > TRUTH["depth_bin"])[filled]
        )
        > 0.85
    )
    assert loop.scan.pixel_photons()[fresh].sum() == 0 < loop.scan.photons


@pytest.mark.slow
def test_the_command_replays_a_file(run, recording, tmp_path):
    write_scan(recording, tmp_path / "long.npz")
    code, out, _ = run(
        "scan", tmp_path / "long.npz", "--budget", 0.02, "--set", "spatial=false", "-o", tmp_path
    )
    assert code == 0
    assert "the budget is spent" in out
    with xr.open_dataset(tmp_path / "result.nc", group="maps", engine="h5netcdf") as maps:
        assert np.mean(maps["label"].values == LABEL) > 0.98
    code, _, error = run("scan", tmp_path / "long.npz", "--budget", 0.02, "--set", "arrray=4", "-o", tmp_path)
    assert code == 2
    assert "did you mean 'array'" in error
