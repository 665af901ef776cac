"""Calibration files, and poses in OpenCV's frame."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.spatial.transform import Rotation

import lidar_ppl as lp
from lidar_ppl.io.auxiliary.geometry_files import read_geometry

K = np.array([[70, 0, 2.5], [0, 80, 1.5], [0, 0, 1]])
D = [-0.2, 0.05, 1e-05, 0.002, 0.01]
LENS = (70, 80, 2.5, 1.5, *D)
FLAT = K.ravel().tolist()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def matrix(name, rows, values, tag=""):
    return f"{name}: {tag}\n  rows: {rows}\n  cols: {len(values) // rows}\n  dt: d\n  data: {values}\n"


def opencv(**arrays):
    parts = (matrix(name, 3 if len(x) == 9 else 1, x, "!!opencv-matrix") for name, x in arrays.items())
    return '%YAML:1.0\n---\ncalibration_time: "Mon 1 May 10:00:00"\n' + "".join(parts)


def ros(model, values):
    rest = matrix("rectification_matrix", 3, np.eye(3).ravel().tolist())
    rest += matrix("distortion_coefficients", 1, values)
    return f"camera_name: spad\n{matrix('camera_matrix', 3, FLAT)}distortion_model: {model}\n{rest}"


def written(address, content):
    name = address.partition(":")[0]
    if isinstance(content, str):
        Path(name).write_text(content)
    elif name.endswith(".mat"):
        scipy.io.savemat(name, content)
    else:
        np.savez(name, **content)
    return address


MATLAB = {"IntrinsicMatrix": K.T, "K": K, "RadialDistortion": [*D[:2], D[4]], "TangentialDistortion": D[2:4]}
KALIBR = (
    f"cam0:\n  intrinsics: [1, 1, 0, 0]\ncam1:\n  intrinsics: {list(LENS[:4])}\n  distortion_coeffs: {D}\n"
)


@pytest.mark.parametrize(
    ("address", "content"),
    [
        ("a.yml", opencv(camera_matrix=FLAT, distortion_coefficients=D)),
        ("a.yml:M2", opencv(M1=FLAT, D1=[0] * 5, M2=FLAT, D2=D, R=FLAT)),
        ("a.yaml", ros("plumb_bob", D)),
        ("a.txt", f"header:\n  seq: 1\nD: {D}\nK: {FLAT}\nR: {FLAT}\nP: {[0] * 12}\n---\n"),
        ("a.yaml:cam1", KALIBR),
        ("a.json", json.dumps({"cameraMatrix": K.tolist(), "distCoeffs": [D]})),
        (
            "a.json",
            json.dumps(dict(zip(["fx", "fy", "cx", "cy", "k1", "k2", "p1", "p2", "k3"], LENS, strict=True))),
        ),
        ("a.npz", {"ret": 0.2, "mtx": K, "dist": [D], "newcameramtx": 2 * K}),
        ("a.npz:mtx", {"mtx": K, "dist": [D]}),
        ("a.npz:K_right", {"K_left": K, "D_left": [0] * 5, "K_right": K, "D_right": D}),
        ("a.mat", {"params": MATLAB}),
        ("a.txt", "# fx: the focal length\n" + " ".join(map(str, LENS))),
    ],
)
def test_the_distortion_comes_with_the_matrix(address, content):
    assert read_geometry(intrinsics=written(address, content)).intrinsics == LENS


def test_matlabs_transposed_matrix():
    for given in (K.T, written("a.mat", {"IntrinsicMatrix": K.T})):
        assert read_geometry(intrinsics=given).intrinsics == LENS[:4]


@pytest.mark.parametrize(
    ("address", "content", "cause"),
    [
        ("a.yaml", ros("equidistant", D[:4]), "model equidistant"),
        ("a.yml", opencv(K=FLAT, D=D[:4]) + "fisheye_model: 1\n", "model fisheye"),
        ("a.npz", {"K": K, "D": [0.1, 0.1, 0.2, 0.1]}, "fisheye"),
        ("a.npz", {"K": K, "D": [0.01] * 12}, "12 coefficients"),
        ("a.npz", {"arr_0": K, "arr_1": D}, "may hold a distortion in arr_1"),
        ("a.npz", {"K": K + np.eye(3, k=1) * [0, 1, 0]}, "skew"),
        ("a.yml", opencv(M1=FLAT, M2=FLAT), "which variable"),
        ("a.yml", "K: [1, 2\nD: 3", "no valid YAML"),
        ("a.xml", "<?xml version='1.0'?><opencv_storage/>", "XML"),
    ],
)
def test_what_cannot_be_applied_is_refused(address, content, cause):
    with pytest.raises(lp.InputError, match=cause):
        read_geometry(intrinsics=written(address, content))


def test_points_project_back_as_opencv_would_project_them():
    lens = written("a.yaml", ros("rational_polynomial", [9, 0, 0, 0, 0, 5, 30, 100]))
    turn, shift = np.array([0.3, -0.2, 1]), np.array([1, 2, 3])
    rotation = Rotation.from_rotvec(turn).as_matrix()
    np.savetxt("pose.txt", np.c_[rotation.T, -rotation.T @ shift])
    row, col = np.indices((4, 6)).reshape(2, -1)
    for pose in ("opencv:pose.txt", written("pose.npz", {"rvec": turn[:, None], "tvec": shift[:, None]})):
        world = read_geometry(intrinsics=lens, pose=pose).place(row, col, np.full(24, 10.0), (4, 6))
        camera = rotation @ world + shift[:, None]
        assert (camera[2] > 9).all()
        x, y = camera[:2] / camera[2]
        square = x**2 + y**2
        radial = (1 + 9 * square) / (1 + 5 * square + 30 * square**2 + 100 * square**3)
        np.testing.assert_allclose(K[:2] @ [x * radial, y * radial, np.ones(24)], [col, row], atol=1e-5)


def test_a_pose_of_zeros_gives_opencvs_axes():
    geometry = read_geometry(pixel_pitch=1, pose="opencv:0m,0m,0m,0deg,0deg,0deg")
    assert geometry.place(np.zeros(1), np.zeros(1), np.ones(1), (3, 3)).ravel().tolist() == [-1, -1, 1]
    with pytest.raises(lp.InputError, match="frame of their own"):
        read_geometry(directions=np.ones((2, 2, 3)), pose="opencv:0m,0m,0m,0deg,0deg,0deg")
