"""Learns the depth field's hyperparameters from the steps between neighbours."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface import edges, potentials
from lidar_ppl.models.surface.potentials import Size
from lidar_ppl.models.surface.problem import OWN, Problem
from lidar_ppl.models.surface.sharing import Shared
from lidar_ppl.priors import DepthField, PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import onward

_LONGEST_STEP = 2.0  # widths of the response
_PRIOR_STEPS = 10.0  # that the starting smoothness counts for
_PRECISIONS = np.array([2.0, 6.0], np.float32)  # of the priors on log(jump_odds) and on edge_weight
# The guide's weights that are tried, the shifts of the log-odds with which each is, and the nats that a unit costs.
_GUIDE_WEIGHTS, _LEVELS = (
    np.array([0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.9, 1.15, 1.4, 1.7, 2]),
    np.linspace(-3, 2, 11),
)
_GUIDE_PRICE = 3.0
_SCORING_STEPS = 3  # in a pass; one, where each edge has a potential of its own
_LONGEST_MOVE = 1.2  # in a logarithm


def learn(
    problem: Problem,
    known: dict[str, Array],
    shared: Shared,
    surface: Surface,
    drawn: Image,
    sure: Image,
    presence: Image,
    first: Array,
) -> dict[str, Array]:
    """From one pass, in which each pixel is `sure` to be on its surface by so much, and a depth was `drawn` for it."""
    (photons, instrument, _, settings, size, _), field = problem, problem.field(known)
    weight = edges.present(photons.inside) * presence * onward(presence)
    expected = surface.depth + jnp.stack(surface[1:])
    guided = {}
    if photons.guide:
        guided["guide_weight"] = _learn_guide(known["guide_weight"], shared, photons.guide.edges, weight)
    if not offers(field, LAPLACE_STEPS):
        # Steps between two means are too short, and those between two draws too long.
        steps = (onward(drawn) - expected) / instrument.unit
        free = {name: x for name, x in settings.free.items() if name not in OWN}
        return guided | (learn_any(field, free, steps, weight, size) if free else {})
    steps = (onward(surface.depth) - expected) / instrument.unit
    moving = jnp.array([settings.free["jump_odds"], settings.free["edge_weight"]]) & ~first
    odds, power = _learn_jumps(known, moving, shared.jumps, shared.jumped, edges.contrasts(photons), weight)
    smoothness = _learn_smoothness(steps, weight * sure * onward(sure))
    return guided | {"smoothness": smoothness, "jump_odds": odds, "edge_weight": power}


def _learn_smoothness(steps: Edges, weight: Edges) -> Array:
    """One over the mean step between pixels of one surface."""
    weight, limits = weight * (abs(steps) < _LONGEST_STEP), DepthField().ranges["smoothness"]
    found = (weight.sum() + _PRIOR_STEPS) / ((weight * abs(steps)).sum() + _PRIOR_STEPS / limits.start)
    return found.clip(limits.low, limits.high)


def _learn_jumps(
    known: dict[str, Array],
    free: Bool[Array, "2"],
    jumps: Edges,
    jumped: Edges,
    contrasts: Edges,
    weight: Edges,
) -> tuple[Array, Array]:
    """`jump_odds` and `edge_weight`, of which those that are `free` move, by logistic regression on the contrast.

    `jumped` are the posterior probabilities under the prior ones, `jumps`.
    """
    before, after = (x.ravel().clip(1e-6, 1 - 1e-6) for x in (jumps, jumped))
    ratio, contrast, weight = after / (1 - after) * (1 - before) / before, contrasts.ravel(), weight.ravel()
    odds, power = DepthField().ranges["jump_odds"], DepthField().ranges["edge_weight"]
    usual, powers = (
        jnp.array([np.log(odds.start), power.start]),
        jnp.stack([weight * contrast**k for k in range(3)]),
    )

    def newton(_: Array, now: Array) -> Array:
        prior = jax.nn.sigmoid(now[0] + now[1] * contrast)
        surplus = prior * ratio / (prior * ratio + 1 - prior) - prior
        slope = free * ((powers[:2] * surplus).sum(1) - _PRECISIONS * (now - usual))
        # The outer product of the scores, with a part of the complete information to steady it.
        a, b, d = (powers * (prior * (1 - prior) / 4 + surplus**2)).sum(1)
        a, b, d = a + _PRECISIONS[0], b * free.all(), d + _PRECISIONS[1]
        step = jnp.array([d * slope[0] - b * slope[1], a * slope[1] - b * slope[0]]) / (a * d - b * b)
        return now + step.clip(-0.5, 0.5)

    start = jnp.array([jnp.log(jnp.maximum(known["jump_odds"], 1e-30)), known["edge_weight"]])
    found = lax.fori_loop(0, 5, newton, start)
    return jnp.exp(found[0]).clip(odds.low, odds.high), found[1].clip(power.low, power.high)


def _learn_guide(last: Array, shared: Shared, contrasts: Edges, weight: Edges) -> Array:
    """By the marginal likelihood of each edge, over a grid of weights, each at its best overall odds of a jump."""
    before, after = (x.ravel().clip(1e-6, 1 - 1e-6) for x in (shared.jumps, shared.jumped))
    ratio, logits = after / (1 - after) * (1 - before) / before, jnp.log(before / (1 - before))

    def fit(change: Float[Array, "2"]) -> Array:
        prior = jax.nn.sigmoid(logits + change[0] * contrasts.ravel() + change[1])
        return (weight.ravel() * jnp.log(prior * ratio + 1 - prior + 1e-12)).sum()

    changes = jnp.stack(jnp.meshgrid(_GUIDE_WEIGHTS - last, _LEVELS, indexing="ij"), -1)
    fits = lax.map(fit, changes.reshape(-1, 2)).reshape(changes.shape[:2]).max(1)
    return jax.nn.softmax(fits - _GUIDE_PRICE * _GUIDE_WEIGHTS) @ _GUIDE_WEIGHTS


def learn_any(
    field: PairField, free: Mapping[str, Array], steps: Edges, weight: Edges, size: Size
) -> dict[str, Array]:
    """Those of any field that are `free`, by the likelihood of the steps with rows and columns as separate chains.

    The outer product of the edges' scores stands for the information.
    """
    names, ranges, shape = list(free), field.ranges, steps.shape[1:]
    log_length = jnp.log(potentials.nodes(field, size)[1])[:, None, None, None]
    low, high = jnp.log(jnp.array([(ranges[name].low, ranges[name].high) for name in names])).T

    def log_likelihood(logs: Float[Array, "name"]) -> Edges:
        tried = field.replace(**dict(zip(names, jnp.exp(logs), strict=True)))
        own = (1 + (min(shape) > 1)) * potentials.of_steps(tried, steps, size)
        return (own - jax.nn.logsumexp(potentials.of_lines(tried, shape, size) + log_length, 0)).clip(-50)

    def step(_: Any, logs: Array) -> Array:
        scores = jnp.nan_to_num(jax.jacfwd(log_likelihood)(logs)).reshape(-1, len(names))
        weighted = weight.reshape(-1, 1) * scores * jnp.stack([free[name] for name in names])
        information = jnp.matmul(weighted.T, scores * (weighted != 0), precision="highest") + jnp.eye(
            len(names)
        )
        move = jnp.linalg.solve(information, weighted.sum(0))
        return (logs + move / jnp.maximum(abs(move).max() / _LONGEST_MOVE, 1)).clip(low, high)

    start = jnp.log(jnp.stack([getattr(field, name) for name in names]))
    found = step(0, start) if size else lax.fori_loop(0, _SCORING_STEPS, step, start)
    return dict(zip(names, jnp.exp(found), strict=True))
