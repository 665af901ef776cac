"""Tracks under the column names that OpenAltimetry, SlideRule, PhoREAL and ATL24 give them."""

import h5py
import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

import lidar_ppl as lp

ALONG = np.linspace(0, 200, 400)
HEIGHT = 120 + np.random.default_rng(0).normal(0, 0.1, ALONG.size)
START = 6_800_010 + 20 * (ALONG // 20)
RELATIVE = 6_800_000 + ALONG - START
ZEROS = np.zeros(ALONG.size)
LON, LAT, _ = Geod(ellps="WGS84").fwd(ZEROS + 10.4, ZEROS + 61.2, ZEROS - 6, ALONG)
EAST, NORTH = 575_000 - 0.28 * ALONG, 6_785_000 + 0.96 * ALONG
POINTS = [f"POINT ({lon:.9f} {lat:.9f})" for lon, lat in zip(LON, LAT, strict=True)]
PLAIN = {"along_track": ALONG, "height": HEIGHT}


@pytest.fixture(params=["csv", "npz"])
def read(request, tmp_path):
    def written(*beams, **flags):
        table, path = pd.concat(map(pd.DataFrame, beams)), tmp_path / f"track.{request.param}"
        if request.param == "csv":
            table.to_csv(path, index=False)
        else:
            np.savez(path, **{name: np.array(column.tolist()) for name, column in table.items()})
        return lp.read(path, **flags).profile.track

    return written


@pytest.mark.parametrize(
    ("columns", "flags", "offset"),
    [
        (
            {
                "beam": "gt2r",
                "latitude": LAT,
                "longitude": LON,
                "photon height": HEIGHT,
                "confidence code": 4,
            },
            {},
            0,
        ),
        ({"time": "2021-08-03 04:05", "segment_dist": START, "x_atc": RELATIVE, "height": HEIGHT}, {}, 6.8e6),
        ({"segment_dist": START, "x_atc": START + RELATIVE, "height": HEIGHT}, {}, 6.8e6),
        ({"segment_dist": START, "distance": RELATIVE, "height": HEIGHT}, {}, 6.8e6),
        ({"segment_dist_x": START - 10, "dist_ph_along": RELATIVE + 10, "h_ph": HEIGHT}, {}, 6.8e6),
        ({"x_atc": RELATIVE, "lat_ph": LAT, "lon_ph": LON, "h_ph": HEIGHT}, {}, 0),
        ({"x_atc": ALONG, "ortho_h": HEIGHT - 39, "surface_h": 81, "ellipse_h": HEIGHT}, {}, 0),
        (
            {"Along-Track (m)": ALONG, "Height (m MSL)": HEIGHT, "Height (m HAE)": 5},
            {"var": "Height (m MSL)"},
            0,
        ),
        ({"UTM Easting (m)": EAST, "UTM Northing (m)": NORTH, "Height (m HAE)": HEIGHT}, {}, 0),
        ({"X": EAST, "Y": NORTH, "Z": HEIGHT}, {"segment": 5}, 0),
        ({"X": LON, "Y": LAT, "Z": HEIGHT}, {"segment": 5}, 0),
        ({"x": ALONG + 70, "y": HEIGHT % 0.1, "z": HEIGHT}, {"segment": 5}, 70),
        (PLAIN | {"remark": np.nan}, {}, 0),
        (PLAIN | {"remark": np.where(ALONG > 150, "cloud", "")}, {}, 0),
    ],
)
def test_exports_give_the_same_photons(read, columns, flags, offset):
    track = read(columns, **flags)
    np.testing.assert_allclose([track.along - offset, track.height], [ALONG, HEIGHT], atol=1e-3)


def test_points_as_text_and_a_row_of_units(tmp_path):
    pd.DataFrame({"height": HEIGHT, "geometry": POINTS}).to_csv(tmp_path / "a.csv")
    track = lp.read(tmp_path / "a.csv").profile.track
    np.testing.assert_allclose([track.along, track.latitude], [ALONG, LAT], atol=1e-3)
    (tmp_path / "a.csv").write_text(
        "beam,along_track_km,height,lat\n,km,feet,degrees_north\ngt1l,0.5,100,61\n"
    )
    track = lp.read(tmp_path / "a.csv").profile.track
    assert (track.along.tolist(), track.height.tolist()) == ([500], [30.48])


def test_the_choice_among_heights_is_noted(read):
    track = read({"Along-Track (m)": ALONG, "Height (m MSL)": HEIGHT - 39, "Height (m HAE)": HEIGHT})
    assert "from 'Height (m HAE)', not 'Height (m MSL)' (--var" in " ".join(track.notes)
    np.testing.assert_allclose(track.height, HEIGHT)


@pytest.mark.parametrize("fill", [-9999, -999, 9999, -32768, 3.4028235e38, np.nan])
def test_fill_values_are_no_ground(read, fill):
    track = read({"along_track": ALONG, "height (ft)": np.where(ALONG < 50, fill, HEIGHT)})
    np.testing.assert_array_equal(track.index, np.flatnonzero(ALONG >= 50))


def test_a_real_distance_is_no_fill_value(read):
    assert read({"along_track": np.arange(-1100, -700), "height": HEIGHT}).along.size == 400


@pytest.mark.parametrize(
    ("weak", "strong", "wanted"),
    [
        ({"beam": "gt1l"}, {"beam": "gt1r"}, "GT1L"),
        ({"spot": 2}, {"spot": 1}, "2"),
        ({"gt": 30, "spot": 4}, {"gt": 40, "spot": 3}, "gt2l"),
        ({"track": 3, "pair": 0}, {"track": 3, "pair": 1}, "gt3l"),
        ({"beam": "gt1l", "cycle": 11}, {"beam": "gt1l", "cycle": 12}, "gt1l,cycle=11"),
    ],
)
def test_one_beam_is_read(read, weak, strong, wanted):
    beams = weak | {"along_track": ALONG[::4], "height": HEIGHT[::4] + 7}, strong | PLAIN
    fullest = read(*beams)
    np.testing.assert_array_equal(fullest.index, 100 + np.arange(400))
    assert "(100 photons)" in " ".join(fullest.notes)
    np.testing.assert_allclose(read(*beams, beam=wanted).height, HEIGHT[::4] + 7)
    with pytest.raises(lp.InputError, match="no beam 'gt3x'; choose from"):
        read(*beams, beam="gt3x")


def test_beams_in_groups(tmp_path):
    with h5py.File(tmp_path / "ATL24.h5", "w") as file:
        for beam, step in (("gt1l", 4), ("gt1r", 1)):
            for name, values in {"x_atc": ALONG, "ellipse_h": HEIGHT, "ortho_h": HEIGHT - 39}.items():
                file[f"{beam}/{name}"] = values[::step]
    np.testing.assert_allclose(lp.read(tmp_path / "ATL24.h5").profile.track.height, HEIGHT)
    track = lp.read(tmp_path / "ATL24.h5", beam="gt1l", var="ortho_h").profile.track
    np.testing.assert_allclose(track.height, HEIGHT[::4] - 39)


@pytest.mark.parametrize(
    ("beams", "flags", "cause"),
    [
        ([PLAIN], {"beam": "gt1l"}, "--beam has no meaning"),
        ([PLAIN], {"var": "h_li"}, "'h_li'; choose"),
        ([{"x_atc": RELATIVE, "height": HEIGHT}], {}, "segment_dist"),
        ([{"along_track": ALONG, "height": -9999}], {}, "no row"),
        ([{"along_track": ALONG, "height (s)": HEIGHT}], {}, "unit"),
        ([{"lat": LAT, "lon": LON + shift, "height": HEIGHT} for shift in (0, 0.0017)], {}, "several beams"),
        ([PLAIN | {"y_atc": across} for across in (0, 90)], {}, "several beams"),
    ],
)
def test_what_is_unclear_is_refused(read, beams, flags, cause):
    with pytest.raises(lp.InputError, match=cause):
        read(*beams, **flags)


def test_an_instruments_position_makes_no_track(tmp_path):
    place = {"lat": LAT[:6], "lon": LON[:6], "altitude": HEIGHT[:6]}
    np.savez(tmp_path / "a.npz", cube=np.ones((2, 3, 12), int), **place)
    bins = {f"bin_{at}": np.arange(6) % 2 for at in range(12)}
    pd.DataFrame(place | bins).to_csv(tmp_path / "a.csv", index=False)
    for name, flags in (("a.npz", {}), ("a.csv", {"pixels": "2x3"})):
        assert lp.read(tmp_path / name, **flags).shape == (2, 3, 12)
        with pytest.raises(lp.InputError, match="--beam has no meaning"):
            lp.read(tmp_path / name, beam="gt1l", **flags)
