import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.four_piece import FourPiece

TRUE = FourPiece(sigma=8, before=12, after=10, first_tail=40, rise=4, first_decay=18, second_decay=70)
CURVE = TRUE(np.arange(700) - 150.0)


def test_each_piece_has_its_own_slope_and_they_meet():
    lag = np.arange(-40, 120, 0.01)
    slope = np.gradient(np.log(TRUE(lag)), lag)
    np.testing.assert_allclose(
        np.interp([-20, 4, 30, 90], lag, slope), [1 / 4, -4 / 64, -1 / 18, -1 / 70], rtol=1e-3
    )
    assert abs(slope).max() < 0.2501


def test_the_fit_recovers_the_pieces_over_a_floor():
    found, misfit = FourPiece.fit(1.0 * np.random.default_rng(0).poisson(3e4 * CURVE + 20))
    np.testing.assert_allclose(found, TRUE, rtol=0.08)
    assert misfit < 0.02


def test_a_fitted_response_is_closer_to_the_truth_than_a_noisy_table(run, tmp_path):
    raw = np.random.default_rng(1).poisson(200 * CURVE + 2)
    table, fitted = (lp.Response.from_histogram(raw, fit) for fit in (None, "four-piece"))
    errors = [abs(x.values[0] - TRUE(np.arange(700.0) - x.peak) / CURVE.sum()).sum() for x in (table, fitted)]
    assert errors[1] < errors[0] / 2
    np.savez(tmp_path / "scan.npz", counts=raw, irf=raw)
    assert "fitted four pieces" in run("info", tmp_path / "scan.npz", "--irf-fit", "four-piece")[1]


def test_there_must_be_a_histogram_to_fit():
    with pytest.raises(lp.InputError, match="needs a calibration histogram"):
        lp.Scan.blank((50,), irf_fwhm="9ps", bin_width="1ps", irf_fit="four-piece")
    with pytest.raises(lp.InputError, match="too few"):
        lp.Response.from_histogram([1, 4, 1], "four-piece")
