import json

import jax
import numpy as np
import pytest
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl import scenes
from lidar_ppl.models.multi_return.sampler import ReturnSampler
from lidar_ppl.plotting.account import findings
from lidar_ppl.priors import Gamma
from lidar_ppl.results.arviz_adapter import to_tree
from tests.inference.mcmc.test_chains import stop_after
from tests.reference import BINS, INSTRUMENT, assert_mean, histograms

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")


def fit(scan, **options):
    return lp.fit(scan, "multi-return", progress=False, **options)


@pytest.fixture(scope="module")
def layered():
    """Two returns, on an axis that was gated. The second is missing on the right."""
    like = lp.Scan.blank((12, 16, BINS + 10), **INSTRUMENT)
    depth = np.random.default_rng(0).random((12, 16, 2)) + np.array([30, 75])
    scan, truth = scenes.histograms(like, depth, 50 * np.c_[np.ones(16), np.arange(16) < 9], 10)
    return fit(scan.gate(10), warmup=60, draws=120), truth


def test_returns_are_counted_and_their_intervals_cover(layered):
    maps, truth = layered[0]["maps"], layered[1]
    right = maps["n_returns"].values == truth["n_returns"]
    assert right.mean() > 0.9
    true = truth["return_bin"][right]
    low, high = (maps[f"return_{end}_bin"].values[right, :2] for end in ("low", "high"))
    assert np.array_equal(np.isnan(low), np.isnan(true))
    assert_mean(((low < true) & (true < high))[np.isfinite(true)], 0.9)
    dim, bright = (maps[f"return_signal_{end}"].values[right, 0] for end in ("low", "high"))
    assert_mean((dim < 50) & (bright > 50), 0.9)
    np.testing.assert_allclose(maps["n_returns_probability"].sum("k"), 1, rtol=1e-5)


def test_every_return_is_in_the_point_cloud_and_every_move_is_reported(layered, tmp_path):
    result = layered[0]
    lp.save(result, tmp_path)
    points = PlyData.read(tmp_path / "points.ply", mmap=False)["vertex"]
    depths = result["maps"]["return_bin"].values
    np.testing.assert_allclose(-points["z"], depths[np.isfinite(depths)], rtol=1e-6)
    accepted = json.loads(result.attrs["diagnostics"])["Accepted"]
    assert all(move in accepted for move in ("update", "birth", "death", "split", "merge"))
    assert "never" not in accepted


@pytest.mark.slow
def test_a_mesh_goes_with_its_result_but_a_users_own_stays(layered, tmp_path):
    assert lp.save(layered[0], tmp_path)[-1] == tmp_path / "mesh.ply"
    other = to_tree(layered[0]).copy()
    other["maps"] = other["maps"].to_dataset().drop_dims(["layer", "k"]).drop_vars("n_returns")
    other.attrs["family"] = "surface"
    lp.save(other, tmp_path)
    assert not (tmp_path / "mesh.ply").exists()
    (tmp_path / "mesh.ply").write_text("ply")
    lp.save(other, tmp_path)
    assert (tmp_path / "mesh.ply").exists()


@pytest.mark.slow
def test_proposals_adapt_in_warm_up_only():
    scan, _ = scenes.histograms(lp.Scan.blank((2, 2, BINS), **INSTRUMENT), 40, 50, 5)
    sampler, key = ReturnSampler.of(scan, {"signal": Gamma(2, 50)}, {}, 1, 1), jax.random.key(0)
    start = sampler.start(key, {}, 0.5)
    step = jax.jit(lambda warmed: sampler.sweep(key, {}, start, warmed)[0]["step"])
    assert (step(0.5) != start["step"]).all()
    assert (step(1.0) == start["step"]).all()


@pytest.mark.long
def test_thirteen_returns_a_hundred_times_apart_are_resolved_or_the_limit_is_named(tmp_path):
    depth, signal = (
        20.3 + 40 * np.arange(13),
        np.random.default_rng(0).permutation(np.geomspace(100, 10_000, 13)),
    )
    scan, _ = scenes.histograms(lp.Scan.blank((600,), **INSTRUMENT), depth, signal, 600)
    result = fit(scan)
    assert result["maps"]["n_returns"].item() == 13
    np.testing.assert_allclose(result["maps"]["return_bin"][0, 0, :13], depth, atol=1)
    np.testing.assert_allclose(result["maps"]["return_signal"][0, 0, :13], signal, rtol=0.4)
    assert sum("photons (" in text for _, text in findings(to_tree(result))) == 13
    assert [axes.get_xlabel() for axes in lp.overview(result).axes] == ["time (bins)", "returns"]
    with pytest.warns(lp.FitWarning, match="max_returns = 5 was reached"):
        fit(scan, max_returns=5, law="uniform", min_returns=1)


@pytest.mark.long
def test_range_gates_give_a_depth_finer_than_a_gate_and_a_mesh_torn_at_edges(tmp_path):
    scan, truth = scenes.gated_dome(24)
    result = fit(scan, returns=1, ambient=False)
    assert abs(result["maps"]["depth_bin"].values - truth["return_bin"][..., 0]).max() < 0.5
    lp.save(result, tmp_path)
    mesh = PlyData.read(tmp_path / "mesh.ply", mmap=False)
    corners = np.stack(mesh["face"]["vertex_indices"])
    assert 0.8 * 2 * 23**2 < len(corners) < 2 * 23**2
    spans = [np.ptp(mesh["vertex"][axis][corners], 1).max() for axis in "xyz"]
    assert spans[:2] == [1, 1]
    assert spans[2] < 3


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "fewest"), [({"background_shape": "flat"}, 0), ({}, 10)], ids=["flat", "learned"]
)
def test_both_measured_layers_are_found(measured, options, fewest):
    """A learned background takes up the diffuse light behind the first layer, and with it the faintest returns."""
    scan = lp.read(measured("two_layer.mat"), bin_width="8ps", irf_fwhm="660ps").take(np.arange(5040, 5060))
    depths = fit(lp.correct(scan, **options))["maps"]["return_bin"].values[0]
    for layer in (4330, 6050):
        photons = scan.counts()[0][:, abs(scan.to_input_bins(np.arange(scan.bins)) - layer) < 150].sum(1)
        assert np.sum(photons >= fewest) >= 12
        assert (abs(depths - layer) < 150).any(1)[photons >= fewest].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"returns": 2, "max_returns": 3}, "drop it, or drop min_returns"),
        ({"min_returns": 4, "max_returns": 3}, "raise max_returns"),
        ({"ambient": False, "background_photons": 3}, "no use for background_photons"),
        ({"ambient": "no"}, "give true or false"),
    ],
)
def test_options_that_clash_are_refused(options, message):
    with pytest.raises(lp.InputError, match=message):
        fit(lp.Scan.blank((BINS,), **INSTRUMENT), **options)


@pytest.mark.slow
def test_a_checkpoint_holds_no_cache_and_resumes_to_the_same_result(tmp_path, monkeypatch):
    counts = histograms(np.random.default_rng(0), np.full((12, 16), 20), 40, 10)
    scan, short = lp.Scan.from_counts(counts, **INSTRUMENT), {"warmup": 33, "draws": 30}
    stop_after(monkeypatch, 14, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        lp.fit(scan, "multi-return", checkpoint=tmp_path / "state", progress=False, **short)
    with np.load(tmp_path / "state") as stored:
        assert stored["[0].sweeps"] > 0
        assert not [name for name in stored if "cache" in name]
    resumed, whole = (
        lp.fit(scan, "multi-return", checkpoint=x, progress=False, **short)
        for x in (tmp_path / "state", None)
    )
    assert resumed["posterior"].equals(whole["posterior"])
