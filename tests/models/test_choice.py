"""The default model. The scans have the size of those in test_layers.py, and so share their compiled code."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.fitting import identity, requested
from lidar_ppl.models import choice
from lidar_ppl.tiling import tasks
from tests.models.test_layers import NET, WALL, scan_of
from tests.reference import INSTRUMENT, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
ONE, TWO = (lp.correct(scan_of((40, WALL), (x, NET)), background_shape="flat") for x in (0, 2))


def fit(scan, *model, **options):
    return lp.fit(scan, *model, progress=False, **options)


def reason(result):
    return json.loads(result.attrs["diagnostics"]).get("Model")


@pytest.fixture(scope="module")
def chosen():
    return fit(TWO)


def test_one_surface_gives_the_result_of_surface():
    result, named = fit(ONE), fit(ONE, "surface")
    assert result["maps"].identical(named["maps"])
    assert (result.attrs["model"], reason(named)) == ("surface", None)
    assert reason(result).startswith("surface, since")


def test_a_faint_second_surface_leads_to_layers(chosen):
    assert (chosen.attrs["model"], chosen.attrs["findings"]) == ("layers", "[]")
    assert reason(chosen).startswith("layers, since")
    assert "second surface" in reason(chosen)
    np.testing.assert_array_equal(chosen["maps"]["return_bin"], fit(TWO, "layers")["maps"]["return_bin"])
    assert np.mean(abs(chosen["maps"]["return_bin"].values[..., 0] - NET) < 4) > 0.9
    assert not lp.residuals(chosen, TWO).findings


def test_a_named_model_stays_and_its_maps_mean_the_same(chosen):
    named = fit(TWO, "surface")
    assert (named.attrs["model"], named.attrs["findings"]) == ("surface", '["second-surface"]')
    for name, single in named["maps"].data_vars.items():
        layered = chosen["maps"][name]
        assert (layered.dims, layered.attrs, layered.dtype.kind) == (
            single.dims,
            single.attrs,
            single.dtype.kind,
        )
        if name not in ("background", "misfit"):
            np.testing.assert_allclose(
                np.median(1.0 * layered), np.median(1.0 * single), 0.15, 0.03, err_msg=name
            )
    assert (
        lp.models.Surface().with_options(**lp.learned(chosen)).unset_options()
        == lp.models.Surface().with_options(**lp.learned(named)).unset_options()
    )
    assert "signal_sd" not in lp.select_sheets(chosen, drop=0)["maps"]


def test_options_go_on_to_layers():
    result = fit(TWO, coupling=0.2, estimate="peak")
    assert (result.attrs["model"], json.loads(result.attrs["options"])["coupling"]) == ("layers", 0.2)


@pytest.mark.parametrize(
    ("options", "model"),
    [
        ({"estimate": "mean"}, "surface"),
        ({"draws": 10}, "surface"),
        ({"upsample": True}, "surface"),
        ({"engine": "general"}, "surface"),
        ({"max_returns": 3}, "layers"),
    ],
)
def test_an_option_of_one_model_chooses_it(options, model):
    request = requested("auto", options)
    assert (request.name, request.choice.model) == (model, model)
    assert next(iter(options)) in request.choice.reason
    assert identity(request, 0) == identity(requested(model, options), 0)


def test_such_an_option_takes_effect_and_the_finding_stays():
    result = fit(TWO, estimate="mean")
    assert (result.attrs["model"], result.attrs["findings"]) == ("surface", '["second-surface"]')
    np.testing.assert_allclose(result["maps"]["depth_bin"], result["maps"]["depth_mean_bin"])


def test_surface_stays_if_layers_finds_nothing_more(monkeypatch):
    monkeypatch.setattr(choice, "_FEWEST", 1.0)
    result = fit(lp.correct(scan_of((20, WALL), (10, NET)), background_shape="flat"))
    assert result.attrs["model"] == "surface"
    assert "layers was tried" in reason(result)
    assert "second-surface" in result.attrs["findings"]
    assert "layers" not in result.attrs["warnings"]


def test_only_named_models_are_compared():
    with pytest.raises(lp.InputError, match="unknown model 'auto'"):
        lp.compare(TWO, ["auto", "surface"])


def test_a_run_from_before_the_choice_goes_on_with_surface():
    request = requested("auto", {})
    now = identity(request, 0)
    assert request.as_begun(now) is request
    assert now != identity(requested("surface", {}), 0)
    begun = request.as_begun({name: x for name, x in now.items() if name != choice.CHOICE})
    assert identity(begun, 0) == identity(requested("surface", {}), 0)


@pytest.mark.slow
def test_the_command_says_why_and_its_run_is_repeated(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lp.write(TWO, "scan.npz")
    code, out, _ = run("fit", "scan.npz", "--background-shape", "flat", "-o", "first")
    assert code == 0
    assert "Model    layers, since" in out
    assert "layers, since" in Path("first/report.html").read_text(encoding="utf-8")
    assert tomllib.loads(Path("first/run.toml").read_text())["flags"]["model"] == "auto"
    assert run("fit", "--config", "first/run.toml", "-o", "again")[0] == 0
    assert lp.load("again")["maps"].identical(lp.load("first")["maps"])


@pytest.mark.slow
def test_all_frames_take_the_choice_of_the_first(tmp_path):
    (tmp_path / "frames").mkdir()
    for number, scan in enumerate((TWO, ONE)):
        lp.write(scan, tmp_path / "frames" / f"{number}.npz")
    flags = {"background_shape": "flat"}
    paths = lp.fit_large(tmp_path / "frames", tmp_path / "out", reading=flags, progress=False)
    first, second = map(lp.load, paths)
    assert first.attrs["model"] == second.attrs["model"] == "layers"
    assert set(first["maps"]) == set(second["maps"]) >= {"signal_sd", "depth_mean_bin"}


@pytest.mark.long
def test_all_tiles_take_one_choice_even_after_an_interruption(tmp_path, monkeypatch):
    col = np.indices((16, 64))[1]
    rate = 30 * shape_at(70 + 0.1 * col) + (6 * (col < 12))[..., None] * shape_at(20 + 0 * col) + 0.03
    lp.write(lp.Scan.from_counts(np.random.default_rng(0).poisson(rate), **INSTRUMENT), tmp_path / "scan.npz")
    fit_tile, fitted = tasks.fit_tile, []

    def tiled(*model):
        flags = {"background_shape": "flat"}
        return lp.fit_large(
            tmp_path / "scan.npz", tmp_path / "out", *model, reading=flags, tile=48, progress=False
        )

    def interrupted(*arguments):
        fitted.append(arguments[-2])
        if len(fitted) == 2:
            raise KeyboardInterrupt
        return fit_tile(*arguments)

    monkeypatch.setattr(tasks, "fit_tile", interrupted)
    with pytest.raises(KeyboardInterrupt):
        tiled()
    with pytest.raises(lp.InputError, match="other choice of model"):
        tiled("surface")
    result = lp.load(*tiled())
    assert (fitted, result.attrs["model"], reason(result)[:6]) == ([1, 2, 2], "layers", "layers")
    assert np.mean(result["maps"]["n_returns"] == 1 + (col < 12)) > 0.97
    assert np.isfinite(result["maps"]["signal_sd"]).all()
