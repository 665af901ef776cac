"""The finer tests of fit. The true strongest return stands for the fit, so that nothing is compiled."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl._util.findings import names_in
from lidar_ppl.measurement.calibration.response import estimate_response
from lidar_ppl.models.goodness import assessed
from lidar_ppl.models.surface.summary import SurfaceSummary
from lidar_ppl.results.goodness import remedies
from tests.reference import INSTRUMENT, shape_at

BINS = 200
ROW, COL = np.indices((24, 24))
BOX = (abs(ROW - 11) < 7) & (abs(COL - 12) < 7)
WALL = 90 + 0.5 * COL
ROOM = np.where(BOX, 40 + 0.2 * ROW, WALL)
RIM = BOX & ~((abs(ROW - 11) < 6) & (abs(COL - 12) < 6))
TIME = np.arange(BINS)


def returned(signal, depth):
    return np.asarray(signal)[..., None] * shape_at(depth, bins=BINS)


def findings(signal, depth, more=0.0, fitted=None, shape=None, **how):
    """`more` is the rate that the fit has taken for background, and `fitted` replaces some of its maps."""
    stray = np.broadcast_to(more + 6 / BINS, (*ROW.shape, BINS))
    scan = lp.Scan.from_counts(
        np.random.default_rng(0).poisson(returned(signal, depth) + stray), **INSTRUMENT
    )
    maps = {"signal": signal + 0.0 * ROW, "depth_bin": depth + 0.0 * ROW, "background": stray.sum(-1)}
    maps |= {"presence": np.ones(ROW.shape), "detected": np.ones(ROW.shape, bool), **(fitted or {})}
    return assessed(SurfaceSummary(), maps, scan.replace(background_shape=shape), np.inf, **how).findings


def cloud(middle, width):
    return np.exp(-0.5 * ((TIME - middle) / width) ** 2) / (width * np.sqrt(2 * np.pi))


SURFACES = {
    "faint, in front": (100, WALL, returned(3, 30 + 0.4 * ROW)),
    "faint, behind a room": (100, ROOM, returned(2, 160 + 0 * ROW)),
    "too faint for one patch": (12, WALL, returned(0.5, 150 + 0.2 * ROW)),
    "faint, in half of the image": (100, WALL, returned(3 * (COL < 12), 30 + 0.4 * ROW)),
    "faint and nearly parallel": (100, WALL, returned(4, WALL + 40 + 0.8 * ROW)),
    "strong and parallel": (30, WALL, returned(10, WALL + 40)),
    "behind a bright rim": (np.where(BOX, 40, 2), ROOM, returned(1.6 * RIM, WALL)),
    "beside an echo": (200, ROOM, returned(8, ROOM + 30) + returned(3, 170 + 0.2 * ROW)),
}
OTHERS = {
    "a sharp edge": (np.where(BOX, 40, 2), ROOM, 0.0),
    "a rim that the bright side fills": (np.where(BOX, 40, 2), ROOM, returned(0.5 * RIM, WALL)),
    "a faint echo": (100, ROOM, returned(3, ROOM + 30)),
    "a faint echo on a slope": (100, 60 + 1.5 * COL, returned(3, 95 + 1.5 * COL)),
    "a strong echo": (60, ROOM, returned(12, ROOM + 30)),
    "a tail": (100, ROOM, sum(returned(0.4 * np.exp(-lag / 20), ROOM + lag) for lag in range(70))),
    "fog": (100, WALL, 4 * cloud(40, 12)),
}


@pytest.mark.parametrize("name", SURFACES)
def test_a_second_surface_is_found(name):
    assert "second-surface" in names_in(findings(*SURFACES[name]))


@pytest.mark.parametrize("name", OTHERS)
def test_what_is_no_surface_is_not_taken_for_one(name):
    assert "second-surface" not in names_in(findings(*OTHERS[name]))


def test_an_echo_is_a_fault_of_the_response_if_it_is_large():
    assert not findings(*OTHERS["a faint echo"])
    (said,) = findings(*OTHERS["a strong echo"])
    assert said.startswith("response: an echo")


def test_pixels_on_the_wrong_side_of_an_edge_hide_no_surface():
    wrong = {"depth_bin": np.where(BOX, 40 + 0.2 * ROW, WALL), "signal": np.where(BOX, 4.0, 3.0)}
    assert not findings(np.where(BOX & ~RIM, 4, 3), np.where(RIM, WALL, ROOM), fitted=wrong)


def test_a_plume_that_has_the_fitted_shape_is_no_surface():
    plume = (40 * (abs(COL - 12) < 3))[..., None] * cloud(40, 12)
    assert not findings(10, WALL, plume, shape=plume.mean((0, 1)) + 6 / BINS)


def test_layers_is_not_advised_once_it_was_tried():
    (said,) = findings(*SURFACES["strong and parallel"], layers_tried=True)
    assert said.startswith("second-surface")
    assert "layers" not in said


@pytest.mark.parametrize(("factor", "found"), [(0.3, True), (0.95, False), (1.5, True)])
def test_the_fitted_photons_must_add_up(factor, found):
    said = findings(50, WALL, fitted={"signal": np.full(ROW.shape, 50 * factor)})
    assert names_in(said) == ["photon-total"] * found
    assert not found or float(said[0].partition("up to ")[2].partition("%")[0]) == pytest.approx(
        100 * (50 * factor + 6) / 56, abs=2
    )


@pytest.mark.parametrize(("presence", "found"), [(0.45, False), (0.01, True)])
def test_a_return_in_doubt_may_hold_the_missing_photons(presence, found):
    maps = {"presence": np.full(ROW.shape, presence), "detected": np.zeros(ROW.shape, bool)}
    said = findings(4, WALL, fitted=maps | {"signal": np.full(ROW.shape, 8.0)})
    assert ("photon-total" in names_in(said)) == found


def test_no_remedy_is_in_use_already():
    counts = np.random.default_rng(0).poisson(returned(50, WALL) + 0.05)
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    estimated = scan.replace(response=estimate_response(scan))
    flat, piled = lp.correct(scan, background_shape="flat"), lp.correct(scan, pulses=10_000).without_pile_up()
    for remedy, flag, without, using in (
        (remedies.for_response, "--irf auto", scan, estimated),
        (remedies.for_background, "--background-shape learn", flat, scan),
        (remedies.for_pile_up, "--pulses", scan, piled),
        (remedies.for_too_few_photons, "--bin-pixels 2", scan, scan.bin_pixels(2)),
    ):
        assert flag in remedy(without)
        assert flag not in remedy(using)
