import os
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest

import lidar_ppl as lp
from tests.io.tracks import EQUATOR, amend, flat_track, joined, write_granule

TRACK = flat_track()
PHOTONS, SEGMENTS = TRACK["height"].size, 30
FILL = np.finfo(np.float32).max


@pytest.fixture(autouse=True)
def granule(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_granule("granule.h5", {"gt1l": TRACK})


def read(changes=None, **flags):
    amend("granule.h5", changes or {})
    return lp.read("granule.h5", **flags)


def bands(tops, heights):
    """Return the variables of the telemetry bands, with one record for each geolocation segment."""
    times = np.arange(SEGMENTS, dtype=float)
    found = {"gt1l/geolocation/delta_time": times + 0.5, "gt1l/bckgrd_atlas/delta_time": times}
    for number, (top, height) in enumerate(zip(tops, heights, strict=True), 1):
        found[f"gt1l/bckgrd_atlas/tlm_top_band{number}"] = top + 0 * times
        found[f"gt1l/bckgrd_atlas/tlm_height_band{number}"] = height + 0 * times
    return found


def echo_paths():
    """Return two responses: a Gaussian, and one with a tail. Each is followed by a brighter second echo."""
    time = np.arange(2000) * 5e-11
    narrow, second = (np.exp(-0.5 * ((time - at) / 5e-10) ** 2) for at in (2e-8, 4.6e-8))
    tailed = np.convolve(narrow, np.exp(-time / 1e-9))[: time.size]
    found = {"ancillary_data/tep/tep_valid_spot": [1, 2, 2, 1, 1, 1]}
    for name, pulse in (("pce1_spot1", narrow), ("pce2_spot3", tailed / tailed.max())):
        group = f"atlas_impulse_response/{name}/tep_histogram"
        found |= {f"{group}/tep_hist_time": time, f"{group}/tep_hist": pulse + 2 * second}
    return found


def test_photons_that_are_not_from_the_scene_are_left_out():
    quality = np.zeros(PHOTONS, np.int8)
    quality[:16] = 0, 10, 20, 1, 11, 21, 2, 12, 22, 3, 4, 14, 24, 5, 15, 25
    scan = read({"gt1l/heights/quality_ph": quality})
    assert scan.profile.track.index[:4].tolist() == [0, 1, 2, 16]
    said = " ".join(scan.notes)
    assert all(
        f"3 photons that are flagged as {x}" in said for x in ("afterp", "effects", "noise b", "noise s")
    )
    assert "1 photons that are flagged as the transmitter" in said


@pytest.mark.parametrize(("flag", "dwell"), [(1, 0), (2, 0), (3, 0), (4, 1), (5, 0), (7, 0)])
def test_degraded_segments_are_not_measured(flag, dwell):
    flags = np.where((np.arange(SEGMENTS) >= 10) & (np.arange(SEGMENTS) < 13), flag, 0)
    scan = read({"gt1l/geolocation/podppd_flag": flags}, segment=8)
    np.testing.assert_allclose(scan.dwell[0, 24:34], [1, *[dwell] * 7, (1 + dwell) / 2, 1])
    assert scan.counts()[0, 25:32].any() == dwell


def test_values_of_the_segments_and_their_fill_values():
    geoid = np.float32(40 + 0.01 * np.arange(SEGMENTS))
    geoid[7] = FILL
    profile = read(
        {
            "gt1l/geophys_corr/geoid": geoid,
            "gt1l/geolocation/ref_elev": np.full(SEGMENTS, 1.54),
            "gt1l/geolocation/ref_azimuth": np.resize([3.14, -3.14], SEGMENTS),
            "gt1l/geolocation/full_sat_fract": np.full(SEGMENTS, FILL),
        },
        segment=40,
    ).profile
    np.testing.assert_allclose(profile.geoid, 40.005 + 0.02 * np.arange(15), atol=0.004)
    np.testing.assert_allclose(abs(profile.pointing), [[1.54, np.pi]] * 15, atol=2e-3)
    assert (profile.saturation, profile.datum, profile.beam) == (None, "ellipsoid", "gt1l")
    np.testing.assert_array_equal(profile.take(np.array([3, 9])).geoid, profile.geoid[[3, 9]])


@pytest.mark.parametrize("heights", [None, "-30m:40m"])
@pytest.mark.parametrize(
    ("tops", "sizes"), [((3000, 120), (0, 40)), ((120, 104), (16, 24)), ((120, 900), (40, 30))]
)
def test_the_window_ends_with_the_telemetry_bands(tops, sizes, heights):
    scan = read(bands(tops, sizes), heights=heights)
    assert scan.bins * scan.metres_per_bin == pytest.approx(40, abs=0.2)
    assert "going by the telemetry bands" in " ".join(scan.notes)
    assert (scan.profile.is_recorded(np.tile([79, 81, 119, 121], (scan.cols, 1))) == [0, 1, 1, 0]).all()


def test_segments_whose_band_is_elsewhere_are_not_measured():
    lost = (TRACK["along_track"] > 200) & (TRACK["along_track"] < 300)
    write_granule("granule.h5", {"gt1l": {name: x[~lost] for name, x in TRACK.items()}})
    scan = read(bands([np.where(abs(np.arange(SEGMENTS) - 12) < 3, 900, 120)], [40]))
    np.testing.assert_array_equal(np.flatnonzero(scan.dwell == 0), np.arange(40, 60))


def test_bands_that_miss_the_photons_are_not_used():
    scan = read(bands([500], [40]))
    assert "bands were not used" in " ".join(scan.notes)
    assert scan.photons > 0.98 * PHOTONS


def test_the_measured_response_is_that_of_the_spot():
    amend("granule.h5", echo_paths())
    for spot, sigma in (("1", 0.5), ("2", np.hypot(0.5, 1))):
        with h5py.File("granule.h5", "a") as file:
            file["gt1l"].attrs["atlas_spot_number"] = np.bytes_(spot)
        response = read().response
        lag = 0.4 * (np.arange(response.values.size) - response.peak)
        assert response.values[0] @ lag == pytest.approx(0, abs=0.01)
        assert np.sqrt(response.values[0] @ lag**2) == pytest.approx(sigma, rel=0.04)
    assert read(irf_fwhm="3ns").response.fwhm == pytest.approx(4, rel=0.03)
    flat = {"atlas_impulse_response/pce2_spot3/tep_histogram/tep_hist": np.ones(2000)}
    assert "a Gaussian of 1.6 ns" in read(flat).notes[-1]


@pytest.mark.parametrize("end", [0, -1])
@pytest.mark.parametrize("change", [1, -1])
def test_a_subset_that_miscounts_one_photon(end, change):
    count = np.bincount((TRACK["along_track"] // 20).astype(int))
    count[end] += change
    scan = read({"gt1l/geolocation/segment_ph_cnt": count, "gt1l/geolocation/ph_index_beg": None})
    np.testing.assert_allclose(scan.profile.track.along - EQUATOR, TRACK["along_track"], atol=1e-5)


def test_the_flags_are_used_where_the_segments_give_no_distances():
    flags, count = 1 * (np.arange(SEGMENTS) == 12), np.bincount((TRACK["along_track"] // 20).astype(int))
    sound = np.flatnonzero(TRACK["along_track"] // 20 != 12)
    scan = read({"gt1l/geolocation/podppd_flag": flags, "gt1l/heights/dist_ph_along": None})
    np.testing.assert_array_equal(scan.profile.track.index, sound)
    with pytest.raises(lp.InputError, match="fetch the granule again"):
        read({"gt1l/geolocation/segment_ph_cnt": count + 1})
    times = {"geolocation": np.arange(SEGMENTS) + 0.5, "heights": TRACK["along_track"] / 20}
    scan = read({f"gt1l/{group}/delta_time": x for group, x in times.items()})
    np.testing.assert_array_equal(scan.profile.track.index, sound)


def test_a_subset_with_no_geolocation():
    along = read({"gt1l/geolocation": None}).profile.track.along
    np.testing.assert_allclose(along, TRACK["along_track"] - TRACK["along_track"][0], atol=0.5)
    with pytest.raises(lp.InputError, match="gives no position"):
        read({"gt1l/heights/lat_ph": None})


def test_a_long_gap_takes_two_segments():
    far = flat_track(start=400_000, seed=1)
    write_granule("granule.h5", {"gt1l": joined(TRACK, far | {"height": far["height"] + 700})})
    scan = read()
    assert scan.cols == 242
    assert np.flatnonzero(scan.dwell == 0).tolist() == [120, 121]
    np.testing.assert_allclose(scan.profile.top - scan.profile.top[0], np.repeat([0, 700], 121), atol=0.1)
    assert abs(scan.profile.along[scan.profile.column] - scan.profile.track.along).max() <= 2.5


@pytest.mark.parametrize("ending", ["npz", "nc"])
def test_convert_keeps_what_the_granule_gave(ending):
    each = np.linspace(0, 1, SEGMENTS)
    given = {f"gt1l/geolocation/{name}": each for name in ("ref_elev", "ref_azimuth", "full_sat_fract")}
    given |= {"gt1l/geophys_corr/geoid": each, "gt1l/geolocation/podppd_flag": 1 * (abs(each - 0.5) < 0.1)}
    scan = read(given | bands((120, 0), (40, 0)) | echo_paths())
    again = lp.read(lp.write(scan, f"again.{ending}"))
    for name in ("geoid", "pointing", "saturation", "recorded", "datum", "beam", "top"):
        np.testing.assert_array_equal(getattr(again.profile, name), getattr(scan.profile, name))
    np.testing.assert_array_equal(again.dwell, scan.dwell)
    np.testing.assert_array_equal(again.counts(), scan.counts())
    np.testing.assert_array_equal(again.response.values, scan.response.values)
    assert not any("skipped" in note for note in again.notes)


@pytest.mark.parametrize("box", ["179.999,60,-179.998,62", (179.999, 60, 180.002, 62)])
def test_a_box_across_the_date_line(box):
    east = 179.997 + 1e-5 * TRACK["along_track"]
    write_granule("granule.h5", {"gt1l": TRACK | {"longitude": (east + 180) % 360 - 180}})
    wanted = np.flatnonzero((east > 179.999) & (east < 180.002))
    np.testing.assert_allclose(read(bbox=box).profile.track.index[[0, -1]], wanted[[0, -1]], atol=5)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ({"bbox": "9,60,10,62"}, "no photons in that box; its track runs from 8.0000,61.0000"),
        ({"bbox": "7,62,9,60"}, "give west, south, east and north"),
        ({"bbox": "7,60,9"}, "give west, south, east and north"),
        ({"beam": "all"}, "stands for 2 beams"),
        ({"heights": "30:40"}, "beyond what was recorded"),
    ],
)
def test_refusals(flags, message):
    write_granule("granule.h5", {"gt1l": TRACK, "gt1r": TRACK})
    with pytest.raises(lp.InputError, match=message):
        read(**flags)


def test_the_strong_beams_follow_from_the_orientation(run):
    write_granule("granule.h5", {"gt1l": TRACK, "gt1r": TRACK, "gt2l": TRACK, "gt2r": None})
    amend("granule.h5", {"orbit_info/sc_orient": [1]})
    with h5py.File("granule.h5", "a") as file:
        for beam in ("gt1l", "gt1r", "gt2l", "gt2r"):
            del file[beam].attrs["atlas_beam_type"]
    code, said, _ = run("info", "granule.h5", "--beam", "strong")
    assert code == 0
    assert "gt1r" in said
    assert "gt2r: the beam has no photons" in said
    assert "gt1l" not in said


@pytest.mark.slow
def test_all_beams_in_one_command(run):
    aside = TRACK | {"longitude": TRACK["longitude"] + 1}
    write_granule("granule.h5", {"gt1l": None, "gt1r": TRACK, "gt2l": aside, "gt2r": TRACK})
    command = "fit", "granule.h5", "--beam", "all", "--model", "fast-detection"
    assert run(*command, "--bbox", "-7,60,8.5,62", "-o", "out")[0] == 0
    summary = pd.read_csv("out/summary.csv")
    assert summary["beam"].tolist() == ["gt1l", "gt1r", "gt2l", "gt2r"]
    assert summary["failure"].notna().tolist() == [True, False, True, False]
    assert np.nanmedian(lp.load("out/gt2r")["maps"]["height_m"]) == pytest.approx(100, abs=0.05)
    assert 'beam = "gt2r"' in Path("out/gt2r/run.toml").read_text()
    code, _, error = run(*command, "--bbox", "20,60,21,62", "-o", "missed")
    assert code == 2
    assert "no photons in that box" in error


def test_a_real_granule():
    path = Path(os.environ.get("LIDAR_PPL_DATA", Path(__file__).parents[3] / "shared"))
    if not (path := path / "data" / "orbit" / "forest_atl03.h5").exists():
        pytest.skip("needs the measured data in $LIDAR_PPL_DATA")
    profile = lp.read(path).profile
    assert profile.track.along.size == 6809 - 22
    assert np.all(abs(profile.geoid + 12.09) < 0.03)
    assert profile.take(profile.column[:1]).beam == "gt1r"
    low, high = profile.recorded[profile.column, 1].T
    assert np.mean((low <= profile.track.height) & (profile.track.height <= high)) > 0.99
