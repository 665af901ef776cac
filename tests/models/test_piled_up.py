"""`surface` and `layers` on piled-up counts, against what the detector's exact likelihood allows."""

import numpy as np
import pytest

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
PULSES = 400


def first_photons(flux, pulses=PULSES):
    chance = -np.diff(np.exp(-flux.cumsum(-1)), prepend=1, append=0)
    counts = np.random.default_rng(0).multinomial(pulses, chance)[..., :-1]
    return lp.correct(lp.Scan.from_counts(counts, **INSTRUMENT), pulses=pulses)


def least_deviation(flux, background):
    """Return the Cramér–Rao bound on the depth of a return whose flux is not known."""

    def chances(flux, depth):
        return -np.diff(np.exp(-np.cumsum(flux * shape_at(depth) + background / BINS)), prepend=1, append=0)

    middle = chances(flux, 40.5)
    slopes = np.array([chances(flux, 40.501), chances(flux + 1e-3, 40.5)]) - middle
    return np.linalg.inv(PULSES * slopes / (middle + 1e-12) @ slopes.T * 1e6)[0, 0] ** 0.5


def test_every_flux_is_found_at_its_depth_as_precisely_as_the_photons_allow():
    levels, rng = [0.3, 2, 5, 12], np.random.default_rng(1)
    flux, depth = np.repeat(levels, 12) * np.ones((48, 1)), rng.normal(40, 1.5, (48, 48))
    result = lp.fit(first_photons(flux[..., None] * shape_at(depth) + 0.1 / BINS), "surface", progress=False)
    for level in levels:
        maps, true = (
            {name: x.values[flux == level] for name, x in result["maps"].items()},
            depth[flux == level],
        )
        error, bound = maps["depth_bin"] - true, least_deviation(level, 0.1)
        assert np.median(maps["signal"]) / PULSES == pytest.approx(level, rel=0.04)
        assert abs(error.mean()) < 0.25 * bound
        assert error.std() < 1.3 * bound
        assert 0.8 < np.mean((maps["depth_low_bin"] < true) & (true < maps["depth_high_bin"])) < 0.96
    assert "response: refined" not in result.attrs["notes"]


def test_a_wall_behind_a_bright_net_is_found_and_single_photons_are_no_surfaces():
    flux = np.ones((16, 16, 1)) * (3.5 * shape_at(20.3) + 0.6 * shape_at(70.6) + 0.3 / BINS)
    maps = lp.fit(lp.correct(first_photons(flux, 1000), background_shape="flat"), "layers", progress=False)[
        "maps"
    ]
    two = maps["n_returns"].values == 2
    assert two.mean() > 0.85
    np.testing.assert_allclose(np.median(maps["return_signal"].values[two], 0)[:2], [3500, 600], rtol=0.06)
    np.testing.assert_allclose(maps["return_bin"].values[two].mean(0)[:2], [20.3, 70.6], atol=0.12)
