"""Guides, masks and dark maps from pictures and tables."""

from pathlib import Path

import imagecodecs
import numpy as np
import pandas as pd
import pytest
import tifffile
from PIL import Image, ImageOps

import lidar_ppl as lp

RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(1, (6, 8, 20))
DEEP = RNG.integers(1, 4096, (6, 8, 3), np.uint16)
COLOUR = np.uint8(DEEP // 17 + 1)
GREY = COLOUR[..., 0]
MASK = RNG.random((6, 8)) < 0.2
OPACITY = np.uint8(255 * ~MASK)


@pytest.fixture(autouse=True)
def scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("scan.npz", counts=COUNTS)


def guide(name):
    return lp.read("scan.npz", guide=name).guide.squeeze()


def tif(values, **how):
    tifffile.imwrite("a.tif", values, **how)
    return "a.tif"


def png(values):
    Path("a.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(values)))
    return "a.png"


def by_pillow(image, name="a.png", **how):
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(name, **how)
    return name


def text(content):
    Path("a.csv").write_text(content)
    return "a.csv"


def nodata(value):
    return [(42113, "s", 0, str(value))]


def with_mask_page():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(COLOUR, metadata=None)
        file.write(~MASK, subfiletype=4, photometric="mask", metadata=None)
    return "a.tif"


TABLE = RNG.integers(0, 65536, (3, 256), np.uint16)
GUIDES = {
    "16-bit PNG": (lambda: png(DEEP), DEEP),
    "16-bit TIFF": (lambda: tif(DEEP, compression="lzw"), DEEP),
    "planar": (lambda: tif(np.moveaxis(DEEP, 2, 0), photometric="rgb", planarconfig="separate"), DEEP),
    "bands": (lambda: tif(DEEP, photometric="minisblack", planarconfig="contig"), DEEP),
    "pages": (lambda: tif(np.moveaxis(DEEP, 2, 0), photometric="minisblack"), DEEP),
    "bare array": (lambda: tif(DEEP, photometric="minisblack"), DEEP),
    "big-endian": (lambda: tif(np.float32(GREY) / 7, byteorder=">", compression="zlib"), GREY / 7),
    "inverted": (lambda: tif(GREY, photometric="miniswhite"), 255 - GREY),
    "palette": (lambda: tif(GREY, colormap=TABLE), TABLE.T[GREY]),
    "CMYK": (lambda: by_pillow(Image.fromarray(COLOUR).convert("CMYK"), "a.tif"), COLOUR),
    "JPEG in TIFF": (lambda: tif(0 * COLOUR + 90, compression="jpeg"), 0 * COLOUR + 90),
}


@pytest.mark.parametrize("kind", GUIDES)
def test_a_guide_keeps_its_values(kind):
    write, expected = GUIDES[kind]
    np.testing.assert_allclose(guide(write()), expected, 1e-6)


@pytest.mark.parametrize("turn", range(1, 9))
def test_pictures_and_stacks_are_turned_as_pillow_turns_them(turn):
    stored = Image.fromarray(GREY.T.copy() if turn > 4 else GREY)
    exif = stored.getexif()
    exif[274] = turn
    shown, tag = np.asarray(ImageOps.exif_transpose(stored)), [(274, "H", 1, turn)]
    assert np.array_equal(guide(by_pillow(stored, exif=exif)), shown)
    assert np.array_equal(guide(tif(np.asarray(stored), extratags=tag)), shown)
    stack = tif(np.stack([np.asarray(stored)] * 20), extratags=tag)
    assert np.array_equal(lp.read(stack).counts()[..., 0], shown)


UNSEEN = {
    "alpha": lambda: png(np.dstack([DEEP, 257 * np.uint16(OPACITY)])),
    "colour key": lambda: by_pillow(COLOUR * ~MASK[..., None], transparency=(0, 0, 0)),
    "grey key": lambda: by_pillow(GREY * ~MASK, transparency=0),
    "TIFF alpha": lambda: tif(np.dstack([COLOUR, OPACITY])),
    "premultiplied": lambda: tif(np.dstack([COLOUR, OPACITY]), extrasamples=["assocalpha"]),
    "nodata": lambda: tif(np.where(MASK, -9999, np.int16(GREY)), extratags=nodata(-9999)),
    "nodata zero": lambda: tif(GREY * ~MASK, extratags=nodata(0)),
    "nodata float": lambda: tif(np.float32(np.where(MASK, -3.4e38, GREY)), extratags=nodata(-3.4e38)),
    "mask page": with_mask_page,
}


@pytest.mark.parametrize("kind", UNSEEN)
def test_transparent_and_nodata_pixels_were_not_seen(kind):
    assert np.array_equal(np.isnan(np.atleast_3d(guide(UNSEEN[kind]()))).any(2), MASK)


LISTED = "".join(f"{col},{row}\n" for row, col in np.argwhere(MASK))
MASKS = {
    "white": lambda: png(255 - OPACITY),
    "one bit": lambda: by_pillow(MASK),
    "red": lambda: png(np.uint8(MASK[..., None] * [200, 0, 0])),
    "opaque": lambda: by_pillow(Image.fromarray(MASK).convert("RGBA")),
    "booleans": lambda: tif(MASK),
    "zero as nodata": lambda: tif(np.uint8(MASK), extratags=nodata(0)),
    "0 and 255": lambda: 255 - OPACITY,
    "table": lambda: text(pd.DataFrame(MASK * 1).to_csv(header=False, index=False, sep=";")),
    "numbered": lambda: text(pd.DataFrame(MASK * 1).to_csv()),
    "numbered columns": lambda: text(pd.DataFrame(MASK * 1).to_csv(index=False)),
    "words": lambda: text(pd.DataFrame(MASK).to_csv(header=False, index=False)),
    "list": lambda: text(f"x,y\n{LISTED}"),
}


@pytest.mark.parametrize("kind", MASKS)
def test_masks(kind):
    assert np.array_equal(lp.read("scan.npz", mask=MASKS[kind]()).dwell == 0, MASK)


@pytest.mark.parametrize(
    ("flag", "write", "cause"),
    [
        ("mask", lambda: png(GREY), "several shades"),
        ("mask", lambda: png(np.dstack([OPACITY, OPACITY])), "transparent ground"),
        ("mask", lambda: text("row,col\n6,1\n2,3\n"), "outside the image"),
        ("mask", lambda: png(OPACITY.T), r"shape \(8, 6\)"),
        ("dark_counts", lambda: png(COLOUR), "in colour"),
        ("dark_counts", lambda: by_pillow(GREY, "a.jpg"), "JPEG"),
        ("guide", lambda: tif(np.stack([GREY] * 5)), "5 pages"),
    ],
)
def test_doubtful_images_are_refused(flag, write, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.read("scan.npz", **{flag: write()})


def test_dark_maps():
    dark = DEEP[..., 0]
    listed = pd.DataFrame([(*x, dark[x]) for x in np.ndindex(6, 8)], columns=["row", "col", "dark"])
    for write in (
        lambda: png(dark),
        lambda: tif(np.float32(dark), byteorder=">"),
        lambda: text(pd.DataFrame(dark / 1).to_csv(sep=";", decimal=",")),
        lambda: text(listed.to_csv(index=False)),
    ):
        np.testing.assert_allclose(lp.read("scan.npz", dark_counts=write()).dark_counts(), dark)


def test_a_dark_map_that_exceeds_the_photons_gets_one_warning():
    assert not lp.read("scan.npz", dark_counts=np.full((6, 8), 20), gate="5:9").warnings
    scan = lp.correct(lp.read("scan.npz", dark_counts=np.full((6, 8), 40)), exclude="1:2")
    assert ["hertz" in warning for warning in scan.warnings] == [True]
