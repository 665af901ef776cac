"""What holds for each model of one band."""

import json

import jax
import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.models import BY_NAME
from tests.reference import BINS, INSTRUMENT, histograms

pytestmark = [
    pytest.mark.parametrize(
        "name",
        [
            pytest.param(name, marks=[pytest.mark.slow] * ("warmup" in model.options))
            for name, model in BY_NAME.items()
            if not (model.takes_bands or model.needs_profile)
        ],
    ),
    pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning"),
]
SIZE = (12, 16)
THERE = np.broadcast_to(np.arange(16) < 9, SIZE)
DEPTH = np.broadcast_to(40.3 + 0.4 * np.arange(12)[:, None], SIZE)


@pytest.fixture(scope="module")
def scan():
    return lp.Scan.from_counts(histograms(np.random.default_rng(0), 60 * THERE, DEPTH, 10), **INSTRUMENT)


def fit(scan, name, **options):
    """So bright a scene needs few sweeps."""
    sweeps = {"warmup": 80, "draws": 100} if "warmup" in BY_NAME[name].options else {}
    return lp.fit(scan, name, progress=False, **sweeps | options)


def maps_of(scan, name):
    return fit(scan, name)["maps"]


def test_a_bright_wall_is_found_where_it_is(name, scan):
    maps = maps_of(scan, name)
    assert np.array_equal(maps["detected"], THERE)
    assert np.sqrt(np.mean((maps["depth_bin"].values - DEPTH)[THERE] ** 2)) < 0.45
    assert maps["signal"].values[THERE].mean() == pytest.approx(60, rel=0.06)
    assert maps["background"].values.mean() == pytest.approx(10, rel=0.12)
    metres = np.where(THERE, maps["depth_bin"] * 1e-10 * 299_792_458 / 2, np.nan)
    np.testing.assert_allclose(maps["range_m"], metres)


@pytest.mark.long
def test_a_recording_far_from_zero_loses_no_precision(name, scan):
    start = 133_000_000  # 20 km in picoseconds, where float32 steps by 8
    options = {"draws": 5} if name in ("surface", "layers", "video", "fast-detection") else {}
    near, far = (fit(scan.replace(start=x), name, **options) for x in (0, start))
    np.testing.assert_allclose(far["maps"]["depth_bin"] - start, near["maps"]["depth_bin"], atol=1e-3)
    if name != "matched-filter":
        key = "return_bin" if name in ("multi-return", "layers") else "depth_bin"
        drawn = (result["posterior_fields"][key].values.astype(float) for result in (far, near))
        np.testing.assert_allclose(next(drawn) - start, next(drawn), atol=1e-3)


def test_no_photons_give_nothing_and_no_nan(name):
    maps = maps_of(lp.Scan.blank((*SIZE, BINS), **INSTRUMENT), name)
    assert not maps["detected"].any()
    assert all(
        np.isfinite(maps[key]).all() for key in maps if not key.startswith(("range", "distance", "return_"))
    )  # padded


@pytest.mark.slow
def test_the_learned_model_simulates_and_has_a_gradient(name, scan):
    with pytest.raises(lp.InputError, match="no value for signal_photons"):
        BY_NAME[name]().simulate(jax.random.key(0), scan)
    model = BY_NAME[name]().with_options(**lp.learned(fit(scan, name)))
    params, drawn = model.simulate(jax.random.key(0), scan)
    assert drawn.shape == scan.shape

    def density(signal, model, scan):
        return model.log_density({**params, "signal": signal}, scan)

    value, slope = jax.jit(jax.value_and_grad(density))(params["signal"], model, drawn)
    assert np.isfinite(value)
    assert np.isfinite(slope).all()
    assert value > density(3 * params["signal"], model, drawn)


def test_options_are_recorded_and_bad_ones_refused(name, scan):
    result = fit(scan, name, signal_photons=50)
    assert json.loads(result.attrs["options"])["signal_photons"] == 50
    assert "signal_photons" not in lp.learned(result)
    with pytest.raises(lp.InputError, match="did you mean 'signal_photons'"):
        lp.fit(scan, name, signal_photon=5)
    with pytest.raises(lp.InputError, match="signal_photons is -5; give a number above 0"):
        lp.fit(scan, name, signal_photons=-5)
    with pytest.raises(lp.InputError, match="signal cannot take a str"):
        BY_NAME[name](signal="lognormal")
    with pytest.raises(lp.InputError, match="--channel"):
        lp.fit(lp.Scan.blank((1, 1, 2, BINS), **INSTRUMENT), name)
