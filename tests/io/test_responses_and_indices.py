import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, sparse
from scipy.io import savemat

import lidar_ppl as lp
from lidar_ppl.io.arrays.indexing import parse_index, within
from lidar_ppl.io.formats import read_array, split_address

CUBE = np.random.default_rng(0).poisson(0.5, (3, 5, 40))
PULSE = np.array([1, 6, 10, 7, 4, 2.5, 1.5, 1])
CIRCULANT = linalg.circulant(np.roll(np.pad(PULSE, (0, 32)), -2))


def response(tmp_path, variables, name="", **flags):
    np.save(tmp_path / "scan.npy", CUBE)
    savemat(tmp_path / "irf.mat", variables)
    return lp.read(tmp_path / "scan.npy", irf=f"{tmp_path / 'irf.mat'}{name}", **flags).response


def is_pulse(found):
    return np.allclose(np.trim_zeros(found.values[0]), PULSE / PULSE.sum())


@pytest.mark.parametrize(
    "stored",
    [
        PULSE,
        CIRCULANT,
        CIRCULANT.T,
        sparse.csc_array(CIRCULANT),
        linalg.convolution_matrix(PULSE, 30),
        linalg.convolution_matrix(PULSE, 30).T,
        np.tril(linalg.toeplitz(np.pad(PULSE, (25, 7)))),
    ],
)
def test_the_response_is_found_among_other_variables_and_named(tmp_path, stored):
    others = {"window": [5, 19], "size": [277, 348, 1024], "t": np.arange(40), "gain": 3}
    found = response(tmp_path, {"F": stored, **others})
    assert is_pulse(found)
    assert "variable F of irf.mat" in " ".join(found.notes)


def test_shifted_copies_in_reversed_time(tmp_path):
    assert is_pulse(response(tmp_path, {"F": CIRCULANT[::-1, ::-1]}, reversed=True))


def test_bands_that_are_a_bin_apart_stay_bands(tmp_path):
    np.savez(tmp_path / "a.npz", counts=np.stack([CUBE] * 4, 2), irf=CIRCULANT.T[10:14])
    assert lp.read(tmp_path / "a.npz").response.bands == 4


@pytest.mark.parametrize(
    ("variables", "name", "cause"),
    [
        ({"window": [5, 19]}, "", "only 2 values"),
        ({"h": PULSE, "t": np.arange(8)}, ":t", "as an axis does"),
        ({"image": CUBE[0], "window": [5, 19]}, "", "none looks like one pulse"),
        ({"noise": np.random.default_rng(0).random(200), "gain": 3}, "", "none looks"),
        ({"h": PULSE, "F": CIRCULANT}, "", "several look"),
        ({"size": [277, 348, 1024]}, "", "rises to its end"),
        ({"image": CUBE[0]}, "", "nor shifted copies"),
        *(({"F": CIRCULANT}, f":F{x}", "count from 1") for x in ("(:,0)", "[:,40]", "(3)", "[::2]", "(:,x)")),
    ],
)
def test_an_implausible_response_is_refused(tmp_path, variables, name, cause):
    with pytest.raises(lp.InputError, match=cause):
        response(tmp_path, variables, name)


@pytest.mark.parametrize("store", [np.asarray, sparse.csc_array])
@pytest.mark.parametrize("index", ["(:,20)", "[:, 19]", "(1:end,end-20)", "[...,-21]"])
def test_parentheses_count_from_one_and_brackets_from_zero(tmp_path, store, index):
    found = response(tmp_path, {"F": store(CIRCULANT)}, f":F{index}")
    assert (is_pulse(found), found.peak) == (True, 19)


def test_an_index_wherever_a_variable_is_named(tmp_path):
    mask = np.stack([np.eye(3, 5), np.zeros((3, 5))], -1)
    savemat(path := tmp_path / "a:b.mat", {"run": {"Y": np.stack([0 * CUBE, CUBE], -1)}, "bad": mask})
    scan = lp.read(path, var="run.Y(:,:,:,2)", mask=f"{path}:bad(:,:,1)")
    assert np.array_equal(scan.counts(), CUBE * (1 - mask[..., :1]))
    np.save(tmp_path / "a.npy", CUBE)
    assert np.array_equal(read_array(f"{tmp_path}/a.npy[1,:,2:]", "mask", 2), CUBE[1, :, 2:])
    assert split_address("C:\\data\\a.mat:F(:,3)") == ("C:\\data\\a.mat", "F(:,3)")
    assert split_address("scan (2)") == ("scan (2)", None)


@given(st.lists(st.integers(0, 2), min_size=2, max_size=2).map(sorted), st.integers(0, 4), st.integers(0, 39))
def test_both_spellings_select_what_numpy_does(rows, col, start):
    low, high = rows
    index = parse_index(f"Y({low + 1}:{high + 1},{col + 1},{start + 1}:end)", CUBE.shape)
    assert index == parse_index(f"Y[{low}:{high + 1},{col - 5},{start}:]", CUBE.shape)
    assert np.array_equal(CUBE[index], CUBE[low : high + 1, col, start:])
    assert np.array_equal(CUBE[within(index, np.s_[:1, 2:9])], CUBE[index][:1, 2:9])


@given(st.text("0123-:,.end ", max_size=12), st.sampled_from(["()", "[]"]))
def test_any_index_selects_something_or_is_refused(text, brackets):
    with contextlib.suppress(lp.InputError):
        assert CUBE[parse_index(f"Y{brackets[0]}{text}{brackets[1]}", CUBE.shape)].size
