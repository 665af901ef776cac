"""HDF5's links and filters, MATLAB's and Octave's variants, TIFF, and the formats that are only named."""

import contextlib
import struct
import subprocess
import sys
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.io import savemat

import lidar_ppl as lp
from lidar_ppl.measurement.window import Window
from lidar_ppl.tiling.sources import open_image
from tests.io.test_matlab_and_stores import CUBE, MATRIX, cell_of, savemat_73

PAGES = np.uint16(CUBE.transpose(2, 0, 1))


def reads_as_cube(path, **flags):
    return np.array_equal(lp.read(path, **flags).counts(), CUBE)


def test_links_lead_to_one_array(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["cube"] = CUBE.T
    with h5py.File(path := tmp_path / "a.h5", "w", userblock_size=1024) as file:
        file["entry/a"] = h5py.ExternalLink("data.h5", "/cube")
        file["entry/data/photons"], file["entry/loop"] = h5py.SoftLink("/entry/a"), h5py.SoftLink("/entry")
        file["self"] = h5py.SoftLink("/self")
        file["entry/data"].attrs.update({"signal": "photons", "axes": ["time", "x", "y"]})
        file.create_dataset("entry/data/time", data=4.0 * np.arange(40)).attrs["units"] = "ps"
    assert reads_as_cube(path)
    assert reads_as_cube(path, var="/entry/a", axes="bin,col,row")
    assert lp.read(path).bin_width * 1e12 == pytest.approx(4)
    (tmp_path / "data.h5").unlink()
    with pytest.raises(lp.InputError, match=r"broken link to data\.h5"):
        lp.read(path)


def test_a_virtual_dataset_needs_its_sources(tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["cube"] = CUBE
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("data.h5", "cube", CUBE.shape)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_virtual_dataset("counts", layout)
    assert reads_as_cube(tmp_path / "a.h5")
    (tmp_path / "data.h5").unlink()
    with pytest.raises(lp.InputError, match=r"data\.h5, which is absent"):
        lp.read(tmp_path / "a.h5")


def test_plug_in_filters_are_loaded_or_named(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", data=CUBE, **hdf5plugin.Blosc())
    code = f"import lidar_ppl as lp; assert lp.read({str(tmp_path / 'a.h5')!r}).photons == {CUBE.sum()}"
    subprocess.run([sys.executable, "-c", code], check=True)  # this process has the filters already
    with h5py.File(tmp_path / "b.h5", "w") as file:
        counts = file.create_dataset(
            "counts", (8,), "u1", chunks=(8,), compression=399, allow_unknown_filter=True
        )
        counts.id.write_direct_chunk((0,), bytes(8))
    with pytest.raises(lp.InputError, match="filter that is not installed"):
        lp.read(tmp_path / "b.h5")


def test_a_file_that_is_being_written_is_not_called_damaged(tmp_path, monkeypatch):
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'w'); file.flush(); print(flush=True); sys.stdin.read()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, tmp_path / "a.h5"], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(lp.InputError, match="locked by the program that is writing it"):
            lp.read(tmp_path / "a.h5")


def store_octave(group, name, value):
    """As Octave 10 does."""
    own = group.create_group(name)
    own.attrs["OCTAVE_NEW_FORMAT"] = np.uint8(1)
    if isinstance(value, dict):
        kind, fields = "scalar struct", own.create_group("value")
        for field, part in value.items():
            store_octave(fields, field, part)
    elif value.dtype == object:
        kind, own["value/dims"] = "cell", value.shape[::-1]
        for at, part in enumerate(value.ravel("F")):
            store_octave(own["value"], f"_{at:02}", part)
    elif value.size:
        kind, own["value"] = "matrix" if value.ndim else "scalar", value.T
    else:
        kind, own["value"], own.attrs["OCTAVE_EMPTY_MATRIX"] = "matrix", value.shape, np.uint8(1)
    own["type"] = np.bytes_(kind)


def save_octave(path, variables):
    with h5py.File(path, "w") as file:
        for name, value in variables.items():
            store_octave(file, name, value)


def test_octaves_hdf5_has_its_axes_reversed(tmp_path):
    times = np.empty((3, 5), object)
    for pixel in np.ndindex(3, 5):
        times[pixel] = np.repeat(np.arange(40.0), CUBE[pixel] * (pixel != (1, 2)))[None]
    stored = {"run": {"Y": CUBE}, "M": MATRIX, "T": times, "bin_width": np.array(2e-12)}
    save_octave(path := tmp_path / "a.h5", stored)
    assert reads_as_cube(path, var="run")
    assert reads_as_cube(path, var="M", pixels="3x5")
    assert lp.read(path, var="T").photons == CUBE.sum() - CUBE[1, 2].sum()
    part = open_image(path, {"var": "run.Y[1:]"}).loader(Window((np.s_[1:2],), (np.s_[2:5],)))(None)
    assert np.array_equal(part.counts(), CUBE[2:, 2:])
    assert part.bin_width == 2e-12


def matlab_object(name, kind):
    """A variable of the opaque class, as MATLAB writes a string or a table."""

    def element(tag, data):
        return struct.pack("<II", tag, len(data)) + data + bytes(-len(data) % 8)

    def flags(code):
        return element(6, struct.pack("<II", code, 0))

    handle = flags(13) + element(5, struct.pack("<ii", 6, 1)) + element(1, b"") + element(6, bytes(24))
    labels = b"".join(element(1, text) for text in (name, b"MCOS", kind))
    packed = zlib.compress(element(14, flags(17) + labels + element(14, handle)))
    return struct.pack("<II", 15, len(packed)) + packed


def test_counts_beside_matlab_objects(tmp_path):
    savemat(path := tmp_path / "a.mat", {"Y": CUBE})
    whole = path.read_bytes()
    path.write_bytes(
        whole[:128] + matlab_object(b"who", b"string") + matlab_object(b"log", b"table") + whole[128:]
    )
    assert reads_as_cube(path)
    with pytest.raises(lp.InputError, match="holds a MATLAB table"):
        lp.read(path, var="log")


@pytest.mark.parametrize("matrix", [MATRIX, sparse.csc_array(MATRIX)])
def test_matlab_version_4(tmp_path, matrix):
    savemat(tmp_path / "a.mat", {"who": "me", "Y": matrix, "bin_width": 2e-12}, format="4")
    assert reads_as_cube(tmp_path / "a.mat", pixels="3x5")


@pytest.mark.parametrize("save", [savemat, savemat_73])
@pytest.mark.parametrize(
    "names", [np.array(["löss ", "chalk"]), cell_of(np.array(["löss"]), np.array(["chalk"]))]
)
def test_names_as_char_arrays_or_cellstr(tmp_path, save, names):
    stored = {"counts": np.ones((1, 1, 2, 9)), "endmembers": np.eye(2), "materials": names}
    save(tmp_path / "a.mat", stored | {"bin_width": np.array(["8 picoseconds"])})
    scan = lp.read(tmp_path / "a.mat")
    assert (scan.endmembers.names, scan.bin_width) == (("löss", "chalk"), 8e-12)


def page_by_page(path, pages, **options):
    with tifffile.TiffWriter(path) as file:
        for page in pages:
            file.write(page, **options)


TIFFS = {
    "imagej": lambda path: tifffile.imwrite(path, PAGES, imagej=True),
    "ome": lambda path: tifffile.imwrite(path, PAGES, ome=True, metadata={"axes": "TYX"}),
    "bare": lambda path: tifffile.imwrite(path, PAGES, compression="zlib", byteorder=">"),
    "time last": lambda path: tifffile.imwrite(path, np.uint8(CUBE), photometric="minisblack", bigtiff=True),
    "pages": lambda path: page_by_page(path, PAGES),
    "plain": lambda path: page_by_page(path, PAGES, metadata=None),
    "signed": lambda path: tifffile.imwrite(
        path, PAGES + 32768, imagej=True, metadata={"cf": 0, "c0": -32768.0, "c1": 1.0}
    ),
}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_stacks(tmp_path, kind):
    TIFFS[kind](tmp_path / "a.tif")
    assert reads_as_cube(tmp_path / "a.tif")


@pytest.fixture(scope="module")
def whole_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for kind, write in TIFFS.items():
        write(folder / f"{kind}.tif")
    savemat(folder / "4.mat", {"Y": MATRIX}, format="4")
    savemat(folder / "5.mat", {"who": "me", "Y": CUBE}, do_compression=True)
    save_octave(folder / "octave.h5", {"Y": CUBE})
    return {path.name: path.read_bytes() for path in folder.iterdir()}, folder


@pytest.mark.parametrize("name", [*(f"{kind}.tif" for kind in TIFFS), "4.mat", "5.mat", "octave.h5"])
@settings(max_examples=15)
@given(share=st.floats(0, 1))
def test_a_cut_off_file_is_never_a_smaller_scan(whole_files, name, share):
    whole, path = whole_files[0][name], whole_files[1] / f"cut {name}"
    path.write_bytes(whole[: round(share * len(whole))])
    with contextlib.suppress(lp.InputError):
        assert reads_as_cube(path, pixels="3x5")


def test_headers_that_claim_too_much_are_refused(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", PAGES[0], metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            file.pages[0].tags[tag].overwrite(2**24, dtype="I")
    save_octave(tmp_path / "a.h5", {"T": cell_of(np.ones((1, 2)))})
    with h5py.File(tmp_path / "a.h5", "r+") as file:
        file["T/value/dims"][:] = 2**24
    (tmp_path / "a.mat").write_bytes(struct.pack("<5i", 0, 2**24, 2**24, 0, 2) + b"Y\0" + bytes(64))
    for name, cause in (("a.tif", "memory"), ("a.h5", "memory"), ("a.mat", "cut off")):
        with pytest.raises(lp.InputError, match=cause):
            lp.read(tmp_path / name)


OCTAVE_TEXT = b"# Created by Octave 10.3.0\n# name: Y\n# type: matrix\n# rows: 3\n# columns: %d\n%s"


@pytest.mark.parametrize(
    ("name", "data", "said"),
    [
        ("a.ht3", b"HydraHarp".ljust(16, b"\0") + b"2.0", "PicoQuant.*phconvert"),
        ("a.phd", b"PicoHarp 300".ljust(16, b"\0") + b"2.0", "PicoQuant.*phu"),
        ("a.t3r", b"TimeHarp 200".ljust(16, b"\0") + b"6.0", "PicoQuant"),
        ("a.SPC", bytes(range(64)), "Becker.*phconvert"),
        ("a.mat", OCTAVE_TEXT % (3, b" 1 2 3\n" * 3), "Octave's text.*save -v7"),
        ("a.mat", b"Octave-1-L\0\1\0\0\0Y", "Octave's binary.*save -v7"),
        ("a.nc", b"CDF\5" + bytes(40), "nccopy"),
    ],
)
def test_other_formats_are_named_with_a_way_to_convert_them(tmp_path, name, data, said):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(lp.InputError, match=said):
        lp.read(tmp_path / name)


@pytest.mark.parametrize("data", [OCTAVE_TEXT % (1, b" 1\n 7\n 2\n"), b'{"gain": 3}\n1\n7\n2\n'])
def test_a_table_under_such_a_title_is_still_text(tmp_path, data):
    (tmp_path / "a.txt").write_bytes(data)
    assert lp.read(tmp_path / "a.txt").pooled().tolist() == [1, 7, 2]


def test_the_acquisition_offset_is_one_number_of_seconds(tmp_path):
    np.savez(tmp_path / "a.npz", counts=CUBE, acquisition_offset=1e-7)
    assert lp.read(tmp_path / "a.npz").acquisition_offset == 1e-7
    for wrong in (np.nan, [1, 2]):
        np.savez(tmp_path / "a.npz", counts=CUBE, acquisition_offset=wrong)
        with pytest.raises(lp.InputError, match="acquisition_offset"):
            lp.read(tmp_path / "a.npz")
