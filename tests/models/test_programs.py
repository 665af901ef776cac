"""A user's program, from the fit to its files, its checkpoints and its comparison."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import plyfile
import pytest
import xarray as xr
from numpyro import sample
from numpyro.infer.util import log_density

import lidar_ppl as lp
from lidar_ppl._util.ownership import RECORD
from lidar_ppl.inference.mcmc.checkpoint import Checkpoint
from lidar_ppl.plotting.account import findings
from lidar_ppl.results.arviz_adapter import _arviz, to_tree
from tests.inference.mcmc.test_chains import stop_after
from tests.reference import BINS, INSTRUMENT

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SHORT = {"warmup": 80, "draws": 100, "progress": False}


def bump(depth, width):
    return jnp.exp(dist.Normal(depth[..., None], width[..., None]).log_prob(jnp.arange(BINS)))


class Broadened(lp.models.Model):
    spread: float = 0.4

    def program(self, scan):
        usual = numpyro.param("usual_width", 4.0, constraint=dist.constraints.positive)
        with numpyro.plate_stack("pixel", scan.shape[:2]):
            depth = sample("depth_bin", dist.Uniform(20.0, 75.0))
            width = sample("width", dist.LogNormal(jnp.log(usual), self.spread))
            signal = sample("signal", dist.Uniform(100.0, 200.0))
            rate = scan.exposure()[..., None] * (signal[..., None] * bump(depth, width) + 0.05)
            sample("counts", dist.Poisson(rate).to_event(1), obs=scan.counts())


@pytest.fixture(scope="module")
def drawn():
    return Broadened().simulate(jax.random.key(0), lp.Scan.blank((6, 8, BINS), **INSTRUMENT))


@pytest.fixture(scope="module")
def result(drawn):
    return lp.fit(drawn[1], Broadened(), **SHORT)


def test_a_model_with_only_a_program_has_a_density(drawn):
    params, scan = drawn
    stated = log_density(Broadened().program, (scan,), {}, params)[0]
    assert float(Broadened().log_density(params, scan)) == pytest.approx(float(stated), abs=0.05)


def test_it_finds_what_was_simulated(result, drawn):
    maps, (truth, _) = result["maps"], drawn
    for name, spread in (("width", "width_sd"), ("depth_bin", "depth_sd_bin"), ("signal", "signal_sd")):
        assert 0.6 < np.std((maps[name].values - truth[name]) / maps[spread].values) < 1.5
    assert lp.learned(result) == pytest.approx(
        {"usual_width": np.exp(np.log(truth["width"]).mean())}, rel=0.1
    )
    assert result.attrs["model"] == "Broadened"
    assert "mean_width" in _arviz().summary(result).index


def test_its_result_saves_and_loads(result, tmp_path):
    assert [x.name for x in lp.save(result, tmp_path)] == ["result.nc", "overview.png", "points.ply"]
    xr.testing.assert_identical(to_tree(lp.load(tmp_path)), to_tree(result))
    assert plyfile.PlyData.read(str(tmp_path / "points.ply"))["vertex"].count == 48
    assert dict(findings(to_tree(result)))["Found"].startswith("a surface in 48 of 48")


def test_predictive_draws_come_from_the_program(result, drawn):
    with pytest.raises(lp.InputError, match="give that too, as model="):
        lp.replicate(result, drawn[1])
    (again,) = lp.replicate(result, drawn[1], model=Broadened())
    assert np.corrcoef(again.counts().ravel(), drawn[1].counts().ravel())[0, 1] > 0.85
    with pytest.raises(lp.InputError, match="give the scan that was fitted"):
        lp.replicate(result, drawn[1].thin(0.5), model=Broadened())


@pytest.mark.slow
def test_it_resumes_and_refuses_another_programs_checkpoint(result, drawn, tmp_path, monkeypatch):
    stop_after(monkeypatch, 12, KeyboardInterrupt)
    with pytest.raises(KeyboardInterrupt):
        lp.fit(drawn[1], Broadened(), checkpoint=tmp_path / "state", **SHORT)
    with pytest.raises(lp.InputError, match="other program;"):
        lp.fit(drawn[1], Broadened(0.5), checkpoint=tmp_path / "state", **SHORT)
    loads, load = [], Checkpoint.load
    monkeypatch.setattr(Checkpoint, "load", lambda *given: loads.append(load(*given)) or loads[-1])
    resumed = lp.fit(drawn[1], Broadened(), checkpoint=tmp_path / "state", **SHORT)
    assert loads[0][0].sweeps > 0
    xr.testing.assert_identical(to_tree(resumed), to_tree(result))


@pytest.mark.long
def test_it_beats_a_model_with_the_wrong_response(drawn):
    table = lp.compare(drawn[1], {"paper": "fast-detection", "own": Broadened().program}, progress=False)
    assert table.index[0] == "own"
    assert table["elpd_diff"].iloc[1] > 3 * table["dse"].iloc[1]


def level_alone(scan):
    with numpyro.plate_stack("pixel", scan.shape[:2]):
        level = sample("label", dist.Gamma(2.0, numpyro.param("rate", 1.0)))
        sample("counts", dist.Poisson(level[..., None] * jnp.ones(BINS)).to_event(1), obs=scan.counts())


def test_a_program_that_ignores_its_scan_is_not_scored(drawn):
    scan = drawn[1]
    with pytest.raises(lp.InputError, match=r"own does not use scan\.exposure"):
        lp.compare(scan, {"paper": "fast-detection", "own": level_alone}, split="photons")
    with pytest.raises(lp.InputError, match="does not observe the scan that it is given"):
        lp.compare(scan, {"paper": "fast-detection", "own": lambda _: level_alone(scan)})


@pytest.mark.slow
def test_a_program_needs_no_depth_and_may_use_any_name(result, drawn, tmp_path):
    lp.save(result, tmp_path)
    scan = drawn[1].with_instrument(dwell=np.resize([1, 2], (6, 8)))
    other = lp.fit(scan, level_alone, rate=2000.0, **SHORT)
    np.testing.assert_allclose(other["maps"]["label"], (2 + scan.pixel_photons()) / (2000 + BINS), rtol=0.06)
    assert not lp.learned(other)
    assert any("does not use scan.exposure()" in x for x in json.loads(other.attrs["warnings"]))
    lp.save(other, tmp_path)
    assert sorted(x.name for x in tmp_path.iterdir()) == [RECORD, "overview.png", "result.nc"]
    assert dict(findings(to_tree(other)))["Found"] == "maps of label, label_sd"
    with pytest.raises(lp.InputError, match="no points"):
        lp.write(other, tmp_path / "points.ply")
