"""Distances from the sensor, and the places of the points of a part of an image."""

import numpy as np
import pytest
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl.results.arviz_adapter import to_tree
from tests.reference import INSTRUMENT, histograms
from tests.release.test_stored_files import unpacked

COUNTS = histograms(np.random.default_rng(0), np.full((12, 16), 200), 30.0 + np.arange(16), 10)
SCAN = lp.Scan.from_counts(COUNTS, **INSTRUMENT).replace(acquisition_offset=1e-7)
DELAYED = 14.9896229  # metres


def fitted(scan):
    return lp.fit(scan, "matched-filter", progress=False)


def offset(result, kind=""):
    return (result["maps"][f"{kind}distance_m"] - result["maps"][f"{kind}range_m"]).values


def cloud(result, folder, **geometry):
    return PlyData.read(lp.write(result, folder / "a.ply", **geometry), mmap=False)["vertex"]


def test_offsets_are_added_once(tmp_path):
    result = fitted(SCAN)
    np.testing.assert_allclose(result["maps"]["range_m"], result["maps"]["depth_bin"] * DELAYED / 1000, 1e-6)
    lp.save(result, tmp_path, range_offset="9km")
    np.testing.assert_allclose(offset(result), DELAYED)
    far, ranges = lp.load(tmp_path), result["maps"]["range_m"].values.ravel()
    lp.save(far, tmp_path)
    np.testing.assert_allclose(offset(lp.load(tmp_path)), DELAYED + 9000, 1e-12)
    for given, metres in ((None, 0), ("9km", 9000), ("1km", 1000), (0, 0)):
        points = cloud(far, tmp_path, pixel_pitch="1mm", range_offset=given)
        np.testing.assert_allclose(
            [-points["z"], points["distance_m"]], [ranges + DELAYED + metres] * 2, 1e-12
        )
        np.testing.assert_allclose(points["range_m"], ranges + metres, 1e-12)
    assert np.array_equal(lp.overview(far).axes[0].images[0].get_array(), far["maps"]["distance_m"])


def test_a_result_of_release_0_1_gains_distances_for_its_layers(tmp_path):
    old = lp.load(unpacked("multi-return.nc", tmp_path))
    assert np.array_equal(*(cloud(old, tmp_path)[name] for name in ("range_m", "distance_m")))
    lp.save(old, tmp_path, range_offset="20km")
    layers = offset(lp.load(tmp_path), "return_")
    assert np.array_equal(np.isnan(layers), old["maps"]["return_range_m"].isnull())
    np.testing.assert_allclose(layers[np.isfinite(layers)], 20_000, 1e-12)
    assert (PlyData.read(tmp_path / "mesh.ply", mmap=False)["vertex"]["distance_m"] > 20_000).all()


def test_a_result_with_no_depth_refuses_a_geometry(tmp_path):
    tree = to_tree(fitted(SCAN))
    tree["maps"] = tree["maps"].to_dataset()[["signal"]]
    with pytest.raises(lp.InputError, match="no use for --range-offset"):
        lp.save(tree, tmp_path, range_offset="1km")


@pytest.mark.parametrize("geometry", [{}, {"pixel_pitch": "5mm"}, {"field_of_view": "90deg"}])
def test_the_points_of_a_crop_stay_where_they_were(tmp_path, geometry):
    whole, part = (cloud(fitted(scan), tmp_path, **geometry) for scan in (SCAN, SCAN[1:, 8:][1:5, 3:]))
    for axis in "xyz":
        np.testing.assert_allclose(part[axis], whole[axis].reshape(12, 16)[2:6, 11:].ravel(), 1e-4)


def test_a_binned_pixels_point_lies_at_the_centre_of_its_block(tmp_path):
    with pytest.warns(lp.FitWarning, match="^response"):  # each block spans three depths
        points = cloud(fitted(SCAN[2:10, 1:].bin_pixels((2, 3))), tmp_path)
    assert (set(-points["y"]), set(points["x"])) == ({2.5, 4.5, 6.5, 8.5}, {2, 5, 8, 11, 14})
