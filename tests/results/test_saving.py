import numpy as np
import pytest
import xarray as xr
from matplotlib.image import imread
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl._util.ownership import RECORD
from lidar_ppl.io.export import point_cloud
from lidar_ppl.results.arviz_adapter import _arviz, to_tree
from tests.reference import INSTRUMENT, histograms


def fitted(signal):
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(0), signal, 50, 5), **INSTRUMENT)
    return lp.fit(scan, "fast-detection", signal_photons=np.full(np.shape(signal), 80), background_photons=5)


@pytest.mark.parametrize("signal", [[[80, 0, 0], [80, 80, 0]], [[80, 0, 80]], [[80]], [[0, 0], [0, 0]]])
def test_the_files_hold_the_result(tmp_path, signal):
    result = fitted(signal)
    lp.save(result, tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        RECORD,
        "overview.png",
        "points.ply",
        "result.nc",
    ]
    with xr.open_datatree(tmp_path / "result.nc", engine="h5netcdf") as stored:
        xr.testing.assert_identical(stored.load(), to_tree(result))
        assert stored["maps"]["detected"].dtype == bool
        assert all({"units", "long_name"} <= set(variable.attrs) for variable in stored["maps"].values())
    assert _arviz().from_netcdf(str(tmp_path / "result.nc")).attrs["format_version"] == 1
    points = PlyData.read(tmp_path / "points.ply", mmap=False)["vertex"]
    assert np.array_equal([-points["y"], points["x"]], np.nonzero(signal))
    np.testing.assert_allclose(points["range_m"], 0.75, atol=0.01)
    assert imread(tmp_path / "overview.png").std() > 0.05


def test_a_failed_save_leaves_the_earlier_result(tmp_path, monkeypatch):
    lp.save(fitted([[80]]), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full_disk(*_, **__):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(point_cloud, "write_ply", full_disk)
    with pytest.raises(lp.InputError, match="No space left"):
        lp.save(fitted([[0]]), tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
