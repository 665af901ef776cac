"""Whole fits by the samplers of `multi-return` and `unmixing`, small enough for every run of CI."""

import numpy as np
import pytest

import lidar_ppl as lp
from lidar_ppl.models import MultiReturn, Unmixing
from lidar_ppl.priors import AnomalyField, DepthField, Gamma, GammaField, Potts
from tests.reference import BAND_IRFS, BINS, INSTRUMENT, assert_mean, band_histograms, return_number_posterior

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")]


def test_multi_return_has_the_exact_number_of_returns_at_each_dwell():
    """Each row holds copies of one histogram, which are independent chains."""
    counts, dwell = np.bincount([1, 2, 40, 41, 44, 46, 80], minlength=BINS), np.array([[1.0], [0.25]])
    scan = lp.Scan.from_counts(np.tile(counts, (2, 16, 1)), dwell=np.tile(dwell, 16), **INSTRUMENT)
    scan = lp.correct(scan, background_shape="flat", keep_irf=True)
    model = MultiReturn(Gamma(2, 6), Gamma(1, 2), max_returns=3)
    result = lp.fit(scan, model, warmup=100, draws=300, progress=False)
    for found, (share,) in zip(result["maps"]["n_returns_probability"].values, dwell, strict=True):
        assert_mean(found, return_number_posterior(counts, (2, 6 * share), (1, 2 * share), 3), 5, 0.002)


def test_unmixing_agrees_with_the_general_engine():
    spectra = np.array([[1, 2, 4.0], [4, 2, 1]])
    counts = band_histograms(
        np.random.default_rng(0), 1.5 * spectra[[[0, 1]]], np.full((1, 2), 40), np.ones(3)
    )
    scan = lp.Scan.from_counts(counts, irf=BAND_IRFS, bin_width=1e-10, endmembers=spectra.T)
    priors = Potts(0.1), GammaField(4.0), AnomalyField(0.1, 0.1, 0.7), Gamma(1, 2), DepthField(1.0, 0.3)
    model = Unmixing(*priors, Gamma(1, 1), gain=1.0, regions=1, thinning=1)

    def by_chain(model, engine):
        result = lp.fit(scan, model, engine=engine, chains=12, warmup=100, draws=500, progress=False)
        fields = result["posterior_fields"]
        parts = np.sqrt(fields["abundance"]), abs(fields["depth_bin"] - 40)
        return np.concatenate([x.mean("draw").values.reshape(12, -1) for x in parts], 1)

    general = by_chain(model, "general")
    assert_mean(by_chain(model, "auto") - general, 0, sigmas=5)
    # The comparison is sharp enough to notice a wrong prior.
    with pytest.raises(AssertionError):
        assert_mean(by_chain(model.with_options(anomaly_photons=8), "auto") - general, 0, sigmas=5)
