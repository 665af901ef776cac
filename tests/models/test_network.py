"""When the network steers the lattice engine, and what a user's options then do."""

import json

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.fitting import identity, resolve
from lidar_ppl.inference.lattice.trained.weights import read_weights, write_arrays
from lidar_ppl.models import Surface
from lidar_ppl.models.lattice_fit import network_for
from lidar_ppl.priors import Gamma, Ising
from tests.models.test_surface_priors import Rising
from tests.reference import BINS, INSTRUMENT, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ROW, COL = np.indices((48, 48))
BOX = (abs(ROW - 20) < 9) & (abs(COL - 26) < 9)
DEPTH = np.where(BOX, 30, 70 + 0.2 * COL)
SCAN = lp.Scan.from_counts(histograms(np.random.default_rng(0), 1.5 * (ROW > 6), DEPTH, 6), **INSTRUMENT)


def fit(**options):
    return lp.fit(SCAN, progress=False, **options)


@pytest.fixture(scope="module")
def usual():
    return fit()


def test_a_fit_that_is_given_its_own_hyperparameters_gives_the_same_maps(usual):
    assert "trained network" in json.loads(usual.attrs["diagnostics"])["Solver"]
    for name, x in fit(**lp.learned(usual))["maps"].data_vars.items():
        np.testing.assert_allclose(x, usual["maps"][name], rtol=1e-4, atol=1e-4, err_msg=name)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"coupling": 0}, "presence"),
        ({"jump_odds": 3}, "depth_confidence"),
        ({"edge_weight": 4}, "depth_confidence"),
        ({"depth_smoothness": 0.3}, "depth_confidence"),
        ({"signal_photons": 6}, "signal"),
        ({"background_photons": 1}, "background"),
    ],
)
def test_a_given_hyperparameter_takes_effect(options, name, usual):
    assert abs(fit(**options)["maps"][name] - usual["maps"][name]).mean() > 0.005


def test_with_no_coupling_presence_is_each_pixels_own():
    maps = fit(coupling=0)["maps"]
    np.testing.assert_allclose(maps["presence"], 1 / (1 + np.exp(-maps["log_bayes_factor"])), atol=1e-4)


def test_the_default_depth_lies_on_a_surface_and_the_mean_is_kept_beside_it(usual):
    maps, by_mean = usual["maps"], fit(estimate="mean")["maps"]
    peak, mean = (
        ((x > 38) & (x < 62)).values[ROW > 8].sum() for x in (maps["depth_bin"], maps["depth_mean_bin"])
    )
    assert peak <= 2 < mean
    np.testing.assert_array_equal(by_mean["depth_bin"], maps["depth_mean_bin"])


def test_weights_of_ones_own_are_used_and_are_part_of_a_runs_identity(usual, tmp_path):
    weights, path = dict(read_weights()), tmp_path / "w.npz"
    write_arrays(path, weights)
    first = identity(resolve("surface", {"network": path}), 0)
    weights["output_bias"] = (
        weights["output_bias"] - 3 * (np.arange(weights["output_bias"].shape[1]) == 1)[:, None, None]
    )
    write_arrays(path, weights)
    result = fit(network=path)
    assert result["maps"]["presence"].mean() < usual["maps"]["presence"].mean() - 0.1
    assert json.loads(result.attrs["options"])["network"] == str(path)
    assert identity(resolve("surface", {"network": path}), 0) != first


@pytest.mark.parametrize(
    ("model", "scan", "reason"),
    [
        (Surface(network=False), SCAN, "network=false"),
        (Surface(depths=Rising()), SCAN, "depths has a prior of your own"),
        (Surface(signal=Gamma(9.0)), SCAN, "signal has a prior of your own"),
        (Surface(labels=Ising(neighbours=4)), SCAN, "4 neighbours"),
        (Surface(), SCAN[:3, :], "less than 8 pixels wide"),
        (Surface(), SCAN.replace(response=lp.Response(np.r_[0.2, [0.02] * 40][None], 0)), "outside its peak"),
    ],
)
def test_the_network_is_off_for_what_it_was_not_trained_on(model, scan, reason):
    weights, method = network_for(model, scan)
    assert weights is None
    assert reason in method


def test_weights_that_cannot_be_used_are_refused_by_cause(tmp_path):
    np.savez(tmp_path / "scan.npz", counts=np.ones(BINS))
    np.savez(tmp_path / "pickled.npz", network_version=np.array({}, object))
    np.savez(tmp_path / "later.npz", network_version=99)
    write_arrays(tmp_path / "short.npz", dict(read_weights(), input=np.zeros(3)))
    (tmp_path / "text.npz").write_text("weights")
    causes = {
        "absent": "cannot open",
        "scan": "holds no weights",
        "pickled": "cannot read",
        "text": "cannot read",
    }
    for name, cause in (causes | {"later": "another version", "short": "'input'"}).items():
        with pytest.raises(lp.InputError, match=cause):
            fit(network=tmp_path / f"{name}.npz")
    with pytest.raises(lp.InputError, match="steer our own priors alone"):
        lp.fit(SCAN, Surface(depths=Rising()), network=tmp_path / "short.npz")
    with pytest.raises(lp.InputError, match="give true, false, or a"):
        fit(network="maybe")


@pytest.mark.slow
def test_with_the_network_off_a_scene_is_found_an_empty_sky_is_not_and_the_result_says_so():
    result = fit(network=False)
    assert json.loads(result.attrs["options"])["network"] is False
    assert "network off" in json.loads(result.attrs["diagnostics"])["Solver"]
    assert np.mean(abs(result["maps"]["depth_bin"].values - DEPTH)[ROW > 6] < 4) > 0.95
    for background in (0.5, 10, 200):
        sky = lp.Scan.from_counts(
            histograms(np.random.default_rng(1), 0.0 * ROW, 0, background), **INSTRUMENT
        )
        assert lp.fit(sky, network=False, progress=False)["maps"]["detected"].mean() < 0.02


def test_a_run_that_began_with_the_mean_as_its_default_keeps_it():
    request = resolve("surface", {})
    stored = identity(resolve("surface", {"estimate": "mean"}), 0)
    assert request.as_begun(stored) is request
    del stored["network"]
    assert request.as_begun(stored).settings()["estimate"] == "mean"


@pytest.mark.parametrize("photons", [40, 10_000])
def test_one_bright_pixel_before_a_wall_has_its_own_depth_and_signal(photons):
    glint = (ROW == 30) & (COL == 30)
    counts = histograms(np.random.default_rng(0), np.where(glint, photons, 5), np.where(glint, 20, 70), 2)
    maps = lp.fit(lp.Scan.from_counts(counts, **INSTRUMENT), progress=False)["maps"]
    assert maps["depth_bin"][30, 30] == pytest.approx(20, abs=1.5)
    assert abs(maps["signal"][30, 30] - photons) < 3 * photons**0.5 + 0.03 * photons


def test_the_signal_is_right_where_the_dwell_is_a_hundredth_of_the_rest():
    dwell = np.where(COL < 24, 1, 100.0)
    counts = histograms(np.random.default_rng(0), 3 * dwell, DEPTH, 3 * dwell)
    maps = lp.fit(lp.Scan.from_counts(counts, dwell=dwell, **INSTRUMENT), progress=False)["maps"]
    assert maps["signal"].values[COL < 24].mean() == pytest.approx(3, rel=0.1)
