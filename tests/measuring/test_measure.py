import numpy as np
import pytest
from PIL import Image

import lidar_ppl as lp
from tests.measuring.written import COL, METRES, ROW, result_of
from tests.results.drawn import BOX, HIDDEN, layered

PITCH = 0.02
LEFT, RIGHT = "box:0:24,0:12", "box:0:24,12:24"
SLOPE = 0.3 * METRES / PITCH
STEP = result_of(40 + 0.3 * COL - 9 * (COL >= 12), systematic=0.2)


def values(result, *asked, **geometry):
    return lp.measure(result, *asked, draws=40, **(geometry or {"pixel_pitch": PITCH}))["value"]


def test_a_step_on_a_leaning_wall_is_between_parallel_planes():
    found = values(STEP, "step", LEFT, RIGHT)
    assert found["step_m"] == pytest.approx(-9 * METRES / np.hypot(1, SLOPE), rel=1e-3)
    assert found["difference_m"] == pytest.approx((3.6 - 9) * METRES, rel=1e-3)
    assert lp.measure(STEP, "step", LEFT, RIGHT)["value"]["step_m"] == pytest.approx(-9 * METRES, rel=1e-3)


def test_the_systematic_error_stays_in_a_distance_and_cancels_in_a_step():
    distance, step = lp.measure(STEP, "distance", LEFT).iloc[0], lp.measure(STEP, "step", LEFT, RIGHT).iloc[0]
    assert distance["systematic_sd"] == pytest.approx(0.2 * METRES, rel=1e-3)
    assert distance["high"] - distance["low"] == pytest.approx(3.29 * 0.2 * METRES, rel=0.01)
    assert step["systematic_sd"] < 1e-6 * METRES


def test_a_large_regions_error_is_set_by_its_photons_however_smooth_the_map():
    table = lp.measure(result_of(40, deviation=0.2, own=1.0), "distance", draws=600)
    assert table["statistical_sd"].item() == pytest.approx(METRES / 24, rel=0.1)


def test_a_plane_has_its_tilt_and_its_flatness_without_the_noise():
    rng, waves = np.random.default_rng(0), 0.5 * (-1.0) ** (ROW // 2 + COL // 2)
    result = result_of(40 + 0.3 * COL, deviation=0.1, own=0.6, residual=waves + rng.normal(0, 0.6, ROW.shape))
    found = values(result, "plane")
    assert found["tilt_across_deg"] == pytest.approx(np.degrees(np.arctan(SLOPE)), abs=0.5)
    assert found["tilt_down_deg"] == pytest.approx(0, abs=0.5)
    assert found["flatness_m"] == pytest.approx(0.5 * METRES / np.hypot(1, SLOPE), rel=0.15)


def test_a_wall_is_flat_through_a_lens_and_has_the_area_and_volume_of_its_pyramid():
    focal = 12 / np.tan(np.radians(20))
    longer = np.hypot(focal, np.hypot(ROW - 11.5, COL - 11.5)) / focal
    block = (abs(ROW - 11.5) < 4) & (abs(COL - 11.5) < 4)
    result, lens = result_of(np.where(block, 50, 60) * longer), {"field_of_view": "40deg"}
    wall = values(result, "plane", ~block, **lens)
    assert (wall["tilt_deg"], wall["flatness_m"]) == pytest.approx((0, 0), abs=0.02)
    assert values(result, "area", block, **lens)["area_m2"] == pytest.approx(
        (8 * 50 * METRES / focal) ** 2, rel=0.01
    )
    volume = (8 / focal) ** 2 * (60**3 - 50**3) * METRES**3 / 3
    assert values(result, "volume", block, ~block, **lens).item() == pytest.approx(volume, rel=2e-3)


@pytest.mark.parametrize("side", [-1, 1], ids=["a ball", "a bowl"])
def test_a_sphere_has_its_centre_and_radius(side):
    apart = PITCH * np.hypot(ROW - 9.5, COL - 13.5)
    result = result_of(50 + side * np.sqrt((0.2**2 - apart**2).clip(0)) / METRES)
    found = values(result, "sphere", apart < 0.15)
    np.testing.assert_allclose(
        found, [0.2, -side / 0.2, 2 * PITCH, 2 * PITCH, -50 * METRES], rtol=2e-3, atol=3e-4
    )


def test_a_gentle_curve_has_its_radius_and_a_plane_has_none():
    apart, noise = PITCH * np.hypot(ROW - 12, COL - 12), np.random.default_rng(0).normal(0, 0.3, ROW.shape)
    found = values(result_of(50 + (2 - np.sqrt(4 - apart**2)) / METRES + noise, deviation=0.3), "sphere")
    assert found["radius_m"] == pytest.approx(2, rel=0.12)
    with pytest.raises(lp.InputError, match="from a plane"):
        values(result_of(50, deviation=0.3), "sphere")


def test_a_region_over_an_edge_and_a_volume_with_a_hole_are_warned_of():
    with pytest.warns(lp.FitWarning, match="over an edge"):
        values(STEP, "step", "box:0:24,0:13", RIGHT)
    with pytest.warns(lp.FitWarning, match="24 pixels"):
        values(result_of(40 - 9 * (COL >= 12), 1.0 * (COL != 15)), "volume", RIGHT, LEFT)


def test_depths_that_wrap_around_the_period_are_one_plane():
    wrapped = result_of((93 + 0.3 * COL) % 96)
    wrapped.attrs["period_bin"] = 96
    assert values(wrapped, "plane")["tilt_deg"] == pytest.approx(np.degrees(np.arctan(SLOPE)), abs=0.1)


def test_a_profile_runs_from_its_lines_start():
    table = lp.measure(STEP, "profile", "line:20,23/5,3", pixel_pitch=PITCH)
    assert (table.index.name, table.index[0], table.index[-1]) == ("along_m", 0, pytest.approx(25 * PITCH))
    np.testing.assert_allclose(
        table["value"], STEP["maps"]["distance_m"].values[table["row"], table["col"]], atol=1e-4
    )


def test_every_form_of_a_region_gives_the_same_pixels(tmp_path):
    mask = (ROW >= 2) & (ROW < 6) & (COL >= 3) & (COL < 10)
    Image.fromarray(np.uint8(255 * mask)).save(path := tmp_path / "a&b.png")
    forms = (
        "box:2:6,3:10",
        "polygon:2,3/2,10/6,10/6,3",
        f"mask:{path}",
        "box:2:,:10 & box::6,3:",
        mask,
        np.s_[2:6, 3:10],
    )
    for form in forms:
        found = lp.measure(
            STEP, lambda x: {"pixels": x.row.size, "mean": [x.row.mean(), x.col.mean()]}, form, draws=20
        )
        assert found["value"].to_dict() == {"pixels": 28, "mean[0]": 3.5, "mean[1]": 6}


def test_a_sheet_is_measured_behind_the_net():
    found = values(layered(), "distance", "sheet:2").item()
    assert found == pytest.approx(HIDDEN[BOX].mean() * METRES, rel=2e-3)


@pytest.mark.parametrize(
    ("asked", "words"),
    [
        (("distance", "box:3:3,0:5"), "holds no pixel"),
        (("distance", "box:0:5,20:30"), "reaches outside"),
        (("distance", "polygon:0,0/5,5"), "give 3 points"),
        (("distance", "box:0:5,0:5"), "holds no surface"),
        (("distance", np.ones((3, 3))), "has shape"),
        (("distance", "circle:3"), "give all, box"),
        (("distance", "sheet:1"), "no sheets"),
        (("distance", "class:clay"), "no classes"),
        (("step", "all"), "takes two regions"),
        (("sphere",), "no geometry"),
        (("profile", "all"), "needs a line"),
        (("height",), "unknown quantity"),
    ],
)
def test_a_bad_request_is_refused(asked, words):
    with pytest.raises(lp.InputError, match=words):
        lp.measure(result_of(40, 1.0 * (ROW > 8)), *asked)


def test_a_result_of_an_earlier_release_is_refused_with_the_remedy():
    old = STEP.copy()
    old["maps"] = old["maps"].to_dataset().drop_vars(["depth_bound_bin", "depth_local_sd_bin"])
    for work in (
        lambda: lp.measure(old, "distance"),
        lambda: lp.change(old, STEP),
        lambda: lp.add_draws(old),
    ):
        with pytest.raises(lp.InputError, match="fit the scan again"):
            work()


def test_added_draws_keep_each_pixels_probability_and_err_together():
    presence = np.where(ROW < 12, 0.3, 1.0)
    fields = lp.add_draws(result_of(40, presence, deviation=0.3, own=1.0), 300)["posterior_fields"]
    there, depth = fields["presence"].values[0], fields["depth_bin"].values[0, :, 16:20, 6:18]
    assert there[:, :12].mean() == pytest.approx(0.3, abs=0.02)
    assert there[:, :12].sum((1, 2)).var() > 5 * 288 * 0.21
    assert depth.std() == pytest.approx(0.3, rel=0.1)
    assert np.corrcoef(depth[..., 1:].ravel(), depth[..., :-1].ravel())[0, 1] > 0.3


def test_the_commands_write_a_table_and_figures(run, tmp_path):
    lp.save(STEP, tmp_path, pixel_pitch=PITCH)
    code, out, _ = run("measure", tmp_path, "step", LEFT, RIGHT, "-o", tmp_path / "step.csv")
    assert (code, "step_m" in out) == (0, True)
    row = (tmp_path / "step.csv").read_text().splitlines()[1].split(",")
    assert (row[0], float(row[1])) == ("step_m", pytest.approx(-9 * METRES / np.hypot(1, SLOPE), rel=1e-3))
    assert run("measure", tmp_path, "profile", "line:0,0/0,23", "-o", tmp_path / "line.pdf")[0] == 0
    assert (tmp_path / "line.pdf").read_bytes().startswith(b"%PDF")
    assert run("figure", tmp_path, "-o", tmp_path / "map.svg")[0] == 0
    axes, bar = lp.figure(lp.load(tmp_path)).axes
    assert (axes.get_xlim(), bar.get_ylabel()) == (pytest.approx((0, 24 * PITCH)), "distance (m)")
    assert axes.artists[0].txt_label.get_text() == "100 mm"
