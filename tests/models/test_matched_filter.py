import numpy as np
import pytest
from scipy import optimize

import lidar_ppl as lp
from tests.reference import BINS, INSTRUMENT, histograms, shape_at


def test_estimates_maximise_the_likelihood():
    counts = histograms(np.random.default_rng(0), 25, [[0, 2, 30.5, 61, 94, 95]], 40)
    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    maps = lp.fit(scan, "matched-filter", signal_photons=25, background_photons=40)["maps"].isel(row=0)

    def loss(photons, depth, histogram):
        rate = photons[0] * shape_at(depth) + photons[1] / BINS
        return (rate - histogram * np.log(rate)).sum(-1)

    for pixel, histogram in enumerate(counts[0]):
        depth, signal, background = (
            maps[name].values[pixel] for name in ("depth_bin", "signal", "background")
        )
        tried = np.arange(-0.5, BINS - 0.49, 0.02)
        assert depth == pytest.approx(tried[loss([25, 40], tried, histogram).argmin()], abs=0.125)
        best = optimize.minimize(loss, [25, 40], (depth, histogram), bounds=[(1e-3, None)] * 2).x
        assert (signal, background) == pytest.approx(best, rel=0.01)


def test_the_stated_deviation_is_the_scatter_of_a_clear_return():
    depth = np.random.default_rng(1).uniform(20, 70, (30, 30))
    scan = lp.Scan.from_counts(histograms(np.random.default_rng(1), 200, depth, 100), **INSTRUMENT)
    maps = lp.fit(scan, "matched-filter", signal_photons=200, background_photons=100)["maps"]
    assert np.std((maps["depth_bin"] - depth) / maps["depth_sd_bin"]) == pytest.approx(1, abs=0.15)
