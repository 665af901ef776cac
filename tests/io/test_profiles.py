import numpy as np
import pytest
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.measurement.flat_background import within_recorded
from tests.io.tracks import EQUATOR, flat_track, joined, write_granule, write_table

FWHM = {"irf_fwhm": "1.6ns"}


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cut(track, **flags):
    np.savez("track.npz", **track)
    return lp.read("track.npz", **FWHM, **flags)


def in_window(scan):
    return (scan.profile.bin >= 0) & (scan.profile.bin < scan.bins)


@pytest.mark.parametrize(
    ("relief", "signal", "background"), [("300m", 2, 0.0), ("2km", 2, 0.06), ("600m", 0.5, 0.02)]
)
def test_the_window_follows_the_ground(relief, signal, background):
    track, truth = lp.scenes.track("8km", relief, signal=signal, background=background, seed=3)
    scan = cut(track)
    inside, profile = in_window(scan), scan.profile
    assert all(inside[truth["kind"] == kind].mean() > 0.99 for kind in (1, 2, 3))
    assert not inside[truth["kind"] == 4].any()
    assert scan.photons == inside.sum()
    assert scan.bins * scan.metres_per_bin < 130
    offset = track["along_track"] - profile.along[profile.column]
    back = profile.top[profile.column] + profile.slope[profile.column] * offset
    assert abs(back - profile.bin * scan.metres_per_bin - track["height"]).max() < 0.501 * scan.metres_per_bin


def test_water_is_level_in_the_window():
    profile = cut(lp.scenes.track("1500m")[0]).profile
    assert np.ptp(profile.top[(profile.along > 560) & (profile.along < 1040)]) < 0.06


@pytest.mark.parametrize(("depth", "tilt"), [(1.5, 0.0), (8.0, 0.0), (4.0, 3e-5)])
def test_water_is_level_over_a_brighter_bed(depth, tilt):
    rng, half = np.random.default_rng(1), 4000 if tilt else 400
    pulses = np.arange(-half - 300, half + 300, 0.7)
    inland, level = abs(pulses) - half, tilt * pulses
    ground = level + np.maximum(0.05 * inland, -depth)
    parts = [(2.0, ground, 0.15), (0.3 * (inland < 0), level, 0.08), (1.0, ground, 30.0)]
    shots = [np.repeat(np.arange(pulses.size), rng.poisson(mean, pulses.size)) for mean, _, _ in parts]
    heights = [
        rng.normal(middle[shot], spread) for shot, (_, middle, spread) in zip(shots, parts, strict=True)
    ]
    profile = cut({"along_track": pulses[np.concatenate(shots)], "height": np.concatenate(heights)}).profile
    assert np.ptp((profile.top - tilt * profile.along)[abs(profile.along) < half - 5]) < 0.12


def test_the_window_holds_faint_layers_far_from_the_surface():
    scan = cut(flat_track(span=(-70, 70)))
    assert scan.profile.top[0] == pytest.approx(145, abs=0.1)
    assert scan.bins * scan.metres_per_bin == pytest.approx(90, abs=0.1)


@pytest.mark.parametrize("follows", [True, False])
def test_the_recorded_heights_of_a_table(follows):
    track = flat_track(2000, span=(-90, 90), background=6)
    rise = 0.02 * track["along_track"]
    edge = 100 + (rise if follows else 20)
    track["height"] += rise
    profile = cut({name: x[abs(track["height"] - edge) < 35] for name, x in track.items()}).profile
    middle = 100 + (0.02 * profile.along if follows else 20 + 0 * profile.along)
    assert np.percentile(abs(profile.recorded[:, 0] - middle[:, None] - [-35, 35]), 95) < 1.5


@pytest.mark.parametrize("canopy", [False, True])
def test_a_flat_background_is_kept_from_the_heights_that_some_segments_did_not_record(canopy):
    wide, narrow = flat_track(1400, (-60, 60), 7), flat_track(280, (-15, 15), 7 / 4, start=1400, seed=1)
    trees = flat_track(300, background=0, seed=2)
    scan = cut(joined(wide, narrow, *([trees | {"height": trees["height"] + 30}] if canopy else [])))
    safe = within_recorded(scan)
    assert scan.bins * scan.metres_per_bin > 89
    assert scan.dwell.all()
    assert safe.dwell[0, :275].all()
    if canopy:
        assert not safe.dwell[0, 290:].any()
        assert safe.counts()[0, :60].sum() > 2 * trees["height"].size
    else:
        assert safe.bins * safe.metres_per_bin == pytest.approx(30, abs=1.5)
        assert safe.dwell.all()


def test_a_table_with_no_background_has_no_recorded_heights():
    scan = cut(flat_track(background=0))
    assert scan.profile.recorded is None
    assert scan.profile.is_recorded(np.zeros((scan.cols, 1))).all()
    assert scan.bins * scan.metres_per_bin < 9


def test_lone_photons_are_not_lined_up():
    along, height = 1000 + 500.0 * np.arange(30), np.random.default_rng(0).uniform(85, 115, 30)
    lone = {"along_track": along, "height": height, "latitude": 0 * along + 61, "longitude": 0 * along + 8}
    profile = cut(joined(flat_track(), lone)).profile
    assert np.ptp(profile.top) < 0.1
    assert profile.along.size < 220


def test_the_window_ends_where_the_recording_does():
    track, truth = lp.scenes.track("450m", background=0.3)
    above = track["height"] - truth["ground"]
    pooled = cut({name: x[(above > -8) & (above < 80)] for name, x in track.items()}).pooled()
    assert pooled[-40:-20].mean() > 0.7 * pooled[:100].mean()


def test_the_order_of_the_photons_does_not_matter():
    track, _ = lp.scenes.track("700m")
    order = np.argsort(-track["along_track"])
    first, second = cut(track), cut({name: x[order] for name, x in track.items()})
    np.testing.assert_array_equal(first.counts(), second.counts())
    np.testing.assert_array_equal(first.profile.bin[order], second.profile.bin)
    assert first.bin_width == pytest.approx(4e-10)


def test_a_far_surface_is_not_left_out_silently():
    track, truth = lp.scenes.track("400m")
    ground = np.flatnonzero(truth["kind"] == 1)
    track["height"][ground[::3]] += 300
    assert "--heights" in cut(track).warnings[0]
    assert in_window(cut(track, heights="-10m:320m"))[ground].all()


@pytest.mark.parametrize(
    ("header", "row", "flags"),
    [
        ("Along-track_distance(m) Height(m)", "{0:.4f},{1:.4f}", {}),
        ("h_ph;x_atc", "{1:.4f};{0:.4f}", {}),
        ("Elevation [ft]\talong track [km]\tconf", "{3:.5f}\t{2:.7f}\t4", {}),
        ("along_track,height\nkm,ft", "{2:.7f},{3:.5f}", {}),
        ("x,y,z", "{0:.4f},7,{1:.4f}", {"segment": 5}),
        ("", "{0:.4f} {1:.4f}", {"segment": "5m"}),
    ],
)
@pytest.mark.parametrize("photons", [50, 500])
def test_tables(header, row, flags, photons, tmp_path):
    track, _ = lp.scenes.track("200m")
    along, height = track["along_track"][:photons], track["height"][:photons]
    rows = [row.format(x, h, x / 1000, h / 0.3048) for x, h in zip(along, height, strict=True)]
    (tmp_path / "track.txt").write_text("\n".join([header, *rows]))
    found = lp.read("track.txt", **flags).profile.track
    np.testing.assert_allclose([found.along, found.height], [along, height], atol=1e-4)


def test_units_of_stored_arrays_and_missing_heights():
    along, height = ("n", [0.001, 0.002, 0.012], {"units": "km"}), ("n", [5.0, np.nan, 5.1], {"units": "m"})
    xr.Dataset({"along_track": along, "height": height}).to_netcdf("track.nc", engine="h5netcdf")
    scan = lp.read("track.nc")
    assert scan.profile.track.index.tolist() == [0, 2]
    assert scan.profile.along.tolist() == [2.5, 7.5, 12.5]
    np.testing.assert_array_equal(lp.read(lp.write(scan, "again.npz")).counts(), scan.counts())


def test_longitudes_across_the_date_line():
    along = np.arange(0.25, 20, 0.5)
    longitude = (179.9988 + 1e-4 * along + 180) % 360 - 180
    places = cut({"along_track": along, "height": 0 * along, "lon": longitude}).profile.places()
    np.testing.assert_allclose(places["longitude"], [179.99905, 179.99955, -179.99995, -179.99945], atol=1e-8)


def test_a_granule():
    track, _ = lp.scenes.track("600m")
    track = {name: x[abs(track["along_track"] - 250) > 40] for name, x in track.items()}
    weak = {name: x[::4] for name, x in track.items()}
    write_granule("granule.h5", {"gt1r": weak, "gt2l": track, "gt3l": None}, echo_path=[5])
    along, scan = np.sort(track["along_track"]), lp.read("granule.h5")
    assert "gt2l" in scan.notes[0]
    np.testing.assert_allclose(scan.profile.track.along - EQUATOR, np.delete(along, 5), atol=1e-5)
    assert lp.read("granule.h5", beam="gt1r").profile.column.size == weak["height"].size - 1
    assert lp.read("granule.h5", beam="gt3l").photons == 0
    wanted = np.flatnonzero((along > 400.1) & (along < 500.1))
    for flags in (
        {"along_track": (EQUATOR + 400.1, "6800.5001km")},
        {"latitudes": f"{61 + 500.1 / 111_400}:{61 + 400.1 / 111_400}"},
    ):
        np.testing.assert_array_equal(lp.read("granule.h5", **flags).profile.track.index, wanted)


@pytest.mark.parametrize(
    ("file", "flags", "message"),
    [
        ("granule.h5", {"beam": "gt3r"}, "choose from: gt1l"),
        ("granule.h5", {"along_track": "0:1km"}, "within 6800000:"),
        ("track.csv", {"beam": "gt1l"}, "--beam has no meaning"),
        ("track.csv", {"latitudes": "10:11"}, "within 61.0"),
        ("track.csv", {"segment": "0m"}, "above zero"),
        ("track.csv", {"segment": "5ns"}, "a number and a unit"),
        ("track.csv", {"pulses": 5}, "heights and no times"),
        ("track.csv", {"bin_pixels": "1x2"}, "longer --segment"),
        ("track.csv", {"irf": [1, 4, 1]}, "--irf-bin-width"),
        ("counts.npz", {"segment": 5}, "along_track and height"),
        ("counts.npz", {"heights": "-5:5"}, "holds no track"),
    ],
)
def test_refusals(file, flags, message):
    track, _ = lp.scenes.track("100m")
    write_granule("granule.h5", {"gt1l": track})
    write_table("track.csv", track)
    np.savez("counts.npz", counts=np.ones((2, 2, 9)))
    with pytest.raises(lp.InputError, match=message):
        lp.read(file, **flags)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
def test_heights_and_photons_of_a_lake(run):
    track, truth = lp.scenes.track("1200m", seed=2)
    write_table("track.csv", track)
    code, said, _ = run("fit", "track.csv", "--irf-fwhm", "1.6ns", "--model", "layers", "-o", "out")
    assert code == 0
    assert "at heights of" in said
    result = lp.load("out")
    maps, photons = result["maps"], result["photons"]
    order, along = np.argsort(track["along_track"]), maps["along_track_m"].values[0]
    ground = np.interp(along, track["along_track"][order], truth["ground"][order])
    low, height, high = (
        np.fmin.reduce(maps[f"return_height{x}_m"].values[0], 1) for x in ("_low", "", "_high")
    )
    assert np.mean(abs(height - ground) < 0.25) > 0.93
    assert np.mean((low < ground) & (ground < high)) > 0.75
    np.testing.assert_allclose(maps["latitude"][0, 1:-1], 61 + along[1:-1] / 111_400, atol=1e-8)

    np.testing.assert_allclose(photons["height_m"], track["height"], atol=1e-7)
    chance, deep = photons["probability"].values, truth["cover"] - truth["ground"] > 1
    assert np.mean((chance.sum(1) > 0.5) == (truth["kind"] > 0)) > 0.97
    assert chance[deep & (truth["kind"] == 2), 0].mean() > 0.9
    assert chance[deep & (truth["kind"] == 1), 1].mean() > 0.8

    surfaces, listed = (
        np.genfromtxt(f"out/profile_{name}.csv", delimiter=",", names=True)
        for name in ("surfaces", "photons")
    )
    heights = maps["return_height_m"].values
    found = surfaces["height_m"][np.isfinite(surfaces["height_m"])]
    np.testing.assert_allclose(found, heights[np.isfinite(heights)], atol=1e-4)
    np.testing.assert_allclose(listed["probability_1"], chance[:, 1], atol=1e-4)
    assert run("convert", "out/result.nc", "-o", "again.csv")[0] == 0
    assert run("convert", "out/result.nc", "-o", "points.ply")[0] == 2


@pytest.mark.slow
def test_one_surface_in_tiles_and_a_beam_with_no_photons(run):
    track, truth = lp.scenes.track("450m")
    write_granule("granule.h5", {"gt1l": track, "gt1r": None})
    assert run("fit", "granule.h5", "--model", "fast-detection", "--tile", 64, "-o", "out")[0] == 0
    result, order = lp.load("out"), np.argsort(track["along_track"], kind="stable")
    along = result["maps"]["along_track_m"].values[0] - EQUATOR
    ground = np.interp(along, track["along_track"][order], truth["ground"][order])
    assert np.nanmedian(abs(result["maps"]["height_m"].values[0] - ground)) < 0.05
    assert abs(along[result["photons"]["segment"]] - track["along_track"][order]).max() < 2.501
    assert np.mean((result["photons"]["probability"].values[:, 0] > 0.5) == (truth["kind"][order] > 0)) > 0.97
    code, said, _ = run("fit", "granule.h5", "--beam", "gt1r", "--model", "fast-detection", "-o", "out")
    assert code == 0
    assert "nothing detected" in said
