import json

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest

import lidar_ppl as lp
from lidar_ppl.distributions import Counts, Scene
from tests.stray_scenes import COL, FOG, GLARE, RETROREFLECTOR, ROW, SIGN, WALL, WINDOW, returned, scan_of

THERE = (ROW > 8) & ~SIGN
SCAN = scan_of(returned(5 * THERE, WALL) + RETROREFLECTOR + WINDOW + FOG + GLARE)


def share_right(maps):
    close = abs(maps["depth_bin"].values - np.where(SIGN, 180, WALL)) < 5
    return np.mean(np.where(THERE | SIGN, maps["detected"].values & close, ~maps["detected"].values))


@pytest.mark.parametrize(
    "model", [pytest.param("surface", marks=pytest.mark.slow), pytest.param("layers", marks=pytest.mark.long)]
)
def test_a_fit_shows_the_scene_and_stores_the_stray_light(model, tmp_path):
    lp.save(lp.fit(SCAN, model, progress=False), tmp_path)
    result = lp.load(tmp_path / "result.nc")
    maps = result["maps"]
    assert share_right(maps) > 0.97
    assert json.loads(result.attrs["findings"]) == []
    assert float(maps["background"].mean()) == pytest.approx(10, 0.1)
    for name, true in {"window_photons": WINDOW, "fog_photons": FOG, "glare_photons": GLARE}.items():
        assert maps[name].values[~SIGN].sum() == pytest.approx(true[~SIGN].sum(), 0.1)
    assert lp.residuals(result, SCAN).findings == ()
    assert lp.replicate(result, SCAN, 1)[0].photons == pytest.approx(SCAN.photons, 0.02)
    example = result["example"]
    assert float(example["expected"].sum()) == pytest.approx(float(example["counts"].sum()), 0.2)


@pytest.mark.long
def test_a_model_with_one_shape_of_background_takes_the_window_into_it_and_says_so():
    result = lp.fit(scan_of(returned(15, WALL) + WINDOW), "fast-detection", progress=False)
    assert np.mean(abs(result["maps"]["depth_bin"].values - WALL) < 5) > 0.97
    assert "one shape of background for all pixels" in result.attrs["notes"]
    assert "window_photons" not in result["maps"]


@pytest.mark.long
def test_a_tile_with_nothing_behind_the_window_knows_it_from_the_sample(tmp_path):
    counts = np.concatenate(
        [scan_of(returned(5 * lit, WALL) + WINDOW + FOG * lit).counts() for lit in (0, 0, 1)], 1
    )
    np.savez(tmp_path / "scan.npz", counts=counts, irf=SCAN.response.values[0], bin_width=50e-12)
    (path,) = lp.fit_large(tmp_path / "scan.npz", tmp_path / "out", "surface", tile=56, progress=False)
    result = lp.load(path)
    maps = result["maps"]
    assert maps["detected"].values[:, :78].mean() < 0.02
    assert np.mean(abs(maps["depth_bin"].values[:, 80:] - WALL) < 5) > 0.97
    assert np.nansum(maps["fog_photons"]) == pytest.approx(FOG.sum(), 0.15)
    assert "each tile learned its own stray light" in result.attrs["notes"]


@pytest.mark.long
def test_a_program_gets_the_stray_light_through_its_counts():
    def program(scan):
        background = numpyro.sample("level", dist.Gamma(1.0, 0.02))
        numpyro.sample(
            "counts",
            Counts(Scene.single(5.0, 300 + 0.5 * COL, background), scan).to_event(2),
            obs=scan.counts(),
        )

    scan = lp.correct(scan_of(returned(5, WALL) + WINDOW), background_shape="learn")
    result = lp.fit(scan, program, progress=False, warmup=100, draws=200, chains=2)
    assert float(result["posterior"]["level"].mean()) == pytest.approx(10, 0.05)
