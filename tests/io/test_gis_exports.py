import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import laspy
import numpy as np
import pandas as pd
import pyogrio
import pytest
import xarray as xr
from pyproj import Transformer

import lidar_ppl as lp
from lidar_ppl.io.export import profile_tables
from lidar_ppl.io.export.result_folder import profile_files
from tests.io.tracks import write_table

NAN = np.nan
CLASSES = ["noise", "ground", "canopy", "top_of_canopy", "bathymetry", "sea_surface", "water_column"]
CODES = np.int8([0, 1, 2, 3, 40, 41, 45])


@pytest.fixture(autouse=True)
def in_scratch_and_in_parts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(profile_tables, "_PHOTONS_AT_ONCE", 3)


def profile(maps, photons, **attributes):
    maps = {name: (("row", "col", "layer")[: np.ndim(x) + 1], np.array([x])) for name, x in maps.items()}
    photons = {name: (("photon", "layer")[: np.ndim(x)], x) for name, x in photons.items()}
    root = xr.Dataset(attrs={"segment_m": 5.0, **attributes})
    groups = {"maps": maps, "photons": photons, "constant_data": {}}
    return xr.DataTree.from_dict({"/": root} | {name: xr.Dataset(x) for name, x in groups.items()})


def terrain(latitude=(18.0, 18.001), longitude=(-65.0, -65.0001), datum="ellipsoid"):
    """Four segments, of which the last has no place, and a photon of each class, of which the first has none."""
    segment = np.array([3, 0, 1, 1, 2, 2, 2])
    latitude, longitude = (np.array([x[0], x[0], x[1], NAN]) for x in (latitude, longitude))
    maps = {
        "along_track_m": 7e6 + 5 * np.arange(4.0),
        "latitude": latitude,
        "longitude": longitude,
        "cover": np.int8([0, 1, 2, 3]),
        "ground_height_m": [1.0, 2.0, -7.5, NAN],
        "water_depth_m": np.float32([NAN, NAN, 7.5, NAN]),
        "ground_latitude": latitude + np.array([NAN, 0, 1e-6, 0]),
        "ground_longitude": longitude,
        "ground_bin": np.zeros(4),
        "signal": np.zeros(4),
    }
    photons = {
        "photon": 100 + np.arange(7),
        "segment": segment,
        "along_track_m": maps["along_track_m"][segment],
        "latitude": latitude[segment],
        "longitude": longitude[segment],
        "height_m": [30.0, 1, 8, 12, -10, 0, -2],
        "corrected_height_m": [30.0, 1, 8, 12, -7.5, 0, -1.5],
        "corrected_latitude": latitude[segment] + 1e-6 * (CODES == 40),
        "corrected_longitude": longitude[segment],
        "classification": CODES,
        "classification_probability": np.float32([1, 0.9, 0.6, 0.5, 0.95, 1, 0.4]),
    }
    tree = profile(maps, photons, family="terrain", model="terrain", height_datum=datum, beam="gt2l")
    tree["maps"]["cover"].attrs.update(flag_values=range(4), flag_meanings="bare vegetated water unseen")
    tree["photons"]["classification"].attrs.update(flag_values=CODES, flag_meanings=" ".join(CLASSES))
    return tree


def layer(path, name):
    """GDAL reads the layer, and gives its points' coordinates as further columns."""
    about, _, points, columns = pyogrio.raw.read(path, layer=name)
    table = pd.DataFrame(dict(zip(about["fields"], columns, strict=True)))
    coordinates = [dict(zip("xyz", np.frombuffer(x, offset=5), strict=False)) if x else {} for x in points]
    return table.join(pd.DataFrame(coordinates))


def stored(path, query):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(query).fetchall()


def test_a_geopackage_of_terrain():
    lp.write(terrain(), "a.gpkg")
    segments, photons = layer("a.gpkg", "segments"), layer("a.gpkg", "photons")
    assert list(segments["cover_name"]) == ["bare", "vegetated", "water", "unseen"]
    assert not {"signal", "ground_bin"} & set(segments)
    np.testing.assert_allclose(segments["y"], [18, 18, 18.001001, NAN], rtol=1e-12)
    assert stored("a.gpkg", "SELECT water_depth_m FROM segments") == [(None,), (None,), (7.5,), (None,)]
    assert stored("a.gpkg", "SELECT segment FROM segments WHERE geom IS NULL") == [(3,)]
    assert list(photons["classification_name"]) == CLASSES
    assert list(photons["classification"]) == list(CODES)
    assert set(photons["beam"]) == {"gt2l"}
    bed = photons.loc[4, ["x", "y", "z", "height_m"]]
    assert list(bed) == pytest.approx([-65.0001, 18.001001, -7.5, -10], abs=1e-10)
    about = pyogrio.read_info("a.gpkg", layer="photons")
    assert about["layer_metadata"]["height_datum"] == "ellipsoid"
    assert about["total_bounds"] == pytest.approx((-65.0001, 18, -65, 18.001001), abs=1e-9)
    assert stored("a.gpkg", "SELECT count(*) FROM rtree_photons_geom") == [(6,)]


@pytest.mark.parametrize(("datum", "axes"), [("ellipsoid", 3), ("geoid", 2), ("", 2)])
def test_only_ellipsoidal_heights_are_declared(datum, axes):
    about = pyogrio.read_info(lp.write(terrain(datum=datum), "a.gpkg"), layer="photons")
    expected = ("EPSG:4979", "Point Z") if axes == 3 else ("EPSG:4326", "Point")
    assert (about["crs"], about["geometry_type"]) == expected
    crs = laspy.read(lp.write(terrain(datum=datum), "a.las")).header.parse_crs()
    assert len(crs.axis_info) == axes
    assert crs.to_2d().to_epsg() == 32620


def test_las_classes():
    cloud = laspy.read(lp.write(terrain(), "a.las"))
    assert (str(cloud.header.version), cloud.header.point_format.id) == ("1.4", 6)
    assert list(cloud.classification) == [2, 4, 5, 40, 41, 45]
    assert list(cloud["photon"]) == list(range(101, 107))
    np.testing.assert_allclose(cloud.z, [1, 8, 12, -7.5, 0, -1.5], atol=1e-3)
    np.testing.assert_allclose(cloud["confidence"], [0.9, 0.6, 0.5, 0.95, 1, 0.4], rtol=1e-6)
    assert cloud.header.vlrs.get("ClassificationLookupVlr")[0][41] == "sea surface"


@pytest.mark.parametrize(
    ("latitude", "longitude", "code"),
    [
        ((-17, -17.001), (179.9999, -179.9999), 32760),
        ((52, 52.001), (359.9999, 0.0001), 32630),
        ((20, 47), (295, 292), 32620),
        ((70, 70.001), (-50, -50), 32622),
        ((70, 79), (-50, -65), 3413),
        ((87.9, 88), (170, -170), 3413),
        ((-89.999, -89.999), (10, -170), 3031),
    ],
)
def test_places_anywhere_on_earth(latitude, longitude, code):
    tree = terrain(latitude, longitude, "")
    expected = np.array([np.add(longitude, 180) % 360 - 180, latitude])
    photons = layer(lp.write(tree, "a.gpkg"), "photons")
    np.testing.assert_allclose(photons.loc[[1, 5], ["x", "y"]].T, expected, atol=1e-10)
    cloud = laspy.read(lp.write(tree, "a.las"))
    assert cloud.header.parse_crs().to_epsg() == code
    on_map = Transformer.from_crs(4326, code, always_xy=True).transform(*expected)
    np.testing.assert_allclose(cloud.xyz[[0, 4], :2].T, on_map, atol=0.006, rtol=0)


def test_min_confidence_keeps_sure_signal():
    assert list(laspy.read(lp.write(terrain(), "a.las", min_confidence=0.8))["photon"]) == [101, 104, 105]
    photons = layer(lp.write(terrain(), "a.gpkg", min_confidence=0.92), "photons")
    assert list(photons["classification_name"]) == ["bathymetry", "sea_surface"]


def test_the_tables_of_terrain():
    for name, write in profile_files(terrain()).items():
        write(Path(name))
    assert {x.name for x in Path().iterdir()} == {
        "profile_segments.csv",
        "profile_photons.csv",
        "profile.gpkg",
    }
    assert Path("profile_segments.csv").read_text().splitlines()[::4] == [
        "segment,along_track_m,latitude,longitude,cover,cover_name,ground_height_m,ground_latitude,ground_longitude,"
        "water_depth_m",
        "3,7000015.0000,,,3,unseen,,,,",
    ]
    photons = pd.read_csv("profile_photons.csv")
    assert list(photons["classification_name"]) == CLASSES
    assert photons["corrected_latitude"][4] == pytest.approx(18.001001, abs=1e-9)


def test_a_profile_with_layers():
    place = {"along_track_m": [0.0, 5], "latitude": [1.0, 1.1], "longitude": [2.0, 2]}
    maps = {**place, "return_height_m": [[4.0, 1], [NAN, NAN]], "return_sheet": [[0, 1], [-1, -1]]}
    photons = {**place, "photon": [0, 1], "segment": [0, 1], "height_m": [4.0, 9]}
    tree = profile(maps, photons | {"probability": np.float32([[0.5, 0.25], [0.125, 0]])})
    found = stored(lp.write(tree, "a.gpkg"), "SELECT segment, layer, typeof(sheet), height_m FROM segments")
    assert found == [(0, 0, "integer", 4), (0, 1, "integer", 1), (1, None, "null", None)]
    assert list(layer("a.gpkg", "photons")["probability_1"]) == [0.25, 0]
    cloud = laspy.read(lp.write(tree, "a.las"))
    assert (list(cloud.classification), list(cloud["confidence"])) == ([1, 7], [0.75, 0.875])


def test_no_photons():
    tree = terrain().isel(photon=slice(0))
    assert stored(lp.write(tree, "a.gpkg"), "SELECT count(*) FROM photons") == [(0,)]
    assert laspy.read(lp.write(tree, "a.las")).header.point_count == 0


@pytest.mark.parametrize("name", ["a.gpkg", "a.las"])
def test_refusals_lose_nothing(name):
    unplaced = terrain((NAN, NAN))
    assert "profile.gpkg" not in profile_files(unplaced)
    before = lp.write(terrain(), name).read_bytes()
    with pytest.raises(lp.InputError, match=r"no latitudes and longitudes; write it as \.csv"):
        lp.write(unplaced, name)
    assert Path(name).read_bytes() == before
    Path(name).write_bytes(before + b"edited")
    with pytest.raises(lp.InputError, match="would be lost"):
        lp.write(terrain(), name)


def test_a_path_that_looks_like_a_uri():
    assert stored(lp.write(terrain(), "done!/é; b.gpkg"), "SELECT count(*) FROM photons") == [(7,)]


@pytest.mark.slow
def test_fit_writes_a_geopackage_or_says_how_to(run, monkeypatch):
    monkeypatch.setattr(profile_tables, "_PHOTONS_AT_ONCE", 1000)
    track, _ = lp.scenes.track("450m")
    write_table("track.csv", track)
    command = "fit", "track.csv", "--irf-fwhm", "1.6ns", "--model", "fast-detection", "-o", "out"
    code, said, _ = run(*command, "--tile", 64)
    assert (code, "profile.gpkg" in said, "pyogrio" in said) == (0, True, False)
    np.testing.assert_allclose(layer("out/profile.gpkg", "photons")["y"], track["latitude"], atol=1e-8)
    assert run("convert", "out", "-o", "a.las")[0] == 0
    np.testing.assert_allclose(laspy.read("a.las").z, track["height"], atol=1e-3)

    monkeypatch.setitem(sys.modules, "pyogrio", None)
    code, said, _ = run(*command, "--tile", 64)
    assert (code, said.count("pip install '.[gis]'")) == (0, 1)
    assert Path("out/profile_photons.csv").exists()
    assert not Path("out/profile.gpkg").exists()
    assert run("convert", "out", "-o", "a.gpkg")[0] == 2
