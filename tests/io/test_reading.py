import numpy as np
import pytest
from scipy.io import savemat

import lidar_ppl as lp
from lidar_ppl.io.export.scans import write_scan
from tests.reference import IRF

CUBE = np.random.default_rng(0).poisson(0.5, (3, 5, 40))


def store(path, **arrays):
    if path.suffix == ".mat":
        savemat(path, arrays, do_compression=True)
    elif path.suffix == ".npy":
        np.save(path, *arrays.values())
    else:
        np.savez(path, **arrays)
    return path


@pytest.mark.parametrize(
    ("name", "array", "flags"),
    [
        ("a.npy", CUBE, {}),
        ("a.npz", CUBE * 1.0, {}),
        ("a.mat", CUBE * 1.0, {}),
        ("a.mat", CUBE.transpose(2, 1, 0), {"axes": "bin,col,row"}),
        ("a.npy", CUBE.reshape(15, 40), {"pixels": "3x5"}),
        ("a.mat", CUBE.reshape(15, 40, order="F"), {"pixels": (3, 5)}),
        ("a.mat", CUBE.reshape(15, 40, order="F").T, {"pixels": "3x5"}),
        ("a.npz", np.stack([0 * CUBE, CUBE], 2), {"channel": 1}),
    ],
)
def test_every_layout_gives_the_same_counts(tmp_path, name, array, flags):
    assert np.array_equal(lp.read(store(tmp_path / name, Y=array), **flags).counts(), CUBE)


def test_a_histogram_beside_its_response(tmp_path):
    path = store(tmp_path / "a.mat", y=CUBE[0, 0], h=IRF, exposure=3)
    scan = lp.read(path, irf=f"{path}:h", bin_width="2ps", gate="4:", rebin=2)
    assert (scan.shape, scan.start, scan.bin_width) == ((1, 1, 18), 4, 4e-12)
    assert "variable y" in scan.notes[0]


def test_flags_override_the_file(tmp_path):
    path = store(tmp_path / "a.npz", counts=CUBE, irf=IRF, bin_width=1e-10)
    np.testing.assert_allclose(lp.read(path).response.values[0], IRF)
    assert lp.read(path, irf_fwhm="1ns", bin_width="50ps").response.fwhm == pytest.approx(20, rel=0.01)


@pytest.mark.parametrize("level", [0, 0.02, 9])
def test_a_written_scan_reads_back(tmp_path, level):
    counts = np.random.default_rng(1).poisson(level, (3, 2, 2, 300))
    write_scan(
        lp.Scan.from_counts(counts, irf=IRF, bin_width="3ps", dwell=np.full((3, 2), 2)), tmp_path / "a.npz"
    )
    scan = lp.read(tmp_path / "a.npz")
    assert np.array_equal(scan.counts(), counts)
    assert (scan.bin_width, scan.dwell[0, 0], scan.response.peak) == (3e-12, 2, IRF.argmax())


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "a.mat"])
def test_a_file_cut_off_anywhere_is_refused(tmp_path, name):
    whole = store(tmp_path / name, counts=CUBE).read_bytes()
    for size in (0, 5, 60, 140, len(whole) // 2, len(whole) - 1):
        (tmp_path / name).write_bytes(whole[:size])
        with pytest.raises(lp.InputError, match="cut off"):
            lp.read(tmp_path / name)


@pytest.mark.parametrize(
    ("arrays", "flags", "cause"),
    [
        ({"day": CUBE, "night": CUBE}, {}, r"--var NAME, from: day \(3 x 5 x 40\), night"),
        ({"day": CUBE}, {"var": "dusk"}, "no variable 'dusk'"),
        ({"Y": np.ones((40, 4, 4))}, {}, "--axes bin,row,col"),
        ({"Y": np.ones((15, 40))}, {}, "--pixels"),
        ({"Y": CUBE}, {"pixels": "5x3"}, "does not match"),
        ({"Y": CUBE}, {"axes": "row,bin"}, "each of their 3 axes"),
        ({"counts": np.array([{}, 1])}, {}, "never loaded"),
        ({"row": [0], "col": [0], "bin": [0]}, {}, "needs a 'shape'"),
        ({"counts": CUBE}, {"gate": "12"}, "two ends"),
    ],
)
def test_ambiguity_is_refused_with_the_flag_that_settles_it(tmp_path, arrays, flags, cause):
    with pytest.raises(lp.InputError, match=cause):
        lp.read(store(tmp_path / "a.npz", **arrays), **flags)
