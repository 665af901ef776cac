import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lidar_ppl import InputError, Scan
from lidar_ppl.measurement.histograms import Dense, Sparse


@st.composite
def cubes(draw):
    shape = [draw(st.integers(1, 4)) for _ in range(3)] + [draw(st.integers(4, 60))]
    return np.random.default_rng(draw(st.integers(0, 99))).poisson(
        draw(st.sampled_from([0, 0.02, 3, 400])), shape
    )


@given(cubes(), st.sampled_from("CF"), st.sampled_from([np.uint16, np.int64, np.float32]))
def test_counts_and_photon_lists_come_back_unchanged(cube, order, kind):
    where = np.nonzero(cube)
    row, col, band, time = (np.repeat(index, cube[where])[::-1] for index in where)
    listed = Scan.from_photons(row, col, time, band=band, shape=cube.shape)
    for scan in (Scan.from_counts(cube.astype(kind, order=order)), listed):
        assert np.array_equal(scan.counts().reshape(cube.shape), cube)
        assert np.array_equal(scan.pooled(), cube.sum((0, 1, 2)))
        assert np.array_equal(scan.band(cube.shape[2] - 1).counts(), cube[:, :, -1])


@given(cubes(), st.integers(0, 1), st.integers(1, 3))
def test_gating_and_rebinning_match_slices_and_sums(cube, start, factor):
    kept = (cube.shape[-1] - start) // factor
    expected = cube[..., start : start + kept * factor].reshape(*cube.shape[:3], kept, factor).sum(-1)
    scan = Scan.from_counts(cube).gate(start).rebin(factor)
    assert np.array_equal(scan.counts().reshape(expected.shape), expected)


def test_storage_follows_the_photons():
    assert isinstance(Scan.from_counts(np.ones((2, 2, 100))).histograms, Dense)
    huge = Scan.from_photons([189], [0], [2999], band=[32], shape=(190, 190, 33, 3000))
    assert isinstance(huge.histograms, Sparse)
    assert huge.pixel_photons()[189, 0] == 1


def test_a_gate_in_time_counts_on_the_inputs_axis():
    scan = Scan.from_counts(np.arange(100), bin_width="10ps").rebin(2).gate("0.2ns", "400 ps")
    assert (scan.start, scan.bins, scan.photons) == (20, 10, sum(range(20, 40)))


def test_splitting_deals_every_photon_once():
    scan = Scan.from_counts(np.full((10, 10, 50), 4))
    kept, rest = scan.split(0.3, seed=1)
    assert np.array_equal(kept.counts() + rest.counts(), scan.counts())
    assert abs(kept.photons - 6000) < 4 * np.sqrt(20000 * 0.21)
    assert np.array_equal(scan.thin(0.3, seed=1).counts(), kept.counts())


def test_splitting_divides_the_dwell_so_that_both_parts_show_the_same_flux():
    dwell = np.linspace(1, 2, 100).reshape(10, 10)
    scan = Scan.from_counts(np.full((10, 10, 50), 4), dwell=dwell)
    for part, share in zip(scan.split(0.3), (0.3, 0.7), strict=True):
        np.testing.assert_allclose(part.dwell, share * dwell)
        assert part.photons / part.dwell.sum() == pytest.approx(scan.photons / dwell.sum(), rel=0.05)
    assert np.array_equal(scan.thin(0.3).dwell, dwell)


@pytest.mark.parametrize("bins", [4, 4000])
@pytest.mark.parametrize(("top", "compact"), [(200, "u1"), (60_000, "u2"), (2**31, "u4"), (2**33, "u8")])
def test_arithmetic_on_counts_does_not_wrap(bins, top, compact):
    scan = Scan.from_counts(np.r_[top, top, np.zeros(bins - 2, int)])
    counts = scan.counts().ravel()
    assert (counts.cumsum(dtype=counts.dtype)[-1], np.diff(counts).min()) == (2 * top, -top)
    assert scan.compact_counts().dtype == compact
    assert np.array_equal(scan.compact_counts(), scan.counts())


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Scan.from_counts([1, -1]), "negative"),
        (lambda: Scan.from_counts([1, 0.5]), "fractional"),
        (lambda: Scan.from_counts([1, np.nan]), "NaN"),
        (lambda: Scan.from_counts(np.ones((3, 4))), "rows, cols, bins"),
        (lambda: Scan.from_counts([1, 2], bin_width=2), "give the unit"),
        (lambda: Scan.from_counts([1, 2], bin_width="2 parsecs"), "a number and a unit"),
        (lambda: Scan.from_counts([1, 2], irf_fwhm="2ps"), "--bin-width"),
        (lambda: Scan.from_counts([1, 2], irf=np.eye(2, 5)), "2 bands but the scan has 1"),
        (lambda: Scan.from_counts([1, 2], dwell=[[0]]), "no dwell holds photons"),
        (lambda: Scan.from_counts([1, 2]).gate(1, 5), "within 0:2"),
        (lambda: Scan.from_photons([2], [0], [0], shape=(2, 2, 2)), "row 2"),
    ],
)
def test_bad_input_is_refused_by_name(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
