"""Learns the depth field's hyperparameters from the steps and the jumps between neighbouring pixels."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from lidar_ppl.inference.lattice import potentials
from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Hyperparameters, Priors
from lidar_ppl.inference.lattice.neighbourhoods import coarse_blur
from lidar_ppl.inference.lattice.potentials import Size
from lidar_ppl.priors import DepthField

JUMP = 2.0  # Neighbours that are further apart than so many widths of the response lie on different surfaces.
_PRIOR_STEPS = 10.0  # A starting value counts for this number of steps.
# These are the precisions of the normal priors on log(jump_odds), on edge_weight and on guide_weight.
_PRECISIONS = np.array([2.0, 6.0, 6.0], np.float32)
_MOST_GUIDE_WEIGHT = 2.0
_SCORING_STEPS = 3
_LONGEST_MOVE = 1.2  # One step of Fisher scoring changes a logarithm by no more than this.


def of_steps(priors: Priors, steps: Edges, weight: Edges) -> Hyperparameters:
    """Return a `DepthField`'s smoothness and the slopes' spread, from steps in widths of the response.

    `weight` is the probability that an edge joins two pixels of one surface. The slope is the mean step nearby.
    """
    limits, total = DepthField().ranges["smoothness"], weight.sum() + _PRIOR_STEPS
    slopes = coarse_blur(weight * steps) / (coarse_blur(weight) + 1)
    smoothness = total / ((weight * abs(steps - slopes)).sum() + _PRIOR_STEPS / limits.start)
    squares = (weight * slopes**2).sum() + _PRIOR_STEPS * priors.start["slope_spread"] ** 2
    return {
        f"{OF_FIELD}smoothness": smoothness.clip(limits.low, limits.high),
        "slope_spread": jnp.sqrt(squares / total),
    }


def of_jumps(
    priors: Priors, last: Hyperparameters, fixed: Any, jumped: Edges, covariates: Array, weight: Edges
) -> Hyperparameters:
    """Return `jump_odds`, `edge_weight` and `guide_weight`, by logistic regression of the jumps on the contrasts.

    Args:
        fixed: Whether the values that are given keep their place in the regression.
        covariates: On each edge, one, the contrast of the counts, and that of a camera's image.
    """
    names, ranges = (f"{OF_FIELD}jump_odds", f"{OF_FIELD}edge_weight", "guide_weight"), DepthField().ranges
    free = jnp.stack([~(priors.is_given[name] & fixed) for name in names])
    usual, start = (
        jnp.stack([jnp.log(x[names[0]] + 1e-30), x[names[1]], x[names[2]]]) for x in (priors.start, last)
    )
    odds, edge, guide = _regression(usual, start, free, jumped, covariates, weight)
    found = (
        jnp.exp(odds).clip(ranges["jump_odds"].low, ranges["jump_odds"].high),
        edge.clip(ranges["edge_weight"].low, ranges["edge_weight"].high),
        guide.clip(0, _MOST_GUIDE_WEIGHT),
    )
    return dict(zip(names, found, strict=True))


def of_guide(priors: Priors, jumped: Edges, covariates: Array, weight: Edges) -> Array:
    """Return `guide_weight` alone, for a field that has no odds of a jump among its hyperparameters."""
    usual = jnp.array([np.log(DepthField().ranges["jump_odds"].start), 0, priors.start["guide_weight"]])
    found = _regression(usual, usual, jnp.array([True, False, True]), jumped, covariates, weight)
    return found[2].clip(0, _MOST_GUIDE_WEIGHT)


def _regression(
    usual: Float[Array, "3"],
    start: Float[Array, "3"],
    free: Bool[Array, "3"],
    jumped: Edges,
    covariates: Array,
    weight: Edges,
) -> Float[Array, "3"]:
    """Make a few steps of Newton's method, under normal priors about the `usual` coefficients."""
    design, jumped, weight = covariates.reshape(3, -1), jumped.ravel(), weight.ravel()

    def newton(_: Array, now: Array) -> Array:
        chance = jax.nn.sigmoid((now[:, None] * design).sum(0))
        slope = (design * weight * (jumped - chance)).sum(1) - _PRECISIONS * (now - usual)
        curvature = jnp.matmul(design * weight * chance * (1 - chance), design.T, precision="highest")
        curvature = curvature * jnp.outer(free, free) + np.diag(_PRECISIONS)
        return now + jnp.linalg.solve(curvature, free * slope).clip(-1, 1)

    return lax.fori_loop(0, 4, newton, start)


def of_any_field(
    priors: Priors, last: Hyperparameters, names: list[str], steps: Edges, weight: Edges, size: Size
) -> Hyperparameters:
    """Return those of a field's hyperparameters that are named, by Fisher scoring on the likelihood of the steps.

    Rows and columns are taken as separate chains. The outer product of the edges' scores stands for the information.
    """
    shape, power = steps.shape[1:], 1 + (min(steps.shape[1:]) > 1)
    log_length = jnp.log(potentials.nodes(priors.field, size)[1])[:, None, None, None]
    ranges = [priors.field.ranges[name.removeprefix(OF_FIELD)] for name in names]
    low, high = jnp.log(jnp.array([(x.low, x.high) for x in ranges])).T
    free: Bool[Array, "name"] = ~jnp.stack([priors.is_given[name] for name in names])

    def log_likelihood(logs: Float[Array, "name"]) -> Edges:
        tried = dict(zip(names, jnp.exp(logs), strict=True))
        field = priors.field_at(priors.chosen(last | tried))
        normaliser = jax.nn.logsumexp(power * potentials.at_nodes(field, shape, size) + log_length, 0)
        return (power * potentials.of_steps(field, steps, size) - normaliser).clip(-50)

    def step(_: Any, logs: Array) -> Array:
        scores = jnp.nan_to_num(jax.jacfwd(log_likelihood)(logs)).reshape(-1, len(names))
        weighted = weight.reshape(-1, 1) * scores * free
        information = jnp.matmul(weighted.T, scores * (weighted != 0), precision="highest")
        move = jnp.linalg.solve(information + jnp.eye(len(names)), weighted.sum(0))
        return (logs + move / jnp.maximum(abs(move).max() / _LONGEST_MOVE, 1)).clip(low, high)

    start = jnp.log(jnp.stack([last[name] for name in names]) + 1e-30)
    # A field that differs from place to place costs far more, and takes one step in a pass.
    found = step(0, start) if size else lax.fori_loop(0, _SCORING_STEPS, step, start)
    return dict(zip(names, jnp.exp(found), strict=True))
