import numpy as np
import pytest
import scipy.io

import lidar_ppl as lp

LATE = 4_430_000
LISTS = [[[5, 5, 9], [], [0]], [[3], [19, 2], []]]


def saved(tmp_path, lists=LISTS, shape=(2, 3), start=LATE):
    cells = np.empty((len(lists), len(lists[0])), object)
    for row, col in np.ndindex(cells.shape):
        cells[row, col] = start + np.array(lists[row][col], float)
    scipy.io.savemat(tmp_path / "times.mat", {"times": cells.reshape(shape, order="F"), "note": 1.5})
    return tmp_path / "times.mat"


@pytest.mark.parametrize(("shape", "pixels"), [((2, 3), None), ((6, 1), "2x3"), ((1, 6), "2x3")])
def test_cells_keep_their_places_and_their_ticks(tmp_path, shape, pixels):
    scan = lp.read(saved(tmp_path, shape=shape), pixels=pixels)
    assert np.array_equal(
        scan.counts(), [[np.bincount(np.int64(x), minlength=20) for x in row] for row in LISTS]
    )
    assert scan.start == LATE
    assert f"from tick {LATE} to {LATE + 19}" in " ".join(scan.notes)


def test_a_gate_sets_the_window_beyond_the_photons_or_within_them(tmp_path):
    wide = lp.read(saved(tmp_path), gate="4429.99ns:4430.09ns", bin_width="1ps", irf_fwhm="9ps", rebin=2)
    assert (wide.start, wide.bins, wide.photons) == (LATE - 10, 50, 7)
    narrow = lp.read(saved(tmp_path), gate=(LATE + 3, None))
    assert (narrow.start, narrow.photons) == (LATE + 3, 5)
    assert "left out 2 photons outside the gate" in narrow.notes


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ([[[1.5], [2]]], "whole ticks"),
        ([[[-1], [2]]], "negative"),
        ([[[], []]], "every cell is empty"),
        ([[np.arange(2000) % 50, [2**31]]], "but a few from 0 to 2147483648"),
        ([[[0], [2**31]]], "with --gate"),
        (np.random.default_rng(0).poisson(np.r_[np.ones(60), 30], (1, 2, 61)), "looks like histograms"),
    ],
)
def test_cells_that_are_no_arrival_times_are_refused(tmp_path, lists, message):
    with pytest.raises(lp.InputError, match=message):
        lp.read(saved(tmp_path, lists, (1, 2), start=0))


def test_a_matrix_among_the_cells_is_refused(tmp_path):
    with pytest.raises(lp.InputError, match="one list of arrival times"):
        lp.read(saved(tmp_path, [[np.ones((2, 2)), [1]], [[2], []]], (2, 2)))


def test_a_fixed_number_of_photons_is_not_taken_for_histograms(tmp_path):
    times = np.random.default_rng(0).integers(1000, size=(1, 2, 50))
    assert lp.read(saved(tmp_path, times, (1, 2), start=0)).photons == 100
