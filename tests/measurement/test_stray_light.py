import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.calibration.background import learn_background_shape
from lidar_ppl.measurement.calibration.preparing import prepared
from lidar_ppl.measurement.calibration.stray import with_stray_light
from tests.stray_scenes import (
    BOX,
    COL,
    FOG,
    GLARE,
    RETROREFLECTOR,
    ROW,
    SIGN,
    TIME,
    WALL,
    WINDOW,
    blurred,
    returned,
    scan_of,
)

BEHIND = returned(4, WALL)
ROUGH = np.random.default_rng(1).normal(0, 10, ROW.shape)
BRIGHT_BOX = returned(80 * BOX, 180)
ROUND = (np.hypot(ROW - 19.5, COL - 19.5) < 20)[..., None]
# Each has its kind, its scene, and its stray light.
STRAY = {
    "a window": ("window", BEHIND, WINDOW),
    "a window in a round field of view": ("window", BEHIND * ROUND, WINDOW * ROUND),
    "a window with a bright object close behind it": ("window", BEHIND + returned(300 * BOX, 23), WINDOW),
    "a window with a long tail": ("window", BEHIND, WINDOW + 3 * (TIME > 15) * np.exp(-TIME / 25)),
    "a strip of fog": ("fog", BEHIND, FOG),
    "faint fog, mostly before the sky": (
        "fog",
        returned(4 * (ROW > 25), WALL),
        returned(3 * (COL < 13), 90, 8),
    ),
    "two banks": (
        "fog",
        BEHIND,
        FOG + returned(15 * np.exp(-((ROW - 25) ** 2 + (COL - 28) ** 2) / 50), 200, 12),
    ),
    "fog around a surface": ("fog", returned(10, np.where(BOX, 95, WALL)), returned(10 * (COL < 14), 90, 14)),
    "glare before the sky": ("glare", RETROREFLECTOR, GLARE * ~SIGN[..., None]),
    "glare before a wall": ("glare", RETROREFLECTOR + BEHIND, GLARE * ~SIGN[..., None]),
    "a blurred edge": (
        "glare",
        blurred(BRIGHT_BOX, 0.7) * BOX[..., None] + returned(3 * ~BOX, WALL),
        blurred(BRIGHT_BOX, 0.7) * ~BOX[..., None],
    ),
}
SURFACES = {
    "a near wall alone": returned(100, 15),
    "a near fence": returned(30, np.where(COL % 2, 15, WALL)),
    "a near sheet that leans": returned(100, 15 + 0.5 * COL) + BEHIND,
    "a near sheet in half of the view": returned(100 * (COL < 24), 15) + BEHIND,
    "a flat net half way": returned(20, 150) + BEHIND,
    "a faint bush": returned(2, np.where(BOX, 100 + ROUGH, WALL)),
    "a bright bush": returned(50, np.where(BOX, 100 + ROUGH, WALL)),
    "a steep floor": returned(8, 380 - 14 * (ROW - 15).clip(0), 4.5),
    "a thick target": returned(20 * BOX, 100, 8) + returned(4 * ~BOX, WALL),
    "a tail under water": BOX[..., None] * (TIME > 100) * np.exp((100 - TIME) / 25) + BEHIND,
    "a sign on a plate": RETROREFLECTOR + returned(10 * BOX, 180),
    "a sign on a pole": RETROREFLECTOR + returned(6, np.where(SIGN.any(0), 180, WALL)),
    "a sign on a pole before the sky": RETROREFLECTOR + returned(10 * (SIGN.any(0) & (ROW > 17)), 180),
    "a glint on a leaning wall": returned(8 + 4000 * SIGN, 180 + 0.6 * (COL - 22)),
}


@pytest.mark.parametrize("name", STRAY)
def test_stray_light_is_learned_and_named(name):
    kind, scene, stray = STRAY[name]
    scan = with_stray_light(scan_of(scene + stray))
    assert set(scan.stray.kinds) == {kind}
    assert abs(scan.stray.amounts @ scan.stray.shapes - stray).sum() < 0.25 * stray.sum()
    assert f"{kind}_photons" in scan.notes[-1]


@pytest.mark.parametrize("name", SURFACES)
def test_no_surface_is_taken_for_stray_light(name):
    assert with_stray_light(scan_of(SURFACES[name])).stray is None


def test_all_kinds_are_found_together_at_unit_dwell():
    dwell = np.where(ROW < 20, 2.0, 1.0) * ((ROW + 3 * COL) % 11 > 0)
    scan = with_stray_light(scan_of(BEHIND + RETROREFLECTOR + WINDOW + FOG + GLARE, dwell=dwell))
    judged = (dwell > 0) & ~SIGN
    for kind, true in {"window": WINDOW, "fog": FOG, "glare": GLARE}.items():
        assert scan.stray.of_kind(kind).photons()[judged].sum() == pytest.approx(true[judged].sum(), 0.1)


def test_a_window_is_found_where_the_period_was_opened_before_it():
    scan = lp.correct(scan_of(BEHIND + np.roll(WINDOW, -14, -1)), periodic=True)
    assert set(with_stray_light(scan).stray.kinds) == {"window"}


def test_crosstalk_that_may_be_a_wire_is_warned_of():
    line = 3e-3 * returned(4000 * SIGN, 180).sum(0) / 5
    assert "wire or a pole" in with_stray_light(scan_of(RETROREFLECTOR + line)).warnings[-1]
    assert not with_stray_light(scan_of(RETROREFLECTOR + line + BEHIND)).warnings


def test_a_sheet_at_the_start_of_a_late_gate_is_no_window():
    assert with_stray_light(scan_of(BEHIND + WINDOW).replace(acquisition_offset=1e-6)).stray is None


def test_a_flat_background_has_no_stray_light():
    scan, settings = scan_of(BEHIND + WINDOW), {"background_photons": None}
    assert prepared(scan, settings).stray is not None
    assert prepared(lp.correct(scan, background_shape="flat"), settings).stray is None


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x.gate(10, 200).rebin(3),
        lambda x: x[3:30, 4:20:2].bin_pixels(2),
        lambda x: x.thin(0.3),
        lambda x: x.split(0.3)[1],
    ],
)
def test_stray_light_follows_the_photons_of_a_changed_scan(change):
    scan = with_stray_light(scan_of(BEHIND + WINDOW + FOG, background=0))
    scan = change(scan.gate(0, 250))
    expected = scan.stray.scaled(scan.exposure())
    assert abs(expected.amounts.sum((0, 1)) @ expected.shapes - scan.pooled()).sum() < 0.05 * scan.photons
    assert abs(expected.photons() - scan.pixel_photons()).sum() < 0.15 * scan.photons


def test_bright_returns_do_not_lead_to_a_false_shape_of_the_background():
    """Here the walls' masks leave some patches only early times, and others only late ones."""
    assert learn_background_shape(lp.scenes.random_scene(70022, signal=1000)[0]) is None
