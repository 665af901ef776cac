import numpy as np
import pytest
import tifffile
from PIL import Image

import lidar_ppl as lp
from lidar_ppl.measurement.guide import shifted
from lidar_ppl.models.registration import find_shift
from lidar_ppl.tiling.sources import open_image
from lidar_ppl.tiling.tiles import cut
from tests.reference import INSTRUMENT, histograms

RNG = np.random.default_rng(0)
COUNTS, COLOUR = histograms(RNG, np.full((6, 8), 5), 40, 2), RNG.integers(1, 256, (12, 24, 3), np.uint8)
SCAN = lp.Scan.from_counts(COUNTS, **INSTRUMENT, guide=COLOUR)


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", counts=COUNTS, camera=COLOUR[..., 0], **INSTRUMENT)


def test_pictures_and_arrays_are_read():
    Image.fromarray(COLOUR).save("a.png")
    Image.fromarray(np.full_like(COLOUR, 90)).save("a.jpg")
    Image.fromarray(COLOUR[..., 0] * np.uint16(200)).save("deep.png")
    tifffile.imwrite("a.tif", COLOUR[..., 0] / 255)
    wanted = {"a.png": COLOUR, "a.jpg": 0 * COLOUR + 90, "deep.png": 200.0 * COLOUR[..., :1]}
    wanted |= {"a.tif": COLOUR[..., :1] / 255, "scan.npz:camera": COLOUR[..., :1]}
    for name, image in wanted.items():
        np.testing.assert_allclose(lp.read("scan.npz", guide=name).guide, image, 1e-6, err_msg=name)
    with open("broken.png", "wb") as file:
        file.write(b"\x89PNG")
    with pytest.raises(lp.InputError, match=r"cannot read broken\.png.*as PNG or TIFF"):
        lp.read("scan.npz", guide="broken.png")


def test_transparent_and_nan_pixels_were_not_seen():
    Image.fromarray(np.dstack([COLOUR, np.uint8(255 * (np.indices((12, 24))[1] > 3))])).save("a.png")
    scan = lp.read("scan.npz", guide="a.png")
    assert np.isnan(scan.guide_at_pixels()).all((0, 2)).tolist() == [True] + [False] * 7
    np.testing.assert_allclose(scan.guide_at_pixels()[0, 1], COLOUR[:2, 4:6].mean((0, 1)))


def test_another_size_is_refused_with_both():
    with pytest.raises(lp.InputError, match=r"13 x 16 pixels.* 6 x 8"):
        SCAN.with_instrument(guide=np.ones((13, 16)))


@pytest.mark.parametrize("ending", ["npz", "nc", "zarr"])
def test_it_is_stored_and_follows_a_crop_binning_and_tiles(ending):
    path = lp.write(SCAN, f"guided.{ending}")
    assert np.array_equal(lp.read(path, crop="1:6,2:7", bin_pixels=2).guide, COLOUR[2:10, 6:18])
    assert lp.read(path, guide="none").guide is None
    (tile,) = cut((4, 8), 64)
    assert np.array_equal(open_image(path, {"crop": "2:,:"}).loader(tile.window)(None).guide, COLOUR[4:])
    assert np.array_equal(SCAN[::2, 1].guide, COLOUR[np.r_[0:2, 4:6, 8:10], 3:6])


@pytest.mark.parametrize("shift", [(0, 0), (2, -1), (-5, 3)])
def test_a_shift_is_found_from_the_depths_edges_and_none_in_an_unrelated_image(shift):
    rng, (row, col) = np.random.default_rng(1), np.indices((96, 96))
    objects = np.argmin([np.hypot(row - y, col - x) for y, x in rng.uniform(0, 96, (25, 2))], 0)
    depth, grey = rng.uniform(10, 80, 25)[objects][1::3, 1::3], rng.uniform(0.2, 1, 25)[objects][..., None]
    scan = lp.Scan.from_counts(histograms(rng, 5 + 0 * depth, depth, 2), **INSTRUMENT)
    maps = {"detected": depth > 0, "depth_bin": depth}
    assert find_shift(scan.with_instrument(guide=shifted(grey, -shift[0], -shift[1])), maps) == shift
    assert find_shift(scan.with_instrument(guide=np.rot90(shifted(grey, *shift))), maps) == (0, 0)
