import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.calibration.preparing import prepared
from lidar_ppl.measurement.calibration.response import estimate_response

TIME, (ROW, COL) = np.arange(400), np.indices((40, 40))
FOG = 1 + 8 * TIME / 30 * np.exp(1 - TIME / 30)
RIPPLE = 1 + 0.3 * np.sin(TIME / 3)
FADING = 1 + 10 * np.exp(-TIME / 30)
FLAT = np.ones(400)


def pulse(lag):
    return np.exp(-0.5 * (lag / np.where(lag < 0, 2, 4)) ** 2) / (3 * np.sqrt(2 * np.pi))


def counts_of(signal, depth, shape=FLAT, background=30):
    returned = np.broadcast_to(signal, ROW.shape)[..., None] * pulse(TIME - np.asarray(depth)[..., None])
    return np.random.default_rng(0).poisson(returned + background * shape / shape.sum())


def scan_of(counts):
    return lp.Scan.from_counts(counts, irf=pulse(np.arange(-10, 20)), bin_width="10ps")


def seen(scan, **settings):
    return prepared(scan, {"background_photons": None} | settings)


SCENES = {
    "nothing": (0, 0),
    "a bright wall": (50, 200),
    "a faint wall": (0.5, 200),
    "a wall in the fog": (5, 50),
    "a leaning wall": (3, 200 + COL),
    "scattered depths": (15, np.random.default_rng(1).uniform(150, 250, ROW.shape)),
}


@pytest.mark.parametrize("scene", SCENES)
@pytest.mark.parametrize("shape", [FLAT, FOG, FADING, RIPPLE], ids=["flat", "fog", "fading", "ripple"])
def test_the_background_is_told_from_the_surfaces(scene, shape):
    scan = seen(scan_of(counts_of(*SCENES[scene], shape)))
    assert (scan.background_shape is None) == (shape is FLAT)
    error = np.log(scan.relative_background() / shape * shape.mean())
    # Where every patch holds returns, a ripple is hidden, and only the level can be bridged.
    hidden = (abs(TIME - 205) < 60) & (scene == "scattered depths") & (shape is RIPPLE)
    assert np.std(error[~hidden]) < 0.13
    assert abs(error[hidden].sum()) <= 0.15 * hidden.sum()


@pytest.mark.parametrize("depth", [1, 398])
def test_a_wall_that_the_window_cuts_is_no_fog(depth):
    assert seen(scan_of(counts_of(10, depth))).background_shape is None


@pytest.mark.parametrize(("signal", "background"), [(0.1, 0.02), (0.5, 3), (2, 20)])
def test_a_faint_rough_wall_is_no_fog_but_fog_of_its_shape_is(signal, background):
    depth = np.random.default_rng(1).normal(200, 15, ROW.shape)
    assert seen(scan_of(counts_of(signal, depth, background=background))).background_shape is None
    shape = background / 400 + signal * pulse(TIME - depth[..., None]).mean((0, 1))
    fog = counts_of(0, 0, shape, 10 * (signal + background))
    assert seen(scan_of(fog)).background_shape is not None


def test_a_small_faint_object_is_no_fog_but_fog_in_half_the_view_is():
    """With so few photons in a pixel, only their places in the view tell the two apart."""
    bump = np.exp(-0.5 * ((TIME - 200) / 15) ** 2)

    def shape_of(lit):
        rate = 0.1 / 400 + 0.4 * lit[..., None] * bump / bump.sum()
        return seen(scan_of(np.random.default_rng(0).poisson(3 * rate))).background_shape

    assert shape_of((ROW < 16) & (COL < 24)) is None
    assert shape_of(ROW < 24) is not None


def test_a_given_background_is_flat_unless_a_shape_is_asked_for():
    scan = scan_of(counts_of(0, 0, FOG))
    assert seen(scan, background_photons=30).background_shape is None
    assert seen(lp.correct(scan, background_shape="flat")).background_shape is None
    assert (
        seen(lp.correct(scan, background_shape="learn"), background_photons=30).background_shape is not None
    )


def test_hot_and_dead_pixels_are_left_out_but_a_bright_one_is_kept():
    counts = counts_of(5 + 2000 * ((ROW == 9) & (COL == 9)), 200)
    counts[3, 4], counts[20, 21] = np.random.default_rng(0).poisson(3, 400), 0
    assert np.argwhere(seen(scan_of(counts)).exposure() == 0).tolist() == [[3, 4], [20, 21]]
    assert seen(lp.correct(scan_of(counts), mask="none")).dwell is None


@pytest.mark.parametrize("step", [2, 3])
def test_unmeasured_pixels_do_not_make_the_measured_ones_hot(step):
    measured = (ROW % step == 0) & (COL % step == 0)
    counts = counts_of(5, 200, background=100) * measured[..., None]
    counts[6, 12] = np.random.default_rng(0).poisson(10, 400)
    lost = (seen(scan_of(counts).with_instrument(dwell=measured * 1.0)).exposure() == 0) & measured
    assert np.argwhere(lost).tolist() == [[6, 12]]


def test_a_black_pixel_at_night_is_not_dead():
    assert seen(scan_of(counts_of(100 * (ROW + COL > 0), 200, background=0.1))).dwell is None


@pytest.mark.parametrize("signal", [6, 1000])
def test_the_response_is_estimated_from_the_scene(signal):
    response = estimate_response(scan_of(counts_of(signal, 100 + 3 * COL + ROW)))
    lag = np.arange(response.values.shape[1]) - response.peak
    assert (
        min(abs(response.values[0] - pulse(lag - shift)).sum() for shift in np.arange(-1.5, 1.6, 0.1)) < 0.12
    )


def test_background_alone_gives_no_response():
    with pytest.raises(lp.InputError, match="--irf-fwhm"):
        estimate_response(scan_of(counts_of(0, 0)))


def test_a_plume_keeps_its_full_height_in_the_shape():
    smoke = np.exp(-0.5 * ((TIME - 90) / 25) ** 2)
    amount = 1.2 * np.exp(-((ROW - 15) ** 2 + (COL - 22) ** 2) / 100)
    counts = counts_of(3, 300, background=5) + np.random.default_rng(1).poisson(amount[..., None] * smoke)
    true = amount.mean() * smoke + 5 / TIME.size
    assert seen(scan_of(counts)).background_shape.max() == pytest.approx(true.max() / true.mean(), 0.25)
