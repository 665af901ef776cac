"""Crops, binned pixels and thinning, as methods and as keywords of `read`."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.measurement import histograms as stacks
from tests.reference import INSTRUMENT, histograms

RNG = np.random.default_rng(0)
CUBE, DWELL, IRFS = (
    RNG.poisson(0.5, (5, 7, 2, 20)),
    RNG.uniform(1, 2, (5, 7)),
    RNG.uniform(1, 2, (5, 7, 2, 4)),
)
SCAN = lp.Scan.from_counts(CUBE, dwell=DWELL, irf=IRFS, bin_width=1e-10).replace(acquisition_offset=1e-7)
WALL = histograms(RNG, np.full((8, 10), 30), 30, 40)


def pairs(image):
    """Sums over blocks of 2 x 2 pixels."""
    rows, cols = image.shape[0] // 2 * 2, image.shape[1] // 2 * 2
    return sum(image[row:rows:2, col:cols:2] for row in (0, 1) for col in (0, 1))


def read(folder, counts=WALL, stored=INSTRUMENT, **flags):
    np.savez(folder / "a.npz", counts=counts, **stored)
    return lp.read(folder / "a.npz", **flags)


@pytest.mark.parametrize(
    ("index", "same"),
    [(x, x) for x in (np.s_[1:4, 2:], np.s_[-2:, :99], np.s_[::2, 1::3], np.s_[3:])]
    + [((-1, 2), np.s_[4:, 2:3])],
)
def test_indexing_follows_numpy(index, same):
    part = SCAN[index]
    assert np.array_equal(part.counts(), CUBE[same])
    assert np.array_equal(part.dwell, DWELL[same])
    assert np.array_equal(part.response.shaped, SCAN.response.shaped[same])
    assert np.array_equal(part.grid.cols.centres(np.arange(part.cols)), np.indices((5, 7))[1][same][0])
    assert "cropped to rows" in part.notes[-1]


@pytest.mark.parametrize("scale", [0.05, 9])
def test_binning_sums_photons_and_dwell_and_mixes_responses(scale, monkeypatch):
    monkeypatch.setattr(stacks, "_SLICE", 100)
    cube = np.random.default_rng(1).poisson(scale, CUBE.shape)
    binned = lp.Scan.from_counts(cube, dwell=DWELL, irf=IRFS).bin_pixels(2)
    assert np.array_equal(binned.counts(), pairs(cube))
    np.testing.assert_allclose(binned.dwell, pairs(DWELL))
    mixed = pairs(DWELL[..., None, None] * SCAN.response.shaped)
    np.testing.assert_allclose(binned.response.shaped, mixed / mixed.sum(-1, keepdims=True))
    assert "dropped 1 row and 1 column" in binned.notes[-1]


def test_the_acquisition_offset_survives_every_method():
    changed = [SCAN.gate(2), SCAN.rebin(2), *SCAN.split(0.5), SCAN.band(1), SCAN.merge_bands(), SCAN[1:, 2]]
    changed += [SCAN.take(np.arange(3)), SCAN.bin_pixels("1x2"), SCAN.with_instrument(bin_width="2ps")]
    changed += [lp.correct(SCAN, pulses=1000, exclude="1:2", mask=DWELL > 1.9, periodic=True)]
    assert {scan.acquisition_offset for scan in changed} == {1e-7}


def test_reversing_drops_the_acquisition_offset_and_says_so():
    flipped = lp.correct(SCAN, reversed=True)
    assert (flipped.acquisition_offset, "--range-offset" in flipped.notes[-1]) == (0, True)


def test_the_acquisition_offset_is_written(tmp_path):
    with np.load(lp.write(SCAN, tmp_path / "a.npz")) as stored:
        assert stored["acquisition_offset"] == 1e-7


@pytest.mark.parametrize("crop", ["1:7,2:", np.s_[1:7, 2:], ((1, 7), (2, None))])
def test_the_mask_and_pile_up_act_on_the_files_own_pixels(tmp_path, crop):
    flags = {"mask": np.eye(8, 10), "pulses": 200}
    whole, part = read(tmp_path, **flags), read(tmp_path, **flags, crop=crop, bin_pixels=2)
    whole = whole.without_pile_up()
    assert np.array_equal(part.counts(), pairs(whole.counts()[1:7, 2:]))
    np.testing.assert_allclose(part.dwell, pairs(whole.dwell[1:7, 2:]))


@pytest.mark.parametrize("stored", [INSTRUMENT, {}])
def test_a_hot_pixel_is_left_out_of_its_block(tmp_path, stored):
    counts = WALL.copy()
    counts[3, 3] = 10
    binned = read(tmp_path, counts, stored, bin_pixels=2)
    assert (binned.photons, binned.dwell[1, 1]) == (WALL.sum() - WALL[3, 3].sum(), 3)
    assert (binned.response is None) == (not stored)
    assert read(tmp_path, counts, stored, bin_pixels=2, mask="none").photons == counts.sum()


def test_thinning_shortens_the_dwell_and_repeats(tmp_path):
    first, again, other = (read(tmp_path, thin=0.25, thin_seed=seed) for seed in (None, 0, 1))
    assert abs(first.photons - WALL.sum() / 4) < 4 * np.sqrt(WALL.sum() * 3 / 16)
    assert (first.dwell == 0.25).all()
    assert np.array_equal(first.counts(), again.counts())
    assert not np.array_equal(first.counts(), other.counts())


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ({"crop": "0:9,:"}, "within 0:8,0:10"),
        ({"crop": "-2:,:"}, "within 0:8,0:10"),
        ({"crop": "3:3,:"}, "not a part of the image"),
        *(({"crop": x}, "--crop 10:50,0:64") for x in ("1:4", "1,2", "1:2ns,:", "::2,:", np.s_[::2, :], 3)),
        ({"crop": ":1,:1", "mask": np.eye(8, 10)}, "every pixel of the crop"),
        ({"bin_pixels": 9}, "--bin-pixels 8x9"),
        *(({"bin_pixels": x}, "--bin-pixels") for x in (0, 1.5, "two", "2x2x2")),
        *(({"thin": x}, "--thin") for x in (0, 10, np.nan)),
        ({"thin_seed": 1}, "add --thin"),
    ],
)
def test_bad_flags_are_refused_by_name(tmp_path, flags, cause):
    with pytest.raises(lp.InputError, match=cause):
        read(tmp_path, **flags)


@pytest.mark.parametrize(
    ("index", "cause"),
    [(5, "within 0:5"), (np.s_[:, -8], "within 0:7"), (np.s_[:, :, 3:], "gate")]
    + [(x, "rising slice") for x in (np.s_[::-1], np.s_[::0], [0, 1], DWELL > 1, 0.5)],
)
def test_a_bad_index_is_refused_by_name(index, cause):
    with pytest.raises(lp.InputError, match=cause):
        SCAN[index]
