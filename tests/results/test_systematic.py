import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.results.maps import to_dataset
from tests.results.test_goodness import IRF, held_against, poisson, pulse

SCAN = lp.Scan.blank((1, 2, 64), irf=IRF, bin_width="100ps")
OF_DEPTH = {"bin": 30.0, "sd_bin": 0.3, "low_bin": 30 - 0.3 * 1.645, "high_bin": 30 + 0.3 * 1.645}
MAPS = {
    "detected": np.array([[True, False]]),
    **{f"depth_{name}": np.full((1, 2), x) for name, x in OF_DEPTH.items()},
    **{f"return_{name}": np.array([[[x, np.nan], [np.nan, np.nan]]]) for name, x in OF_DEPTH.items()},
    "depth_confidence": np.ones((1, 2)),
    "return_confidence": np.ones((1, 2, 2)),
}


def test_without_a_known_error_the_maps_are_the_models_own():
    maps = to_dataset(MAPS, SCAN, {})
    assert "range_systematic_sd_m" not in maps
    assert all(np.array_equal(maps[name], x, equal_nan=True) for name, x in MAPS.items())


@pytest.mark.parametrize(("kind", "prefix"), [("depth", ""), ("return", "return_")])
def test_the_doubt_about_the_response_adds_in_quadrature(kind, prefix):
    maps = to_dataset(MAPS, SCAN.replace(response=IRF.replace(doubt=0.4)), {})
    first = {name: x.values.flat[0] for name, x in maps.items()}
    assert first[f"{kind}_sd_bin"] == pytest.approx(0.5)
    assert first[f"{kind}_high_bin"] - first[f"{kind}_low_bin"] == pytest.approx(2 * 1.645 * 0.5, rel=1e-3)
    assert first[f"{prefix}range_sd_m"] == pytest.approx(0.5 * SCAN.metres_per_bin)
    assert first[f"{prefix}range_systematic_sd_m"] == pytest.approx(0.4 * SCAN.metres_per_bin)
    assert np.isnan(maps[f"{prefix}range_systematic_sd_m"].values.flat[1])


@pytest.mark.parametrize("signal", [100, 1e6])
def test_returns_of_the_fitted_shape_have_no_systematic_error(signal):
    assert held_against(signal, poisson(signal * pulse(60.3) + 0.1)).shape_error == 0


def test_a_skewed_return_has_an_error_that_photons_do_not_lower():
    """A fifth of the light is four bins late, which moves the centroid by 0.8 bins and the peak by 0.2."""
    errors = [
        held_against(x, poisson(x * (0.8 * pulse(59.5) + 0.2 * pulse(63.5) + 1e-4))).shape_error
        for x in (1e4, 1e6)
    ]
    assert 0.15 < errors[0] < 0.8
    assert errors[1] == pytest.approx(errors[0], rel=0.25)
