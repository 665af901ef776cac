import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import lidar_ppl as lp
from lidar_ppl.inference.lattice.label_sampler import block_share
from tests.reference import (
    BAND_IRFS,
    BINS,
    INSTRUMENT,
    agreeing_pairs,
    all_images,
    assert_mean,
    band_histograms,
    histograms,
    log_evidence,
)

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
SHAPE, MEAN = np.array([[6, 3, 6], [2, 6, 6.0]]), np.array([[5, 1, 2], [1, 2, 5.0]])
BANDS = {"irf": BAND_IRFS, "bin_width": 1e-10, "classes": lp.Classes.of(SHAPE, SHAPE / MEAN, ["red", "blue"])}


def by_depth(counts, dwell=1):
    """log BF on (class, band, depth)."""

    def one(y, delay, shape, mean):
        return log_evidence(y, (shape, dwell * mean), (1, dwell * 4), np.arange(BINS) + delay)[0]

    return np.array([list(map(one, counts, (0, 5, 2), *prior)) for prior in zip(SHAPE, MEAN, strict=True)])


def draw(size, dwell=1.0):
    rng, dwell = np.random.default_rng(0), np.broadcast_to(dwell, size)[..., None]
    signal = np.r_[MEAN, [[0, 0, 0]]][rng.integers(3, size=size)]
    return band_histograms(rng, dwell * signal, rng.integers(BINS, size=size), 4 * dwell + 0 * signal)


def test_probabilities_are_exact_at_any_dwell():
    dwell, weights = np.resize([1, 0, 0.3, 1, 12], (4, 6)), np.array([3, 1, 2])
    counts = draw(dwell.shape, dwell)
    scan = lp.Scan.from_counts(counts, dwell=dwell, **BANDS)
    maps = lp.fit(scan, "classification", background_photons=4, spatial=False, class_probabilities=weights)[
        "maps"
    ]
    for place in np.ndindex(dwell.shape):
        own = logsumexp(by_depth(counts[place], dwell[place] + 1e-9).sum(1), 1) - np.log(BINS)
        exact = softmax(np.r_[0, own] + np.log(weights))
        np.testing.assert_allclose(maps["label_probability"][place], exact, atol=0.01)
    assert list(maps["class_name"]) == ["empty", "red", "blue"]
    for name, value in {"init": {"label": 1}, "target_ess": 100, "chains": 4, "draws": 50}.items():
        with pytest.raises(lp.InputError, match=f"without chains, and so has no use for {name}"):
            lp.fit(scan, "classification", background_photons=4, spatial=False, **{name: value})


@pytest.mark.slow
def test_the_papers_form_gives_each_band_its_own_depth():
    counts = draw((1, 12))
    options = {"background_photons": 4, "spatial": False, "shared_depth": False}
    maps = lp.fit(lp.Scan.from_counts(counts, **BANDS), "classification", **options)["maps"]
    exact = [softmax(np.r_[0, (logsumexp(by_depth(y), 2) - np.log(BINS)).sum(1)]) for y in counts[0]]
    np.testing.assert_allclose(maps["label_probability"][0], exact, atol=0.01)


def test_the_potts_posterior_matches_enumeration():
    counts, images = draw((2, 3), 0.4), all_images((2, 3), 3)
    own = np.array(
        [[np.r_[np.log(BINS), logsumexp(by_depth(y, 0.4).sum(1), 1)] for y in row] for row in counts]
    )
    members = images[..., None] == np.arange(3)
    exact = np.tensordot(
        softmax((members * own).sum((1, 2, 3)) + 0.4 * agreeing_pairs(images, 8)), members, 1
    )
    scan = lp.Scan.from_counts(counts, dwell=np.full((2, 3), 0.4), **BANDS)
    result = lp.fit(scan, "classification", background_photons=4, coupling=0.2, chains=40, draws=200)
    drawn = result["posterior_fields"]["label"].values[..., None] == np.arange(3)
    assert_mean(drawn.mean(1), exact, least_error=np.sqrt(exact * (1 - exact) / 8000))
    np.testing.assert_allclose(result["maps"]["label_probability"], exact, atol=0.02)


def test_one_band_and_one_class_is_fast_detection():
    counts = histograms(np.random.default_rng(0), np.arange(24).reshape(4, 6) / 2, 30, 8)
    scan = lp.Scan.from_counts(counts, classes=lp.Classes.of([[2]], [[0.4]]), **INSTRUMENT)
    ours = lp.fit(scan, "classification", background_photons=8, spatial=False)["maps"]
    fast = lp.fit(scan, "fast-detection", signal_photons=5, background_photons=8)["maps"]
    for name in ("presence", "depth_bin", "signal", "background"):
        np.testing.assert_allclose(ours[name], fast[name], rtol=1e-4, atol=1e-6)


def test_class_priors_are_fitted_to_labelled_pixels():
    rng, label = np.random.default_rng(0), np.resize([1, 2, 0], (45, 45))
    signal = 30 * rng.gamma(SHAPE[label - 1], (MEAN / SHAPE)[label - 1])
    counts = band_histograms(rng, signal, rng.uniform(20, 60, label.shape), np.full(3, 120))
    scan = lp.Scan.from_counts(counts, dwell=np.full(label.shape, 30), **BANDS)
    found = lp.fit_classes(scan, label)
    np.testing.assert_allclose(found.mean, MEAN, rtol=0.1)
    np.testing.assert_allclose(found.shape, SHAPE, rtol=0.3)
    with pytest.raises(lp.InputError, match="class 1 has fewer than 3"):
        lp.fit_classes(scan, 2 * (label == 2))


def test_missing_or_wrong_priors_are_refused():
    with pytest.raises(lp.InputError, match="needs class priors"):
        lp.fit(lp.Scan.blank((1, 1, BINS), **INSTRUMENT), "classification")
    with pytest.raises(lp.InputError, match="do not fit the scan's 2 bands"):
        lp.Scan.blank((1, 1, 2, BINS), classes=BANDS["classes"])
    with pytest.raises(lp.InputError, match="give 3 weights"):
        lp.fit(lp.Scan.blank((1, 1, 3, BINS), **BANDS), "classification", class_probabilities=[1, 2])


def test_block_moves_are_rare_only_where_the_undecided_pixels_are_scattered():
    decided = np.zeros((200, 200, 3)) - [0, 9, 9]
    scattered, faint_object = decided.copy(), decided.copy()
    scattered[::3, ::3, 1] = faint_object[50:70, 50:70, 1] = -1
    assert [block_share(x) for x in (decided, scattered, faint_object, decided[:60, :60])] == [
        1 / 8,
        1 / 8,
        1,
        1,
    ]
