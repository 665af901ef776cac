"""The widths and tails that `surface` learns, and the returns that the window cuts."""

import json

import jax
import numpy as np
import pytest
from scipy.stats import poisson

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROW, COL = np.indices((16, 16))
LEFT, WALL = COL < 8, 40 + 0.2 * ROW
LAG = np.arange(-20, 50)


def fitted(rate):
    scan = lp.Scan.from_counts(np.random.default_rng(0).poisson(rate + 3 / BINS), **INSTRUMENT)
    result = lp.fit(lp.correct(scan, background_shape="flat"), "surface", progress=False)
    maps = {name: x.values for name, x in result["maps"].data_vars.items()}
    return maps, json.loads(result.attrs["diagnostics"]), json.loads(result.attrs["findings"])


def delayed(depth, weights):
    return np.tensordot(weights / weights.sum(), shape_at(np.add.outer(LAG, depth)), 1)


def covered(maps, depth):
    return (maps["depth_low_bin"] < depth) & (depth < maps["depth_high_bin"])


def test_a_sound_scene_gets_no_width_and_no_tail():
    maps, lines, _ = fitted(60 * shape_at(WALL + np.random.default_rng(1).normal(0, 3, WALL.shape)))
    assert not maps["width_bin"].any()
    assert not maps["tail_share"].any()
    assert not {"Widths", "Tails", "Cut off"} & set(lines)


def test_a_rough_half_gets_its_width():
    rough = delayed(WALL, np.exp(-0.5 * (LAG / 4) ** 2))
    maps, lines, findings = fitted(60 * np.where(LEFT[..., None], rough, shape_at(WALL)))
    assert np.median(maps["width_bin"][LEFT]) == pytest.approx(4, rel=0.1)
    assert np.mean(maps["width_bin"][~LEFT] > 0) < 0.05
    assert maps["signal"][LEFT].mean() == pytest.approx(60, rel=0.04)
    assert covered(maps, WALL).mean() > 0.8
    assert "Widths" in lines
    assert not findings


def test_a_return_with_a_tail_is_placed_at_its_surface():
    icy = 0.3 * shape_at(WALL) + 0.7 * delayed(WALL, (LAG >= 0) * (8 / 9) ** LAG)
    maps, lines, findings = fitted(80 * np.where(LEFT[..., None], icy, shape_at(WALL)))
    assert np.median(maps["tail_share"][LEFT]) == pytest.approx(0.7, abs=0.08)
    assert np.median(maps["tail_length_bin"][LEFT]) == pytest.approx(8, rel=0.2)
    assert abs(np.mean((maps["depth_bin"] - WALL)[LEFT])) < 0.25
    assert maps["signal"][LEFT].mean() == pytest.approx(80, rel=0.05)
    assert "Tails" in lines
    assert not findings


@pytest.mark.parametrize("depth", [-6.0, BINS + 1.5])
def test_a_surface_outside_the_window_is_not_placed_inside(depth):
    true = np.where(LEFT, depth, WALL)
    maps, lines, _ = fitted(np.where(LEFT, 400, 20)[..., None] * shape_at(true))
    assert covered(maps, true)[LEFT].mean() > 0.8
    assert np.mean(abs(maps["depth_bin"][LEFT] - (BINS - 1) / 2) > BINS / 2) > 0.9
    assert "Cut off" in lines


def test_the_density_of_a_model_takes_the_shapes():
    given = {"signal_photons": 20, "background_photons": 2, "coupling": 0.1, "depth_smoothness": 2}
    model = lp.models.Layers(max_returns=2).with_options(jump_odds=0.1, **given)
    params, scan = model.simulate(jax.random.key(0), lp.Scan.blank((2, 2, BINS), **INSTRUMENT))
    params["depth_bin"] = np.broadcast_to([25.0, 50.0], (2, 2, 2))
    shaped = params | {"tail_share": np.broadcast_to([1.0, 0.0], (2, 2, 2)), "tail_length_bin": 4.0}
    shapes = np.stack([delayed(25.0, (LAG >= 0) * 0.8**LAG), shape_at(50.0)])
    rate = np.asarray(params["presence"] * params["signal"]) @ shapes + params["background"][..., None] / BINS
    found = model.log_density(shaped, scan) - model.log_prior(shaped, scan)
    assert found == pytest.approx(poisson.logpmf(scan.counts(), rate).sum(), rel=0.01)
    assert found != pytest.approx(
        float(model.log_density(params, scan) - model.log_prior(params, scan)), rel=0.02
    )
