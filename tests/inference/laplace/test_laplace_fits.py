"""A fit on the Laplace engine as a user meets it: its result, its refusals, its warnings and its tiles."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from numpyro import sample

import lidar_ppl as lp
from lidar_ppl.distributions import FieldPrior
from lidar_ppl.inference.laplace import tiles
from lidar_ppl.results.arviz_adapter import to_tree
from tests.inference.laplace.programs import bump, findings, fit, observe, pixels, scan_of

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SIZE = 10, 12
STEP = np.where(np.indices(SIZE)[1] < 7, 20 + 0.3 * np.indices(SIZE)[0], 41.0)


def tied(scan):
    field = lp.priors.DepthField(edge_weight=0.0, window=63.0)
    depth = sample("depth_bin", FieldPrior(field, (scan.rows, scan.cols)))
    there = sample("presence", FieldPrior(lp.priors.Ising(), (scan.rows, scan.cols)))
    with pixels(scan):
        signal = numpyro.deterministic("seen", there * sample("signal", dist.Gamma(4.0, 0.8)))
        observe(scan, signal[..., None] * bump(depth, xp=jnp) + 0.04)


def step_scan(seed):
    rng, dwell = np.random.default_rng(seed), np.ones(SIZE)
    dwell[5, 3] = 0
    signal = rng.gamma(4, 1.25, SIZE) * (np.indices(SIZE).sum(0) > 4)
    return scan_of(rng.poisson(dwell[..., None] * (signal[..., None] * bump(STEP) + 0.04)), dwell=dwell)


@pytest.fixture(scope="module")
def result():
    return fit(step_scan(0), tied)


@pytest.mark.slow
def test_it_agrees_with_the_general_engine_which_can_start_from_it(result):
    general = lp.fit(step_scan(0), tied, init=result, draws=1500, progress=False, **lp.learned(result))
    assert "depth_bin" in json.loads(general.attrs["diagnostics"])["Started"]
    assert any('engine="laplace"' in note for note in json.loads(general.attrs["notes"]))
    own, other = result["maps"], general["maps"]
    assert abs(own["presence"] - other["presence"]).mean() < 0.02
    for name, spread in (("depth_bin", "depth_sd_bin"), ("signal", "signal_sd"), ("seen", "seen_sd")):
        found = (other["presence"] > 0.9).values & (step_scan(0).exposure() > 0)
        error, ratio = (((own[name] - other[name]) / other[spread]), own[spread] / other[spread])
        assert np.sqrt(np.mean(error.values[found] ** 2)) < 0.2
        assert np.median(ratio.values[found]) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_its_result_is_the_usual_one(result, tmp_path):
    assert lp.learned(result).keys() == {"depth_bin.smoothness", "depth_bin.jump_odds", "presence.coupling"}
    assert abs(result["maps"]["depth_bin"][5, 3] - STEP[5, 3]) < 2  # from its neighbours alone
    depths = result["posterior_fields"]["depth_bin"].values.reshape(-1, *SIZE)
    assert np.corrcoef(depths[:, 7, 9].clip(39, 43), depths[:, 7, 10].clip(39, 43))[0, 1] > 0.2
    assert [x.name for x in lp.save(result, tmp_path)] == ["result.nc", "overview.png", "points.ply"]
    xr.testing.assert_identical(to_tree(lp.load(tmp_path)), to_tree(result))
    (again,) = lp.replicate(result, step_scan(0), model=tied)
    assert np.corrcoef(again.pooled(), step_scan(0).pooled())[0, 1] > 0.8


@pytest.mark.slow
def test_a_further_scan_compiles_nothing_and_a_seed_repeats(result):
    compiled = []

    def listen(event, seconds, **facts):
        if event.endswith("backend_compile_duration"):
            compiled.append(facts["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        other = fit(step_scan(1), tied)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert compiled == []
    assert abs(other["maps"]["signal"] - result["maps"]["signal"]).mean() > 0.5
    xr.testing.assert_identical(to_tree(fit(step_scan(0), tied)), to_tree(result))


def independent(scan, extra=lambda depth: 0.0, depths=None):
    with pixels(scan):
        depth = sample("depth_bin", depths or dist.Uniform(0.0, 63.0))
        observe(scan, 30 * bump(depth, xp=jnp) + 0.04 + extra(depth))


def in_pixels(name, prior):
    return lambda scan: independent(
        scan, lambda _: 0.01 * jnp.abs(sample(name, prior)).reshape(*SIZE, -1)[..., :1]
    )


def blurred(scan):
    independent(scan, lambda _: jnp.roll(sample("glow", dist.Exponential(1.0)), 1, 1)[..., None])


def with_field(name, field):
    def program(scan):
        image = FieldPrior(field, SIZE).split(sample(name, FieldPrior(field, SIZE)))
        independent(scan, lambda _: 0.01 * field.pixel_values(image)[..., None])

    return program


def curved(scan):
    depth = sample("depth_bin", FieldPrior(lp.priors.SecondOrderField(window=63.0), SIZE))
    observe(scan, bump(depth, xp=jnp) + 0.04)


def with_factor(scan):
    depth = sample("depth_bin", dist.Uniform(0.0, 63.0).expand(SIZE))
    numpyro.factor("flatness", -depth.var())
    observe(scan, bump(depth, xp=jnp) + 0.04)


def moving_bounds(scan):
    with pixels(scan):
        nearest = sample("nearest", dist.Uniform(0.0, 10.0))
    independent(scan, depths=dist.Uniform(nearest, 63.0))


def one_depth(name):
    return lambda scan: observe(scan, bump(sample(name, dist.Uniform(0.0, 63.0)), xp=jnp) + 0.04)


def switched(scan):
    is_foggy = sample("fog", dist.Bernoulli(0.5))
    independent(scan, lambda _: 0.1 * is_foggy)


REFUSED = {
    "'depth_bin', since the program samples no site": one_depth("range"),
    "'depth_bin', since all pixels share it": one_depth("depth_bin"),
    "'depth_bin', since its SecondOrderField is not a PairField": curved,
    "'depth_bin', since its support depends on 'nearest'": moving_bounds,
    "'depth_bin', since its prior lies outside": lambda scan: independent(
        scan, depths=dist.Uniform(500.0, 600.0)
    ),
    "'glow', since it reaches the terms of other pixels": blurred,
    "'flatness', since its one term joins the pixels of 'depth_bin'": with_factor,
    "'level', since its GammaField ties the pixels": with_field("level", lp.priors.GammaField(mean=1.0)),
    "'number', since it has no fixed, finite list": in_pixels("number", dist.Poisson(2.0)),
    "'kind', since .* over 16 combinations": in_pixels("kind", dist.Categorical(np.full(20, 0.05))),
    "'shape', since .* over 12 continuous": in_pixels("shape", dist.Normal().expand([13]).to_event(1)),
    "'fog', since it is discrete and all pixels share it": switched,
}


@pytest.mark.parametrize("reason", REFUSED)
def test_a_program_is_refused_with_the_site_and_the_reason(reason):
    with pytest.raises(lp.InputError, match=f'cannot take the site {reason}.*engine="general"'):
        fit(step_scan(0), REFUSED[reason])


def test_our_own_models_and_a_start_are_refused():
    with pytest.raises(lp.InputError, match="is for a program of your own"):
        fit(step_scan(0), "surface")
    with pytest.raises(lp.InputError, match="no use for init"):
        fit(step_scan(0), independent, init={"depth_bin": 20.0})


@pytest.mark.slow
def test_a_second_return_is_found_to_be_poorly_approximated():
    def two_returns(scan):
        independent(scan, lambda _: 10 * bump(sample("behind", dist.Uniform(0.0, 63.0)), xp=jnp))

    rng = np.random.default_rng(0)
    first, second = rng.uniform(28, 35, SIZE), rng.uniform(45, 58, SIZE)
    found = fit(scan_of(rng.poisson(30 * bump(first) + 10 * bump(second) + 0.04)), two_returns)
    assert "poor-approximation" in findings(found)
    assert "behind has another mode" in found.attrs["warnings"]
    is_wrong = (abs(found["maps"]["behind"] - second) > 5).values
    assert found["maps"]["poorly_approximated"].values[is_wrong].mean() > 0.3


def shaded(scan):
    """Its background rises from column to column, in a way that no shape gives away."""
    independent(
        scan,
        lambda _: sample("background", dist.Gamma(50.0, 50 / (1 + jnp.arange(scan.cols))))[..., None] / 64,
    )


def plain(scan):
    mean = numpyro.param("usual", 20.0, constraint=dist.constraints.positive)
    independent(scan, lambda _: sample("background", dist.Gamma(5.0, 5 / mean))[..., None] / 64)


def wide_scan(rows, cols):
    rng = np.random.default_rng(0)
    depth, background = rng.uniform(10, 50, (rows, cols)), rng.gamma(5, 1, (rows, cols, 1))
    return scan_of(rng.poisson(30 * bump(depth) + 0.04 + background / 64)), depth


@pytest.mark.slow
def test_tiles_serve_only_a_program_that_reads_no_place(monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_PIXELS", 36)
    scan, depth = wide_scan(11, 11)
    cut, whole = fit(scan, plain), fit(scan, shaded)
    assert "in 4 tiles" in cut.attrs["diagnostics"]
    assert 0.8 < np.std((cut["maps"]["depth_bin"] - depth) / cut["maps"]["depth_sd_bin"]) < 1.2
    assert lp.learned(cut)["usual"] == pytest.approx(5, rel=0.2)
    assert "reads a pixel's place" in whole.attrs["diagnostics"]
    np.testing.assert_allclose(whole["maps"]["background"].mean("row"), 1 + np.arange(11), rtol=0.15)


@pytest.mark.slow
def test_a_large_file_is_fitted_in_tiles_unless_the_program_reads_a_place(tmp_path):
    scan, depth = wide_scan(4, 64)
    lp.write(scan, tmp_path / "scan.npz")
    options = {"engine": "laplace", "tile": 48, "progress": False}
    with pytest.raises(lp.InputError, match="shaded reads a pixel's place"):
        lp.fit_large(tmp_path / "scan.npz", tmp_path / "out", shaded, **options)
    found = lp.load(lp.fit_large(tmp_path / "scan.npz", tmp_path / "out", plain, **options)[0])
    assert json.loads(found.attrs["diagnostics"])["Tiles"].startswith("2,")
    assert 0.8 < np.std((found["maps"]["depth_bin"] - depth) / found["maps"]["depth_sd_bin"]) < 1.2
    assert lp.learned(found)["usual"] == pytest.approx(5, rel=0.2)
