import h5py
import numpy as np
import pytest
from scipy.optimize import brentq

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.refraction import AIR_INDEX, INDEX, refracted, shifted


def to_spacecraft(elevation, azimuth):
    return np.array(
        [np.cos(elevation) * np.sin(azimuth), np.cos(elevation) * np.cos(azimuth), np.sin(elevation)]
    )


@pytest.mark.parametrize("water", INDEX)
@pytest.mark.parametrize(("elevation", "azimuth"), [(1.565, 0.3), (1.48, -1.6), (0.9, 2.5), (1.7, 4.0)])
def test_against_a_ray_of_least_time(water, elevation, azimuth):
    """The ray enters at the origin, and ends at the point of the bed for which that is the quickest path."""
    up, depth = to_spacecraft(elevation, azimuth), 12.0
    away = -up[:2] / np.linalg.norm(up[:2])

    def optical_path(entry, bed):
        in_air = np.linalg.norm(1e3 * up - [*(entry * away), 0])
        return AIR_INDEX * in_air + INDEX[water] * np.hypot(bed - entry, depth)

    bed = brentq(lambda x: optical_path(1e-3, x) - optical_path(-1e-3, x), -50, 50)
    uncorrected = -up * np.hypot(bed, depth) * INDEX[water] / AIR_INDEX
    found = refracted(-uncorrected[2], water, np.array([elevation, azimuth]))
    assert found.depth == pytest.approx(depth, abs=1e-6)
    assert uncorrected[:2] + np.array([found.east, found.north]) == pytest.approx(bed * away, abs=1e-6)


@pytest.mark.parametrize("pointing", [None, [np.nan, np.nan], [1.5, np.nan], [3.4e38, 3.4e38]])
def test_unknown_pointing_is_nadir(pointing):
    found = refracted([10.0, 0.0, -2.0], "sea", pointing)
    assert found.depth == pytest.approx([10 - 2.5416, 0, -2], abs=1e-4)
    assert not np.any([found.east, found.north])


def test_shapes_and_points_that_are_not_under_water():
    found = refracted([[5.0, -1.0, np.nan]] * 2, "fresh", np.tile([1.4, 1.0], (3, 1)))
    assert np.shape(found) == (3, 2, 3)
    assert np.array(found)[:, 0, 1].tolist() == [-1, 0, 0]
    assert np.isnan(found)[..., 2].all()
    with pytest.raises(InputError, match="sea or fresh"):
        refracted(1.0, "salt")


def test_shifts_in_degrees():
    latitude, longitude = shifted([0, 60, 0, np.nan], [10, 350, 180, 0], [0, 1, 1, 1], [1, 0, 0, 0])
    assert (latitude[:3] - [0, 60, 0]) * 110574 == pytest.approx([1, 0, 0], abs=1e-4)
    assert (longitude[:3] - [10, 350, 180]) * [1, 55800, 111319] == pytest.approx([0, 1, 1], abs=1e-4)
    assert np.isnan(latitude[3])
    for shape in ((), (0,), (1,), (1, 1), (2, 3)):
        assert np.shape(shifted(np.zeros(shape), 0, 1, 1)) == (2, *shape)


def test_the_pointing_of_a_real_granule_is_towards_the_spacecraft(measured):
    """ATL03 puts the photons of one pulse on one straight ray, so their places show its direction."""
    with h5py.File(measured("orbit/forest_atl03.h5")) as file:
        time, height, latitude, longitude = (
            file["gt1r/heights"][x][:] for x in ("delta_time", "h_ph", "lat_ph", "lon_ph")
        )
        up = to_spacecraft(*(np.median(file["gt1r/geolocation"][x]) for x in ("ref_elev", "ref_azimuth")))
    first = np.flatnonzero((np.diff(time) == 0) & (abs(np.diff(height)) > 20))
    east, north = np.outer(up[:2] / up[2], np.diff(height)[first])
    reached = shifted(latitude[first], longitude[first], east, north)
    assert np.median(abs(east)) > 0.5
    assert np.median(abs(reached[1] - longitude[first + 1])) * 83e3 < 0.02
    assert np.median(abs(reached[0] - latitude[first + 1])) * 111e3 < 0.02
