"""Simulation-based calibration passes exact samplers, and fails wrong ones."""

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import xarray as xr
from scipy import signal

import lidar_ppl as lp
from lidar_ppl.checking.ranks import judged, rank_among
from lidar_ppl.checking.simulations import _sorted_by_depth
from lidar_ppl.inference.mcmc import independent_draws
from lidar_ppl.priors import Gamma
from tests.reference import BINS, INSTRUMENT

LIKE = lp.Scan.blank((6, 8, BINS), **INSTRUMENT)


def check_of(scene, seed=0, scenes=30):
    """`scene` takes a generator, and returns true values with their draws."""
    rng = np.random.default_rng(seed)
    ranks, draws = zip(*(rank_among(*scene(rng), rng) for _ in range(scenes)), strict=True)
    return judged(xr.Dataset({"x": (("scene", "pixel"), np.array(ranks))}), {"x": np.median(draws)})


def normal(shift=0.0, scale=1.0, memory=0.0, shared=0.0, pixels=40):
    """The posterior is standard normal. Its pixels may be correlated, and so may the draws of a chain."""

    def noise(rng, *shape):
        return np.sqrt(1 - shared) * rng.normal(size=(*shape, pixels)) + np.sqrt(shared) * rng.normal(
            size=(*shape, 1)
        )

    def scene(rng):
        steps = np.sqrt(1 - memory**2) * noise(rng, 2, 100)
        draws = signal.lfilter([1], [1, -memory], steps, 1, memory * noise(rng, 2, 1))[0]
        return noise(rng), shift + scale * draws

    return scene


def labels(drawn):
    return lambda rng: (rng.random(40) < 0.2, rng.random((2, 100, 40)) < drawn)


def sometimes_absent(rng):
    return tuple(np.where(rng.random(x.shape) < 0.7, np.nan, x) for x in normal()(rng))


@pytest.mark.parametrize(
    "scene",
    [normal(), normal(memory=0.95), normal(shared=0.9), normal(pixels=1), labels(0.2), sometimes_absent],
    ids=["independent", "slow chains", "correlated pixels", "one value", "ties", "absent"],
)
def test_exact_draws_pass(scene):
    checks = [check_of(scene, seed, 20) for seed in range(10)]
    assert sum(x.passed for x in checks) >= 9
    assert np.mean([x.table["coverage"] for x in checks]) == pytest.approx(90, abs=5)


@pytest.mark.parametrize(
    ("scene", "words"),
    [
        (normal(shift=0.2), "lies too high"),
        (normal(shift=-0.2), "lies too low"),
        (normal(scale=0.8), "is too narrow"),
        (normal(scale=1.25), "is too wide"),
        (normal(scale=0.6, memory=0.8), "is too narrow"),
        (labels(0.35), "lies too high"),
    ],
)
def test_wrong_draws_fail_with_their_fault(scene, words):
    check = check_of(scene)
    assert not check.passed
    assert f"the posterior of x {words}" in check.verdict


def test_chains_that_do_not_move_are_named():
    check = check_of(normal(memory=1.0))
    assert check.table.loc["x", "draws"] == 2
    assert "raise draws" in str(check)


def test_the_plot_has_a_panel_for_each_quantity():
    ranks = check_of(normal()).ranks
    check = judged(ranks.assign(y=ranks["x"].isel(pixel=0)), {"x": 100, "y": 100})
    assert [(axes.get_title(), axes.has_data()) for axes in check.plot().axes] == [("x", True), ("y", True)]


def test_returns_are_ranked_in_order_of_depth():
    depth = np.array([[5.0, 2.0], [1.0, 6.0]]).reshape(2, 1, 1, 2)
    found = _sorted_by_depth({"depth_bin": depth, "signal": 10 * depth, "background": depth[..., 0]})
    assert found["signal"].ravel().tolist() == [20, 50, 10, 60]
    assert found["background"].ravel().tolist() == [5, 1]


DETECTION = lp.models.FastDetection(signal=Gamma(2.0, 6.0), background=Gamma(1.0, 5.0))


@pytest.mark.slow
def test_the_exact_model_passes():
    check = lp.sbc(DETECTION, LIKE, scenes=10, draws=40, progress=False)
    assert check.passed, check
    assert set(check.table.index) == {"presence", "depth_bin", "signal", "background", "log_likelihood"}
    assert check.ranks["depth_bin"].dims == ("scene", "row", "col")


@pytest.mark.slow
def test_a_sampler_that_ignores_the_photons_fails_by_its_log_likelihood(monkeypatch):
    def from_the_prior(key, photons, there, *_):
        keys = jax.random.split(key)
        return {
            x: getattr(DETECTION, x).sample(own, there.shape)
            for x, own in zip(("signal", "background"), keys, strict=True)
        }

    monkeypatch.setattr(independent_draws, "draw_photon_numbers", from_the_prior)
    check = lp.sbc(DETECTION, LIKE, scenes=10, draws=40, progress=False)
    assert not check.passed
    assert check.table["fault"][["background", "log_likelihood"]].tolist() == ["", "lies too low"]


def levels(scan):
    mean = numpyro.param("mean", 0.05, constraint=dist.constraints.positive)
    gain = numpyro.sample("gain", dist.LogNormal(0.0, 0.05))
    with numpyro.plate_stack("pixel", scan.shape[:2]):
        level = numpyro.sample("level", dist.Gamma(2.0, 2 / mean)) * (
            1 + numpyro.sample("lit", dist.Bernoulli(0.3))
        )
        rate = gain * level[..., None] * np.ones(BINS)
        numpyro.sample("counts", dist.Poisson(rate).to_event(1), obs=scan.counts())


@pytest.mark.long
def test_a_program_passes_on_the_general_engine():
    def with_product(draws):
        return draws | {"product": draws["level"] * draws["gain"][:, None, None]}

    check = lp.sbc(levels, LIKE, scenes=5, quantities=with_product, warmup=100, draws=200, progress=False)
    assert check.passed, check
    assert set(check.table.index) == {"gain", "level", "lit", "log_likelihood", "product"}


@pytest.mark.parametrize(
    ("model", "given", "words"),
    [
        ("fast-detection", {}, "has no value for"),
        ("matched-filter", {}, "gives no draws"),
        (DETECTION, {"scenes": 1}, "scenes"),
        (DETECTION, {"warmup": 100}, "unknown option"),
    ],
)
def test_what_cannot_be_checked_is_refused(model, given, words):
    with pytest.raises(lp.InputError, match=words):
        lp.sbc(model, LIKE, **given)
