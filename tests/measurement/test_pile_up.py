"""Learning the pulses, what a scan's methods and files make of a detector, and counts with a dark level subtracted."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement.calibration.pulses import learn_pulses

BINS, SIZE = 200, (20, 20, 1)
TIME = np.arange(BINS)
DEPTH = 100 + 0.6 * np.indices(SIZE).sum(0)
PULSE = np.exp(-0.5 * ((TIME - DEPTH) / 2.5) ** 2) / np.sqrt(2 * np.pi * 2.5**2)
TEXTURE = np.exp(0.4 * np.random.default_rng(0).normal(size=SIZE))
FOG = np.exp(-TIME / 60) / 60


def scan_of(counts, deviation=2.5):
    return lp.Scan.from_counts(counts, irf_fwhm=2.3548e-10 * deviation, bin_width="100ps")


def first_photons(flux, pulses):
    chance = -np.diff(np.exp(-flux.cumsum(-1)), prepend=1, append=0)
    return np.random.default_rng(1).multinomial(pulses, chance)[..., :-1]


def poisson(rate):
    return np.random.default_rng(1).poisson(rate)


PILED = first_photons(1.5 * TEXTURE * PULSE + 0.3 / BINS, 500)


@pytest.mark.parametrize(
    ("flux", "pulses"),
    [
        (2.5 * PULSE + 0.01 / BINS, 60),
        (TEXTURE * PULSE + 0.3 / BINS, 10_000),
        (0.1 * PULSE + (DEPTH - 95) / 10 / BINS, 400),
    ],
    ids=["a wall in the dark", "a textured wall", "sunlight"],
)
def test_the_pulses_are_learned(flux, pulses):
    assert learn_pulses(scan_of(first_photons(flux, pulses))) == pytest.approx(pulses, rel=0.03)


def test_a_window_does_not_hide_the_pile_up():
    flux = 2 * PULSE + 0.02 * np.roll(PULSE[0, 0], -88) + 0.001 / BINS
    assert learn_pulses(scan_of(first_photons(flux, 1000))) == pytest.approx(1000, rel=0.08)


SOUND = {
    "bright": lambda: scan_of(poisson(1e5 * TEXTURE * PULSE + 1)),
    "a response that is too wide": lambda: scan_of(poisson(1e3 * PULSE + 0.01), 3.2),
    "the same on a texture": lambda: scan_of(poisson(1e3 * TEXTURE * PULSE + 0.01), 3.2),
    "fog that ends at the wall": lambda: scan_of(poisson(200 * TEXTURE * (PULSE + 3 * FOG * (TIME < DEPTH)))),
    "a fixed number of photons": lambda: scan_of(np.random.default_rng(0).multinomial(50, PULSE * 0.999999)),
    "no noise": lambda: scan_of(np.round(1e4 * PULSE + 3)),
}


@pytest.mark.parametrize("name", SOUND)
def test_no_pulses_are_learned_from_an_ideal_detector(name):
    assert learn_pulses(SOUND[name]()) is None


def test_the_counts_stay_as_they_were_recorded():
    scan = lp.correct(scan_of(PILED), pulses=500)
    assert np.array_equal(scan.counts(), PILED)
    assert scan[2:9, 3].detector == scan.detector == (500, None, None, None)


@pytest.mark.parametrize(
    "change",
    [
        lambda scan: scan.gate(60, 150),
        lambda scan: scan.rebin(2),
        lambda scan: scan.split(0.7)[0],
        lambda scan: scan.bin_pixels(2),
        lambda scan: scan.gate(60, 150).without_pile_up()[::2, 1:],
        lambda scan: lp.correct(scan, exclude="10:60"),
        lambda scan: lp.correct(scan, time_offsets=np.eye(20) / 2),
    ],
)
def test_every_change_keeps_the_flux_and_the_whole_dwell(change):
    scan = change(
        lp.correct(scan_of(first_photons(2 * PULSE + 0.6 / BINS, 2000)), pulses=2000)
    ).without_pile_up()
    bins = scan.stride * np.sum(scan.relative_background() > 0)
    assert scan.photons / scan.exposure().sum() / 2000 == pytest.approx(2 + 0.6 * bins / BINS, rel=0.02)
    assert np.ptp(scan.whole_dwell()) < 1e-9 < 0.5 - scan.dwell_share.max()


@pytest.mark.parametrize("suffix", [".npz", ".nc"])
@pytest.mark.parametrize(
    "more", [{}, {"dead_time": "12ns", "electronics_dead_time": "15ns", "period": "30ns"}]
)
def test_a_file_keeps_the_detector(tmp_path, suffix, more):
    whole = lp.correct(scan_of(PILED[:4]), pulses=500, **more)
    for number, scan in enumerate([whole, whole.gate(50)]):
        again = lp.read(lp.write(scan, tmp_path / f"{number}{suffix}"))
        assert (again.detector, again.corrected) == (scan.detector, scan.corrected)
        np.testing.assert_array_equal(again.counts(), scan.counts())
        np.testing.assert_allclose(
            again.pulses() if again.detector else 0, scan.pulses() if scan.detector else 0
        )
        np.testing.assert_allclose(again.whole_dwell(), 1)
        with pytest.raises(lp.InputError, match="drop --pulses"):
            lp.correct(again, pulses=500)


def test_a_file_of_counts_that_were_rescaled_is_taken_as_poisson(tmp_path):
    np.savez(
        tmp_path / "a.npz", counts=PILED, dwell=np.full((20, 20), 0.4), corrected=["pile-up"], irf=[1, 4, 1]
    )
    scan = lp.read(tmp_path / "a.npz")
    assert (scan.without_pile_up() is scan, learn_pulses(scan), scan.whole_dwell().max()) == (True, None, 0.4)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"pulses": 300}, "one at most; .*add --dead-time"),
        ({"pulses": 500, "electronics_dead_time": "9ns"}, "add --dead-time"),
        ({"pulses": 500, "dead_time": "4ns", "electronics_dead_time": "9ns"}, "over twice"),
        ({"pulses": 500, "dead_time": "15ns", "electronics_dead_time": "25ns"}, "0.8 at most"),
    ],
)
def test_an_impossible_detector_is_refused_by_cause(keywords, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.correct(scan_of(PILED), **keywords)


def test_a_dark_level_is_added_back(tmp_path):
    level = np.random.default_rng(0).uniform(3, 6, SIZE)
    counts = poisson(level + 50 * PULSE)
    stored = counts - level
    stored[4, 5, 9] = -900
    np.savez(tmp_path / "a.npz", counts=stored, level=level[..., 0])
    scan = lp.read(tmp_path / "a.npz", dark_level=f"{tmp_path / 'a.npz'}:level")
    counts[4, 5] = 0
    np.testing.assert_array_equal(scan.counts(), counts)
    assert np.argwhere(scan.exposure() == 0).tolist() == [[4, 5]]
    with pytest.raises(lp.InputError, match=r"negative values.*--dark-level"):
        lp.read(tmp_path / "a.npz")
    with pytest.raises(lp.InputError, match="still hold negative"):
        lp.read(tmp_path / "a.npz", dark_level=1)


def test_a_dark_level_serves_tables_and_no_lists_of_photons(tmp_path):
    counts = poisson(4 + 50 * PULSE[0])
    np.savetxt(tmp_path / "a.csv", counts - 4, "%d", ",")
    np.savetxt(
        tmp_path / "b.csv", np.c_[TIME, counts[0] - 4], "%d", ",", header="Time (ns),Counts", comments=""
    )
    assert lp.read(tmp_path / "a.csv", dark_level="4", pixels="4x5").photons == counts.sum()
    assert lp.read(tmp_path / "b.csv", dark_level="4").photons == counts[0].sum()
    np.savez(tmp_path / "a.npz", row=[0], col=[0], bin=[3], shape=[1, 1, 9])
    with pytest.raises(lp.InputError, match="--dark-level has no meaning"):
        lp.read(tmp_path / "a.npz", dark_level=4)
