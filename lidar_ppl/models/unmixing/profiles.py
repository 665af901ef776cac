"""Moves the regions' profiles, alone or while pixels change their region.

Similar spectra and a sparse prior need hundreds of small steps. They are made on each region's pooled photons, where
they cost nothing, and one pass over the pixels then accepts or rejects them all (delayed acceptance). If pixels change
their region, the steps are annealed from the old pools to the new, so that both profiles can follow.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl._compute.xla import add_layers, log1p, mix
from lidar_ppl.inference.kernels.base import ShapeAndRate
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture

Profiles = Float[Array, "material region"]
Labels = Int[Array, "row col"]
ByRegion = Float[Array, "region"]

_LEAST = 1e-25  # of a profile, whose products float32 must hold
_TINY = 1e-20  # added to the sums of a region, which may be empty
_LONGEST = 20.0  # step in a logarithm; under a shape of 0.1 its prior is 10 wide
_FROM_PRIOR, _SCALE, _IN_PAIRS = 0.15, 0.25, 0.65  # cumulative shares of the kinds of step


class Pools(NamedTuple):
    """Sums over each region's pixels.

    Attributes:
        excess, texture: Weighted by `seen`, and by its sum over the bands.
        slope, curvature: Pooling loses what the pixels' brightness says of each material's share f of the photons,
            since the textures differ. To second order that log-likelihood is f · slope − f · curvature · f / 2.
    """

    counts: Float[Array, "band region"]
    seen: Float[Array, "band region"]
    excess: Float[Array, "band region"]
    texture: Profiles
    slope: Profiles
    curvature: Float[Array, "material material region"]

    @classmethod
    def of(
        cls, mixture: Mixture, texture: Abundances, shares: Abundances, region: Labels, regions: int
    ) -> "Pools":
        """The expansion is about `shares`, a guess at f that must not depend on the chain's profiles."""
        images = (
            mixture.counts,
            mixture.seen,
            mixture.seen * mixture.excess,
            add_layers(mixture.seen) * texture,
        )
        counts, seen, excess, total = (pool(x, region, regions) for x in images)
        relative = texture * ((seen.sum(0) + _TINY) / (total + _TINY))[:, region]
        # Beyond a ratio of two the expansion would mislead.
        contrast = jnp.minimum(relative / add_layers(shares * relative), 2) - 1
        weighted = contrast * jnp.maximum(add_layers(images[0] - images[2]), 0)
        curvature = lax.map(lambda one: pool(one * contrast, region, regions), weighted)
        return cls(counts, seen, excess, total, pool(weighted, region, regions), curvature)


def pool(
    images: Float[Array, "*layer row col"], region: Labels, regions: int
) -> Float[Array, "*layer region"]:
    """The sum over each region."""
    members = 1.0 * (region[..., None] == jnp.arange(regions))
    return jnp.tensordot(images, members, 2, precision="highest")


def propose(
    key: PRNGKeyArray,
    mixture: Mixture,
    texture: Abundances,
    shares: Abundances,
    prior: ShapeAndRate,
    profile: Profiles,
    regions: tuple[Labels, Labels],
    steps: int,
) -> tuple[Profiles, ByRegion]:
    """New profiles for a change from the first of `regions` to the second, which may be the same.

    Returns:
        The profiles, and the log acceptance ratio but for the labels' prior. That is split among the first regions,
        and holds for any set of them that exchanges no pixel with the others.
    """
    number = profile.shape[1]
    pooled, both = partial(Pools.of, mixture, texture, shares, regions=number), jnp.stack(regions)

    def fill(turn: Array, pools: Pools) -> Pools:
        return jax.tree.map(
            lambda x, new: jnp.stack([jnp.where(turn, x[0], new), new]), pools, pooled(both[turn])
        )

    empty = jax.tree.map(lambda x: jnp.zeros((2, *x.shape)), jax.eval_shape(pooled, regions[0]))
    pools = lax.fori_loop(0, 1 + (regions[0] != regions[1]).any(), fill, empty)
    tried, gained = anneal(key, mixture.endmembers, prior, profile, pools, steps)
    old, new = (
        mixture.rate(x[:, label] * texture) for x, label in zip((profile, tried), regions, strict=True)
    )
    change = add_layers(mixture.counts * jnp.log(new / old) - mixture.seen * (new - old))
    return tried, pool(change, regions[0], number) - gained


def anneal(
    key: PRNGKeyArray,
    endmembers: Float[Array, "band material"],
    prior: ShapeAndRate,
    profile: Profiles,
    pools: Pools,
    steps: int,
) -> tuple[Profiles, ByRegion]:
    """Metropolis steps, each reversible for a blend of two stacked `pools`, and the log-likelihood that they gained.

    A step draws one material from the prior, or scales all, or moves one material's logarithm while another material,
    or all of them, make up for its photons. In logarithms, each of the last three preserves volume.
    """
    (materials, number), (shape, rate) = profile.shape, prior
    for_levels, for_prior = jax.random.split(key)
    kind, first, second, size, sign, test = draw_uniform(for_levels, (6, steps, 1, number))
    fresh = draw_gamma(for_prior, jnp.full(kind.shape, shape + 1), rate) * sign ** (1 / shape)
    material, first = jnp.arange(materials)[:, None], jnp.floor(first * materials)
    second = (first + 1 + jnp.floor(second * (materials - 1))) % materials
    moved = (material == first) | ((kind >= _FROM_PRIOR) & (kind < _SCALE))
    balanced = (kind >= _SCALE) & (moved | (material == second) | (kind >= _IN_PAIRS))
    # An empty region's posterior narrows by decades, so the blend changes slowly at both ends.
    along = (jnp.arange(steps) + 0.5) / steps
    weights = jnp.stack([(1 - along) ** 3, along**3], 1)
    weights /= weights.sum(1, keepdims=True)

    counts, seen, excess, texture = (mix(weights, x) for x in pools[:4])
    texture, excess = (texture + _TINY) / (seen.sum(1, keepdims=True) + _TINY), excess / (seen + _TINY)
    exposure = texture * jnp.einsum("lm,slk->smk", endmembers, seen + _TINY, precision="highest")
    shortest = 2 / jnp.sqrt(1 + counts.sum(1, keepdims=True))
    stride = shortest * (_LONGEST / shortest) ** jnp.where(kind < _SCALE, size**4, size)
    growth = jnp.where(moved, jnp.exp(jnp.where(sign < 0.5, -stride, stride)), 1)

    def step(state: tuple[Profiles, ByRegion], given: tuple[Array, ...]) -> tuple[tuple[Array, Array], None]:
        old, gained = state
        weight, counts, seen, excess, texture, exposure, growth, moved, balanced, fresh, drawn, test = given
        cost = balanced * (rate + exposure) * old + 1e-37
        factor = growth * jnp.where(balanced, cost.sum(0) / (cost * growth).sum(0), 1)
        new = jnp.where(drawn & moved, fresh, old * factor)
        was, now, change = (mix(endmembers, texture * x) for x in (old, new, new - old))
        was, now = was + excess, now + excess
        log_growth = jnp.where(abs(change) < was / 16, log1p(change / was), jnp.log(now / was))
        shares = [(exposure * x + 1e-37) / (exposure * x + 1e-37).sum(0) for x in (old, new)]
        slope, curvature = (weight[0] * x[0] + weight[1] * x[1] for x in pools[4:])
        slope -= (curvature * (shares[0] + shares[1])).sum(1) / 2
        gain = (counts * log_growth - seen * change).sum(0) + (slope * (shares[1] - shares[0])).sum(0)
        log_prior = jnp.where(drawn[0], 0, (shape * jnp.log(factor) - rate * (new - old)).sum(0))
        accept = (test[0] < gain + log_prior) & (new >= jnp.minimum(old, _LEAST)).all(0)
        return (jnp.where(accept, new, old), gained + jnp.where(accept, gain, 0)), None

    given = weights, counts, seen, excess, texture, exposure, growth, moved, balanced, fresh
    return lax.scan(step, (profile, jnp.zeros(number)), (*given, kind < _FROM_PRIOR, jnp.log(test)))[0]
