import numpy as np
import pytest
import scipy.io

from lidar_ppl import InputError, Response
from lidar_ppl.scenes import spad_response
from tests.reference import IRF


@pytest.mark.parametrize(
    "pulse",
    [IRF, spad_response(12), np.pad(IRF, 300), [1.0], [0, 1, 1, 1, 0], np.exp(-np.arange(400) / 90)],
    ids=["short", "tailed", "padded", "delta", "box", "decay"],
)
def test_a_clean_response_is_only_scaled(pulse):
    response = Response.from_histogram(7 * np.array(pulse))
    np.testing.assert_allclose(response.values[0], pulse / np.sum(pulse), rtol=1e-12)
    assert response.notes == ()


def test_a_floor_is_removed_and_reported():
    pulse = np.pad(spad_response(6), 700)
    response = Response.from_histogram(np.random.default_rng(0).poisson(1e6 * pulse + 200))
    assert abs(response.values[0] - pulse).sum() < 0.02  # the floor held a quarter of all counts
    assert "subtracted a floor of 20" in response.notes[0] or "floor of 199" in response.notes[0]


def test_a_measured_response_keeps_its_long_tail(measured):
    response = Response.from_histogram(scipy.io.loadmat(measured("hw_head_1ms.mat"), variable_names="h")["h"])
    assert 26 < response.fwhm < 29
    assert not response.values[0, :900].any()
    assert response.values[0, response.peak + 500] > 0


def test_a_gaussian_has_the_width_asked_for():
    assert Response.gaussian(30).fwhm == pytest.approx(30, rel=0.002)


@pytest.mark.parametrize("raw", [np.zeros(9), np.ones(9), np.random.default_rng(0).poisson(50, 900)])
def test_a_response_with_no_peak_is_refused(raw):
    with pytest.raises(InputError, match="no peak"):
        Response.from_histogram(raw)
