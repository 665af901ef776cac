"""From walls at known distances to corrected ranges with honest errors."""

import json

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.range_calibration import RangeCalibration, learn_range
from tests.measurement.test_timing import rates

METRES = 0.0149896229  # in a bin of 100 ps
DELAY = np.random.default_rng(0).normal(0, 1.5, (4, 4))
DELAY -= np.median(DELAY)
WALLS = [(0.3, 2e4), (0.42, 3e3), (0.55, 1.2e4), (0.71, 2e3), (0.83, 1.8e4), (0.97, 5e3), (1.1, 9e3)]


def apparent_bin(metres, signal):
    """The sensor's clock is 4% fast, and its brightest returns come 0.8 bins early."""
    return 20 + 1.04 * metres / METRES - 0.8 * signal / 2e4


def wall(metres, signal):
    return np.random.default_rng(int(signal)).poisson(
        rates(signal, apparent_bin(metres, signal) + DELAY, 300)
    )


def scans(walls):
    return [lp.Scan.from_counts(wall(*x), bin_width="100ps") for x in walls]


def test_the_stated_error_covers_new_walls_and_a_walk_is_learned_only_where_there_is_one():
    rng, covered, walked = np.random.default_rng(0), [], {0: [], 1: []}
    for trial in range(60):
        true, signal = rng.uniform(10, 100, 30), rng.uniform(1e3, 1e4, 30)
        depth = 7 + 0.97 * true - trial % 2 * signal / 1e4 + rng.normal(0, 0.05, 30)
        found, zero = learn_range(depth[:10], signal[:10], true[:10])
        error = depth - zero + found.correction(depth, signal) - true
        covered += list((abs(error) < 1.645 * found.deviation(depth, signal))[10:])
        walked[trial % 2].append(any("walk" in term for term in found.terms))
    assert 0.87 < np.mean(covered) < 0.97
    assert np.mean(walked[0]) < 0.2
    assert all(walked[1])


def test_a_dark_target_is_an_extrapolation_where_all_walls_were_equally_white():
    true = np.linspace(20, 60, 9)
    signal = 4e6 / true**2
    found, _ = learn_range(true - signal / 1e4 + np.random.default_rng(0).normal(0, 0.01, 9), signal, true)
    depth, other = np.array([30.0, 21.0, 90.0]), np.array([4e6 / 30**2, 1.5e3, 2e3])
    assert found.extrapolates(depth, other).tolist() == [False, True, True]
    assert found.deviation(depth, other)[2] > 2 * found.error


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"error": -1}, "negative error"),
        ({"error": np.nan}, "NaN"),
        ({"depths": (5, 5, 5)}, "no two walls"),
        ({"signals": (0, 5, 5)}, "not positive"),
        ({"terms": ("cube",)}, "unknown term"),
        ({"coefficients": ()}, "not one that"),
    ],
)
def test_an_impossible_range_calibration_is_refused(change, cause):
    found, _ = learn_range(np.array([1.0, 2, 4]), np.ones(3), np.array([1.0, 2.1, 4]))
    assert RangeCalibration.from_json(found.to_json()) == found
    with pytest.raises(lp.InputError, match=cause):
        RangeCalibration.from_json(found._replace(**change).to_json())


@pytest.mark.parametrize(
    ("distance", "cause"),
    [
        (None, "the distances 0"),
        ("1m,2m", "recordings are 3 and the distances 2"),
        ([1, 1, 1], "same distance"),
    ],
)
def test_each_wall_needs_its_own_distance(distance, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.calibrate(scans(WALLS[:3]), distance=distance)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distance", "cause"), [([0.3, 0.55, 0.42], "order of the recordings"), ([3, 4.2, 5.5], "times as fast")]
)
def test_distances_that_the_depths_contradict_are_refused(distance, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.calibrate(scans(WALLS[:3]), distance=distance)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
def test_a_fit_applies_the_calibration_and_says_when_it_extrapolates(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for number, known in enumerate([*WALLS, (0.64, 1.6e4), (1.3, 4e3)]):
        np.savez(f"{number}.npz", counts=wall(*known), bin_width=1e-10)
    files, distances = [f"{x}.npz" for x in range(7)], ",".join(f"{x}m" for x, _ in WALLS)
    code, out, error = run("calibrate", *files, "--distance", distances, "-o", "ranged.nc")
    assert code == 0, error
    assert "a scale of 0.96" in out
    assert "a range walk of -1" in out

    converted = lp.write(lp.read("7.npz", instrument="ranged.nc"), "converted.nc")
    result = lp.fit(lp.read(converted), "fast-detection", progress=False)
    maps = result["maps"]
    assert json.loads(result.attrs["warnings"]) == []
    assert np.allclose(maps["distance_m"], 0.64, atol=1e-3)
    assert np.mean(abs(maps["distance_m"] - 0.64) < 2 * maps["range_sd_m"]) > 0.85
    assert (maps["range_systematic_sd_m"] < maps["range_sd_m"]).all()
    points = np.genfromtxt(lp.write(result, "points.csv"), delimiter=",", names=True)
    assert np.allclose(points["distance_m"], 0.64, atol=1e-3)

    far = lp.fit(lp.read("8.npz", instrument="ranged.nc"), "fast-detection", progress=False)
    assert "extrapolated for 16 of 16" in far.attrs["warnings"]
    assert np.allclose(far["maps"]["distance_m"], 1.3, atol=2e-3)
    with pytest.raises(lp.InputError, match="calibrated without --pulses"):
        lp.read("7.npz", instrument="ranged.nc", pulses=10**7)
    assert "may shift all distances" in lp.read("7.npz", instrument="ranged.nc", irf_fwhm="400ps").warnings[0]
