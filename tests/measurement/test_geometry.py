import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.io.auxiliary.geometry_files import read_geometry
from lidar_ppl.measurement.geometry import Geometry

SIZE = 4, 6
ROW, COL = np.indices(SIZE).reshape(2, -1)


def placed(row=ROW, col=COL, **given):
    return read_geometry(**given).place(row, col, np.full(len(row), 10.0), SIZE)


def test_each_field_of_view_reaches_its_own_edge():
    x, y, z = placed(np.array([1.5, -0.5]), np.array([5.5, 2.5]), field_of_view="40deg,10deg")
    np.testing.assert_allclose(np.degrees(np.arctan2([x, y], -z)), [[20, 0], [0, 5]], atol=1e-12)
    np.testing.assert_allclose(placed(pixel_pitch="2mmx1m")[:, 0], [-0.005, 1.5, -10])


def test_points_project_back_through_a_distorting_lens_onto_their_pixels():
    lens = fx, fy, cx, cy, k1, k2, p1, p2, k3 = 7, 8, 2, 1, -0.2, 0.05, 0.01, -0.02, 0.01
    points = placed(intrinsics=",".join(map(str, lens)))
    x, y = points[0] / -points[2], points[1] / points[2]
    r2 = x * x + y * y
    radial = 1 + k1 * r2 + k2 * r2**2 + k3 * r2**3
    np.testing.assert_allclose(
        fx * (x * radial + 2 * p1 * x * y + p2 * (r2 + 2 * x * x)) + cx, COL, atol=1e-5
    )
    np.testing.assert_allclose(
        fy * (y * radial + p1 * (r2 + 2 * y * y) + 2 * p2 * x * y) + cy, ROW, atol=1e-5
    )
    np.testing.assert_allclose(np.linalg.norm(points, axis=0), 10)


def test_a_matrix_directions_and_angles_can_each_state_the_same_camera(tmp_path):
    x, y, z = points = placed(field_of_view="90deg")
    (tmp_path / "k.txt").write_text("# K\n3, 0, 2.5\n0 3 1.5\n0 0 1\n")
    np.savez(tmp_path / "d.npz", d=(points * (1 + COL)).T.reshape(*SIZE, 3))
    angles = np.degrees([np.arctan2(x, -z), np.arcsin(y / 10)]).T.reshape(*SIZE, 2)
    for given in (
        {"intrinsics": tmp_path / "k.txt"},
        {"directions": f"{tmp_path}/d.npz:d"},
        {"scan_angles": angles},
    ):
        np.testing.assert_allclose(placed(**given), points, atol=1e-12)


def test_between_two_azimuths_lies_the_short_way_round():
    angles = np.dstack([np.resize([179.0, -179.0], SIZE), np.zeros(SIZE)])
    np.testing.assert_allclose(
        placed(np.zeros(1), np.full(1, 0.5), scan_angles=angles)[:, 0], [0, 0, 10], atol=1e-9
    )


@pytest.mark.parametrize(
    "pose",
    [
        "1km,0m,2m,90deg,0deg,90deg",
        [[0, 0, 1, 1000], [1, 0, 0, 0], [0, 1, 0, 2]],
        (1e3, 0, 2, np.pi / 2, 0, np.pi / 2),
    ],
)
def test_a_pose_turns_and_then_moves(pose):
    x, y, z = placed(pixel_pitch=1)
    np.testing.assert_allclose(placed(pixel_pitch=1, pose=pose), [1000 + z, x, 2 + y], atol=1e-12)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"pixel_pitch": 1, "intrinsics": "1,1,0,0"}, "drop one"),
        ({"field_of_view": "1deg,2deg,3deg"}, "or two"),
        ({"field_of_view": "1deg,180deg"}, "between 0 and 180deg"),
        ({"intrinsics": np.array([[9, 0, 3], [0, 9, 2], [3, 2, 1]])}, "fx,fy,cx,cy"),
        ({"intrinsics": "2,2,0,0,-1,0,0,0"}, "cannot be undone"),
        ({"intrinsics": "absent.txt"}, "does not exist"),
        ({"pose": np.eye(4)}, "in metres"),
        ({"pixel_pitch": 1, "pose": np.diag([1, 1, -1, 1])}, "mirror"),
        ({"pixel_pitch": 1, "pose": "1,2,3,0,0,0"}, "a number and a unit"),
        ({"pixel_pitch": 1, "pose": [[1, 2], [3]]}, "cannot use this pose"),
        ({"directions": np.ones((6, 4, 3))}, "the input has 4 x 6"),
        ({"directions": np.zeros((4, 6, 3))}, "are zero"),
        ({"scan_angles": np.full((4, 6, 2), np.nan)}, "finite"),
        ({"pixel_pitch": 1, "geometry": "stored"}, "would replace"),
    ],
)
def test_a_bad_geometry_is_refused(given, words):
    with pytest.raises(lp.InputError, match=words):
        read_geometry(**given).check_size(SIZE)


def test_a_run_is_known_by_all_of_its_geometry():
    assert Geometry.of("1m").identity() == [1.0, None, 0.0]
    assert Geometry.of(1, pose=[0] * 6).identity() != Geometry.of(1, pose=[1] * 6).identity()
