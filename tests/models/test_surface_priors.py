"""The surface solver answers to the priors that the model states."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.inference.lattice import transitions
from lidar_ppl.models import Surface
from lidar_ppl.priors import DepthField, PairField, Range
from tests.reference import BINS, INSTRUMENT, IRF, histograms, shape_at

pytestmark = pytest.mark.filterwarnings("ignore::lidar_ppl.FitWarning")
UNIT = 1 / IRF.max()
KNOWN = {
    "signal_photons": 6,
    "background_photons": 5,
    "coupling": 0.1,
    "depth_smoothness": 2,
    "jump_odds": 0.2,
}
PARTS = {"edge_weight": 0.5, "signal_spread": 0.3, "background_spread": 0.3, "slope_spread": 0.1}


class Rising(PairField):
    stiffness: float | None = None

    @property
    def ranges(self):
        return {"stiffness": Range(0.1, 2.0, 100.0)}

    def log_pair(self, first, second, axis):
        return -self.stiffness * (second - first - 0.2) ** 2


class Cut(PairField):
    """Ties the depths within each region."""

    region: np.ndarray
    stiffness: float | None = None

    ranges = Rising.ranges

    def log_pair(self, first, second, axis):
        return -self.stiffness * abs(second - first) * (jnp.diff(self.region, axis=axis) == 0)


@pytest.mark.slow
def test_a_prior_that_differs_from_place_to_place_is_solved_and_learned():
    rng, (row, col) = np.random.default_rng(0), np.indices((15, 18))
    region = row // 3 * 6 + col // 3
    depth = rng.uniform(10, 85, 30)[region]
    scan = lp.Scan.from_counts(histograms(rng, 2, depth, 3), **INSTRUMENT)
    result = lp.fit(scan, Surface(depths=Cut(region)), progress=False)
    assert json.loads(result.attrs["notes"]) == [scan.medium]
    assert np.mean(abs(result["maps"]["depth_bin"].values - depth) < 3) > 0.95  # with no guide, under 0.8
    assert lp.learned(result)["depths.stiffness"] > 2


def test_a_field_of_another_size_is_refused_by_name_and_so_are_tiles(tmp_path):
    np.savez(
        tmp_path / "scan.npz",
        counts=histograms(np.random.default_rng(0), np.ones((4, 6)), 40, 3),
        **INSTRUMENT,
    )
    with pytest.raises(lp.InputError, match="cannot take this Cut on 4 x 6 pixels"):
        lp.fit(lp.read(tmp_path / "scan.npz"), Surface(depths=Cut(np.zeros((5, 5)))))
    with pytest.raises(lp.InputError, match="Cut, given as depths, differs from place to place"):
        lp.fit_large(tmp_path / "scan.npz", tmp_path / "out", Surface(depths=Cut(np.zeros((4, 6)))), tile=48)


def test_steps_between_cells_are_those_of_the_laplace_distribution():
    rng, field = np.random.default_rng(0), DepthField(3.0, 0.25, 0.0)
    lands = np.floor(rng.random(200_000) + rng.laplace(scale=1 / (3 * 0.4), size=200_000))
    steps, odds = transitions.of_field(field, (1, 3), 0.4, band=4)
    steps = steps[..., 0, 0]
    seen = np.bincount(np.int64(lands[abs(lands) <= 4]) + 4)
    assert (
        stats.chisquare(seen, seen.sum() * np.float64(steps[1]) / np.float64(steps[1]).sum()).pvalue > 0.001
    )
    assert odds[1, 0, 0] / (1 + odds[1, 0, 0]) == pytest.approx(1 - 0.8 * seen.sum() / 200_000, abs=0.002)


def test_each_part_of_the_prior_is_in_the_density_and_is_neutral_when_left_out():
    plain, whole = Surface().with_options(**KNOWN), Surface().with_options(**KNOWN, **PARTS)
    params, scan = whole.simulate(jax.random.key(0), lp.Scan.blank((3, 4, BINS), **INSTRUMENT))
    few = {name: params[name] for name in ("presence", "depth_bin", "signal", "background")}
    usual = plain.log_density(few, scan)
    assert whole.with_options(edge_weight=0).log_density(few, scan) == pytest.approx(usual)

    for name in ("signal", "background", "slope"):
        model, noise = plain.with_options(**{f"{name}_spread": 0.3}), params[f"{name}_noise"]
        change = (
            model.log_density(few | {f"{name}_noise": noise}, scan) - stats.norm.logpdf(noise).sum() - usual
        )
        assert abs(change) > 0.01

    depth, count, change = (np.asarray(params["depth_bin"]) + 0.5) / UNIT, scan.pixel_photons(), 0
    for step, (one, other) in (
        (np.diff(depth, axis=0), (count[:-1], count[1:])),
        (np.diff(depth), (count[:, :-1], count[:, 1:])),
    ):
        odds = 0.2 * np.stack([(1 + (one - other) ** 2 / (one + other + 1)) ** power for power in (0, 0.5)])
        change += (
            np.diff(np.log((np.exp(-2 * abs(step)) + odds * UNIT / BINS) / (1 + odds)), axis=0).sum() / 2
        )
    assert jax.jit(plain.with_options(edge_weight=0.5).log_density)(few, scan) - usual == pytest.approx(
        change, abs=2e-3
    )


@pytest.mark.slow
def test_a_few_pixels_agree_with_the_general_engine_with_every_part_on():
    model, rng = Surface(estimate="mean").with_options(**KNOWN, **PARTS), np.random.default_rng(0)
    there = np.arange(12).reshape(3, 4) % 4 < 3
    scan = lp.Scan.from_counts(
        histograms(rng, rng.gamma(2, 3, (3, 4)) * there, rng.normal(40, 2, (3, 4)), 5), **INSTRUMENT
    )
    tuned = lp.fit(scan, model, network=False, progress=False)["maps"]
    exact = lp.fit(scan, model, engine="general", warmup=300, draws=1500, progress=False)["maps"]
    sure = exact["presence"].values > 0.8
    assert sure.sum() >= 6
    assert abs(tuned["presence"] - exact["presence"]).mean() < 0.06
    assert (abs(tuned["depth_bin"] - exact["depth_bin"]) / exact["depth_sd_bin"]).values[sure].mean() < 0.25
    for name in ("signal", "background"):
        assert abs(tuned[name] / exact[name] - 1).values[sure].mean() < 0.15, name


@pytest.mark.slow
def test_a_users_pair_potential_gives_the_exact_depths_on_a_line_and_is_learned():
    rng, depths = np.random.default_rng(0), np.arange(10, 85, 0.1)
    true = 20 + np.cumsum(rng.normal(0.2 * UNIT, UNIT / 5, 40))
    counts = histograms(rng, 8.0, true[None], 0.01)
    own = counts[0] @ np.log(8 * shape_at(depths) + 0.01 / BINS).T
    own, pair = (
        np.exp(own - own.max(1, keepdims=True)),
        np.exp(-12.5 * ((depths - depths[:, None]) / UNIT - 0.2) ** 2),
    )
    forward, backward = np.ones((2, *own.shape))
    for index in range(1, len(own)):
        forward[index] = (forward[index - 1] * own[index - 1]) @ pair / (forward[index - 1] @ own[index - 1])
        backward[-1 - index] = pair @ (backward[-index] * own[-index]) / (backward[-index] @ own[-index])
    exact = (forward * own * backward) @ depths / (forward * own * backward).sum(1)

    scan = lp.Scan.from_counts(counts, **INSTRUMENT)
    result = lp.fit(scan, Surface(depths=Rising(12.5)), background_photons=0.01, progress=False)
    assert abs(result["maps"]["depth_bin"].values[0] - exact).mean() < 0.2  # without the prior, 0.6
    assert 6 < lp.learned(lp.fit(scan, Surface(depths=Rising()), progress=False))["depths.stiffness"] < 25
