"""From a wall and a dark recording to instrument.nc, and from that to corrected scans."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import lidar_ppl as lp
from lidar_ppl.measurement.window import Window
from lidar_ppl.tiling import sources
from tests.measurement.test_timing import BINS, IRF, rates

SIZE = 8, 8
_RNG = np.random.default_rng(0)
DELAY, DARK, WIDTHS = (
    _RNG.normal(0, 4, SIZE),
    _RNG.uniform(2000, 6000, SIZE),
    1 + 0.2 * (-1) ** np.arange(BINS),
)
DARK[1, 2], DARK[5, 5] = 1e6, 0
BAD = (DARK == 0) | (DARK > 1e5)


def record(signal, depth, seed=1):
    """With an echo, uneven bins, and a hot and a dead pixel."""
    edges = np.r_[0, np.cumsum(WIDTHS)] - 0.5
    light = rates(signal, depth + DELAY, DARK, edges) + rates(0.05 * signal, depth + DELAY + 25, 0, edges)
    return np.random.default_rng(seed).poisson(light * (DARK > 0)[..., None])


def peaks(scan):
    """Each live pixel's centroid near its highest bin, on the input's axis."""
    counts = scan.counts()[scan.exposure() > 0]
    near = abs(np.arange(scan.bins) - counts.argmax(1)[:, None]) * scan.stride <= 8
    weights = (counts - np.median(counts, 1, keepdims=True)) * near
    return weights @ scan.input_bins() / weights.sum(1) + (scan.stride - 1) / 2


@pytest.fixture
def files(run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savez("wall.npz", counts=record(3e4, 50), bin_width=1e-10)
    np.savez("dark.npz", counts=record(0, 0), bin_width=1e-10)
    np.savez("scene.npz", counts=record(3e4, 70, 2))
    code, _, error = run(
        "calibrate", "wall.npz", "--dark", "dark.npz", "--distance", "0.6m", "-o", "array.nc"
    )
    assert code == 0, error
    assert Path("array.png").stat().st_size


@pytest.mark.parametrize(("signal", "dark"), [(3e4, False), (3e4, True), (0, False)])
def test_an_instrument_is_learned(signal, dark):
    wall, night = (lp.Scan.from_counts(record(x, 50), bin_width=1e-10) for x in (signal, 0))
    found = lp.calibrate(wall, dark=night if dark else None)
    assert np.array_equal(found.bad_pixels, BAD)
    assert np.median(abs(found.bin_widths - WIDTHS)) < 0.05
    if dark or not signal:
        assert np.allclose(found.dark_rate[~BAD] * BINS, DARK[~BAD], 0.08)
    if signal:
        assert np.std((found.time_offsets - DELAY)[~BAD]) < 0.05
        assert found.response.values[0, found.response.peak + 15 :].sum() == pytest.approx(0.05, abs=0.01)


def test_even_bins_are_left_alone_and_a_poor_wall_is_refused():
    rng = np.random.default_rng(0)
    bright, faint = (
        lp.Scan.from_counts(rng.poisson(rates(x, 50 + DELAY, 30)), bin_width=1e-10) for x in (300, 4)
    )
    assert lp.calibrate(bright).bin_widths is None
    with pytest.raises(lp.InputError, match="not dark"):
        lp.calibrate(faint)
    stray = rng.poisson(rates(300, 80 + DELAY, 30) + rates(60, 20 + DELAY, 0))
    with pytest.raises(lp.InputError, match="well before the wall's"):
        lp.calibrate(lp.Scan.from_counts(stray, bin_width=1e-10))


@pytest.mark.parametrize("flags", [{}, {"crop": "2:8,0:4", "gate": "20:120", "rebin": 2, "bin_pixels": 2}])
def test_a_scan_is_corrected_once(files, flags):
    scan = lp.read("scene.npz", instrument="array.nc", refractive_index=1.33, **flags)
    depth = peaks(scan) + scan.acquisition_offset / 1e-10
    assert np.allclose(
        depth, 20 + 0.6 / 0.01499, atol=0.6
    )  # a depth is marked at a whole bin of the response
    assert depth.std() < 0.06
    for name in "converted.npz", "converted.nc":
        again = lp.read(lp.write(scan, name))
        assert np.array_equal(again.counts(), scan.counts())
        assert np.allclose(again.dark_counts(), scan.dark_counts())
        assert (again.refractive_index, again.acquisition_offset) == (1.33, scan.acquisition_offset)
        with pytest.raises(lp.InputError, match="already been corrected"):
            lp.read(name, time_offsets=np.ones(scan.shape[:2]))


@pytest.mark.parametrize(
    "flags", [{"instrument": "array.nc"}, {"mask": BAD}, {"mask": BAD, "periodic": True}]
)
def test_a_tile_takes_its_part_of_the_maps(files, flags):
    image = ("row", "col")
    stored = {
        "counts": ((*image, "bin"), record(3e4, 70)),
        "time_offset": (image, DELAY),
        "irf": ("lag", IRF),
    }
    xr.Dataset(stored | {"bin_width": 1e-10}).to_netcdf("scene.nc", engine="h5netcdf")
    flags = flags | {"crop": "1:8,1:8"}
    whole, window = lp.read("scene.nc", **flags), Window((slice(3, 6),), (slice(2, 7),))
    tile = sources.open_image(Path("scene.nc"), flags).loader(window)(sources.Settled(None, whole.start))
    assert np.array_equal(tile.exposure(), window.of(whole.exposure()))
    assert np.allclose(peaks(tile) % BINS, peaks(whole.crop(window)) % BINS, atol=0.1)


def test_another_instruments_file_is_refused_by_cause(files):
    np.savez("small.npz", counts=np.ones((4, 8, BINS)))
    for source, flags, cause in (
        ("small.npz", {}, "array of 8 x 8 pixels, but the scan has 4 x 8"),
        ("scene.npz", {"bin_width": "50ps"}, "bin width of 100 ps, but the scan has 50 ps"),
        ("scene.npz", {"reversed": True}, "without --reversed"),
        ("scene.npz", {"instrument": "wall.npz"}, "not an instrument file"),
    ):
        with pytest.raises(lp.InputError, match=cause):
            lp.read(source, **{"instrument": "array.nc"} | flags)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
def test_a_fit_gives_distances_in_the_medium_and_the_light_without_dark_counts(files):
    scan = lp.read("scene.npz", instrument="array.nc", refractive_index=1.33)
    result = lp.fit(scan, "fast-detection", progress=False)
    maps = result["maps"]
    assert result.attrs["refractive_index"] == 1.33
    assert np.allclose(maps["distance_m"].values[~BAD], (0.6 + 20 * 0.01499) / 1.33, atol=0.007)
    assert np.median(maps["ambient"]) < 0.05 * np.median(maps["background"])
    assert lp.replicate(result, scan)[0].photons == pytest.approx(scan.photons, 0.01)
