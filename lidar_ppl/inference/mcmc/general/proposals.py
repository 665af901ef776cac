"""Metropolis–Hastings proposals for one component of a site, in all pixels at once or for a shared site as a whole.

Each gives the new values of the sites that it changes, and an image of log Hastings ratios.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int, PRNGKeyArray
from numpyro import distributions as dist

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl.inference.kernels import depth_proposal
from lidar_ppl.inference.mcmc.general.layout import Layout, image_of, with_image
from lidar_ppl.inference.program.density import log_terms
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors.capabilities import EQUAL_COUPLINGS, offers

Proposal = tuple[dict[str, Array], Image]

_STAY = 0.1  # of a discrete site's proposals, or two equally likely values would alternate for ever
_ANYWHERE = 0.4  # of the depths proposed; a return that is absent needs one away from the photons


class Turn(NamedTuple):
    """What one move is given. `step` is the scale of its random walk in each pixel."""

    key: PRNGKeyArray
    component: Int[Array, ""]
    step: Image

    def levels(self, number: int) -> Array:
        return draw_uniform(self.key, (number, *self.step.shape))


def moves_in_blocks(site: Site) -> bool:
    """Whether it is a plain Potts field. That takes Gibbs moves, which need no proposals to stay."""
    return site.is_field and offers(site.fn.field, EQUAL_COUPLINGS)


def walk(turn: Turn, site: Site, layout: Layout) -> Proposal:
    """A Gaussian step in unconstrained space. Its length varies, since a site's scale may depend on the others."""
    transform, old, (noise, length) = dist.biject_to(site.support), image_of(site), turn.levels(2)
    free = transform.inv(old)
    chosen = layout.chosen(free.shape, turn.component)
    step = layout.spread(turn.step * as_normal(noise) * jnp.exp(2 * length - 1), free.ndim)
    moved = jnp.where(chosen, free + step, free)
    new = transform(moved) if site.support.event_dim else jnp.where(chosen, transform(moved), old)
    jacobian = transform.log_abs_det_jacobian(moved, new) - transform.log_abs_det_jacobian(free, old)
    return _changed(site, new), layout.total(jacobian, turn.step.shape)


def from_prior(turn: Turn, site: Site, layout: Layout) -> Proposal:
    """An independent draw given the site's parents. Elements that are tied are all drawn together."""
    new = site.fn.sample(turn.key).astype(site.value.dtype)
    if not site.base.event_dim:
        new = jnp.where(layout.chosen(new.shape, turn.component), new, site.value)
    old, fresh = (log_terms(site._replace(value=x, scale=None)) for x in (site.value, new))
    return {site.name: new}, layout.total(old - fresh, turn.step.shape)


def relabel(turn: Turn, site: Site, layout: Layout) -> Proposal:
    """A whole number steps to a nearby one, or within bounds to any other. The proposal is symmetric."""
    old = image_of(site).astype(int)
    kind, level, stay = (layout.spread(x, old.ndim) for x in turn.levels(3))
    low, high = getattr(site.support, "lower_bound", 0), getattr(site.support, "upper_bound", None)
    high = 1 if site.support is dist.constraints.boolean else high
    sign = jnp.where(kind % 0.5 < 0.25, 1, -1)
    if high is None:
        new = old + sign * jnp.where(kind < 0.5, 1, 1 / level).astype(int)
    else:
        values = high - low + 1
        new = low + (old - low + jnp.where(kind < 0.5, sign, 1 + (level * (values - 1)).astype(int))) % values
    new = jnp.where(
        layout.chosen(old.shape, turn.component) & (stay > _STAY * (not moves_in_blocks(site))), new, old
    )
    return _changed(site, new), jnp.zeros(turn.step.shape)


def near_photons(
    turn: Turn, site: Site, layout: Layout, guide: Photons, scale: tuple[float, float], steps: float
) -> Proposal:
    """A depth from `depth_proposal`, or in a share `steps` of the pixels a step within the response's width."""
    (origin, unit), old, (kind, noise, length, *levels) = scale, image_of(site), turn.levels(8)
    chosen = layout.chosen(old.shape, turn.component)
    depth = (layout.total(jnp.where(chosen, old, 0), turn.step.shape) - origin) / unit
    jumped = depth_proposal.from_levels(jnp.stack(levels), guide, _ANYWHERE)
    heights = guide.sum(lambda *both: both, (depth, jumped))
    before, after = (
        depth_proposal.log_weight(guide, x, own, _ANYWHERE)
        for x, own in zip((depth, jumped), heights, strict=True)
    )
    # The site's prior may reach beyond the window, from where no jump could return.
    hastings = jnp.where(depth_proposal.inside(guide, depth), after - before, -jnp.inf)
    step = as_normal(noise) * jnp.exp(-3 * length) / jnp.sum(guide.pulse.table[0] ** 2)
    new = origin + unit * jnp.where(kind < steps, depth + step, jumped)
    new = jnp.where(chosen, layout.spread(new, old.ndim), old)
    return _changed(site, new), jnp.where(kind < steps, 0, hastings)


def birth_or_death(turn: Turn, switch: tuple[Site, Layout], *depth: Any) -> Proposal:
    """`relabel` and `near_photons` at once: a return that is switched on needs a depth that the photons support."""
    for_switch, for_depth = jax.random.split(turn.key)
    switched, _ = relabel(turn._replace(key=for_switch, component=jnp.int32(0)), *switch)
    moved, hastings = near_photons(turn._replace(key=for_depth), *depth, steps=0.0)  # type: ignore[misc]
    return switched | moved, hastings


def swap(turn: Turn, sites: list[Site], layout: Layout) -> Proposal:
    """Two components change places in all these sites, so that any of several returns can be the next to go."""
    shape = sites[0].value.shape
    number = layout.components(shape)
    picked = jax.random.choice(turn.key, number, (2,), replace=False)
    first, second = (layout.chosen(shape, x) for x in picked)

    def swapped(old: Array) -> Array:
        own = (layout.total(jnp.where(x, old, 0), turn.step.shape) for x in (second, first))
        into_first, into_second = (layout.spread(x, old.ndim).astype(old.dtype) for x in own)
        return jnp.where(first, into_first, jnp.where(second, into_second, old))

    return {site.name: swapped(site.value) for site in sites}, jnp.zeros(turn.step.shape)


def from_neighbours(turn: Turn, site: Site, layout: Layout) -> Proposal:
    """The field's own proposal. It reads the neighbours, so `component` also counts the colours, and one moves."""
    field, old = site.fn.field, image_of(site)
    colour, component = jnp.divmod(turn.component, layout.components(old.shape))
    new, hastings = field.propose_from_neighbours(turn.key, site.fn.split(site.value))
    chosen = layout.chosen(old.shape, component) & (field.colour_classes(*turn.step.shape) == colour)
    return _changed(site, jnp.where(chosen, new, old)), layout.total(
        jnp.where(chosen, hastings, 0), turn.step.shape
    )


def _changed(site: Site, image: Array) -> dict[str, Array]:
    return {site.name: with_image(site, site.value, image)}
