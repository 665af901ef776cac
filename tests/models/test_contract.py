"""What every model promises."""

import arviz as az
import jax
import numpy as np
import pytest
from numpyro.infer.util import log_density

import lidar_ppl as lp
from lidar_ppl.models import BY_NAME
from tests.reference import BAND_IRFS, BINS, INSTRUMENT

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
    "fast-detection": LIGHT,
    "matched-filter": LIGHT,
    "spatial-detection": {**LIGHT, "min_signal_photons": 10, "coupling": 0.1, "background_smoothness": 5},
    "multi-return": {**LIGHT, "max_returns": 2},
    "unmixing": DEPTHS
    | ANOMALIES
    | {"gain": 9, "coupling": 0.3, "abundance_smoothness": 9, "background_photons": 2},
    "classification": {"background_photons": 2, "coupling": 0.1, "class_probabilities": [2, 1, 1]},
}
SPECTRA = np.array([[1, 2, 4.0], [4, 2, 1]])
BANDS = {"irf": BAND_IRFS, "endmembers": SPECTRA.T, "classes": lp.Classes.of(5 + 0 * SPECTRA, 1 / SPECTRA)}


def sites(model, params, scan):
    """The fields as a NumPyro program has them."""
    values = {name: 1 * x if x.dtype == bool else x for name, x in params.items()}
    values["depth_field"] = (params["depth_bin"] + 0.5) / scan.response.equivalent_width
    if "corners" in params:
        name = "texture" if model.name == "unmixing" else "background"
        values[f"{name}_field"] = np.concatenate(
            [x.reshape(*x.shape[:-2], -1) for x in (params[name], params["corners"])], -1
        )
    return values | {name: params[name] for name in ("anomaly",) if name in params}


@pytest.mark.parametrize("name", BY_NAME)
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
    assert lp.replicate(result, scan)[0].photons == pytest.approx(scan.photons, rel=0.2)
    lp.save(result, tmp_path)
    opened = az.from_netcdf(tmp_path / "result.nc")
    for key in result["maps"].data_vars:
        np.testing.assert_array_equal(opened["maps"][key], result["maps"][key])
