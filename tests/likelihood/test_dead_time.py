"""Each detector's likelihood, draws and Poisson equivalent, against a simulation of it photon by photon."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.distributions import Counts, MarginalCounts, Scene
from lidar_ppl.likelihood.simulate import draw_photons

BINS, PULSES, PIXELS = 64, 2000, 40
IRF = np.array([1, 4, 9, 13, 10, 6, 3, 2, 1, 1]) / 50
TRUE = np.array([2.0, 30.0, 0.8])  # the signal, the depth and the background; photons are for each pulse
# The detector's dead time, that of its electronics, and the period, in bins.
DETECTORS = {
    "first photon": None,
    "one dead time": (35.3, 35.3, 64),
    "two dead times": (35.2, 51.2, 64),
    "longer than the period": (90, 140.5, 64),
    "a period beyond the window": (45, 70, 90.5),
}


# Few pulses stay live in these, and the firings that were not recorded are a large and random part of the rest.
LOOSER = {"longer than the period": 4, "a period beyond the window": 2}


def one_pixel(rng, times):
    dead, electronics, period = times or (0, 0, BINS)
    warm_up = 20 * bool(times)
    number = PULSES + warm_up
    returned, stray = rng.poisson(TRUE[0] * number), rng.poisson(TRUE[2] * number * period / BINS)
    lag = rng.choice(IRF.size, returned, p=IRF) - IRF.argmax() + rng.random(returned)
    arrivals = np.r_[
        period * rng.integers(number, size=returned) + TRUE[1] + lag, rng.uniform(0, number * period, stray)
    ]
    armed, listening, recorded = 0, 0, []
    for time in np.sort(arrivals).tolist():
        if time >= armed:
            armed = time + dead if times else (time // period + 1) * period
            if time >= listening:
                listening = time + electronics
                recorded.append(time)
    pulse, phase = np.divmod(recorded, period)
    return np.bincount(phase[pulse >= warm_up].astype(int), minlength=BINS)[:BINS]


def described(counts, times, pixels=1):
    flags = dict(
        zip(("dead_time", "electronics_dead_time", "period"), 1e-10 * np.array(times or []), strict=False)
    )
    scan = lp.Scan.from_counts(counts, irf=lp.Response.from_histogram(IRF, clean=True), bin_width="100ps")
    return lp.correct(scan, pulses=pixels * PULSES, **flags)


@cache
def recorded(name):
    rng = np.random.default_rng(0)
    return described([[one_pixel(rng, DETECTORS[name]) for _ in range(PIXELS)]], DETECTORS[name])


def scene_at(values):
    signal, depth, background = (jnp.full((1, PIXELS), x) for x in values)
    return Scene.single(PULSES * signal, depth, PULSES * background)


def likeliest_flux(scan):
    """Return the factors on the true signal and background that fit all the pixels best."""
    factors = np.linspace(0.3, 1.3, 101)
    total = jax.jit(lambda values: Counts(scene_at(values), scan).log_prob(scan.counts()).sum())
    return [
        factors[np.argmax([total(TRUE * np.where(own, x, 1)) for x in factors])] for own in np.eye(3)[::2]
    ]


@pytest.mark.parametrize(
    "name", [*list(DETECTORS)[:3], *(pytest.param(x, marks=pytest.mark.slow) for x in list(DETECTORS)[3:])]
)
def test_the_likelihood_peaks_at_the_true_flux(name):
    signal, background = likeliest_flux(recorded(name))
    assert signal == pytest.approx(1, abs=0.021 * LOOSER.get(name, 1))
    assert background == pytest.approx(1, abs=0.031)


@pytest.mark.slow
def test_one_dead_time_does_not_stand_for_two():
    assert likeliest_flux(described(recorded("two dead times").counts(), (35.2, 35.2, 64)))[0] < 0.9


@pytest.mark.parametrize("name", DETECTORS)
def test_the_poisson_equivalent_has_the_true_flux_and_depth(name):
    scan = recorded(name)
    if name in LOOSER:  # One pixel's flux is then too noisy to be averaged, so all make one long recording.
        scan = described(scan.pooled(), DETECTORS[name], PIXELS)
    scan = scan.without_pile_up()
    flux = scan.pooled() / (PULSES * PIXELS * scan.exposure().mean())
    returned = flux[27:37] - TRUE[2] / BINS
    assert returned.sum() == pytest.approx(TRUE[0], rel=0.03 * LOOSER.get(name, 1))
    assert np.average(np.arange(10), weights=returned) == pytest.approx(
        IRF @ np.arange(10), abs=0.06 * LOOSER.get(name, 1)
    )
    assert (flux.sum() - returned.sum()) == pytest.approx(TRUE[2], rel=0.04 * LOOSER.get(name, 1))
    np.testing.assert_allclose(scan.whole_dwell(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["first photon", "longer than the period", "a period beyond the window"])
def test_draws_are_like_the_detectors_photons(name):
    scan = recorded(name)
    drawn = draw_photons(jax.random.key(0), scene_at(TRUE), scan)
    ours, true = drawn.pooled(), scan.pooled()
    assert np.sum((ours - true) ** 2 / (ours + true)) < stats.chi2.ppf(0.999, BINS)
    assert drawn.pixel_photons().std() == pytest.approx(scan.pixel_photons().std(), rel=0.4)
    assert drawn.detector == scan.detector


@pytest.mark.slow
def test_first_photons_are_multinomial():
    scan, scene = recorded("first photon"), scene_at(TRUE)
    flux = np.float64(Counts(scene, scan.replace(detector=None)).mean[0, 0]) / PULSES
    chance = -np.diff(np.exp(-np.r_[0, flux.cumsum(), np.inf]))
    outcomes = np.c_[scan.counts()[0], PULSES - scan.pixel_photons()[0]]
    counts = Counts(scene, scan)
    np.testing.assert_allclose(
        counts.log_prob(scan.counts())[0], stats.multinomial.logpmf(outcomes, PULSES, chance), atol=0.01
    )
    np.testing.assert_allclose(counts.mean[0, 0], PULSES * chance[:-1], 1e-4)
    assert np.isneginf(counts.log_prob(2 * scan.counts())).all()
    assert counts.sample(jax.random.key(0), (2,)).sum(-1).mean() == pytest.approx(
        PULSES * (1 - chance[-1]), rel=0.01
    )


def test_a_gate_keeps_a_first_photon_detector_and_loses_the_pulses_that_fired_before_it():
    scan = recorded("first photon")
    gated = scan.gate(20, 50)
    assert gated.detector == scan.detector
    np.testing.assert_array_equal(gated.counts(), scan.counts()[..., 20:50])
    np.testing.assert_allclose(gated.pulses(), PULSES - scan.counts()[0, :, :20].sum(1))
    np.testing.assert_allclose(gated.without_pile_up().whole_dwell(), 1)


def test_what_takes_poisson_counts_refuses_piled_up_ones():
    with pytest.raises(lp.InputError, match="without_pile_up"):
        MarginalCounts(1.0, 1.0, recorded("first photon"))
