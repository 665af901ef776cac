"""NetCDF, Zarr and HDF5 as the CF conventions define them, whole and in tiles."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import lidar_ppl as lp
from lidar_ppl.io.stores.cf_coding import decode
from lidar_ppl.measurement.window import Window
from lidar_ppl.tiling.sources import open_image

CUBE = np.random.default_rng(0).poisson(1.5, (4, 5, 24))
AXES = "y", "x", "time"
every_store = pytest.mark.parametrize("kind", ["h5netcdf", "scipy", "zarr2", "zarr3"])


def save(folder, kind, dataset, **encoding):
    path = folder / kind
    if kind.startswith("zarr"):
        dataset.to_zarr(path, mode="w", consolidated=False, zarr_format=int(kind[-1]), encoding=encoding)
    else:
        dataset.to_netcdf(path, engine=kind, encoding=encoding)
    return path


def holed(*places):
    counts = CUBE.astype(float)
    for place in places:
        counts[place] = np.nan
    return counts


def tile(path, rows, cols, **flags):
    return open_image(path, flags).loader(Window((rows,), (cols,)))(None)


@every_store
@pytest.mark.parametrize(
    "encoding",
    [
        {},
        {"dtype": "i2", "_FillValue": 9999},
        {"dtype": "f4", "_FillValue": 1e20},
        {"dtype": "i4", "missing_value": -1},
        {"dtype": "i2", "_FillValue": -99, "scale_factor": 0.013, "add_offset": 2.2},
    ],
)
def test_missing_pixels_and_bins_are_unrecorded(tmp_path, kind, encoding):
    counts = holed((1, 2), np.s_[..., 20:])
    path = save(tmp_path, kind, xr.Dataset({"counts": (AXES, counts)}), counts=encoding)
    scan, part = lp.read(path), tile(path, np.s_[1:3], np.s_[2:5])
    assert np.array_equal(scan.counts(), np.nan_to_num(counts))
    assert np.argwhere(scan.dwell == 0).tolist() == [[1, 2]]
    assert np.flatnonzero(~scan.recorded).tolist() == [20, 21, 22, 23]
    assert not scan.warnings
    assert np.array_equal(part.counts(), scan.counts()[1:3, 2:])
    assert np.array_equal(part.dwell, scan.dwell[1:3, 2:])
    assert np.array_equal(part.recorded, scan.recorded)


def test_a_scattered_gap_costs_its_pixel_and_is_reported(tmp_path):
    counts = CUBE.copy()
    counts[2, 3, 7] = 5000
    path = save(tmp_path, "h5netcdf", xr.Dataset({"counts": (AXES, counts, {"valid_range": [0, 4095]})}))
    scan = lp.read(path)
    assert (scan.photons, scan.dwell[2, 3], scan.recorded) == (CUBE.sum() - CUBE[2, 3].sum(), 0, None)
    assert "left out 1 pixels" in scan.warnings[0]


def test_a_tile_may_be_missing_but_not_the_whole_file(tmp_path):
    path = save(tmp_path, "zarr3", xr.Dataset({"counts": (AXES, holed(np.s_[:2]))}))
    assert not tile(path, np.s_[0:2], np.s_[0:5]).dwell.any()
    with pytest.raises(lp.InputError, match="store 0 where no photon came"):
        lp.read(path, var="counts[:2]")


def test_a_band_that_was_recorded_can_be_chosen(tmp_path):
    counts = np.stack([holed(...), CUBE], 2)
    path = save(tmp_path, "h5netcdf", xr.Dataset({"counts": (("y", "x", "band", "time"), counts)}))
    with pytest.raises(lp.InputError, match="--channel"):
        lp.read(path)
    assert np.array_equal(lp.read(path, channel=1).counts(), CUBE)


@every_store
def test_a_fill_value_of_zero_is_a_count(tmp_path, kind):
    scan = lp.read(
        save(tmp_path, kind, xr.Dataset({"counts": (AXES, np.int16(CUBE))}), counts={"_FillValue": 0})
    )
    assert (scan.photons, scan.dwell) == (CUBE.sum(), None)


def test_unsigned_bytes_in_classic_netcdf(tmp_path):
    counts = np.uint8(CUBE + 150)
    counts[0, 0] = 255
    stored = (AXES, counts.view("i1"), {"_Unsigned": "true", "_FillValue": np.int8(-1)})
    scan = lp.read(save(tmp_path, "scipy", xr.Dataset({"counts": stored})))
    assert (scan.photons, scan.dwell[0, 0]) == (counts.sum() - 24 * 255, 0)


@pytest.mark.parametrize(("dtype", "fill"), [("u2", 65535), ("i4", -1), ("f4", 9.96921e36), ("u1", 255)])
def test_elements_that_were_never_written(tmp_path, dtype, fill):
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file.create_dataset("counts", CUBE.shape, dtype, fillvalue=fill)[:3] = CUBE[:3]
    zarr.create_array(tmp_path / "a.zarr", shape=CUBE.shape, dtype=dtype, fill_value=fill)[:3] = CUBE[:3]
    for name in ("a.nc", "a.zarr"):
        scan = lp.read(tmp_path / name)
        assert (scan.photons, scan.dwell.sum()) == (CUBE[:3].sum(), 15)


def test_values_that_only_resemble_fill_values_are_counts(tmp_path):
    counts = np.uint8(CUBE)
    counts[1, 1, 1] = 255
    with h5py.File(tmp_path / "a.nc", "w") as file:
        file.attrs["_NCProperties"] = "version=2"
        file.create_dataset("counts", data=counts, fillvalue=255)
    zarr.create_array(tmp_path / "a.zarr", data=counts, fill_value=1, zarr_format=2)
    lp.write(lp.Scan.from_counts(counts), tmp_path / "b.nc")
    for name in ("a.nc", "a.zarr", "b.nc"):
        assert np.array_equal(lp.read(tmp_path / name).counts(), counts)


def test_missing_entries_of_a_list_and_of_the_dwell(tmp_path):
    lists = {"row": [0, 1, 1, np.nan], "col": [0, 1, 0, np.nan], "bin": [3, np.nan, 5, np.nan]}
    dataset = xr.Dataset({name: ("photon", values) for name, values in lists.items()})
    dataset.update({"shape": ("size", [2, 2, 8]), "dwell": (("a", "b"), [[np.nan, 1], [2, 1]])})
    path = save(tmp_path, "h5netcdf", dataset, **{x: {"dtype": "u1", "_FillValue": 255} for x in lists})
    for scan in (lp.read(path), tile(path, np.s_[0:2], np.s_[0:2])):
        assert (np.argwhere(scan.counts()).tolist(), scan.dwell.tolist()) == ([[1, 0, 5]], [[0, 1], [2, 1]])


@every_store
@pytest.mark.parametrize(
    ("name", "unit", "step"),
    [("time", "nanoseconds", 0.016), ("delay", "psec", 16), ("tau", "seconds", 16e-12)],
)
def test_packed_coordinates_with_spelt_out_units(tmp_path, kind, name, unit, step):
    counts = np.int32(np.stack([CUBE, CUBE], 2).transpose(3, 2, 0, 1))
    coordinates = {
        name: (name, step * np.arange(24.0), {"units": unit}),
        "wavelength": ("band", [0.532, 1.064], {"units": "micrometres"}),
    }
    dataset = xr.Dataset({"photons": ((name, "band", "y", "x"), counts)}, coordinates)
    dataset["acquisition_offset"] = ((), 100.0, {"units": "ns"})
    path = save(
        tmp_path, kind, dataset, **{name: {"dtype": "i2", "scale_factor": step * 1.0, "_FillValue": -1}}
    )
    for scan in (lp.read(path), tile(path, np.s_[0:4], np.s_[0:5])):
        assert np.array_equal(scan.band(1).counts(), CUBE)
        assert (scan.bin_width * 1e12, scan.acquisition_offset * 1e9) == pytest.approx((16, 100))
        assert scan.wavelengths.tolist() == [532, 1064]
    assert lp.read(path, var="photons[:,1]").wavelengths.tolist() == [1064]


@pytest.mark.parametrize(
    "names", [("gate", "x", "y"), ("time", "x", "line"), ("time", "across", "y"), ("channel", "x", "y")]
)
def test_known_names_settle_an_unknown_one(tmp_path, names):
    path = save(tmp_path, "h5netcdf", xr.Dataset({"counts": (names, CUBE.T)}))
    assert np.array_equal(lp.read(path).counts(), CUBE)
    assert np.array_equal(tile(path, np.s_[1:3], np.s_[0:2]).counts(), CUBE[1:3, :2])


def test_the_dwell_and_the_mask_follow_their_names(tmp_path):
    dwell = 1.0 + np.arange(16).reshape(4, 4)
    images = {"dwell": (("x", "y"), dwell.T), "mask": (("x", "y"), np.int8(dwell.T == 2))}
    path = save(tmp_path, "h5netcdf", xr.Dataset({"counts": (AXES[::-1], CUBE[:, :4].T), **images}))
    assert np.array_equal(lp.read(path).dwell, dwell * (dwell != 2))
    assert tile(path, np.s_[0:1], np.s_[1:4]).dwell.tolist() == [[0, 3, 4]]


def test_names_that_settle_too_little_are_refused(tmp_path):
    with pytest.raises(lp.InputError, match="--axes"):
        lp.read(save(tmp_path, "h5netcdf", xr.Dataset({"counts": (("a", "b", "y"), CUBE.T)})))


@pytest.mark.parametrize(
    ("times", "said"),
    [
        (np.arange(24) ** 2, "uneven"),
        (-np.arange(24), "--reversed"),
        (100 + np.arange(24), "starts at 100 ns"),
    ],
)
def test_an_unusual_time_axis_is_reported(tmp_path, times, said):
    dataset = xr.Dataset({"counts": (AXES, CUBE)}, {"time": ("time", times, {"units": "ns"})})
    scan = lp.read(save(tmp_path, "h5netcdf", dataset))
    assert said in " ".join((*scan.notes, *scan.warnings))


@pytest.mark.parametrize(("dimension", "name"), [("n", "time"), ("bin", "delay")])
def test_a_time_coordinate_need_not_share_its_dimensions_name(tmp_path, dimension, name):
    times = {name: (dimension, 8 * np.arange(24), {"units": "ps"})}
    scan = lp.read(save(tmp_path, "h5netcdf", xr.Dataset({"counts": ((dimension, "a", "b"), CUBE.T)}, times)))
    assert (scan.shape, scan.bin_width * 1e12) == ((5, 4, 24), pytest.approx(8))


def test_a_response_has_its_own_time_axis(tmp_path):
    axes = {name: (name, step * np.arange(24), {"units": "ps"}) for name, step in (("lag", 5), ("time", 10))}
    pulse = np.exp(-0.5 * (np.arange(24) - 12) ** 2 / 9)
    path = save(tmp_path, "h5netcdf", xr.Dataset({"counts": (AXES, CUBE), "pulse": ("lag", pulse)}, axes))
    scan = lp.read(path, irf=path)
    assert (scan.bin_width * 1e12, scan.response.fwhm) == pytest.approx((10, 2.355 * 3 / 2), rel=0.05)


@pytest.mark.parametrize(
    ("attributes", "cause"), [({"scale_factor": 0.37}, "fractional"), ({"valid_range": "low"}, "valid_range")]
)
def test_attributes_that_give_no_counts_are_refused(tmp_path, attributes, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("counts", data=CUBE).attrs.update(attributes)
    with pytest.raises(lp.InputError, match=cause):
        lp.read(tmp_path / "a.h5")


@settings(max_examples=100)
@given(
    st.lists(st.integers(-128, 127), min_size=1, max_size=20),
    st.integers(-128, 127),
    st.booleans(),
    st.sampled_from([1.0, 0.5, 3.0]),
    st.sampled_from([0.0, 1000.0]),
)
def test_decoding_agrees_with_xarray(values, fill, unsigned, scale, offset):
    attributes = {"_FillValue": np.int8(fill), "scale_factor": scale, "add_offset": offset}
    attributes |= {"_Unsigned": "true"} if unsigned else {}
    expected = xr.decode_cf(xr.Dataset({"a": ("n", np.int8(values), attributes)}))["a"].values
    expected = np.nan_to_num(expected) if fill == offset == 0 else expected
    np.testing.assert_allclose(np.ma.filled(decode(np.int8(values), attributes, "a") * 1.0, np.nan), expected)
