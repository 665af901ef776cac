import json

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.calibration.refining import with_refined_response
from lidar_ppl.results.fitted_scan import as_fitted

TIME, LAG, (ROW, COL) = np.arange(240), np.arange(-30, 70), np.indices((24, 24))
WALL = 120 + 0.4 * COL + 0.2 * ROW - 55 * ((abs(ROW - 10) < 5) & (abs(COL - 10) < 5))


def gaussian(sigma):
    return lambda lag: np.exp(-0.5 * (lag / sigma) ** 2) / (sigma * np.sqrt(2 * np.pi))


GIVEN = gaussian(2.5)


def with_tail(lag):
    return 0.6 * GIVEN(lag) + 0.4 * np.mean(
        [GIVEN(lag + 9 * np.log(x)) for x in (np.arange(40) + 0.5) / 40], 0
    )


def returned(signal, depth=WALL, pulse=GIVEN):
    return np.broadcast_to(signal, ROW.shape)[..., None] * pulse(TIME - np.asarray(depth)[..., None])


def scan_of(rate, given=GIVEN):
    counts = np.random.default_rng(3).poisson(rate + 8 / TIME.size)
    return lp.Scan.from_counts(
        counts, irf=lp.Response.from_histogram(given(LAG), clean=True), bin_width="50ps"
    )


def misplaced(response, pulse):
    lag = np.arange(response.values.size) - response.peak
    return 1 - np.minimum(response.values[0], pulse(lag)).sum()


@pytest.mark.parametrize("signal", [30, 3000])
@pytest.mark.parametrize(
    "true",
    [gaussian(3.3), gaussian(6), gaussian(1.3), with_tail],
    ids=["wider", "far wider", "narrower", "tail"],
)
def test_the_true_response_is_learned_in_its_place(true, signal):
    scan = scan_of(returned(signal, pulse=true))
    refined = with_refined_response(scan).response
    assert misplaced(scan.response, true) > 0.12
    assert misplaced(refined, true) < 0.05
    assert ("leading edge" if true is with_tail else "peak stays") in refined.notes[-1]


@pytest.mark.parametrize("sigma", [3.2, 4, 5, 6])
def test_the_peak_stays_within_its_doubt_when_the_windows_have_wider_cells(sigma):
    refined = with_refined_response(scan_of(returned(300, pulse=gaussian(sigma)), gaussian(2))).response
    near = abs(lag := np.arange(refined.values.size) - refined.peak) < 3 * sigma
    assert abs(np.average(lag[near], weights=refined.values[0, near])) < 0.05 + 2 * refined.doubt < 0.3


def test_a_tail_that_only_the_given_response_has_goes_although_a_second_surface_stands_in_it():
    scan = scan_of(returned(400) + returned(20 + 5 * COL, WALL + 30), with_tail)
    # The tail puts the given response's peak 0.4 bins late.
    assert misplaced(with_refined_response(scan).response, lambda lag: GIVEN(lag - 0.4)) < 0.03


def test_the_response_is_that_of_the_narrowest_returns():
    rate = returned(60 * (COL < 12), pulse=gaussian(3.5)) + returned(60 * (COL >= 12), pulse=gaussian(6))
    assert misplaced(with_refined_response(scan_of(rate)).response, gaussian(3.5)) < 0.04


SCENES = {
    "a sound scene": lambda s: returned(s),
    "a net before the wall": lambda s: returned(s) + returned(s / 2, WALL - 14),
    "a pane just before it": lambda s: returned(s) + returned(s / 2, WALL - 7),
    "a faint surface just behind": lambda s: returned(s) + returned(s / 4, WALL + 9),
    "a leaning pane": lambda s: returned(s) + returned(s / 2, WALL + 3 + 0.8 * COL),
    "a floor": lambda s: np.mean([returned(s, 30 + 7 * (ROW + x)) for x in np.linspace(-0.43, 0.43, 7)], 0),
    "mostly rough": lambda s: returned(s * (COL < 6)) + returned(s * (COL >= 6), pulse=gaussian(5)),
    "fog up to the wall": lambda s: returned(s) + 0.02 * s * (WALL[..., None] > TIME),
    "a bank of fog": lambda s: returned(s / 4) + returned(s, 40, gaussian(10)),
}


@pytest.mark.parametrize("signal", [4, 40, 1000])
@pytest.mark.parametrize("scene", SCENES)
def test_the_scene_is_not_taken_for_the_response(scene, signal):
    scan = scan_of(SCENES[scene](signal))
    assert with_refined_response(scan) is scan


@pytest.mark.parametrize("flux", [1, 2, 4])
def test_pile_up_is_not_taken_for_the_response(flux):
    rate = returned(flux) + 0.05 / TIME.size
    first = np.exp(rate - rate.cumsum(-1)) - np.exp(-rate.cumsum(-1))
    counts = np.random.default_rng(0).multinomial(200, np.dstack([first, 1 - first.sum(-1)]))[..., :-1]
    scan = lp.Scan.from_counts(counts, irf=GIVEN(LAG))
    assert with_refined_response(scan) is scan


def test_the_given_response_is_kept_on_request_and_where_pixels_are_too_few():
    scan = scan_of(returned(300, pulse=gaussian(4)))
    for kept in (lp.correct(scan, keep_irf=True), scan[:2, :3]):
        assert with_refined_response(kept) is kept
    assert with_refined_response(scan[:3, :3]).response.fwhm == pytest.approx(9.4, rel=0.1)


def test_a_fit_uses_reports_and_stores_the_refined_response():
    scan = scan_of(returned(100, pulse=gaussian(4.5)))
    result = lp.fit(scan, "fast-detection", progress=False)
    maps = result["maps"]
    assert json.loads(result.attrs["findings"]) == []
    assert any("refined from the scene" in note for note in json.loads(result.attrs["notes"]))
    assert 0.85 < np.mean((maps["depth_low_bin"] < WALL) & (maps["depth_high_bin"] > WALL)) < 0.96
    assert as_fitted(result, scan)[1].response.fwhm == pytest.approx(10.6, rel=0.04)


@pytest.mark.slow
def test_frames_share_the_response_of_the_first(tmp_path):
    (tmp_path / "frames").mkdir()
    for number, sigma in enumerate([4.5, 4.2]):
        counts = scan_of(returned(100, pulse=gaussian(sigma))).counts()
        np.savez(tmp_path / f"frames/{number}.npz", counts=counts, irf=GIVEN(LAG), bin_width=5e-11)
    files = lp.fit_large(tmp_path / "frames", tmp_path / "out", "fast-detection", progress=False)
    first, second = (lp.load(file)["constant_data"]["response"].values for file in files)
    assert np.array_equal(first, second)
    assert first.max() == pytest.approx(gaussian(4.5)(0), rel=0.04)


@pytest.mark.slow
def test_a_stream_refines_the_response_once():
    scan = scan_of(returned(100, pulse=gaussian(4.5)))
    maps = lp.Stream(scan).update(scan)
    assert np.median(maps["depth_sd_bin"]) == pytest.approx(4.5 / np.sqrt(100), rel=0.2)
