"""Every form of one sequence must give the same frames."""

import tracemalloc

import h5py
import numpy as np
import ptufile
import pytest
import scipy.io
import tifffile
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.io.frames import stack as frame_stack
from tests.io.instrument_files import IMAGE, write_t3
from tests.io.test_picoquant import lines, said

COUNTS = np.random.default_rng(0).poisson(0.3, (6, 3, 4, 20)).astype(np.uint16)
PHOTONS = np.repeat(np.argwhere(COUNTS), COUNTS[COUNTS > 0], 0)
NAMES = "frame", "row", "col", "bin"
AXES = {"axes": ",".join(NAMES)}
TICKS = np.random.default_rng(1).choice([65535, *range(100, 120)], (12, 3, 4), p=[0.6] + [0.02] * 20)


@pytest.fixture(autouse=True)
def small_blocks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(frame_stack, "_BYTES_AT_ONCE", 1500)


def stacked(frames):
    return np.stack([frame.counts() for frame in frames])


def write_list(name, photons):
    if name.endswith(".csv"):
        np.savetxt(name, photons, "%d", ",", header=",".join(NAMES), comments="")
        return
    arrays = {**dict(zip(NAMES, photons.T, strict=True)), "shape": COUNTS.shape[1:]}
    if name.endswith(".npz"):
        np.savez(name, **arrays)
        return
    with h5py.File(name, "w") as file:
        file.update(arrays)


def write_folder(numbers, counts=COUNTS):
    for number, frame in zip(numbers, counts, strict=False):
        lp.write(lp.Scan.from_counts(frame), f"shots/run7_{number}.npz")


def write_cells():
    cells = np.empty((3, 4, 6), object)
    for row, col, frame in np.ndindex(cells.shape):
        cells[row, col, frame] = np.repeat(np.arange(20), COUNTS[frame, row, col])
    scipy.io.savemat("cells.mat", {"times": cells})


def write_histograms():
    rows = np.c_[np.argwhere(np.ones(COUNTS.shape[:3])), COUNTS.reshape(-1, 20)]
    header = ",".join([*NAMES[:3], *(f"bin_{at}" for at in range(20))])
    np.savetxt("rows.csv", rows, "%d", ",", header=header, comments="")


def write_named(name):
    xr.DataArray(COUNTS.transpose(3, 1, 2, 0), dims=("time", "y", "x", "frame"), name="Y").to_netcdf(
        name, engine="h5netcdf"
    )


SHUFFLED = np.random.default_rng(0).permutation(PHOTONS)
FORMS = {
    "a.npy": (lambda: np.save("a.npy", COUNTS), AXES),
    "a.npz": (lambda: np.savez_compressed("a.npz", counts=COUNTS, bin_width=1e-10), AXES),
    "f.npz": (lambda: np.savez("f.npz", counts=np.asfortranarray(COUNTS)), AXES),
    "a.mat": (
        lambda: scipy.io.savemat("a.mat", {"Y": np.moveaxis(COUNTS, 0, 3)}),
        {"axes": "row,col,bin,frame"},
    ),
    "flat.npy": (
        lambda: np.save("flat.npy", COUNTS.reshape(6, 12, 20)),
        {"axes": "frame,pixel,bin", "pixels": "3x4"},
    ),
    "a.tif": (lambda: tifffile.imwrite("a.tif", COUNTS, photometric="minisblack"), AXES),
    "a.nc": (lambda: write_named("a.nc"), {}),
    "cells.mat": (write_cells, {"axes": "row,col,frame"}),
    "list.h5": (lambda: write_list("list.h5", PHOTONS), {}),
    "list.npz": (lambda: write_list("list.npz", SHUFFLED), {}),
    "list.csv": (lambda: write_list("list.csv", SHUFFLED), {}),
    "rows.csv": (write_histograms, {}),
    "a.ptu": (lambda: ptufile.imwrite("a.ptu", COUNTS[..., None, :], 2e-9, 1e-10), {}),
    "shots": (lambda: write_folder(range(6)), {}),
}


@pytest.mark.parametrize("name", FORMS)
def test_every_form_gives_the_same_frames(name):
    write, flags = FORMS[name]
    write()
    frames = lp.read_frames(name, **flags)
    assert np.array_equal(stacked(frames), COUNTS)
    assert frames.numbers.tolist() == frames.times.tolist() == list(range(6))
    assert np.array_equal(frames[-2].counts(), COUNTS[4])

    steps = lp.read_frames(name, frames="1:6", frames_per_step=3, frame_period="2ms", crop="1:3,:", **flags)
    assert np.array_equal(stacked(steps), [COUNTS[1:4, 1:].sum(0), COUNTS[4:, 1:].sum(0)])
    assert (steps.numbers.tolist(), steps.times.tolist(), steps.period) == (
        [1, 4],
        [0, 1],
        pytest.approx(6e-3),
    )
    assert np.allclose([frame.exposure().mean() for frame in steps], [1, 2 / 3])


@pytest.mark.parametrize("name", ["a.npz", "a.mat", "cells.mat", "list.h5", "list.csv", "rows.csv", "a.ptu"])
def test_read_sums_the_frames(name):
    write, flags = FORMS[name]
    write()
    assert np.array_equal(lp.read(name, **flags).counts(), COUNTS.sum(0))
    assert np.array_equal(lp.read(name, frames="2:4", **flags).counts(), COUNTS[2:4].sum(0))


def test_four_unnamed_axes_stay_bands():
    np.savez("a.npz", counts=np.moveaxis(COUNTS, 0, 2))
    scan = lp.read("a.npz")
    assert scan.bands == 6
    assert said(scan.notes, "--axes frame,")
    with pytest.raises(lp.InputError, match=r"6 bands and no frames.*--axes frame,"):
        lp.read_frames("a.npz")[0]


@pytest.mark.parametrize("name", ["shots", "list.npz", "list.csv", "a.nc"])
def test_gaps_are_dropped_frames(name):
    numbers = np.array([8, 9, 10, 13, 14, 15])
    if name == "shots":
        write_folder(numbers)
    elif name == "a.nc":
        xr.DataArray(COUNTS, {"frame": numbers}, NAMES, "Y").to_netcdf(name, engine="h5netcdf")
    else:
        write_list(name, np.c_[numbers[PHOTONS[:, 0]], PHOTONS[:, 1:]])
    frames = lp.read_frames(name)
    assert np.array_equal(stacked(frames), COUNTS)
    assert np.array_equal([frames.numbers, frames.times], [numbers, numbers - 8])
    assert said(frames.notes, "2 dropped frames")


def test_names_that_do_not_count_frames_leave_no_gaps():
    write_folder([0, 40, 80, 125, 160, 200])
    assert lp.read_frames("shots").times.tolist() == list(range(6))


def test_a_sparse_list_has_empty_frames():
    write_list("list.npz", np.array([[0, 1, 1, 5], [3, 2, 2, 7], [3, 0, 0, 1]]))
    assert [frame.photons for frame in lp.read_frames("list.npz")] == [1, 0, 0, 2]


@pytest.mark.parametrize("code", [65535, "nan"])
def test_timestamp_frames(code):
    np.save("ticks.npy", np.where(TICKS == 65535, float(code), TICKS))
    expected = (TICKS[..., None] == np.arange(100, 120)).reshape(3, 4, 3, 4, 20).sum(1)
    frames = lp.read_frames("ticks.npy", no_photon=code, frames_per_step=4)
    assert np.array_equal(stacked(frames), expected)
    assert frames[1].start == 100
    gated = lp.read_frames(
        "ticks.npy", no_photon=code, frames_per_step=4, gate="105:110", axes="frame,col,row"
    )
    assert np.array_equal(stacked(gated), expected[..., 5:10].swapaxes(1, 2))
    assert np.array_equal(lp.read("ticks.npy", no_photon=code).counts(), expected.sum(0))


def test_a_code_that_never_occurs_is_refused():
    np.save("ticks.npy", TICKS)
    with pytest.raises(lp.InputError, match="ever holds 0"):
        lp.read_frames("ticks.npy", no_photon=0)


def test_a_ptu_frame_that_was_cut_short_has_no_dwell_in_its_last_rows(tmp_path):
    frames = lp.read_frames(write_t3(tmp_path / "a.ptu", lines(5, frame_after=(2,)), **IMAGE))
    assert [frame.exposure()[:, 0].tolist() for frame in frames] == [[1, 1, 1], [1, 1, 0]]
    assert frames[1].counts()[:2, 0].argmax(-1).tolist() == [3, 4]


def test_all_frames_share_one_opening_of_the_period():
    np.save("a.npy", COUNTS)
    assert len({frame.start for frame in lp.read_frames("a.npy", periodic=True, **AXES)}) == 1
    assert len({lp.read("a.npy", periodic=True, frames=x, **AXES).start for x in range(6)}) > 1


def test_a_frame_of_another_shape_is_refused_by_name():
    write_folder(range(3), [COUNTS[0], COUNTS[1], COUNTS[2, :2]])
    frames = lp.read_frames("shots")
    assert frames[1].photons == COUNTS[1].sum()
    with pytest.raises(lp.InputError, match=r"run7_2\.npz has 2 x 4 pixels.* first frame has 3 x 4"):
        frames[2]


@pytest.mark.parametrize("name", ["long.npz", "long.npy", "long.h5"])
def test_a_long_file_is_not_loaded(name, monkeypatch):
    monkeypatch.setattr(frame_stack, "_BYTES_AT_ONCE", 2**16)
    counts = np.tile(COUNTS.astype(np.int64), (100, 2, 2, 2))
    if name.endswith(".h5"):
        with h5py.File(name, "w") as file:
            file["counts"] = counts
    else:
        (np.savez if name.endswith(".npz") else np.save)(name, counts)
    lp.read_frames(name, **AXES)[0]
    tracemalloc.start()
    photons = sum(frame.photons for frame in lp.read_frames(name, frames_per_step=50, **AXES))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert photons == counts.sum()
    assert peak < counts.nbytes / 8
