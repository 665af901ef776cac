import json

import jax
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import lidar_ppl as lp
from lidar_ppl.models import SpatialDetection
from lidar_ppl.models.spatial_detection.solver import sampler_for
from lidar_ppl.priors import Gamma, GammaField, HierarchicalGamma, Ising
from tests.reference import (
    BINS,
    INSTRUMENT,
    agreeing_pairs,
    all_images,
    assert_mean,
    histograms,
    log_evidence,
    shape_at,
)

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")


@pytest.mark.slow
def test_presence_matches_enumeration():
    counts = histograms(np.random.default_rng(0), [[5, 3, 0], [4, 0, 0]], [[1, 30, 0], [94, 0, 0]], 6)
    depths, images = np.arange(-0.375, BINS - 0.5, 0.25), all_images((2, 3))
    own = [[logsumexp(log_evidence(y, (2, 4), (1, 6), depths)[0]) for y in row] for row in counts] - np.log(
        depths.size
    )
    exact = np.tensordot(softmax((images * own).sum((1, 2)) + 2 * 0.2 * agreeing_pairs(images, 8)), images, 1)

    model = SpatialDetection(labels=Ising(0.2), signal=Gamma(2, 4), background=Gamma(1, 6))
    result = lp.fit(
        lp.Scan.from_counts(counts, **INSTRUMENT), model, chains=30, warmup=100, draws=300, progress=False
    )
    by_chain = result["posterior_fields"]["presence"].mean("draw").values
    assert_mean(by_chain, exact)
    np.testing.assert_allclose(result["maps"]["presence"], by_chain.mean(0), atol=1e-5)


@pytest.mark.long
def test_geweke_on_the_whole_sweep():
    """Unknowns drawn with their data are a posterior draw, so sweeps must leave every joint statistic as it was."""
    model = SpatialDetection(Ising(0.15), HierarchicalGamma(1.5, 0.7), GammaField(2.0, 3.0))
    like = lp.Scan.blank((2, 2, BINS), dwell=[[1, 2], [0.5, 0]], **INSTRUMENT)
    keys, rng = jax.random.split(jax.random.key(0), (2, 3000)), np.random.default_rng(0)
    priors = jax.device_get(jax.jit(jax.vmap(lambda key: model.draw_prior(key, like)))(keys[0]))
    priors["depth"] = priors.pop("depth_bin")

    @jax.jit
    def sweeps(key, sampler, position):
        return jax.lax.scan(
            lambda x, key: sampler.sweep(key, sampler.priors, x), position, jax.random.split(key, 6)
        )[0]

    def statistics(x, counts):
        there, fit = x["presence"], (counts * shape_at(x["depth"])).sum(-1) / (1 + counts.sum(-1))
        signal, background = np.log(x["signal"]), np.log(x["background"])
        images = [there, there * there[::-1], there * signal, there * fit, there * abs(x["depth"] - 47.5)]
        images += [background, background**2, background * np.log1p(counts.sum(-1)), there * signal * fit]
        scalars = np.log([x["signal_shape"], x["signal_scale"], x["corners"][1, 1], x["corners"][0, 0]])
        return np.r_[np.mean(images, (1, 2)), scalars, scalars**2]

    changes = []
    for index, key in enumerate(keys[1]):
        x = {name: values[index] for name, values in priors.items()}
        counts = histograms(
            rng, like.dwell * x["presence"] * x["signal"], x["depth"], like.dwell * x["background"]
        )
        sampler = sampler_for(model, like.replace(histograms=lp.Scan.from_counts(counts).histograms))
        changes.append(statistics(jax.device_get(sweeps(key, sampler, x)), counts) - statistics(x, counts))
    assert_mean(changes, 0, sigmas=4)


@pytest.mark.long
def test_mmle_recovers_the_coupling_and_the_smoothness_from_photons():
    known = SpatialDetection(Ising(0.12), Gamma(4, 15), GammaField(6.0, 20.0))
    _, scan = known.simulate(jax.random.key(0), lp.Scan.blank((64, 64, BINS), **INSTRUMENT))
    unknown = known.with_options(coupling=None, background_smoothness=None)
    result = lp.fit(scan, unknown, chains=1, draws=20, progress=False)
    assert lp.learned(result) == pytest.approx({"coupling": 0.12, "background_smoothness": 6}, rel=0.15)
    assert json.loads(result.attrs["diagnostics"])["MMLE"].count("settled") == 2


@pytest.mark.long
@pytest.mark.parametrize(
    ("size", "signal"),
    [((12, 16), 0), ((12, 16), 20), ((1, 30), 20), ((1, 1), 40)],
    ids=["empty", "full", "line", "one"],
)
def test_plain_scenes_get_plain_answers(size, signal):
    scan = lp.Scan.from_counts(
        histograms(np.random.default_rng(0), np.full(size, signal), 50, 15), **INSTRUMENT
    )
    maps = lp.fit(scan, "spatial-detection", draws=300, progress=False)["maps"]
    assert (maps["detected"] == (signal > 0)).all()
    assert not signal or abs(maps["depth_bin"] - 50).max() < 3
