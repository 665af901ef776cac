"""`terrain` on simulated tracks. All the fits of one beam have the same shapes, so that they share compiled code."""

import json

import jax
import numpy as np
import numpyro
import pandas as pd
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.histograms import from_array
from lidar_ppl.models.terrain import kinds, maps
from lidar_ppl.models.terrain.conditions import Conditions, Frame
from lidar_ppl.results.photon_classes import CLASSES
from tests.io.tracks import short_profile

BARE, VEGETATED, WATER, UNSEEN = range(4)


def landscape(name, start, seed, more=None, **how):
    """Return 1200 m of it as a table, and its truth as a function of the distance."""
    photons, truth = lp.scenes.landscape(name, start + 1200, seed=seed, **how)
    table = pd.DataFrame(photons).query(f"along_track >= {start}").assign(**more or {})
    return table, lambda name, along: np.interp(along, truth["along_track"], truth[name])


def fitted(table, segment=None, **options):
    result = lp.fit(lp.read(table, segment=segment), progress=False, **options)
    return result, {name: x.values[0] for name, x in result["maps"].data_vars.items()}


@pytest.fixture(scope="module")
def coast():
    table, truth = landscape("coast", 1700, 3, {"geoid": 30.0, "ref_elev": 1.5, "ref_azimuth": 0.0}, beam=0.6)
    return table, truth, *fitted(table, draws=40)


def test_the_switches_are_probabilities_whatever_the_segment():
    for segment in (0.7, 5, 12):
        np.testing.assert_allclose(kinds.switches(segment).sum(1), 1)
    table = kinds.all_kinds()
    np.testing.assert_allclose((table.ground_share + table.layer_shares.sum(1))[kinds.DRY], 1)


def test_quantiles_leave_out_draws_that_have_no_such_thing():
    values = np.array([[np.nan, *range(19, 0, -1)], [np.nan] * 20], float)
    np.testing.assert_allclose(maps.quantiles(values), [[1, np.nan], [10, np.nan], [19, np.nan]])


def test_an_image_is_refused():
    with pytest.raises(lp.InputError, match="photons along a track"):
        lp.fit(lp.Scan.blank((3, 3, 50), irf=[1, 3, 1], bin_width="50ps"), "terrain")


@pytest.mark.slow
def test_a_coast_gives_its_bed_ground_and_canopy(coast):
    _, truth, result, found = coast
    assert (result.attrs["model"], result.attrs["findings"]) == ("terrain", "[]")
    along = found["along_track_m"]
    ground, trees = truth("ground", along), truth("canopy", along)
    cover = np.select([ground < 0, trees > 0], [WATER, VEGETATED], BARE)
    assert np.mean(found["cover"] == cover) > 0.93
    # Without refraction the bed would be a third too deep.
    assert np.sqrt(np.nanmean((found["water_depth_m"] + ground)[ground < -1] ** 2)) < 0.15
    assert np.isfinite(found["water_depth_m"][ground < -1]).mean() > 0.95
    assert np.nanmax(abs(found["water_height_m"])) < 0.1
    assert np.sqrt(np.mean((found["ground_height_m"] - ground)[trees > 0] ** 2)) < 0.3
    assert 0.6 < np.nanmedian(found["canopy_height_m"] / trees) < 1
    assert np.nanmedian(found["canopy_cover"][trees > 0]) == pytest.approx(0.7, abs=0.15)
    held = (found["ground_height_low_m"] <= ground) & (ground <= found["ground_height_high_m"])
    assert 0.8 < held.mean() < 0.99
    np.testing.assert_allclose(found["ground_above_geoid_m"], found["ground_height_m"] - 30)


@pytest.mark.slow
def test_photons_get_their_classes_and_their_places_after_refraction(coast):
    _, truth, result, _ = coast
    photons = pd.DataFrame({name: x.values for name, x in result["photons"].data_vars.items()})
    above = photons["corrected_height_m"] - truth("ground", photons["along_track_m"])
    of = {name: photons["classification"] == code for name, code in CLASSES.items()}
    assert min(of[name].sum() for name in ("bathymetry", "ground", "canopy", "sea_surface")) > 100
    assert above[of["bathymetry"] | of["ground"]].abs().quantile(0.9) < 0.4
    assert above[of["canopy"]].median() < above[of["top_of_canopy"]].median()
    assert of["noise"][(above < -3) | (above > 35)].mean() > 0.99
    # The satellite is to the north, so the bed's true place is north of its apparent one, by 0.44 D tan θ.
    bed = photons[of["bathymetry"] & (photons["height_m"] < -2)]
    north = (bed["corrected_latitude"] - bed["latitude"]) * 110_850
    assert np.median(north / -bed["height_m"]) == pytest.approx(0.444 * np.tan(np.pi / 2 - 1.5), rel=0.05)


@pytest.mark.slow
def test_draws_are_joint_and_follow_the_maps(coast):
    _, _, result, found = coast
    draws = result["posterior_fields"]["ground_height_m"].values[0, :, 0]
    errors = (draws - found["ground_height_m"])[:, np.isfinite(draws).all(0)]
    assert len(draws) == 40
    assert abs(np.median(errors)) < 0.01
    assert np.corrcoef(errors[:, 1:].ravel(), errors[:, :-1].ravel())[0, 1] > 0.3


@pytest.mark.slow
def test_long_segments_are_the_means_of_short_ones(coast):
    table, truth, _, short = coast
    result, found = fitted(table, "100m")
    ground = truth("ground", found["along_track_m"][:, None] + np.arange(-50, 50)).mean(1)
    np.testing.assert_allclose(found["ground_height_m"], ground, atol=0.2)
    assert np.nanmedian(found["canopy_height_m"]) > np.nanmedian(short["canopy_height_m"])
    assert result["photons"]["segment"].max() == 11


@pytest.mark.slow
def test_a_result_is_saved_replicated_and_fitted_in_tiles(coast, tmp_path):
    table, _, result, found = coast
    lp.save(result, tmp_path / "saved")
    np.testing.assert_array_equal(
        lp.load(tmp_path / "saved")["maps"]["water_depth_m"][0], found["water_depth_m"]
    )
    scan = lp.read(table)
    assert lp.replicate(result, scan)[0].photons == pytest.approx(scan.photons, rel=0.08)
    table.to_csv(tmp_path / "track.csv", index=False)
    tiled = lp.load(lp.fit_large(tmp_path / "track.csv", tmp_path / "tiled", tile=160, progress=False)[0])
    assert np.nanmedian(abs(tiled["maps"]["ground_height_m"][0] - found["ground_height_m"])) < 0.03
    assert (
        np.mean(tiled["photons"]["classification"].values == result["photons"]["classification"].values)
        > 0.95
    )


@pytest.mark.slow
def test_water_options_take_effect(coast):
    table, _, _, sea = coast
    ratio = fitted(table, water="fresh")[1]["water_depth_m"] / sea["water_depth_m"]
    assert np.nanmedian(ratio[sea["water_depth_m"] > 2]) == pytest.approx(1.34116 / 1.33469, abs=0.002)
    assert WATER not in fitted(table, water="none")[1]["cover"]


@pytest.mark.slow
def test_the_open_sea_is_water_with_no_bed():
    table, truth = landscape("coast", 0, 3, background=0.001)
    found = fitted(table.query("along_track < 700"))[1]
    assert (found["cover"] == WATER).all()
    assert np.isnan(found["water_depth_m"]).all()
    assert np.median(found["attenuation_per_m"]) == pytest.approx(truth("attenuation", 0), rel=0.4)


@pytest.mark.slow
def test_afterpulses_are_no_bed():
    rng = np.random.default_rng(0)
    along = np.arange(0, 900, 0.7).repeat(14)
    lag = rng.choice([0, 0.55, 0.92, 2.35, 4.25], along.size, p=[0.9, 0.06, 0.03, 0.005, 0.005])
    found = fitted(pd.DataFrame({"along_track": along, "height": rng.normal(50 - lag, 0.1)}))[1]
    assert np.isnan(found["water_depth_m"]).all()
    np.testing.assert_allclose(found["height_m"], 50, atol=0.06)


def track_of(rng, *returns, background=0.02):
    """Return photons at 45° north. Each return has its photons for each pulse, and gives heights at distances."""
    pulses, parts = np.arange(0, 1200, 0.7), []
    stray = 120 * background, lambda x: returns[0][1](x) + rng.uniform(-60, 60, x.size)
    for photons, height in (*returns, stray):
        along = pulses.repeat(rng.poisson(photons(pulses) if callable(photons) else photons, pulses.size))
        parts.append(pd.DataFrame({"along_track": along, "height": rng.normal(height(along), 0.1)}))
    return pd.concat(parts).eval("latitude = 45 + along_track / 111e3").assign(longitude=10.0)


@pytest.mark.slow
def test_a_lake_fills_its_basin_and_a_flat_roof_does_not():
    rng = np.random.default_rng(0)

    def ground(x):
        basin = -4 * np.sin(np.pi * x / 500) * (x < 500) + (x - 500).clip(0) / 150 + 0.5 * np.sin(x / 37)
        return np.where((x > 600) & (x % 250 > 190), 315, 300 + basin)

    water = lambda x: 1.5 * (abs(x - 220) < 120), lambda x: 300 + 0 * x
    found = fitted(track_of(rng, (1.0, ground), water))[1]
    along, wet = found["along_track_m"], found["cover"] == WATER
    assert wet[ground(along) < 299].mean() > 0.95
    assert not wet[(along > 600) & (ground(along) < 310)].any()


@pytest.mark.slow
@pytest.mark.parametrize("background", [0, 0.01])
def test_the_ground_is_found_under_a_forest_on_a_steep_slope(background):
    rng = np.random.default_rng(1)
    ground = 0.4, lambda x: 0.6 * x + rng.normal(0, 1, x.size)
    canopy = 1.0, lambda x: 0.6 * x + 25 * rng.beta(3, 2, x.size)
    found = fitted(track_of(rng, ground, canopy, background=background))[1]
    assert np.mean(found["cover"] == VEGETATED) > 0.95
    assert np.nanmedian(abs(found["ground_height_m"] - 0.6 * found["along_track_m"])) < 1


@pytest.mark.slow
def test_sea_ice_has_no_beds_and_no_trees():
    table, truth = landscape("sea-ice", 0, 7, beam=0.25)
    found = fitted(table)[1]
    ice = truth("ground", found["along_track_m"])
    assert np.isfinite(found["water_depth_m"]).mean() < 0.01
    assert np.mean(found["cover"][ice > 0] == BARE) > 0.9
    assert np.nanmedian(abs(found["ground_height_m"] - ice)) < 0.06


@pytest.mark.slow
@pytest.mark.parametrize("beam", [0.0, 0.6])
def test_an_empty_sky_and_a_cloud_show_nothing(beam, tmp_path, run):
    landscape("cloud", 0, 1, beam=beam)[0].to_csv(tmp_path / "track.csv", index=False)
    assert "no ground, water or canopy" in run("fit", tmp_path / "track.csv", "-o", tmp_path / "out")[1]
    assert (lp.load(tmp_path / "out")["maps"]["cover"] == UNSEEN).all()


@pytest.mark.slow
def test_a_gap_is_not_fitted_and_the_command_speaks_of_depths(coast, tmp_path, run):
    table = coast[0].copy()
    table["along_track"] += 4e5 * (table["along_track"] > 2300)
    table.to_csv(tmp_path / "track.csv", index=False)
    said = run("fit", tmp_path / "track.csv", "--water", "fresh", "-o", tmp_path / "out")[1]
    assert "m deep" in said
    assert "fresh water" in said
    assert " bin" not in said
    assert "sensor" not in said
    segments = pd.read_csv(tmp_path / "out" / "profile_segments.csv")
    assert len(segments) < 245
    assert set(segments["cover_name"]) == {"water", "bare", "vegetated", "unseen"}
    assert json.loads(lp.load(tmp_path / "out").attrs["options"])["water"] == "fresh"


@pytest.mark.slow
def test_stretches_join_without_a_seam(coast, monkeypatch):
    monkeypatch.setattr("lidar_ppl.models.terrain.solver._STRETCH", 200)
    monkeypatch.setattr("lidar_ppl.models.terrain.solver._OVERLAP", 70)
    table, _, whole, expected = coast
    result, found = fitted(table)
    assert np.mean(found["cover"] == expected["cover"]) > 0.97
    assert np.nanmax(abs(found["ground_height_m"] - expected["ground_height_m"])) < 0.3
    assert np.mean(result["photons"]["classification"] == whole["photons"]["classification"]) > 0.95


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
@pytest.mark.parametrize("cover", [WATER, pytest.param(VEGETATED, marks=pytest.mark.long)])
def test_the_solver_agrees_with_the_general_engine(cover):
    """The general engine moves one segment at a time, and so keeps the cover at which it starts."""
    like = short_profile(4)
    usual = Conditions.usual(Frame.of(like))
    barred = np.full(4, -1e4 * (cover != WATER))
    model = lp.models.Terrain(conditions=usual._replace(water_log_odds=barred), draws=1000)
    kind = kinds.WET.start + 3 if cover == WATER else kinds.WOODED.start + 10
    truth = {"kind": np.full((1, 4), kind), "depth_bin": np.full((1, 4), 70.0)}
    params = model.draw_prior(jax.random.key(0), like) | truth
    with numpyro.handlers.trace() as sites, numpyro.handlers.substitute(data=params):
        model.program(like)
    scan = like.replace(histograms=from_array(np.random.default_rng(0).poisson(sites["counts"]["fn"].mean)))
    general = {"engine": "general", "init": truth, "warmup": 150, "draws": 700, "chains": 2}
    solved, sampled = (lp.fit(scan, model, progress=False, **how)["maps"] for how in ({}, general))
    assert (solved["cover"] == cover).all()
    spread = (solved["ground_height_high_m"] - solved["ground_height_low_m"]).values
    for name in ("ground_height_low_m", "ground_height_m", "ground_height_high_m"):
        assert (abs(solved[name] - sampled[name]) < spread / 4).all(), (
            solved[name].values,
            sampled[name].values,
        )
