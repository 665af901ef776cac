import itertools

import numpy as np
import pytest
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl.results.arviz_adapter import _arviz
from tests.reference import (
    BINS,
    INSTRUMENT,
    agreeing_pairs,
    all_images,
    assert_mean,
    histograms,
    log_evidence,
)

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SIZE = (48, 48)
ROW, COL = np.indices(SIZE)


def fitted(signal, depth, background, seed=0, **options):
    scan = lp.Scan.from_counts(
        histograms(np.random.default_rng(seed), signal, depth, background), **INSTRUMENT
    )
    return lp.fit(scan, progress=False, **options)["maps"]


def covered(maps, depth):
    return (maps["depth_low_bin"].values <= depth) & (depth <= maps["depth_high_bin"].values)


def test_poles_edges_and_a_small_far_object_are_kept():
    pole, bar = (COL // 2 == 5) & (ROW < 36), (ROW // 2 == 21) & (COL > 15)
    far, wall = (abs(ROW - 8) < 2) & (abs(COL - 40) < 2), (COL < 32) | (ROW > 30)
    depth = np.select([pole, bar, far, ROW + COL < 40], [12, 20, 88, 36 + 0.2 * ROW], 55 - 0.1 * COL)
    fits = [fitted(3.0 * (wall | far), depth, 8, seed) for seed in range(4)]
    right = np.array([(abs(maps["depth_bin"].values - depth) < 3) & maps["detected"].values for maps in fits])
    for part, share in ((wall, 0.96), (pole, 0.85), (bar, 0.85)):
        assert right[:, part].mean() > share
    for maps, own in zip(fits, right, strict=True):
        assert own[far].mean() > 0.6
        assert maps["detected"].values[~wall & ~far].mean() < 0.05
        assert covered(maps, depth)[wall].mean() > 0.85


BOX, WALL = (abs(ROW - 20) < 9) & (abs(COL - 26) < 9), 70 + 0.2 * COL
WIRE = abs(COL - 5 - 0.8 * ROW) < 0.5


@pytest.mark.parametrize(
    ("signal", "depth", "part"),
    [
        (np.where(BOX, 1, 30), np.where(BOX, 30, WALL), BOX),
        (np.where(COL > 24, 0.5, 15), WALL, COL > 24),
        (6, np.where(WIRE, 20, WALL), WIRE),
        (3, 85 - 8 * (ROW - 38).clip(0), ROW > 38),
        (0.2, WALL, ROW >= 0),
    ],
    ids=["dark box", "dim half", "slanted wire", "steep floor", "faint wall"],
)
def test_awkward_parts_are_found_or_else_doubted(signal, depth, part):
    maps = fitted(signal * np.ones(SIZE), depth, np.minimum(3, np.max(signal)), estimate="peak")
    close, presence = abs(maps["depth_bin"].values - depth) < 4, maps["presence"].values
    assert (close & (presence > 0.5))[part].mean() > 0.85
    assert ((presence < 0.1) | (~close & (presence * maps["depth_confidence"].values > 0.9)))[
        part
    ].mean() < 0.08


def test_a_smooth_surface_is_found_to_a_fraction_of_a_bin_with_its_normals(tmp_path):
    depth = 30 + 0.4 * ROW - 0.25 * COL + 12
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(0), 5.0, depth, 8), **INSTRUMENT)
    result = lp.fit(scan, progress=False)
    assert np.std(result["maps"]["depth_bin"].values - depth) < 0.25  # a pixel by itself errs by 1.2
    lp.write(result, tmp_path / "cloud.ply")
    cloud, normal = PlyData.read(tmp_path / "cloud.ply")["vertex"], np.array([-0.25, -0.4, 1])
    found = [np.median(cloud[name]) for name in ("nx", "ny", "nz")]
    np.testing.assert_allclose(found, normal / np.linalg.norm(normal), atol=0.02)


def test_the_signal_keeps_its_edges_and_knows_its_error():
    signal = np.where(BOX, 3, 12) * np.random.default_rng(2).gamma(12, 1 / 12, SIZE)
    maps = fitted(signal, np.where(BOX, 30, WALL), 8)
    error, rim = maps["signal"].values - signal, BOX & ((abs(ROW - 20) == 8) | (abs(COL - 26) == 8))
    assert abs(error[rim].mean()) < 0.6
    assert 0.8 < np.std(error / maps["signal_sd"].values) < 1.25


def test_the_dim_half_of_a_wall_in_sunlight_is_no_sky():
    maps = fitted(np.where(COL < 24, 0.3, 1.8), WALL, 25)
    assert maps["detected"].values[COL < 24].mean() > 0.7
    assert fitted(np.where(COL < 24, 0, 1.8), WALL, 25)["detected"].values[COL < 22].mean() < 0.01


def test_the_dark_grains_of_a_bright_speckle_are_surfaces():
    signal = 1000 * np.random.default_rng(3).gamma(1.5, 1 / 1.5, SIZE)
    assert fitted(signal, WALL, 10_000)["detected"].values[signal > 300].mean() > 0.99


def test_the_background_beside_a_bright_return_is_its_own():
    maps = fitted(np.full(SIZE, 3000), WALL, np.where(COL > 20, 5, 50))
    for part, true in ((COL < 19, 50), (COL > 22, 5)):
        assert maps["background"].values[part].mean() == pytest.approx(true, rel=0.2)


def test_fog_that_does_not_follow_the_daylight_is_no_wall():
    fog = np.exp(-np.arange(BINS) / 15) / 15
    counts = histograms(np.random.default_rng(0), 4.0 * BOX, 60, np.where(COL < 24, 30, 2))
    counts += np.random.default_rng(1).poisson(15 * fog, counts.shape)
    detected = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), progress=False)["maps"]["detected"].values
    assert detected[BOX].mean() > 0.9
    assert detected[~BOX].mean() < 0.02


def test_a_hole_is_not_filled_and_a_dark_spot_is_no_hole():
    hole, spots = (abs(ROW - 38.5) < 3) & (abs(COL - 10.5) < 3), (ROW % 6 == 3) & (COL % 6 == 3)
    assert fitted(3.0 * ~hole, WALL, 2)["presence"].values[hole].mean() < 0.3
    maps = fitted(np.where(spots, 10, 1000), np.where(spots, 30, WALL), 1)
    assert maps["detected"].values[spots].mean() > 0.9
    assert maps["signal"].values[spots].mean() == pytest.approx(10, rel=0.2)


@pytest.mark.long
def test_random_scenes_are_seldom_wrong_with_confidence():
    shares = []
    for seed in range(1000, 1008):
        scan, truth = lp.scenes.random_scene(seed, bins=256)
        maps = lp.fit(scan, estimate="peak", progress=False)["maps"]
        close = truth["presence"] & (abs(maps["depth_bin"].values - truth["depth_bin"]) < scan.response.fwhm)
        shares.append(np.mean(~close & (maps["presence"] * maps["depth_confidence"] > 0.9).values))
    assert np.mean(shares) < 0.02


@pytest.mark.slow
def test_a_lone_bright_return_far_from_the_scene_is_kept():
    counts = histograms(np.random.default_rng(0), 2.0, 30 + 0.3 * ROW, 1024 / BINS, bins=1024)
    counts[24, 24, 800] += 12
    maps = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), progress=False)["maps"]
    assert maps["depth_bin"].values[24, 24] == pytest.approx(800, abs=2)


def test_intervals_are_calibrated_on_a_rough_surface():
    depth = 30 + 0.3 * ROW + 20 * (COL > 25) + np.random.default_rng(1).normal(0, 0.8, SIZE)
    assert 0.85 < covered(fitted(3.0, depth, 8), depth).mean() < 0.96


def test_one_photon_in_daylight_is_enough():
    depth = 30 + 0.3 * ROW + 20 * (COL > 25)
    maps = fitted(1.0, depth, 10)
    assert np.mean(abs(maps["depth_bin"].values - depth) < 3) > 0.93
    assert maps["signal"].values.mean() == pytest.approx(1, rel=0.2)
    assert np.std(maps["background"].values) < 1  # a pixel's own count scatters by 3


def test_faint_surfaces_do_not_spill_into_the_sky():
    there = (ROW > 30) | (abs(COL - 20) < 8) & (ROW > 10)
    detected = fitted(1.0 * there, 30 + 0.3 * ROW, 4)["detected"].values
    assert detected[there].mean() > 0.9
    assert detected[~there].mean() < 0.1


def test_a_narrow_sky_between_faint_surfaces_is_left_in_doubt():
    there = (ROW > 8) | (COL % 16 < 6)
    presence = fitted(0.5 * there, 30 + 0.3 * ROW, 3)["presence"].values
    assert np.mean(presence[~there] > 0.95) < 0.35
    assert np.mean(presence[there] > 0.9) > 0.75


@pytest.mark.parametrize("background", [0.5, 10, 200])
def test_an_empty_sky_stays_empty(background):
    assert np.mean([fitted(np.zeros(SIZE), 0, background, seed)["detected"] for seed in range(3)]) < 0.001


@pytest.mark.slow
@pytest.mark.parametrize("size", [(1, 1), (1, 30)])
def test_a_pixel_or_a_line_of_ten_million_photons(size):
    maps = fitted(np.full(size, 1e7), 50.3, 1000)
    assert maps["detected"].all()
    assert abs(maps["depth_bin"] - 50.3).max() < 0.01


def test_a_tiny_grid_is_near_enumeration():
    """The errors that models/surface/README.md states: of presence, and of depth in posterior deviations."""
    options = {"signal_photons": 4, "background_photons": 6, "coupling": 0.15}
    options |= {"depth_smoothness": 3, "jump_odds": 0.1, "edge_weight": 0, "network": False}
    unit, bins, images = 1 / INSTRUMENT["irf"].max(), np.arange(BINS), all_images((2, 2))
    lag = (
        abs(np.subtract.outer(bins, bins)[..., None] + np.random.default_rng(0).triangular(-1, 0, 1, 200))
        / unit
    )
    pair = np.sqrt(1.5 * np.exp(-3 * lag) + 0.1 * unit / BINS).mean(-1)
    presence_errors, depth_errors = [], []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        counts = histograms(
            rng, rng.gamma(2, 2, (2, 2)) * (rng.random((2, 2)) < 0.8), rng.normal(40, 1, (2, 2)), 6
        )
        ring = [(0, 0), (0, 1), (1, 1), (1, 0)]
        own = {at: np.exp(log_evidence(counts[at], (2, 4), (1, 6))[0]) for at in ring}
        joint = np.zeros((len(images), 2, 2, BINS))
        for (index, image), first in itertools.product(enumerate(images), range(4)):
            loop = np.linalg.multi_dot(
                [(own[at] ** image[at])[:, None] * pair for at in ring[first:] + ring[:first]]
            )
            joint[index, *ring[first]] = np.diag(loop)
        joint *= np.exp(2 * 0.15 * agreeing_pairs(images, 8))[:, None, None, None]
        surface = (joint * images[..., None]).sum(0) / joint.sum((0, 3))[..., None]
        mean = surface @ bins / surface.sum(-1)
        deviation = np.sqrt(surface @ bins**2 / surface.sum(-1) - mean**2)

        maps = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), progress=False, **options)["maps"]
        presence_errors.append(abs(maps["presence"].values - surface.sum(-1)))
        depth_errors.append(abs(maps["depth_mean_bin"].values - mean) / deviation)
    assert np.mean(presence_errors) < 0.05
    assert np.mean(depth_errors) < 0.15


@pytest.mark.parametrize("name", ["surface", "fast-detection"])
@pytest.mark.slow
def test_draws_follow_the_maps(name):
    counts = histograms(np.random.default_rng(0), 5.0 * (COL < 30), 40, 8)
    result = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), name, draws=50, progress=False)
    maps, draws = result["maps"], result["posterior_fields"]
    assert "surface_share" in _arviz().summary(result, kind="stats").index
    assert_mean(result["posterior"]["surface_share"].values[0], maps["presence"].values.mean())
    there, depth = draws["presence"].values[0], draws["depth_bin"].values[0]
    # Joint draws err together, and match each pixel's variance only to about a tenth.
    margin = 0.02 if name == "surface" else 0.004
    assert np.mean((depth < maps["depth_high_bin"].values)[there]) == pytest.approx(0.95, abs=margin)
    expected = np.mean(maps["presence"].values * maps["signal"].values)
    assert draws["signal"].values.mean() == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_no_draw_has_a_wild_signal():
    counts = histograms(np.random.default_rng(0), 5.0 * (COL < 30), 40, 8)
    result = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), "surface", draws=1000, progress=False)
    expected = np.mean(result["maps"]["presence"].values * result["maps"]["signal"].values)
    np.testing.assert_allclose(result["posterior_fields"]["signal"].values.mean((2, 3)), expected, rtol=0.25)
