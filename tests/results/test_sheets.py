from itertools import pairwise

import h5netcdf
import laspy
import numpy as np
import pytest
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.results import points
from lidar_ppl.tiling.sheets import join_sheets
from tests.results.drawn import BOX, HIDDEN, TORN, layered


@pytest.fixture(scope="module")
def result():
    return layered()


def test_the_table_tells_the_net(result):
    table = lp.sheets(result)
    assert table["returns"].tolist() == [(~TORN).sum(), (~BOX).sum(), BOX.sum()]
    assert table["in_front"].tolist() == [1, 0, 0]


@pytest.mark.parametrize("choice", [{"drop": 0}, {"keep": [2, 1]}, {"keep": "0, 1,2", "drop": "0"}])
def test_without_the_net_the_maps_are_of_what_is_behind(result, choice):
    maps = lp.select_sheets(result, **choice)["maps"]
    np.testing.assert_allclose(maps["depth_bin"], HIDDEN)
    np.testing.assert_allclose(maps["presence"], np.where(BOX, 0.6, 0.9))
    assert np.array_equal(maps["distance_m"], maps["return_distance_m"][..., 0])
    assert (maps["n_returns"] == 1).all()
    assert result["maps"]["n_returns"].max() == 2


def test_a_choice_can_be_narrowed(result):
    maps = lp.select_sheets(lp.select_sheets(result, drop=0), 2)["maps"]
    assert np.array_equal(maps["detected"], BOX)
    assert (maps["return_number"].values[BOX, 0] == 2).all()


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ({"keep": 3}, "no sheet 3"),
        ({"drop": "net"}, "among 0, 1, 2"),
        ({"keep": 1, "drop": 1}, "would be left"),
    ],
)
def test_a_bad_choice_is_refused(result, choice, words):
    with pytest.raises(lp.InputError, match=words):
        lp.select_sheets(result, **choice)


@pytest.mark.parametrize("suffix", [".ply", ".las"])
def test_points_behind_the_net_keep_their_return_numbers(result, tmp_path, run, suffix):
    write_netcdf(result, tmp_path / "result.nc")
    path = tmp_path / f"a{suffix}"
    assert run("convert", tmp_path, "-o", path, "--drop-sheets", "0", "--pixel-pitch", "1mm")[0] == 0
    cloud = laspy.read(path) if suffix == ".las" else PlyData.read(path, mmap=False)["vertex"]
    for name, image in {"sheet": 1 + BOX, "return_number": 2 - TORN, "number_of_returns": 2 - TORN}.items():
        assert np.array_equal(cloud[name], image.ravel())


@pytest.mark.parametrize("pixels_at_once", [16, 80, 1000])
def test_each_sheet_has_a_mesh_of_its_own(result, tmp_path, monkeypatch, pixels_at_once):
    monkeypatch.setattr(points, "_PIXELS_AT_ONCE", pixels_at_once)
    mesh = PlyData.read(lp.write(result, tmp_path / "a.ply", mesh=True), mmap=False)
    corners = mesh["vertex"].data[np.stack(mesh["face"]["vertex_indices"])]
    assert not np.ptp(corners["sheet"], axis=1).any()
    whole = [x[:-1, :-1] & x[1:, 1:] & np.stack([x[1:, :-1], x[:-1, 1:]]) for x in (~TORN, ~BOX, BOX)]
    assert np.bincount(corners["sheet"][:, 0]).tolist() == [x.sum() for x in whole]
    place = np.stack([corners[axis] for axis in "xyz"], -1)
    np.testing.assert_allclose(np.cross(place[:, 1] - place[:, 0], place[:, 2] - place[:, 0])[:, 2], 1)


def test_sheets_are_joined_across_seams(result, tmp_path):
    cut, true = result.copy(deep=True), result["maps"]["return_sheet"].values
    edges = np.array([0, 3, 9, 16])
    cores = [np.s_[a:b, c:d] for a, b in ((0, 6), (6, 12)) for c, d in pairwise(edges)]
    for number, core in enumerate(cores):
        cut["maps"]["return_sheet"].values[core] = np.where(true[core] < 0, -1, (true[core] + number) % 4)
    write_netcdf(cut, tmp_path / "result.nc")
    with h5netcdf.File(tmp_path / "result.nc", "a") as file:
        join_sheets(file["maps"], cores)
    assert np.array_equal(lp.load(tmp_path)["maps"]["return_sheet"], true)


def test_the_picture_shows_each_sheet_and_a_slice(result):
    panels = {axes.get_title(): axes for axes in lp.overview(result).axes}
    assert np.array_equal(panels["Sheet 2: 18% of the pixels"].images[0].get_array().mask, ~BOX)
    row = result["example"].attrs["row"]
    drawn = sum(len(line.get_xdata()) for line in panels[f"All returns in row {row}"].lines)
    assert drawn == result["maps"]["n_returns"][row].sum()
