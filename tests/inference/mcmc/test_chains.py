"""The runner, its checkpoints and its results, through the simplest sampled model."""

import json

import numpy as np
import optax
import pytest
import xarray as xr
from matplotlib import pyplot

import lidar_ppl as lp
from lidar_ppl.inference.mcmc import chains
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint
from lidar_ppl.results.arviz_adapter import _arviz, to_tree
from tests.inference.mcmc.starts import first_positions
from tests.reference import INSTRUMENT, assert_mean, histograms, split_rhat

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
COUNTS = histograms(np.random.default_rng(0), 8 * (np.indices((6, 8))[1] < 4), 40, 10)
OPTIONS = {"warmup": 60, "draws": 80, "field_megabytes": 0.01}


def fit(counts=COUNTS, **more):
    return lp.fit(
        lp.Scan.from_counts(counts, **INSTRUMENT), "spatial-detection", progress=False, **OPTIONS | more
    )


@pytest.fixture(scope="module")
def result():
    return fit()


def stop_after(monkeypatch, pieces, error):
    advance, calls = chains._advance, iter(range(pieces))

    def limited(*arguments):
        if next(calls, None) is None:
            monkeypatch.setattr(chains, "_advance", advance)
            raise error
        return advance(*arguments)

    monkeypatch.setattr(chains, "_advance", limited)


def test_the_seed_decides_the_result(result):
    xr.testing.assert_identical(to_tree(fit()), to_tree(result))
    assert not fit(seed=1)["posterior"].equals(result["posterior"])


@pytest.mark.parametrize(
    ("pieces", "error"), [(3, KeyboardInterrupt), (8, KeyboardInterrupt), (8, SystemError)]
)
def test_a_stopped_run_resumes_to_the_same_result(result, tmp_path, monkeypatch, pieces, error):
    """SystemError stands for a kill, which gives no chance to save."""
    monkeypatch.setattr(chains, "CHECKPOINT_SECONDS", 0 if error is SystemError else 1e9)
    stop_after(monkeypatch, pieces, error)
    with pytest.raises(error):
        fit(checkpoint=tmp_path / "state")
    with np.load(tmp_path / "state") as stored:
        assert 0 < stored["[0].sweeps"] < 140
    loads, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda *given: loads.append(load(*given)) or loads[-1])
    xr.testing.assert_identical(to_tree(fit(checkpoint=tmp_path / "state")), to_tree(result))
    assert loads[0] is not None


def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, monkeypatch):
    path = tmp_path / "state"
    stop_after(monkeypatch, 2, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=path)
    stored = path.read_bytes()
    for name, change in {
        "data": {"counts": COUNTS[::-1]},
        "seed": {"seed": 5},
        "coupling": {"coupling": 0.2},
        "init": {"init": {"presence": 1}},
    }.items():
        with pytest.raises(lp.InputError, match=f"other {name};"):
            fit(checkpoint=path, **change)
    other = lp.models.SpatialDetection(sampling=chains.Sampling(optimiser=optax.adam(0.3)))
    with pytest.raises(lp.InputError, match="other optimiser;"):
        lp.fit(lp.Scan.from_counts(COUNTS, **INSTRUMENT), other, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == stored
    path.write_bytes(stored[:-40])
    with pytest.raises(lp.InputError, match="damaged"):
        fit(checkpoint=path)


def test_the_command_line_resumes_and_then_tidies_up(result, run, tmp_path, monkeypatch):
    np.savez(tmp_path / "scene.npz", counts=COUNTS, **INSTRUMENT)
    command = ["fit", tmp_path / "scene.npz", "--model", "spatial-detection", "-o", tmp_path / "out"]
    command += [f"--set={name}={value}" for name, value in OPTIONS.items()]
    stop_after(monkeypatch, 4, KeyboardInterrupt)
    code, out, _ = run(*command)
    assert code not in (0, 2)
    assert "run the same command" in out
    code, out, _ = run(*command, "--verbose")
    assert code == 0
    assert all(words in out for words in ("R-hat", "effective sample size", "MMLE", "not-converged"))
    assert not (tmp_path / "out" / "checkpoint.npz").exists()
    stored = _arviz().from_netcdf(str(tmp_path / "out" / "result.nc"))
    assert np.array_equal(stored["posterior"]["mean_signal"], result["posterior"]["mean_signal"])


def test_fields_are_thinned_to_their_budget(result):
    fields = to_tree(result)["posterior_fields"].to_dataset()
    assert 8000 < sum(variable.nbytes for variable in fields.values()) <= 10_000
    shares = result["posterior"]["surface_share"].sel(draw=fields["draw"])
    np.testing.assert_allclose(fields["presence"].mean(["row", "col"]), shares, rtol=1e-6)


@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::FutureWarning"
)  # ArviZ's own use of its libraries
def test_arviz_takes_the_result_as_it_comes(result):
    az = _arviz()
    assert "mean_signal" in az.summary(result).index
    worst = max(float(value) for value in az.rhat(result).data_vars.values())
    assert f"R-hat at most {worst:.2f}" in json.loads(result.attrs["diagnostics"])["Chains"]
    az.plot_trace(result)
    assert len(pyplot.gcf().axes) >= 5
    pyplot.close("all")


def test_short_chains_are_a_finding():
    with pytest.warns(lp.FitWarning, match="^not-converged: .*raise warmup and draws") as caught:
        short = fit()
    assert json.loads(short.attrs["findings"]) == ["not-converged"]
    assert [str(x.message) for x in caught] == json.loads(short.attrs["warnings"])
    assert short["maps"]["rhat"].shape == (6, 8)


def test_the_map_is_the_split_rhat_of_presence_and_of_depth_where_present():
    result = fit(field_megabytes=1)
    fields = result["posterior_fields"]
    presence, depth = (fields[x].values.reshape(4, 40, 6, 8).astype(float) for x in ("presence", "depth_bin"))
    expected = np.ones((6, 8))
    for place in np.ndindex(6, 8):
        drawn = [x[np.isfinite(x)] for x in depth[:, :, *place]]
        both = presence[:, :, *place], [x for x in drawn if x.size >= 20]
        expected[place] = max(split_rhat(x) for x in both if len(x) > 1)
    np.testing.assert_allclose(result["maps"]["rhat"], expected, rtol=1e-4)


def test_chains_start_at_the_given_values():
    depth = np.where(np.eye(6, 8) > 0, np.nan, 33.5)
    gated = lp.Scan.from_counts(COUNTS, **INSTRUMENT).replace(start=10)
    init = {"presence": np.eye(6, 8), "depth_bin": depth, "background": 500}
    usual, given = (first_positions(gated, "spatial-detection", init=x, **OPTIONS) for x in (None, init))
    for own, position in zip(usual, given, strict=True):
        assert np.array_equal(position["presence"], np.eye(6, 8))
        assert np.array_equal(position["depth"], np.where(np.isnan(depth), own["depth"], 23.5))
        assert np.array_equal(position["signal"], own["signal"])
        assert np.median(position["corners"]) == pytest.approx(500, rel=0.3)


def test_each_chain_goes_on_from_its_own_last_draw(result):
    scan, last = lp.Scan.from_counts(COUNTS, **INSTRUMENT), result["posterior_fields"].isel(draw=-1)
    for chain, position in enumerate(first_positions(scan, "spatial-detection", init=result, **OPTIONS)):
        assert np.array_equal(position["background"], last["background"][chain])
        assert position["signal_shape"] == result["posterior"]["signal_shape"][chain, -1]
        assert np.all(position["signal"] > 0)
    again = fit(init=result)
    assert "depth_bin, presence, signal" in json.loads(again.attrs["diagnostics"])["Started"]
    assert not again["posterior"].equals(result["posterior"])


@pytest.mark.parametrize(
    ("init", "cause"),
    [
        ({"label": 1}, "'label', which these chains do not sample.*depth_bin"),
        ({"depth_bin": 96}, "holds 96; give depths within the window"),
        ({"presence": 0.5}, "whole numbers from 0 to 1"),
        ({"signal": np.inf}, "numbers above 0"),
        ({"signal": np.ones(8)}, r"shape \(8,\)"),
        ({"signal": "much"}, "no number"),
        ({}, "holds nothing"),
        ("out/result.nc", "lp.load"),
    ],
)
def test_a_bad_start_is_refused(init, cause):
    with pytest.raises(lp.InputError, match=cause):
        fit(init=init)


def test_a_result_of_another_size_is_no_start(result):
    with pytest.raises(lp.InputError, match="result of 6 x 8 pixels, but the scan has 5 x 8"):
        fit(COUNTS[:5], init=result)


def test_predictive_draws_keep_to_their_budget(result):
    scan = lp.Scan.from_counts(COUNTS, **INSTRUMENT)
    whole, small = (to_tree(lp.add_predictive(result, scan, megabytes=x)) for x in (1, 0.01))
    assert "observed_data" not in result
    assert np.array_equal(whole["observed_data"]["counts"], COUNTS)
    drawn = whole["posterior_predictive"]
    assert np.array_equal(drawn["draw"], result["posterior_fields"]["draw"])
    assert np.array_equal(drawn["counts"].sum("bin"), drawn["pixel_photons"])
    assert_mean(drawn["pixel_photons"].values.sum((2, 3)).ravel(), COUNTS.sum())
    assert whole["log_likelihood"].equals(to_tree(result)["log_likelihood"])
    assert (
        5000 < small["posterior_predictive"].nbytes + small["observed_data"].nbytes <= 11_600
    )  # 1,600 are axes
    assert "left out the counts of every bin" in small.attrs["notes"]
    with pytest.raises(lp.InputError, match=r"give at least draws=2 and megabytes=0\.004"):
        lp.add_predictive(result, scan, megabytes=0.002)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")  # as above
def test_arviz_draws_predictive_checks(result):
    az, whole = _arviz(), lp.add_predictive(result, lp.Scan.from_counts(COUNTS, **INSTRUMENT))
    if hasattr(az, "plot_ppc"):
        az.plot_ppc(whole, var_names=["pixel_photons"])
    else:
        az.plot_ppc_dist(whole, var_names=["pixel_photons"], kind="ecdf", num_samples=10)
    assert len(pyplot.gcf().axes[0].lines) > 10
    pyplot.close("all")


def test_a_checkpoint_without_moments_resumes_with_the_same_draws(result, tmp_path, monkeypatch):
    stop_after(monkeypatch, 8, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        fit(checkpoint=(path := tmp_path / "state.npz"))
    with np.load(path) as stored:
        older = {
            name: stored[name] for name in stored if "moments" not in name and "first_halves" not in name
        }
        assert len(older) < len(stored)
    header = json.loads(str(older["header"]))
    del header["identity"]["init"], header["identity"]["target_ess"]
    np.savez(path, **older | {"header": json.dumps(header | {"format_version": 2})})
    resumed = fit(checkpoint=path)
    assert resumed["posterior"].equals(result["posterior"])
    assert np.isfinite(resumed["maps"]["rhat"]).all()
