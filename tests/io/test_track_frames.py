import numpy as np
import pandas as pd
import pytest
import xarray as xr

import lidar_ppl as lp
from tests.io.tracks import EQUATOR, flat_track

TRACK = flat_track(400)
ALONG, HEIGHT = TRACK["along_track"], TRACK["height"]


def sliderule(rows=slice(None), crs="EPSG:7912", **columns):
    geopandas = pytest.importorskip("geopandas")
    times = pd.to_datetime(1.6e18 + 1e5 * ALONG[rows]).rename("time_ns")
    usual = {"height": HEIGHT[rows], "atl03_cnf": 4, "quality_ph": 0, "spot": 3, "rgt": 150, "cycle": 15}
    points = geopandas.points_from_xy(TRACK["longitude"][rows], TRACK["latitude"][rows])
    return geopandas.GeoDataFrame(usual | columns, index=times, geometry=points, crs=crs)


def test_the_flags_in_a_table_are_used(tmp_path):
    quality, degraded = np.where(np.arange(ALONG.size) < 7, 21, 20), (ALONG > 100) & (ALONG < 150)
    columns = {"quality_ph": quality, "podppd_flag": np.where(degraded, 2, 4), "geoid": 40.0}
    frame = pd.DataFrame(TRACK | columns | {"ref_elev (deg)": 88.0, "ref_azimuth": -1.6})
    frame.to_csv(tmp_path / "track.csv", index=False)
    for scan in (lp.read(frame), lp.read(tmp_path / "track.csv")):
        np.testing.assert_array_equal(scan.profile.track.index, np.flatnonzero(~degraded)[7:])
        np.testing.assert_array_equal(np.flatnonzero(scan.dwell == 0), np.arange(20, 30))
        np.testing.assert_allclose(scan.profile.pointing[25], [np.radians(88), -1.6], rtol=1e-6)
        assert (scan.profile.geoid[0], scan.profile.datum) == (40, "")
    above_geoid = lp.read(frame.rename(columns={"height": "ortho_h"})).profile
    assert (above_geoid.geoid, above_geoid.datum) == (None, "geoid")


def test_a_frame_of_atl03x():
    frame = pd.concat([sliderule(x_atc=EQUATOR + ALONG, gt=30), sliderule(x_atc=ALONG, gt=40, spot=4)[:50]])
    profile = lp.read(frame, beam="strong").profile
    np.testing.assert_allclose(profile.track.along, EQUATOR + ALONG)
    np.testing.assert_allclose(profile.track.latitude, TRACK["latitude"])
    assert (profile.beam, profile.datum) == ("gt2l", "ellipsoid")
    assert lp.read(frame, beam="gt2r").profile.track.along.size == 50
    assert lp.read(frame[:0]).photons == 0


def test_the_overlapping_extents_of_atl03sp_count_a_photon_once():
    rows = np.tile(np.arange(ALONG.size), 2)
    middle = 20 * np.r_[ALONG // 20, ALONG // 20 + 1]
    frame = sliderule(
        rows, segment_dist=EQUATOR + middle, x_atc=np.float32(ALONG[rows] - middle), track=2, pair=0
    )
    np.testing.assert_allclose(
        np.sort(lp.read(frame).profile.track.along), EQUATOR + ALONG, atol=1e-4, rtol=0
    )


def test_the_reference_system_of_a_frame():
    projected = sliderule(crs="EPSG:4326").to_crs("EPSG:32632")
    np.testing.assert_allclose(lp.read(projected).profile.track.latitude, TRACK["latitude"])
    assert lp.read(sliderule(crs="EPSG:4326+3855")).profile.datum == "geoid"


@pytest.mark.parametrize("with_geometry", [True, False])
def test_a_parquet_file(with_geometry, tmp_path):
    pytest.importorskip("pyarrow")
    frame = sliderule(x_atc=ALONG) if with_geometry else pd.DataFrame(TRACK)
    frame.to_parquet(tmp_path / "track.parquet")
    track = lp.read(tmp_path / "track.parquet").profile.track
    np.testing.assert_array_equal([track.height, track.latitude], [HEIGHT, TRACK["latitude"]])


def test_a_dataset_of_icepyx():
    spot = 1 * (np.arange(ALONG.size) % 4 > 0)
    lists = {"h_ph": HEIGHT, "lat_ph": TRACK["latitude"], "lon_ph": TRACK["longitude"], "quality_ph": 0.0}
    padded = {name: np.where(spot == np.arange(2)[:, None, None], x, np.nan) for name, x in lists.items()}
    dataset = xr.Dataset(
        {name: (("spot", "gran_idx", "photon_idx"), x) for name, x in padded.items()}
        | {"gt": (("gran_idx", "spot"), [["gt2r", "gt2l"]]), "rgt": ("gran_idx", [150])},
        {"spot": [4, 3], "gran_idx": [15015], "delta_time": ("photon_idx", pd.to_datetime(1e5 * ALONG))},
    )
    for source in (dataset, dataset.to_dataframe()):
        profile = lp.read(source).profile
        np.testing.assert_array_equal(profile.track.height, HEIGHT[spot == 1])
        assert (profile.beam, profile.datum) == ("gt2l", "ellipsoid")
        np.testing.assert_array_equal(lp.read(source, beam="weak").profile.track.height, HEIGHT[spot == 0])


@pytest.mark.parametrize("source", [pd.DataFrame({"time": [1, 2]}), xr.Dataset({"counts": ("bin", [1, 2])})])
def test_a_frame_that_is_no_track(source):
    with pytest.raises(lp.InputError, match="read only as photons along a track"):
        lp.read(source)
