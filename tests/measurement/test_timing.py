"""Delays, uneven bins, dead time and time zero, against rates that are worked out here."""

import numpy as np
import pytest
from scipy.special import ndtr

import lidar_ppl as lp
from lidar_ppl.measurement.calibration.response import estimate_response

BINS, SIGMA = 128, 2.0
EDGES = np.arange(BINS + 1) - 0.5
IRF = np.diff(ndtr((np.arange(-10, 12) - 0.5) / SIGMA))


def rates(signal, depth, background, edges=EDGES):
    pulse = np.diff(ndtr((edges - np.asarray(depth)[..., None]) / SIGMA))
    return signal * pulse + np.asarray(background)[..., None] * np.diff(edges) / BINS


def scan_of(counts):
    return lp.Scan.from_counts(counts, irf=IRF, bin_width="100ps")


def expected(scan, signal, depth, background):
    """What the scan's own response predicts."""
    values, peak = scan.response.values[0], scan.response.peak
    lag = scan.input_bins() - depth
    return signal * np.interp(lag, np.arange(values.size) - peak, values, 0, 0) + background / BINS


def misfit(counts, mean):
    """Pearson's statistic, in standard deviations from what Poisson counts give."""
    return (np.mean((counts - mean) ** 2 / mean) - 1) / np.sqrt(2 / counts.size)


@pytest.mark.parametrize("common", [0, 300])
def test_delayed_pixels_become_poisson_counts_of_one_depth_up_to_the_windows_ends(common):
    rng = np.random.default_rng(0)
    delay = rng.normal(0, 6, (8, 8))
    counts = rng.poisson(rates(1e5, 60 + delay, 1e5))
    scan = lp.correct(scan_of(counts), time_offsets=delay + common)
    assert abs(misfit(scan.counts(), expected(scan, 1e5, 60 - common, 1e5))) < 4


def test_a_periodic_window_wraps_and_keeps_every_photon():
    counts = np.zeros((1, 2, BINS), int)
    counts[0, :, 2] = 5
    scan = lp.correct(scan_of(counts), time_offsets=[[0, 6]], periodic=True)
    assert list(scan.input_bins()[scan.counts()[0].argmax(1)] % BINS) == [2, BINS - 4]
    assert scan.photons == 10


def test_uneven_bins_are_evened_out():
    rng = np.random.default_rng(0)
    widths = rng.uniform(0.7, 1.3, BINS)
    edges = np.r_[0, np.cumsum(widths / widths.mean())] - 0.5
    raw = scan_of(rng.poisson(rates(1000, np.full((8, 8), 60), 1e4, edges)))
    scan = lp.correct(raw, bin_widths=widths)
    assert scan.photons == raw.photons
    assert abs(misfit(scan.counts(), expected(scan, 1000, 60, 1e4))) < 4
    assert misfit(raw.counts(), expected(raw, 1000, 60, 1e4)) > 40


@pytest.mark.parametrize(("dead", "period"), [(70.3, 128), (200, 128), (90, 160)])
def test_dead_time_is_undone(dead, period):
    rng, pulses = np.random.default_rng(0), 60_000
    returns = period * rng.integers(pulses, size=pulses) + rng.normal(40.5, SIGMA, pulses)
    ready, counts = 0, np.zeros(period, int)
    for time in np.sort(np.r_[returns, rng.uniform(0, pulses * period, pulses * period // (2 * BINS))]):
        if time >= ready:
            ready = time + dead
            counts[int(time) % period] += 1
    scan = lp.correct(scan_of(counts[:BINS]), pulses=pulses, dead_time=dead * 1e-10, period=period * 1e-10)
    scan = scan.without_pile_up()
    found, true = scan.counts()[0, 0] / (pulses * scan.dwell[0, 0]), rates(1, 40, 0.5)
    for span in np.s_[:30], np.s_[30:40], np.s_[41:50], np.s_[50:]:
        # Beyond the window the rate is taken as flat, which holds to a few per cent.
        error = 4 / np.sqrt(counts[:BINS][span].sum()) + 0.03 * (period > BINS)
        assert found[span].sum() == pytest.approx(true[span].sum(), error)


@pytest.mark.parametrize(
    "zero", ["5:35", 20.3, "2.03ns", rates(1e4, 20.3, 100)], ids=["span", "bin", "time", "pulse"]
)
def test_time_zero(zero):
    counts = np.random.default_rng(0).poisson(rates(1e5, 20.3, 100) + rates(1e6, 80, 0))
    scan = lp.correct(scan_of(counts), time_zero=zero)
    assert scan.acquisition_offset == pytest.approx(-2.03e-9, abs=3e-12)
    assert (scan.recorded is not None) == (isinstance(zero, str) and ":" in zero)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"dead_time": "7ns"}, "add --pulses"),
        ({"period": "20ns"}, "only --dead-time"),
        ({"pulses": 999, "dead_time": "7ns", "period": "5ns"}, "shorter than the window"),
        ({"pulses": 10, "dead_time": "7ns"}, "1.83 at most"),
        ({"time_offsets": np.zeros((3, 3))}, "each of the 2 x 2 pixels"),
        ({"time_offsets": [[0, 500], [0, 0]]}, "more than the window"),
        ({"time_offsets": [[0, np.nan], [0, 0]]}, "NaN"),
        ({"bin_widths": np.zeros(BINS)}, "no width"),
        ({"time_zero": "0:30"}, "no reference pulse"),
    ],
)
def test_refusals(keywords, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.correct(scan_of(np.ones((2, 2, BINS))), **keywords)


def test_dark_counts_follow_the_pixels_and_the_bins():
    dark = np.arange(16.0).reshape(4, 4)
    scan = (
        lp.correct(scan_of(np.ones((4, 4, BINS))), dark_counts=dark)[2:, :].gate(0, 64).rebin(2).bin_pixels(2)
    )
    assert np.allclose(scan.dark_counts() * scan.dwell, [[dark[2:, :2].sum() / 2, dark[2:, 2:].sum() / 2]])


def test_a_response_is_estimated_from_times_that_are_finer_than_the_timers_step():
    rng = np.random.default_rng(0)
    time = rng.uniform(5000, 15000, (400, 1)) + rng.normal(0, 200, (400, 30))
    ticks = np.round(np.round(time / 24.4) * 24.4).astype(int).ravel()
    scan = lp.Scan.from_photons(0 * ticks, np.repeat(np.arange(400), 30), ticks, shape=(1, 400, 20000))
    assert estimate_response(scan).fwhm == pytest.approx(471, 0.1)


def test_an_echo_is_part_of_the_response_but_a_second_surface_is_not():
    rng = np.random.default_rng(0)
    depth = rng.uniform(20, 70, (16, 16))

    def late_share(response):
        return response.values[0, response.peak + 15 :].sum()

    for share, kept in (0, 0), (0.05, 0.05), (0.5, 0):
        counts = rng.poisson(rates(100, depth, 20) + rates(100 * share, depth + 27, 0))
        assert late_share(estimate_response(scan_of(counts))) == pytest.approx(kept, abs=0.01)
    for at in 8, 50:  # with and without a stretch of floor before the pulse
        raw = rng.poisson(rates(1e5, at, 1e4) + rates(5e3, at + 70, 0))
        assert late_share(lp.Response.from_histogram(raw)) == pytest.approx(0.05, abs=0.01)
