"""What every model promises."""

import warnings

import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import lidar_ppl as lp
from lidar_ppl.models import BY_NAME
from tests.inference.mcmc.starts import first_positions
from tests.reference import BAND_IRFS, BINS, INSTRUMENT, assert_mean

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")]
LIGHT = {"signal_photons": 20, "background_photons": 5}
DEPTHS = {"depth_smoothness": 3, "jump_odds": 0.1}
ANOMALIES = {
    "anomaly_photons": 3,
    "anomaly_coupling": 0.2,
    "anomaly_band_coupling": 0.3,
    "anomaly_rarity": 0.9,
}
KNOWN = {
    "surface": {**LIGHT, **DEPTHS, "coupling": 0.1, "edge_weight": 0.5},
    "video": {**LIGHT, **DEPTHS, "coupling": 0.1},
    "layers": {**LIGHT, **DEPTHS, "coupling": 0.1, "max_returns": 2},
    "fast-detection": LIGHT,
    "matched-filter": LIGHT,
    "spatial-detection": {**LIGHT, "min_signal_photons": 10, "coupling": 0.1, "background_smoothness": 5},
    "multi-return": {**LIGHT, "max_returns": 2},
    "unmixing": DEPTHS
    | ANOMALIES
    | {"gain": 9, "coupling": 0.3, "abundance_smoothness": 9, "background_photons": 2, "thinning": 1},
    "classification": {"background_photons": 2, "coupling": 0.1, "class_probabilities": [2, 1, 1]},
}
SPECTRA = np.array([[1, 2, 4.0], [4, 2, 1]])
BANDS = {"irf": BAND_IRFS, "endmembers": SPECTRA.T, "classes": lp.Classes.of(5 + 0 * SPECTRA, 1 / SPECTRA)}


def test_only_the_models_of_profiles_are_tested_elsewhere():
    assert set(KNOWN) == {name for name, model in BY_NAME.items() if not model.needs_profile}


def sites(model, params, scan):
    """The fields as a NumPyro program has them."""
    values = {name: 1 * x if x.dtype == bool else x for name, x in params.items()}
    values["depth_field"] = (params["depth_bin"] + 0.5) / scan.response.equivalent_width
    if model.name == "layers":
        slots = range(model.max_returns)
        return values | {
            f"{x}_{k}": values[x][..., k] for x in ("presence", "depth_field", "signal") for k in slots
        }
    if "corners" in params:
        name = "texture" if model.name == "unmixing" else "background"
        values[f"{name}_field"] = np.concatenate(
            [x.reshape(*x.shape[:-2], -1) for x in (params[name], params["corners"])], -1
        )
    return values | {name: params[name] for name in ("anomaly",) if name in params}


def assert_arviz_scores(result, scan):
    whole = lp.add_predictive(result, scan, draws=40, progress=False)
    assert np.array_equal(whole["observed_data"]["counts"], scan.counts())
    assert np.isfinite(whole["log_likelihood"]["counts"]).all()
    if "posterior" in whole:
        with warnings.catch_warnings(action="ignore"):  # of Pareto k
            loo = az.loo(whole)
        assert np.isfinite(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)


def assert_starts(model, scan, params, result, options):
    """A sampled model has an R-hat and takes a start. Any other refuses one."""
    if "warmup" not in model.options:
        with pytest.raises(lp.InputError, match="no use for init"):
            lp.fit(scan, model, init=result)
        return
    assert np.all(result["maps"]["rhat"] > 0.9)
    if model.name == "classification":
        key, names, drawn = "label", ["label"], "label"
    elif model.name == "multi-return":
        key, names, drawn = "depth", ["n_returns", "depth_bin", "signal"], "return_bin"
    else:
        key, names, drawn = "depth", ["depth_bin"], "depth_bin"
    given = np.asarray(params[names[model.name == "multi-return"]])
    if model.name == "multi-return":
        given = np.sort(np.where(np.arange(2) < params["n_returns"][..., None], given, np.nan))
    last = result["posterior_fields"][drawn].values[1, -1]
    for init, expected in (({name: params[name] for name in names}, given), (result, last)):
        start = np.asarray(first_positions(scan, model, init=init, **options)[1][key])
        start, known = np.moveaxis(start, (-2, -1), (0, 1)), np.isfinite(expected)
        np.testing.assert_allclose(start[known], expected[known], atol=1e-4)


@pytest.mark.parametrize("name", KNOWN)
def test_the_contract(name, tmp_path):
    model = BY_NAME[name]().with_options(**KNOWN[name])
    bands, instrument = ([3], INSTRUMENT | BANDS) if model.takes_bands else ([], INSTRUMENT)
    params, scan = model.simulate(jax.random.key(1), lp.Scan.blank((4, 6, *bands, BINS), **instrument))

    real = {key: x for key, x in params.items() if x.dtype.kind == "f"}
    value, slope = jax.jit(jax.value_and_grad(lambda x: model.log_density(params | x, scan)))(real)
    assert all(np.isfinite(x).all() for x in (value, *slope.values()))
    values = sites(model, params, scan)
    stated = jax.jit(lambda: log_density(model.program, (scan,), {}, values)[0])()
    assert float(stated) == pytest.approx(float(value), abs=0.05)

    options = {"draws": 40} if "draws" in model.options else {}
    result, again = (lp.fit(scan, model, seed=3, progress=False, **options) for _ in range(2))
    assert result["maps"]["depth_bin"].equals(again["maps"]["depth_bin"])
    assert lp.replicate(result, scan, 40)[0].photons == pytest.approx(scan.photons, rel=0.2)
    assert_arviz_scores(result, scan)
    assert_starts(model, scan, params, result, options)
    lp.save(result, tmp_path)
    opened = az.from_netcdf(tmp_path / "result.nc")
    for key in result["maps"].data_vars:
        np.testing.assert_array_equal(opened["maps"][key], result["maps"][key])


@pytest.mark.parametrize("name", KNOWN)
def test_simulate_can_be_mapped_over_keys(name):
    model = BY_NAME[name]().with_options(**KNOWN[name])
    bands, instrument = ([3], INSTRUMENT | BANDS) if model.takes_bands else ([], INSTRUMENT)
    like = lp.Scan.blank((4, 6, *bands, BINS), **instrument)

    def draw(key):
        params, scan = model.simulate(key, like)
        return scan.counts(), lp.distributions.Counts(model.scene(params, like), like).mean

    keys = jax.random.split(jax.random.key(0), 30)
    assert jax.eval_shape(jax.vmap(draw), keys)[0].shape == (30, *like.shape)
    if name == "fast-detection":  # all share the code that draws photons, and compiling it is slow
        counts, mean = jax.jit(jax.vmap(draw))(keys)
        assert_mean(np.ravel((counts - mean) ** 2 / mean), 1)
        assert len(np.unique(counts.sum((1, 2, 3)))) > 20
