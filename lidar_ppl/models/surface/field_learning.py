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
from lidar_ppl.models.surface import edges
from lidar_ppl.models.surface.problem import Problem
from lidar_ppl.models.surface.sharing import Shared
from lidar_ppl.priors import DepthField, PairField
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import onward

_LONGEST_STEP = 2.0  # widths of the response
_PRIOR_STEPS = 10.0  # that the starting smoothness counts for
_PRECISIONS = np.array([2.0, 6.0], np.float32)  # of the priors on log(jump_odds) and on edge_weight
_ADAM_STEPS, _ADAM_RATE = 60, 0.05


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
    (photons, instrument, _, settings), field = problem, problem.field(known)
    weight = edges.present(photons.inside) * presence * onward(presence)
    expected = surface.depth + jnp.stack(surface[1:])
    if not offers(field, LAPLACE_STEPS):
        # Steps between two means are too short, and those between two draws too long.
        steps = (onward(drawn) - expected) / instrument.unit
        free = {name: x for name, x in settings.free.items() if name != "coupling"}
        return _learn_any(field, free, steps, weight, problem.loopy) if free else {}
    steps = (onward(surface.depth) - expected) / instrument.unit
    moving = jnp.array([settings.free["jump_odds"], settings.free["edge_weight"]]) & ~first
    odds, power = _learn_jumps(known, moving, shared.jumps, shared.jumped, edges.contrasts(photons), weight)
    smoothness = _learn_smoothness(steps, weight * sure * onward(sure))
    return {"smoothness": smoothness, "jump_odds": odds, "edge_weight": power}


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


def _learn_any(
    field: PairField, free: Mapping[str, Array], steps: Edges, weight: Edges, loopy: bool
) -> dict[str, Array]:
    """Those of any field that are `free`, by the likelihood of the steps with rows and columns as separate chains."""
    import optax  # late, since it is slow to import

    node, length = edges.nodes(field)
    nearest = jnp.searchsorted((node[1:] + node[:-1]) / 2, steps)
    counts = [jnp.zeros_like(node).at[nearest[axis]].add(weight[axis]) for axis in (0, 1)]

    def loss(logs: dict[str, Array]) -> Float[Array, ""]:
        tried = field.replace(**jax.tree.map(jnp.exp, logs))
        potentials = (edges.line_potential(tried, node, axis, loopy) for axis in (0, 1))
        shares = (jax.nn.log_softmax(x + jnp.log(length)).clip(-50) for x in potentials)
        return -sum((x @ y for x, y in zip(counts, shares, strict=True)), jnp.zeros(()))

    optimiser, ranges = optax.adam(_ADAM_RATE), field.ranges

    def step(_: Array, last: tuple[dict[str, Array], Any]) -> tuple[dict[str, Array], Any]:
        change, state = optimiser.update(jax.grad(loss)(last[0]), last[1])
        moved = {name: x + jnp.where(free[name], change[name], 0) for name, x in last[0].items()}
        return {
            name: x.clip(*jnp.log(jnp.array([ranges[name].low, ranges[name].high])))
            for name, x in moved.items()
        }, state

    start = {name: jnp.log(getattr(field, name)) for name in free}
    return jax.tree.map(jnp.exp, lax.fori_loop(0, _ADAM_STEPS, step, (start, optimiser.init(start)))[0])
