"""What `convert` makes of a result."""

import csv

import laspy
import numpy as np
import pytest
import scipy.io
import tifffile
from plyfile import PlyData

import lidar_ppl as lp
from lidar_ppl.io.auxiliary.geometry_files import read_geometry
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.stored_geometry import with_geometry
from tests.results.drawn import BOX, COL, ROW, TORN, layered

NAMES = ["=1+1", 'a,"b"\n;@c', "3-4 µm"]
GEOMETRY = {
    "scan_angles": np.dstack([COL - 7.5, 5.5 - ROW]),
    "range_offset": "9km",
    "pose": "5m,0m,0m,90deg,0deg,0deg",
}


@pytest.fixture(scope="module")
def result():
    tree = layered()
    maps = tree["maps"].to_dataset().assign_coords(material=NAMES)
    tree["maps"] = maps.assign(share=(("row", "col", "material"), np.dstack([ROW, COL, ROW * COL / 7])))
    return tree


@pytest.fixture
def stored(result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_netcdf(with_distances(with_geometry(result, read_geometry(**GEOMETRY))), tmp_path / "result.nc")


def vertices(path):
    return PlyData.read(path, mmap=False)["vertex"].data


@pytest.mark.usefixtures("stored")
def test_the_stored_geometry_is_used_whole_or_not_at_all(result, run):
    true = vertices(lp.write(result, "true.ply", **GEOMETRY))
    assert (
        run("convert", ".", "-o", "a.ply", "--geometry", "stored")[0]
        == run("convert", ".", "-o", "a.las")[0]
        == 0
    )
    assert np.array_equal(vertices("a.ply"), true)
    cloud = laspy.read("a.las")
    np.testing.assert_allclose([cloud.x, cloud.y, cloud.z], [true[axis] for axis in "xyz"], atol=1e-5, rtol=0)
    assert cloud.header.global_encoding.wkt
    assert "in pixels and bins" in run("convert", ".", "-o", "b.ply")[1]
    assert np.array_equal(vertices("b.ply")["x"], true["col"])
    assert (
        "its --range-offset and --scan-angles and --pose too"
        in run("convert", ".", "-o", "c.ply", "--pixel-pitch", "1m")[1]
    )
    assert np.array_equal(vertices("c.ply"), vertices(lp.write(result, "d.ply", pixel_pitch=1)))


@pytest.mark.usefixtures("stored")
@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("a.las --range-offset 1km", "LAS is in metres"),
        ("a.las --mesh", "--mesh: that is for .ply"),
        ("a.mat --field-of-view 2deg", "that is for .ply, .las"),
        ("a.ply --maps signal", "that is for .mat"),
        ("a.csv --maps sigal", "did you mean 'signal'"),
        ("a.ply --min-confidence 90", "--min-confidence"),
        ("a.ply --geometry fit", "its one value is stored"),
        ("a.npz --drop-sheets 0", "--drop-sheets"),
    ],
)
def test_a_flag_takes_effect_or_is_refused(run, arguments, words, tmp_path):
    code, _, error = run("convert", "result.nc", "-o", *arguments.split())
    assert (code, words in error, len(list(tmp_path.iterdir()))) == (2, True, 1)


def test_a_result_with_frames_or_with_no_stored_geometry_says_so(result, tmp_path):
    with pytest.raises(lp.InputError, match="no stored geometry"):
        lp.write(result, tmp_path / "a.ply", geometry="stored")
    video = result.copy()
    video["maps"] = video["maps"].to_dataset().expand_dims(frame=2)
    with pytest.raises(lp.InputError, match="axis frame"):
        lp.write(video, tmp_path / "a.mat")


def test_points_are_filtered_and_keep_their_fields(result, tmp_path):
    points = vertices(lp.write(result, tmp_path / "a.ply", min_confidence=0.7))
    assert np.bincount(points["sheet"]).tolist() == [(~TORN).sum(), (~BOX).sum()]
    released = "x y z range_m range_sd_m depth_confidence signal presence red green blue"
    assert points.dtype.names[:11] == tuple(released.split())
    for name in ("range_sd_m", "confidence", "row", "return_number", "sheet"):
        assert np.array_equal(points[f"scalar_{name}"], points[name])


@pytest.mark.parametrize("geometry", [{}, {"pixel_pitch": "2cm,5cm", "pose": "0m,0m,0m,150deg,20deg,0deg"}])
def test_normals_are_those_of_each_sheets_plane_and_face_the_sensor(result, tmp_path, geometry):
    points = vertices(lp.write(result, tmp_path / "a.ply", **geometry))
    back = read_geometry(**geometry).pose[:3, 2] if geometry else [0, 0, 1]
    for sheet in range(3):
        own = points[points["sheet"] == sheet]
        place, normal = (np.stack([own[n + axis] for axis in "xyz"], 1) for n in ("", "n"))
        plane = np.linalg.svd(place - place.mean(0))[2][2]
        np.testing.assert_allclose(
            normal, np.broadcast_to(plane * np.sign(plane @ back), normal.shape), atol=1e-5
        )


@pytest.mark.usefixtures("stored")
def test_maps_reach_matlab_and_imagej(run):
    assert (
        run("convert", ".", "-o", "a.mat")[0]
        == run("convert", ".", "-o", "a.tif", "--maps", "distance_m,share")[0]
        == 0
    )
    maps, read = lp.load(".")["maps"], scipy.io.loadmat("a.mat", simplify_cells=True)
    for name in maps.data_vars:
        np.testing.assert_array_equal(read[name], maps[name])
    assert (list(read["material"]), read["about"]["maps"]["distance_m"]["units"]) == (NAMES, "m")
    with tifffile.TiffFile("a.tif") as stack:
        assert stack.imagej_metadata["Labels"] == ["distance_m", *(f"share[{name}]" for name in NAMES)]
        assert np.array_equal(stack.asarray(), np.float32([maps["distance_m"], ROW, COL, ROW * COL / 7]))


def test_a_table_gives_the_numbers_back_and_keeps_names_as_text(result, tmp_path, monkeypatch):
    monkeypatch.setattr("lidar_ppl.io.export.map_files._LINES_AT_ONCE", 50)
    renamed = result.copy()
    renamed["maps"] = result["maps"].to_dataset().rename(background="=A1")
    path = lp.write(renamed, tmp_path / "a.csv", maps=["return_bin", "share", "=A1", "detected"])
    with path.open(encoding="utf-8-sig", newline="") as file:
        headings, *lines = csv.reader(file)
    assert headings[4:8] == ["share[=1+1]", 'share[a,"b"?;@c]', "share[3-4 µm]", "'=A1"]
    numbers = np.array([[float(cell or "nan") for cell in line] for line in lines]).reshape(12, 16, -1)
    true = [ROW, COL, *(renamed["maps"][name] for name in ("return_bin", "share", "=A1", "detected"))]
    np.testing.assert_array_equal(numbers, np.dstack(true))


def test_a_point_lies_at_its_pixels_depth_even_if_that_is_a_mean_between_two_surfaces(result, tmp_path):
    mean, bin_metres = np.where(BOX, 40.0, 70.0), 0.0149896229
    mean[4, 5] = 52
    new = {"depth_bin": mean, "depth_low_bin": 0 * mean + 39, "depth_high_bin": 0 * mean + 71}
    new |= {"depth_confidence": 1.0 * (mean != 52), "range_m": mean * bin_metres}
    tree, maps = result.copy(), result["maps"].to_dataset().drop_dims(["layer", "k"])
    tree["maps"] = maps.assign({name: maps[name].copy(data=x) for name, x in new.items()})
    tree.attrs |= {"family": "surface", "options": '{"estimate": "mean"}'}
    points = vertices(lp.write(tree, tmp_path / "a.ply"))
    np.testing.assert_allclose([-points["z"], points["range_m"] / bin_metres], [mean.ravel()] * 2)
