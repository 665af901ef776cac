"""Proposes one Metropolis step for the profile of every region.

A step draws one material from its prior, scales all materials, or moves photons between two of them. The last kind
keeps the sum of the two weights c = (prior rate + exposure) · abundance. Under a gamma prior of shape s, the second
material's part of that sum is Beta(s, s). It is either drawn afresh from there, which can put one material in another's
place in a single step, or it takes a random walk on its logit.

A sparse profile holds few of the materials, so pairs are chosen by their weights: the first in proportion to c, and the
second uniformly for a fresh draw, or in proportion to c for a walk.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl.inference.kernels.base import ShapeAndRate

Profiles = Float[Array, "material region"]
ByRegion = Float[Array, "region"]
Chosen = Bool[Array, "material region"]

_FROM_PRIOR, _SCALE, _WALK = 0.1, 0.25, 0.55  # cumulative shares of the steps; the rest redraw a pair
_LONGEST = 20.0  # step in a logarithm; under a shape of 0.1 its prior is 10 wide
_LEAST_WEIGHT = 1e-37


class Choices(NamedTuple):
    """The random numbers of the steps, which are drawn before the loop.

    Attributes:
        kind: A uniform number that selects the kind of step.
        priorities: Inverse exponential numbers. The largest product with a weight selects a material by that weight.
        growth: The factor of a scaling, or of the odds in a walk.
        fresh: Two draws of an abundance from the prior.
    """

    kind: Float[Array, "*step region"]
    priorities: Float[Array, "*step 2 material region"]
    growth: Float[Array, "*step region"]
    fresh: Float[Array, "*step 2 region"]


def draw_choices(
    key: PRNGKeyArray, prior: ShapeAndRate, photons: Float[Array, "step region"], materials: int
) -> Choices:
    """Draw the random numbers of all steps. A region's `photons` set the length of its shortest steps."""
    keys, (steps, regions), (shape, rate) = jax.random.split(key, 4), photons.shape, prior
    kind, size, sign = draw_uniform(keys[0], (3, steps, regions))
    shortest = 2 / jnp.sqrt(1 + photons)
    stride = shortest * (_LONGEST / shortest) ** jnp.where(kind < _SCALE, size**4, size)
    # A direct draw at so low a shape would often be cut off at the least value of `draw_gamma`.
    level = draw_uniform(keys[1], (steps, 2, regions))
    fresh = draw_gamma(keys[2], jnp.full(level.shape, shape + 1), rate) * level ** (1 / shape)
    priorities = -1 / jnp.log(draw_uniform(keys[3], (steps, 2, materials, regions)))
    return Choices(kind, priorities, jnp.exp(jnp.where(sign < 0.5, -stride, stride)), fresh)


def propose_step(
    choice: Choices, prior: ShapeAndRate, exposure: Profiles, old: Profiles
) -> tuple[Profiles, ByRegion]:
    """Return the proposed profiles, and the log acceptance ratio without the likelihood.

    Args:
        exposure: The photons that a region returns for a unit of each material.
    """
    (shape, rate), material = prior, jnp.arange(len(old))[:, None]
    is_drawn, is_pair = choice.kind < _FROM_PRIOR, (choice.kind >= _SCALE) & (len(old) > 1)
    is_walk = choice.kind < _WALK
    weight = (rate + exposure) * old + _LEAST_WEIGHT
    first = material == jnp.argmax(jnp.where(is_drawn, 1, weight) * choice.priorities[0], 0)
    second = material == jnp.argmax(~first * jnp.where(is_walk, weight, 1) * choice.priorities[1], 0)
    pair, rest = _of_pair(weight, first, second), (weight * ~(first | second)).sum(0)

    parts = jnp.where(is_walk, pair * jnp.stack([jnp.ones_like(rest), choice.growth]), choice.fresh)
    moved = parts / parts.sum(0) * pair.sum(0)
    shared = jnp.where(first | second, jnp.where(first, moved[0], moved[1]) / (rate + exposure), old)
    alone = jnp.where(is_drawn, jnp.where(first, choice.fresh[0], old), old * choice.growth)

    # Both the scaling and the walk preserve volume in logarithms, where the prior's density is aˢ · exp(−rate · a).
    new = jnp.where(is_pair, shared, alone)
    walked = shape * jnp.log(moved / pair).sum(0) + log_choice(moved, rest) - log_choice(pair, rest)
    power = jnp.where(is_pair, jnp.where(is_walk, walked, 0), shape * len(old) * jnp.log(choice.growth))
    return new, jnp.where(is_drawn, 0, power - rate * (new - old).sum(0))


def log_choice(pair: Float[Array, "2 region"], rest: ByRegion) -> ByRegion:
    """Return the log-probability that a walk chooses two materials of these weights, up to a term that it keeps."""
    return jnp.log(pair[0] * (pair[1] / (rest + pair[1])) + pair[1] * (pair[0] / (rest + pair[0])))


def _of_pair(weight: Profiles, first: Chosen, second: Chosen) -> Float[Array, "2 region"]:
    return (weight * jnp.stack([first, second])).sum(1)
