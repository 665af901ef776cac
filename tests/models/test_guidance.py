"""What a camera image does to a fit."""

import json

import jax
import numpy as np
import pytest
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl.measurement.guide import shifted
from tests.reference import BINS, INSTRUMENT, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
RNG, (ROW, COL) = np.random.default_rng(0), np.indices((96, 96))
OBJECT = np.argmin([np.hypot(ROW - y, COL - x) for y, x in RNG.uniform(0, 96, (20, 2))], 0)
DEPTH, GREY = RNG.uniform(10, 75, 20)[OBJECT], RNG.permutation(np.linspace(0.4, 1, 20))[OBJECT]
GREY = GREY + RNG.normal(0, 0.004, GREY.shape)


def scan_of(depth, signal, background=4.0):
    return lp.Scan.from_counts(histograms(np.random.default_rng(1), signal, depth, background), **INSTRUMENT)


def fit(scan, guide=None, model="surface", **options):
    return lp.fit(scan.with_instrument(guide=guide), model, progress=False, **options)


def error(result, depth):
    return abs(result["maps"]["depth_bin"].values - depth).mean()


@pytest.mark.slow
@pytest.mark.parametrize("model", ["surface", "layers"])
def test_a_guide_helps_and_an_unrelated_one_does_no_harm(model):
    depth, grey = DEPTH[::3, ::3], GREY[::3, ::3]
    scan = scan_of(depth, 2 * grey)
    alone, guided, misled = (fit(scan, x, model) for x in (None, grey, np.rot90(grey)))
    assert error(guided, depth) < 0.7 * error(alone, depth)
    assert error(misled, depth) < 1.1 * error(alone, depth)
    assert lp.learned(misled)["guide_weight"] < 0.25 < 0.6 < lp.learned(guided)["guide_weight"]
    assert "guide_weight" not in lp.learned(alone)


@pytest.mark.slow
def test_texture_on_a_flat_wall_makes_no_relief():
    grey = GREY[::3, ::3]
    scan = scan_of(40 + 0 * grey, 3 * grey)
    guided, alone = fit(scan, grey), fit(scan)
    assert guided["maps"]["depth_bin"].std() < max(1.2 * alone["maps"]["depth_bin"].std(), 0.1)
    assert abs(guided["maps"]["signal"] - 3 * grey).mean() < abs(alone["maps"]["signal"] - 3 * grey).mean()


@pytest.mark.slow
def test_upsampling_tells_both_depths_of_a_mixed_pixel_after_a_shift(tmp_path):
    scan = scan_of(DEPTH, 3 * GREY, 0.5).bin_pixels(3).replace(grid=None, dwell=None)
    result = fit(scan, shifted(GREY[..., None], 2, -1), upsample=True, estimate="peak")
    maps, learned = result["maps"], lp.learned(result)
    assert (learned["guide_row_shift"], learned["guide_col_shift"]) == (-2, 1)
    assert "moved -2 of its pixels down" in json.loads(result.attrs["diagnostics"])["Guide"]
    copied = np.kron(result["coarse_maps"]["depth_bin"].values, np.ones((3, 3)))
    assert error(result, DEPTH) < 0.3 * abs(copied - DEPTH).mean()
    assert ((maps["depth_low_bin"] < DEPTH) & (maps["depth_high_bin"] > DEPTH)).mean() > 0.88
    assert maps["signal"].mean().item() == pytest.approx(3 * GREY.mean(), rel=0.05)
    assert not lp.residuals(result, scan).findings[1:]

    points = PlyData.read(lp.write(result, tmp_path / "a.ply", pixel_pitch="3mm"))["vertex"]
    assert np.ptp(points["x"]) == pytest.approx(0.095)
    inner = (points["row"] < 90) & (points["col"] > 2)
    np.testing.assert_allclose(points["red"][inner], 255 * GREY[points["row"], points["col"]][inner], atol=3)
    assert "Row" in lp.overview(result, scan, pixel=(3, 4)).axes[5].get_title()
    assert lp.report(result, scan).html


@pytest.mark.slow
def test_the_program_reads_the_guide_and_sums_the_fine_pixels():
    known = {
        "signal_photons": 50,
        "background_photons": 1,
        "coupling": 0.1,
        "depth_smoothness": 3,
        "jump_odds": 0.1,
    }
    guide, model = (
        np.kron([[1.0, 4.0]], np.ones((4, 2))),
        lp.models.Surface().with_options(**known, upsample=True),
    )
    like = lp.Scan.blank((2, 2, BINS), **INSTRUMENT, guide=guide)
    params, _ = model.simulate(jax.random.key(0), like)
    lit = np.reshape(params["presence"] * params["signal"], (2, 2, 2, 2)).mean((1, 3))
    np.testing.assert_allclose(model.scene(params, like).signal.sum((2, 3)), lit, 1e-5)
    along, across = ({**params, "depth_bin": 20 + 10 * x} for x in (guide, guide.T))
    gains = [
        x.log_prior(along, like) - x.log_prior(across, like)
        for x in (model, model.with_options(guide_weight=1))
    ]
    assert gains[0] == pytest.approx(0, abs=1e-3)
    assert gains[1] > 3


def test_options_that_need_a_guide_are_refused_and_other_models_say_what_they_take():
    scan = scan_of(DEPTH[:6, :8], np.full((6, 8), 20))
    for option in ({"upsample": True}, {"guide_weight": 1}, {"guide_row_shift": 1}):
        with pytest.raises(lp.InputError, match="needs a camera image"):
            lp.fit(scan, **option)
    result = fit(scan, GREY[:12, :16], "fast-detection")
    assert "only its colours" in result.attrs["notes"]
    assert result["maps"]["colour"].shape == (6, 8, 3)


def test_reflectivity_is_free_of_dwell_and_range(run, tmp_path):
    row, col = np.indices((6, 8))
    depth, dwell, albedo = 15 + 10.0 * row, 1 + col % 2, np.where(col < 4, 0.5, 0.2)
    metres = 0.5 + depth * 0.0149896229
    scan = scan_of(depth, 3000 * albedo * dwell / metres**2).with_instrument(dwell=dwell)
    result = lp.fit(scan, "fast-detection", progress=False)
    maps = lp.reflectivity(result, "0:6,0:2", 0.5, range_offset=0.5)["maps"]
    scores = ((maps["reflectivity"] - albedo) / maps["reflectivity_sd"]).values
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.4
    assert np.median(lp.reflectivity(result)["maps"]["reflectivity"]) == pytest.approx(1)

    lp.save(result, tmp_path, range_offset=0.5)
    flags = "--panel", "0:6,0:2", "--panel-reflectivity", 0.5
    assert run("convert", tmp_path / "result.nc", "-o", tmp_path / "a.ply", *flags)[0] == 0
    np.testing.assert_allclose(
        PlyData.read(tmp_path / "a.ply")["vertex"]["reflectivity"], maps["reflectivity"].values.ravel()
    )
    with pytest.raises(lp.InputError, match="say where it is"):
        lp.reflectivity(result, panel_reflectivity=0.5)
