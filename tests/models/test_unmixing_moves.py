"""Each move of the unmixing model leaves its posterior as it is, and would not with a term of its ratio left out.

By Geweke's test: the unknowns from which the counts were drawn are a posterior draw, and must stay one.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import gammainc, softmax

import lidar_ppl as lp
from lidar_ppl.inference.kernels import anomalies, potts_metropolis
from lidar_ppl.inference.kernels.base import State
from lidar_ppl.inference.kernels.depth_target import DepthTarget
from lidar_ppl.inference.kernels.mixture import Mixture
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.models.unmixing import levels, material_swaps, profile_steps, profiles, regions
from lidar_ppl.priors import AnomalyField, GammaField, PairField, Potts
from lidar_ppl.priors.gamma_field import GammaFieldState
from tests.reference import (
    BAND_IRFS,
    BINS,
    agreeing_pairs,
    all_images,
    assert_mean,
    band_histograms,
    band_shapes,
)

ENDMEMBERS = np.float32([[0.2, 2.0], [1.0, 0.7], [2.0, 0.1]])
PRIOR, COUPLING, REGIONS, SIZE, SCENES = (0.3, 0.6), 0.2, 4, (2, 3), 2500
KEYS = jax.random.split(jax.random.key(0), SCENES)


def assert_only_the_whole_ratio_passes(changes, broken):
    """`changes(weights)` has each scene's changes in some statistics, with weights on the terms of the ratio."""
    assert_mean(changes(np.ones(broken, "f4")), 0, sigmas=4)
    for weights in 1 - np.eye(broken, dtype="f4"):
        with pytest.raises(AssertionError):
            assert_mean(changes(weights), 0, sigmas=4)


def repeated(move, times):
    """`move(key, state, weights, *given)`, on all scenes."""

    def chain(key, state, weights, given):
        return jax.lax.scan(
            lambda x, key: (move(key, x, weights, *given), None), state, jax.random.split(key, times)
        )[0]

    mapped = jax.jit(jax.vmap(chain, (0, 0, None, 0)))
    return lambda state, weights, *given: jax.device_get(mapped(KEYS, state, weights, given))


def drawn_regions(rng):
    images = all_images(SIZE, REGIONS)
    chosen = rng.choice(len(images), SCENES, p=softmax(2 * COUPLING * agreeing_pairs(images, 8)))
    profile = rng.gamma(PRIOR[0], 1 / PRIOR[1], (SCENES, 2, REGIONS)).clip(1e-20)
    return np.float32(profile), np.int32(images[chosen])


def by_pixel(profile, region):
    return np.take_along_axis(profile, region.reshape(SCENES, 1, -1), 2).reshape(SCENES, 2, *SIZE)


@pytest.mark.long
def test_regions_split_and_merge_while_their_profiles_follow(monkeypatch):
    rng, anneal = np.random.default_rng(0), profiles.anneal
    start, texture = drawn_regions(rng), np.float32(rng.gamma(4, 0.25, (SCENES, 2, *SIZE)))
    seen, excess = np.float32(rng.uniform(0, 3, (2, SCENES, 3, *SIZE)))
    excess *= rng.random(excess.shape) < 0.2

    def rate(state):
        return np.einsum("lm,nmrc->nlrc", ENDMEMBERS, by_pixel(*state) * texture) + excess

    counts = np.float32(rng.poisson(seen * rate(start)))

    def move(key, state, weights, texture, *light):
        def weighted(*given):
            tried, gained = anneal(*given)
            return tried, weights[0] * gained

        monkeypatch.setattr(profiles, "anneal", weighted)
        (profile, old), keys, mixture = state, jax.random.split(key, 3), Mixture(ENDMEMBERS, *light)
        partner, new = regions.propose_exchange(keys[0], mixture, old, REGIONS)
        shares = jnp.full(texture.shape, 0.5)
        tried, log_ratio = profiles.propose(keys[1], mixture, texture, shares, PRIOR, profile, (old, new), 12)
        field = Potts(weights[1] * COUPLING, classes=REGIONS)
        accept = regions.accept_exchange(keys[2], field, (old, new), partner, log_ratio)
        return jnp.where(accept, tried, profile), jnp.where(accept[old], new, old)

    def used(region):
        return (region[..., None] == np.arange(REGIONS)).any((1, 2)).sum(1)

    def statistics(state):
        fit = np.log(rate(state) + 0.1)
        images = state[0], state[0] ** 0.3, by_pixel(*state) ** 0.3, fit, fit * np.log1p(counts)
        images += (
            abs(np.sqrt(seen * rate(state)) - np.sqrt(counts)),
            agreeing_pairs(state[1], 8),
            used(state[1]),
        )
        return np.stack([x.reshape(SCENES, -1).mean(1) for x in images], 1)

    run, given = repeated(move, 10), (texture, counts, seen, excess)
    assert_only_the_whole_ratio_passes(lambda x: statistics(run(start, x, *given)) - statistics(start), 2)
    more = used(run(start, np.ones(2, "f4"), *given)[1]) - used(start[1])
    assert min(np.mean(more > 0), np.mean(more < 0)) > 0.05


def test_interweaving_keeps_the_prior_and_every_abundance():
    field, (profile, region) = GammaField(2.0, 1.0, layers=2), drawn_regions(np.random.default_rng(1))
    keys = jax.random.split(jax.random.key(1), SCENES)
    start = jax.device_get(jax.jit(jax.vmap(lambda key: field.sample(key, SIZE, 40)))(keys)), profile

    def move(key, state, weights, region):
        return levels.interweave(key, field, tuple(weights * jnp.array(PRIOR)), *state, region)

    def statistics(state):
        (values, corners), profile = state
        images = (
            np.log(values),
            np.log(values) ** 2,
            np.log(corners),
            np.log(corners / values[..., :1, :1]) ** 2,
        )
        return np.stack([x.reshape(SCENES, -1).mean(1) for x in (*images, profile, np.log(profile))], 1)

    run = repeated(move, 6)
    assert_only_the_whole_ratio_passes(lambda x: statistics(run(start, x, region)) - statistics(start), 2)
    state, moved = run(start, np.ones(2, "f4"), region)
    assert isinstance(state, GammaFieldState)
    assert np.mean(state.values != start[0].values) > 0.9
    np.testing.assert_allclose(
        by_pixel(moved, region) * state.values, by_pixel(profile, region) * start[0].values, rtol=1e-4
    )


def test_materials_change_places_with_their_textures(monkeypatch):
    """The weights are on the textures' prior with its Jacobian, on the profiles' prior, and on the likelihood."""
    rng, density = np.random.default_rng(5), material_swaps.log_density_of_logs
    field, (profile, region) = GammaField(np.float32([1.5, 6]), 1.3, layers=2), drawn_regions(rng)
    keys, spectra = jax.random.split(jax.random.key(1), SCENES), ENDMEMBERS * np.float32([1, 0.4])
    start = jax.device_get(jax.jit(jax.vmap(lambda key: field.sample(key, SIZE, 100)))(keys)), profile
    seen, excess = np.float32(rng.uniform(0, 0.5, (2, SCENES, 3, *SIZE)))

    def rate(state):
        return np.einsum("lm,nmrc->nlrc", spectra, by_pixel(state[1], region) * state[0].values) + excess

    counts = np.float32(rng.poisson(seen * rate(start)))

    def move(key, state, weights, region, counts, seen, excess):
        monkeypatch.setattr(material_swaps, "log_density_of_logs", lambda *x: weights[0] * density(*x))
        mixture = Mixture(spectra, weights[2] * counts, weights[2] * seen, excess)
        prior = PRIOR[0], weights[1] * PRIOR[1]
        return material_swaps.swap_materials(key, field, prior, mixture, *state, region)

    def statistics(state):
        (values, corners), profile = state
        misfit = abs(np.sqrt(seen * rate(state)) - np.sqrt(counts))
        images = np.log(values), np.log(values) ** 2, np.log(corners), np.log(corners) ** 2, profile
        by_material = [x.reshape(SCENES, 2, -1).mean(2) for x in images]
        return np.c_[*by_material, misfit.mean((1, 2, 3))]

    run, given = repeated(move, 1), (region, counts, seen, excess)
    monkeypatch.setattr(material_swaps, "_TRIES", 3)  # an even number of sure swaps would change nothing
    assert_only_the_whole_ratio_passes(lambda x: statistics(run(start, x, *given)) - statistics(start), 3)
    assert np.mean(abs(np.log(run(start, np.ones(3, "f4"), *given)[1] / profile)) > 0.01) > 0.1


def test_anomalies_move_with_their_signals(monkeypatch):
    """From half a photon in a band to thousands."""
    rng, states, log_proposal = (
        np.random.default_rng(2),
        all_images((3, 4)).reshape(-1, 3, 2, 2),
        anomalies.log_proposal,
    )
    field = AnomalyField(0.2, 0.4, 0.6)
    unlike = [abs(np.diff(states, axis=axis)).sum((1, 2, 3)) for axis in (1, 2, 3)]
    chance = softmax(-0.8 * unlike[0] - 0.4 * (unlike[1] + unlike[2]) - 0.2 * states.sum((1, 2, 3)))
    flag = states[rng.choice(len(states), SCENES, p=chance)] == 1
    start = {"anomaly": flag, "anomaly_signal": np.float32(rng.exponential(1.5, flag.shape))}
    seen, mixed = np.float32([np.exp(rng.uniform(-1, 1, flag.shape) ** 3 * 7), rng.gamma(1, 1, flag.shape)])
    counts = np.float32(rng.poisson(seen * (mixed + flag * start["anomaly_signal"])))

    def move(key, position, weights, *given):
        monkeypatch.setattr(anomalies, "log_proposal", lambda *x: weights[0] * log_proposal(*x))
        return anomalies.as_top_level_api(*given, field, 1.5).step(key, State(position))[0].position

    def statistics(position):
        flag, signal = position["anomaly"], position["anomaly_signal"]
        misfit = abs(np.sqrt(seen * (mixed + flag * signal)) - np.sqrt(counts))
        images = (
            flag,
            flag * signal,
            flag * np.log(signal),
            signal,
            misfit,
            np.diff(flag, axis=1),
            np.diff(flag),
        )
        return np.stack([x.reshape(SCENES, -1).mean(1) for x in images], 1)

    run = repeated(move, 6)
    assert_only_the_whole_ratio_passes(
        lambda x: statistics(run(start, x, counts, seen, mixed)) - statistics(start), 1
    )


class Anchored(PairField):
    pull: float = 1.0
    spring: float = 1.0

    def log_pair(self, first, second, axis):
        return -(self.pull * (first - 88) ** 2 + self.spring * (second - first - 4) ** 2) / 2


def test_the_shift_of_depths_matches_enumeration():
    """Near the window's end, under a prior that a common shift changes. Some grids part the two pixels."""
    signal, depths = np.array([[1.0, 2, 0.5], [0.7, 0.3, 1]]), np.arange(75.01, BINS - 0.5, 0.02)
    counts = band_histograms(np.random.default_rng(1), signal, np.array([90.0, 92]), np.full((2, 3), 1.5))
    rates = signal[:, None, :, None] * band_shapes(depths) + 1.5 / BINS
    own, first = np.sum(counts[:, None] * np.log(rates) - rates, (2, 3)), depths[:, None]
    chance = softmax(own[0][:, None] + own[1] - ((first + 0.5 - 88) ** 2 + (depths - first - 4) ** 2) / 2)
    drawn = np.random.default_rng(0).choice(chance.size, SCENES, p=chance.ravel())
    start = np.float32(depths[np.stack(np.divmod(drawn, depths.size), -1)[:, None]])
    photons = Photons.of(lp.Scan.from_counts(counts[None], irf=BAND_IRFS))

    def move(key, depth, weights):
        light = np.float32(signal.T[:, None]), np.full((3, 1, 2), 1.5, "f4")
        return levels.shift_depths(
            key, DepthTarget(photons, *light, Anchored(*weights, window=BINS), 1.0), depth
        )

    def statistics(first, second):
        return np.stack(np.broadcast_arrays(first, second, (first - 88) ** 2, (second - first - 4) ** 2), -1)

    def errors(weights):
        moved = run(start, weights)[:, 0]
        assert np.mean(moved != start[:, 0]) > 0.9
        return statistics(*moved.T) - np.tensordot(chance, statistics(first, depths))

    run = repeated(move, 12)
    assert_only_the_whole_ratio_passes(errors, 2)


@pytest.mark.parametrize(("size", "neighbours"), [((2, 3), 8), ((3, 2), 4)])
def test_the_sweeps_of_labels_match_enumeration(size, neighbours, monkeypatch):
    """The chains all start from one image. The weights are on the field's coupling and on the proposal's ratio."""
    images, proposal = all_images(size, 3), potts_metropolis.proposal
    scores = np.float32(np.random.default_rng(3).normal(0, 0.7, (3, *size)))

    def statistics(labels):
        members = (labels[:, None] == np.arange(3)[:, None, None]).reshape(len(labels), -1)
        return np.c_[members, agreeing_pairs(labels, neighbours)]

    log_density = statistics(images) @ np.r_[scores.ravel(), 2 * COUPLING]

    def move(key, labels, weights):
        monkeypatch.setattr(potts_metropolis, "proposal", lambda *given: proposal(*given) ** weights[1])
        kernel = potts_metropolis.as_top_level_api(Potts(weights[0] * COUPLING, neighbours, 3), scores, 100)
        return kernel.step(key, State({"labels": labels}))[0].position["labels"]

    run, start = repeated(move, 1), np.zeros((SCENES, *size), np.int32)
    exact = softmax(log_density) @ statistics(images)
    assert_only_the_whole_ratio_passes(lambda x: statistics(run(start, x)) - exact, 2)


def test_the_steps_of_a_profile_keep_their_exact_target(monkeypatch):
    """With no photons the target is Gamma(shape, rate + exposure) for each material.

    The weights are on the ratio of choosing a pair, and on all the rest: the prior's ratio with the Jacobian.
    """
    exposure, log_choice, steps = np.float32([[0.2], [1], [3], [0.5]]), profile_steps.log_choice, 60
    start = np.float32(np.random.default_rng(4).gamma(PRIOR[0], 1 / (PRIOR[1] + exposure), (4, 4 * SCENES)))

    @jax.jit
    def run(weights):
        def step(old, given):
            choice, test = given
            monkeypatch.setattr(profile_steps, "log_choice", lambda *x: 0 * log_choice(*x))
            _, of_prior = profile_steps.propose_step(choice, PRIOR, exposure, old)
            monkeypatch.setattr(profile_steps, "log_choice", log_choice)
            new, whole = profile_steps.propose_step(choice, PRIOR, exposure, old)
            log_ratio = weights[0] * (whole - of_prior) + weights[1] * of_prior
            return jnp.where(jnp.log(test) < log_ratio - (exposure * (new - old)).sum(0), new, old), None

        photons = jnp.full((steps, start.shape[1]), 3.0)
        choices = profile_steps.draw_choices(KEYS[0], PRIOR, photons, len(start))
        return jax.lax.scan(step, start, (choices, jax.random.uniform(KEYS[1], photons.shape)))[0]

    def errors(weights):
        moved = np.float64(run(weights))
        assert np.mean(moved != start) > 0.9
        level = gammainc(PRIOR[0], moved * (PRIOR[1] + exposure)).T  # uniform under the target
        return np.c_[level - 1 / 2, level**2 - 1 / 3, np.sort(level) - np.arange(1, 5) / 5]

    assert_only_the_whole_ratio_passes(errors, 2)
