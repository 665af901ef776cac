"""The files in version_1 were written by release 0.1.0, of `scan_for` with `OPTIONS`. They must never be remade."""

import gzip
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.fitting import resolve
from lidar_ppl.inference.mcmc import chains
from lidar_ppl.results.arviz_adapter import _arviz, to_tree

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
STORED = Path(__file__).with_name("version_1")
SAMPLED = "spatial-detection", "multi-return", "unmixing", "classification"
OPTIONS = {"chains": 1, "warmup": 20, "draws": 20, "field_megabytes": 0.0005}


def scan_for(name):
    return lp.read(STORED / ("bands.npz" if lp.models.BY_NAME[name].takes_bands else "scan.npz"))


def unpacked(name, folder, stored=STORED):
    (path := folder / name).write_bytes(gzip.decompress((stored / f"{name}.gz").read_bytes()))
    return path


@pytest.mark.parametrize("name", ["surface", *SAMPLED])
def test_a_version_1_result_opens_whole(name, tmp_path):
    path = unpacked(f"{name}.nc", tmp_path)
    result = lp.load(path)
    with xr.open_datatree(path, engine="h5netcdf") as raw:
        xr.testing.assert_identical(to_tree(result), raw)
    assert (result.attrs["format_version"], result.attrs["model"]) == (1, name)
    np.testing.assert_allclose(result["maps"]["depth_bin"], np.full((2, 3), 30), atol=1.5)
    assert "maps" in _arviz().from_netcdf(str(path))
    lp.models.BY_NAME[name]().with_options(**lp.learned(result))
    assert all(file.stat().st_size for file in lp.save(result, tmp_path / "again"))


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLED)
def test_a_version_1_checkpoint_resumes(name, tmp_path, monkeypatch):
    path, starts, advance = unpacked(f"{name}.npz", tmp_path), [], chains._advance
    with np.load(path) as stored:
        done = int(stored["[0].sweeps"])
        scalars = {key.split("'")[1]: stored[key][: done - 20] for key in stored if ".scalars" in key}
    monkeypatch.setattr(chains, "_advance", lambda *given: starts.append(given[4].sweeps) or advance(*given))
    result = lp.fit(scan_for(name), name, checkpoint=path, progress=False, **OPTIONS)
    assert starts[0] == done > 20
    for key, values in scalars.items():
        np.testing.assert_allclose(result["posterior"][key][0, : done - 20], values, rtol=1e-6)
    assert result["maps"]["rhat"].shape == (2, 3)
    np.testing.assert_allclose(result["maps"]["depth_bin"], np.full((2, 3), 30), atol=1.5)


@pytest.mark.parametrize(
    ("name", "draws"),
    [("spatial-detection", 700), ("multi-return", 300), ("classification", 60), ("unmixing", 100)],
)
def test_a_run_that_release_0_1_began_with_its_default_draws_keeps_them(name, draws, tmp_path):
    with np.load(unpacked(f"{name}.npz", tmp_path)) as stored:
        identity = json.loads(str(stored["header"]))["identity"] | {"draws": draws}
    model = resolve(name, {})
    assert model.as_begun(identity).settings()["draws"] == draws != model.settings()["draws"]
    assert model.with_options(draws=33).as_begun(identity).settings()["draws"] == 33
    assert model.as_begun(identity | {"target_ess": None}) is model


def test_a_newer_result_is_refused_by_name(tmp_path, run):
    with h5py.File(path := unpacked("surface.nc", tmp_path), "r+") as file:
        file.attrs["format_version"] = 2
        del file["maps"]
    with pytest.raises(lp.InputError, match="version 2, from a newer release"):
        lp.load(path)
    code, _, error = run("convert", path, "-o", tmp_path / "points.ply")
    assert (code, "upgrade lidar-ppl" in error) == (2, True)


def test_a_newer_checkpoint_is_refused_by_name_and_kept(tmp_path):
    np.savez(path := tmp_path / "state.npz", header=json.dumps({"format_version": 4}))
    before = shutil.copy(path, tmp_path / "before")
    with pytest.raises(lp.InputError, match="version 4, from a newer release"):
        lp.fit(scan_for("classification"), "classification", checkpoint=path, **OPTIONS)
    assert path.read_bytes() == before.read_bytes()
