import json
import os
import re

import h5py
import numpy as np
import pytest
import zarr
from hypothesis import given
from hypothesis import strategies as st
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl._util.ownership import RECORD
from lidar_ppl.io import cropping
from lidar_ppl.io.arrays import variables
from lidar_ppl.io.export.pieces import Pieces
from lidar_ppl.measurement.window import Window
from lidar_ppl.results import maps as map_names
from lidar_ppl.tiling import sources, tasks, tiles
from lidar_ppl.tiling.fitting import SAMPLE
from tests.reference import BAND_IRFS, BINS, INSTRUMENT, band_histograms
from tests.tiling.scene import COL, COUNTS, DEPTH, PRESENT, ROW, SCAN, TILE, assert_pixelwise_equal, maps

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")


@pytest.fixture(autouse=True)
def scene(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store("scene.h5")


def store(name, counts=COUNTS, **more):
    with h5py.File(name, "w") as file:
        file.update({"counts": counts, **INSTRUMENT, **more})


def tiled(name="scene.h5", model="fast-detection", **keywords):
    return lp.load(*lp.fit_large(name, "out", model, tile=TILE, progress=False, **keywords))


@given(st.integers(1, 3000), st.integers(1, 200), st.integers(3 * tiles.HALO, 400))
def test_cores_cover_the_image_once_and_each_has_its_halo(rows, cols, side):
    every, covered = tiles.cut((rows, cols), side), np.zeros((rows, cols), int)
    assert len({tile.window.size for tile in every}) == 1
    assert max(every[0].window.size) <= side
    for tile in every:
        covered[tile.core] += 1
        for (window,), core, length in zip(tile.window, tile.core, (rows, cols), strict=True):
            assert 0 <= window.start <= max(core.start - tiles.HALO, 0)
            assert length >= window.stop >= min(core.stop + tiles.HALO, length)
    assert (covered == 1).all()
    for index, length in zip(tiles.sample((rows, cols)).indices, (rows, cols), strict=True):
        assert np.array_equal(index, np.intersect1d(index, np.arange(length)))


@pytest.mark.parametrize("kind", ["hdf5", "time first", "list", "npz"])
def test_a_window_holds_the_files_own_pixels(kind, monkeypatch):
    dwell, path = 1.0 + ROW + COL / 100, "scene.h5"
    monkeypatch.setattr(cropping, "_PHOTONS_AT_ONCE", 5000)
    if kind == "hdf5":
        store(path, dwell=dwell)
    elif kind == "time first":
        root = zarr.open_group(path := "scene.zarr")
        root.create_array(
            "y", data=COUNTS.transpose(2, 1, 0), chunks=(50, 9, 7), dimension_names=["t", "x", "y"]
        )
        root.create_array("dwell", data=dwell)
    else:
        lp.write(SCAN.with_instrument(dwell=dwell), path := {"list": "scene.zarr", "npz": "scene.npz"}[kind])
        assert kind == "npz" or "bin" in zarr.open_group(path)
    window = Window((slice(3, 9), slice(40, 43)), (slice(0, 5), slice(70, 76)))
    image = sources.open_image(variables.existing(path, ""), {})
    part = image.loader(window)(None)
    assert image.size == (60, 76)
    assert np.array_equal(part.counts(), window.of(COUNTS))
    assert np.array_equal(part.dwell, window.of(dwell))


@pytest.mark.parametrize("path", ["scene.h5", "scene.npz"])
def test_a_window_of_a_cropped_and_binned_file_is_that_of_the_whole(path):
    store("scene.h5", dwell=1.0 + ROW)
    lp.write(lp.read("scene.h5"), "scene.npz")
    flags = {"crop": "3:58,10:", "bin_pixels": "2x3", "mask": (ROW < 12) & (COL < 30)}
    image, whole = sources.open_image(variables.existing(path, ""), flags), lp.read(path, **flags)
    assert image.size == (27, 22)
    for window in (
        Window((slice(2, 9), slice(20, 27)), (slice(4, 22),)),
        Window((slice(0, 2),), (slice(0, 2),)),
    ):
        part = image.loader(window)(None)
        assert np.array_equal(part.counts(), window.of(whole.counts()))
        assert np.array_equal(part.dwell, window.of(whole.dwell))
        assert part.grid == whole.grid
        assert {x for x in whole.notes if "mask" not in x} <= set(part.notes)


@pytest.mark.slow
def test_tiles_take_a_crop_with_its_maps_and_a_range_offset():
    store("scene.h5", np.pad(COUNTS, ((2, 0), (5, 1), (0, 0))))
    signal = np.pad(3 + ROW / 10, ((2, 0), (5, 1)), "edge")
    result = tiled(reading={"crop": np.s_[2:, 5:81]}, range_offset="9km", signal_photons=signal)
    found = maps(result)
    assert np.array_equal(result["constant_data"]["signal_photons"], 3 + ROW / 10)
    assert np.array_equal(found["distance_m"], found["range_m"] + 9000, equal_nan=True)
    points, (row, col) = PlyData.read("out/points.ply")["vertex"], np.nonzero(found["detected"].values)
    assert np.array_equal([points["x"], points["y"]], [col + 5, -row - 2])


def test_a_crop_is_part_of_a_runs_identity():
    crops = "1:,:", np.s_[1:, :], ((1, None), (None, None)), ((None, 1), (None, None))
    prints = [sources.fingerprint(variables.existing("scene.h5", ""), {"crop": crop}) for crop in crops]
    assert prints[0] == prints[1] == prints[2] != prints[3]


def test_pieces_without_distances_are_stitched_with_newer_ones(monkeypatch):
    put, read = Pieces.put, sources.read

    def as_release_0_1(self, name, tree):
        if name in (SAMPLE, 1, 6):
            del tree.attrs["acquisition_offset_s"], tree.attrs["range_offset_m"]
        if name in (1, 6):
            tree["maps"] = maps(tree).drop_vars("distance_m")
        put(self, name, tree)

    monkeypatch.setattr(Pieces, "put", as_release_0_1)
    monkeypatch.setattr(sources, "read", lambda *x, **y: read(*x, **y).replace(acquisition_offset=1e-7))
    found = maps(tiled())
    np.testing.assert_allclose(found["distance_m"], found["range_m"] + 14.9896229)


def test_frames_take_a_crop_thinning_and_a_range_offset():
    os.mkdir("frames")
    for number in (1, 2):
        np.savez(f"frames/{number}.npz", counts=COUNTS[:6, :6] * number, **INSTRUMENT)
    flags, signal = {"crop": "2:,1:", "thin": 0.8}, 3.0 + ROW[:6, :6]
    keywords = {"reading": flags, "range_offset": "1km", "signal_photons": signal, "progress": False}
    result = lp.load(lp.fit_large("frames", "out", "fast-detection", **keywords)[1])
    assert result.attrs["photons"] == lp.read("frames/2.npz", **flags).photons
    assert np.array_equal(result["constant_data"]["signal_photons"], signal[2:, 1:])
    assert np.nanmin(maps(result)["distance_m"]) > 1000


def test_pixelwise_maps_are_the_whole_fits_exactly(monkeypatch):
    monkeypatch.setattr("lidar_ppl.results.points._PIXELS_AT_ONCE", 500)
    result, whole = tiled(), lp.fit(SCAN, "fast-detection", progress=False)
    assert_pixelwise_equal(result, whole)
    assert all(result.attrs[name] == whole.attrs[name] for name in ("scan", "learned", "options", "notes"))
    assert sorted(os.listdir("out")) == [RECORD, "overview.png", "points.ply", "result.nc"]

    points, (row, col) = PlyData.read("out/points.ply")["vertex"], np.nonzero(maps(result)["detected"].values)
    assert np.array_equal([points["x"], points["y"]], [col, -row])
    example = result["example"]
    assert np.array_equal(example["counts"], COUNTS[example.attrs["row"], example.attrs["col"]])


@pytest.mark.long
@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ({"mask": (ROW < 48) & (COL < 50)}, {"signal_photons": 3 + ROW / 10}),
        ({"irf": "auto", "periodic": True, "rebin": 2}, {}),
        ({"background_shape": "learn", "gate": "4:"}, {}),
    ],
)
def test_what_is_learned_of_the_instrument_is_shared(reading, options):
    fog = np.random.default_rng(1).poisson(0.4 * np.exp(-np.arange(BINS) / 30), COUNTS.shape)
    store("scene.h5", np.roll(COUNTS, 35, -1) + fog * ("gate" in reading))
    whole = lp.fit(lp.read("scene.h5", **reading), "fast-detection", progress=False, **options)
    result = tiled(reading=reading, **options)
    assert ("background_shape" in result["constant_data"]) == ("gate" in reading)
    assert_pixelwise_equal(result, whole)


@pytest.mark.long
def test_surface_has_no_seams():
    cut, whole = maps(tiled(model="surface")), maps(lp.fit(SCAN, progress=False))
    row, col = (core.start for core in tiles.cut(PRESENT.shape, TILE)[-1].core)
    seams = np.isin(ROW, [row - 1, row]) | np.isin(COL, [col - 1, col])
    shift = abs(cut["depth_bin"] - whole["depth_bin"]).values / whole["depth_sd_bin"].values
    assert np.percentile(shift[PRESENT & seams], 90) < 0.25
    assert np.median(shift[PRESENT & seams]) < 1.5 * np.median(shift[PRESENT & ~seams])
    errors = [np.median(abs(x["depth_bin"].values - DEPTH)[PRESENT & seams]) for x in (cut, whole)]
    assert errors[0] < 1.1 * errors[1]
    assert (cut["detected"] != whole["detected"]).mean() < 0.01


@pytest.mark.slow
def test_surface_takes_a_tile_with_no_dwell():
    found = maps(tiled(model="surface", reading={"mask": (ROW < 48) & (COL < 50)}))
    assert all(np.isfinite(found[name]).all() for name in ("presence", "depth_bin", "signal", "background"))
    assert found["detected"].values[COL > 52].all()


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["spatial-detection", "multi-return", "unmixing", "classification", "matched-filter"]
)
def test_every_model_runs_in_tiles(name):
    depth, options = DEPTH[:6], {} if name == "matched-filter" else {"warmup": 40, "draws": 40}
    options |= {"thinning": 1} if name == "unmixing" else {}
    if lp.models.BY_NAME[name].takes_bands:
        spectra = np.array([[2, 4, 16.0], [16, 4, 2]])
        counts = band_histograms(np.random.default_rng(0), spectra[COL[:6] // 40], depth, np.ones(3))
        store(
            "scene.h5",
            counts,
            irf=BAND_IRFS,
            endmembers=spectra.T,
            class_shape=9 + 0 * spectra,
            class_rate=9 / spectra,
        )
    else:
        store("scene.h5", COUNTS[:6] + np.roll(COUNTS[:6], 1, 1) + np.roll(COUNTS[:6], -1, 1))
    found = maps(result := tiled(model=name, **options))
    if name == "spatial-detection":
        assert np.all(found["rhat"] > 0.9)
        assert json.loads(result.attrs["findings"]) == ["not-converged"]
        assert re.search(r"not-converged: in (\d) of \1 tiles: R-hat", result.attrs["warnings"])
    assert np.mean(abs(found["depth_bin"] - depth) < 2) > 0.9
    if "label" in found:
        assert np.mean(found["label"] == 1 + COL[:6] // 40) > 0.97
        assert found["class_name"].values.tolist() == ["empty", "class 1", "class 2"]


@pytest.mark.slow
def test_a_restarted_run_fits_only_what_is_left(run, monkeypatch):
    command, fit_tile, fitted = (
        ["fit", "scene.h5", "--model", "fast-detection", "-o", "out"],
        tasks.fit_tile,
        [],
    )

    def interrupted(*arguments):
        fitted.append(arguments[4])
        if len(fitted) == 3:
            raise KeyboardInterrupt
        return fit_tile(*arguments)

    monkeypatch.setattr(tasks, "fit_tile", interrupted)
    assert "run the same command" in run(*command, "--tile", TILE)[1]
    monkeypatch.setattr(tasks, "learn", None)
    for flags, cause in ((["--tile", 50], "tile"), (["--tile", TILE, "--gate", "1:"], "data")):
        code, _, error = run(*command, *flags)
        assert (code, f"other {cause};" in error) == (2, True)
    code, out, _ = run(*command, "--tile", TILE)
    assert (code, fitted) == (0, [1, 2, 3, 3, 4, 5, 6])
    assert f"{SCAN}" in out
    assert_pixelwise_equal(lp.load("out"), lp.fit(SCAN, "fast-detection", progress=False))


@pytest.mark.slow
def test_an_interrupted_run_leaves_the_earlier_result_and_overwrite_starts_afresh(monkeypatch):
    earlier, fit_tile = tiled(), tasks.fit_tile
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "fit_tile", lambda *given: fit_tile(*given) if given[4] < 3 else 1 / 0)
        with pytest.raises(ZeroDivisionError):
            tiled(seed=1)
    assert lp.load("out").attrs == earlier.attrs
    lp.write(SCAN, "out/unfinished/99.nc")
    with pytest.raises(lp.InputError, match="other seed"):
        tiled(seed=2)
    assert tiled(seed=2, overwrite=True).attrs["seed"] == 2
    assert os.listdir("out/unfinished") == ["99.nc"]


@pytest.mark.slow
def test_a_scan_that_is_too_large_is_tiled_unasked(run, monkeypatch):
    for module in (variables, sources):
        monkeypatch.setattr(module, "fits_in_memory", lambda size: size < COUNTS.nbytes / 2)
    monkeypatch.setattr(tiles, "_PATCH", 4)
    monkeypatch.setitem(lp.fit_large.__kwdefaults__, "tile", TILE)
    monkeypatch.setattr(map_names, "_MOST_SHOWN", 40)
    assert "half of this machine's memory" in run("info", "scene.h5")[2]
    code, out, _ = run("fit", "scene.h5", "--model", "fast-detection", "-o", "out")
    assert (code, "from a sample of 20 x 20 pixels" in out) == (0, True)
    result = lp.load("out")
    assert_pixelwise_equal(result, lp.fit(SCAN, "fast-detection", progress=False, **lp.learned(result)))
    depth = lp.overview(result).axes[0]
    assert depth.images[0].get_array().shape == (30, 38)
    assert depth.xaxis.get_major_formatter()(10) == "20"


@pytest.mark.slow
def test_frames_share_their_hyperparameters_and_only_new_ones_are_fitted(run):
    os.mkdir("frames")
    for number in (2, 10):
        np.savez(f"frames/f{number}.npz", counts=COUNTS[:4, :5] * number, **INSTRUMENT)
    open("frames/notes.txt", "w").close()
    command = "fit", "frames", "--model", "fast-detection", "-o", "out"
    code, out, _ = run(*command)
    assert (code, "learned from f2.npz" in out, "left out notes.txt" in out) == (0, True, True)
    shared = lp.learned(lp.fit(lp.read("frames/f2.npz"), "fast-detection"))
    assert lp.learned(lp.load("out/f10")) == shared
    assert_pixelwise_equal(lp.load("out/f10"), lp.fit(lp.read("frames/f10.npz"), "fast-detection", **shared))

    written = os.stat("out/f10/result.nc").st_mtime_ns
    np.savez("frames/f11.npz", counts=COUNTS[:4, :5], **INSTRUMENT)
    assert run(*command)[0] == 0
    assert (sorted(os.listdir("out")), os.stat("out/f10/result.nc").st_mtime_ns) == (
        [RECORD, "f10", "f11", "f2", "run.toml"],
        written,
    )

    np.savez("frames/f12.npz", counts=COUNTS[:4, :5, 1:], **INSTRUMENT)
    code, _, error = run(*command)
    assert (code, "f12.npz has 95 bins" in error) == (2, True)
    os.remove("frames/f12.npz")
    assert run(*command, "--set", "smoothness=0")[0] == 0
    assert json.loads(lp.load("out/f10").attrs["options"])["smoothness"] == 0


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"workers": 0}, "workers is 0"),
        ({"workers": 1, "scheduler": "tcp://127.0.0.1:1"}, "drop one"),
        ({"reading": {"gates": "1:"}}, "did you mean 'gate'"),
        ({"reading": {"pixels": "76x60"}}, "--pixels does not match"),
        ({"draws": 5}, "no draws"),
        ({"signal_photons": np.ones((70, 80))}, "60 x 76"),
    ],
)
def test_bad_input_leaves_nothing(keywords, cause):
    with pytest.raises(lp.InputError, match=cause):
        tiled(**keywords)
    assert os.listdir() == ["scene.h5"]


def test_an_absurd_header_is_refused_at_once(run):
    with h5py.File("scene.h5", "w") as file:
        file.create_dataset("counts", (10**7, 10**7, 100), "u1", chunks=(8, 8, 100))
    code, _, error = run("fit", "scene.h5", "-o", "out")
    assert (code, "if it is not damaged" in error) == (2, True)
