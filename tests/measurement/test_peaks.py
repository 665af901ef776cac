import numpy as np
import pytest
from scipy import ndimage, signal

from lidar_ppl.measurement.calibration.peaks import prominences_and_widths, summits


@pytest.mark.parametrize("reach", [6, 400])
def test_peaks_are_measured_as_scipy_does(reach):
    curve = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=400), 2).round(2)  # with flat tops
    peaks, about = signal.find_peaks(curve, prominence=0, width=0, wlen=2 * reach + 1)
    assert np.array_equal(summits(curve), peaks)
    np.testing.assert_allclose(
        prominences_and_widths(curve, peaks, reach), (about["prominences"], about["widths"]), atol=1e-9
    )
