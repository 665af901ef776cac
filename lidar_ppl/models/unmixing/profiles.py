"""Moves the regions' profiles, alone or while pixels change their region.

Similar spectra and a sparse prior need many small steps. They are made on each region's pooled photons, where
they are cheap, and one pass over the pixels then accepts or rejects them all (delayed acceptance). If pixels change
their region, the steps are annealed from the old pools to the new, so that both profiles can follow.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import add_layers, log1p, mix
from lidar_ppl.inference.kernels.base import ShapeAndRate
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture
from lidar_ppl.models.unmixing import profile_steps
from lidar_ppl.models.unmixing.profile_steps import ByRegion, Profiles

Labels = Int[Array, "row col"]

_LEAST = 1e-25  # of a profile, whose products float32 must hold
_TINY = 1e-20  # added to the sums of a region, which may be empty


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
    """Make Metropolis steps, each reversible for a blend of two stacked `pools`.

    Returns:
        The new profiles, and the log-likelihood that the steps gained.
    """
    for_steps, for_tests = jax.random.split(key)
    # An empty region's posterior narrows by decades, so the blend changes slowly at both ends.
    along = (jnp.arange(steps) + 0.5) / steps
    weights = jnp.stack([(1 - along) ** 3, along**3], 1)
    weights /= weights.sum(1, keepdims=True)

    counts, seen, excess, texture = (mix(weights, x) for x in pools[:4])
    texture, excess = (texture + _TINY) / (seen.sum(1, keepdims=True) + _TINY), excess / (seen + _TINY)
    exposure = texture * (mix(weights, jax.vmap(partial(mix, endmembers.T))(pools.seen)) + _TINY)
    choices = profile_steps.draw_choices(for_steps, prior, counts.sum(1), len(profile))
    log_tests = jnp.log(draw_uniform(for_tests, (steps, profile.shape[1])))

    def step(state: tuple[Profiles, ByRegion], given: tuple[Any, ...]) -> tuple[tuple[Array, Array], None]:
        old, gained = state
        weight, counts, seen, excess, texture, exposure, choice, log_test = given
        new, log_ratio = profile_steps.propose_step(choice, prior, exposure, old)
        was, now, change = (mix(endmembers, texture * x) for x in (old, new, new - old))
        was, now = was + excess, now + excess
        log_growth = jnp.where(abs(change) < was / 16, log1p(change / was), jnp.log(now / was))
        shares = [(exposure * x + 1e-37) / (exposure * x + 1e-37).sum(0) for x in (old, new)]
        slope, curvature = (weight[0] * x[0] + weight[1] * x[1] for x in pools[4:])
        slope -= (curvature * (shares[0] + shares[1])).sum(1) / 2
        gain = (counts * log_growth - seen * change).sum(0) + (slope * (shares[1] - shares[0])).sum(0)
        accept = (log_test < gain + log_ratio) & (new >= jnp.minimum(old, _LEAST)).all(0)
        return (jnp.where(accept, new, old), gained + jnp.where(accept, gain, 0)), None

    given = weights, counts, seen, excess, texture, exposure, choices, log_tests
    return lax.scan(step, (profile, jnp.zeros(profile.shape[1])), given)[0]
