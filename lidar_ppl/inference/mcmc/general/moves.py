"""Chooses the Metropolis–Hastings moves of a sweep from the kinds of a program's sites."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from numpyro import distributions as dist

from lidar_ppl.inference.mcmc.general import proposals
from lidar_ppl.inference.mcmc.general.layout import Guides, Layout, depth_scale, image_of
from lidar_ppl.inference.mcmc.general.proposals import Proposal, Turn
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.photons import Photons

MOST_DISCRETE = 256  # elements of a shared discrete site, each of which costs the whole density
_MOST_WALKED = 4  # elements of a shared continuous site that move by these kernels as well as by NUTS
_NOW_AND_THEN = 0.25


class Move(NamedTuple):
    """
    Attributes:
        sites: Those that it changes. Only the first may be a field.
        components: It is made once for each of so many.
        chance: That it is made in a sweep.
        main: The site's acceptance rate is this move's; a continuous site's step adapts to it.
    """

    sites: tuple[str, ...]
    propose: Callable[[Turn, Sites], Proposal]
    components: int
    chance: float = 1.0
    main: bool = False


def choose_moves(statement: Statement, sites: Sites, local: frozenset[str], guides: Guides) -> list[Move]:
    moves: list[Move] = []
    for name in statement.latent:
        layout = statement.layouts[name] if name in local else Layout(None)
        moves += _single(sites[name], layout)
        scale = depth_scale(sites[name], statement.scan)
        if scale and name in local:
            moves += _of_depth(statement, sites, local, name, guides.for_layout(layout))
        elif scale and statement.layouts[name].axis is None:
            moves.append(_of_shared_depth(sites[name], guides.for_layout(layout), scale))
    return moves


def _single(site: Site, layout: Layout) -> Iterator[Move]:
    name, shape = site.name, image_of(site).shape

    def move(kernel: Callable[[Turn, Site, Layout], Proposal], components: int, **how: float) -> Move:
        return Move((name,), lambda turn, sites: kernel(turn, sites[name], layout), components, **how)  # type: ignore[arg-type]

    number = layout.components(shape)
    if site.support.is_discrete:
        yield move(proposals.relabel, number, main=True)
    elif layout.axis is not None or number <= _MOST_WALKED:
        yield move(
            proposals.walk, layout.components(dist.biject_to(site.support).inverse_shape(shape)), main=True
        )
    else:
        return
    if not site.is_field:
        if _can_sample(site):
            yield move(proposals.from_prior, 1 if site.base.event_dim else number, chance=_NOW_AND_THEN)
    elif layout.axis is not None:
        field = site.fn.field
        if field.propose_from_neighbours(jax.random.key(0), site.fn.split(site.value)):
            yield move(proposals.from_neighbours, number * int(field.colour_classes(*shape[-2:]).max() + 1))


def _of_depth(
    statement: Statement, sites: Sites, local: frozenset[str], name: str, guide: Photons
) -> Iterator[Move]:
    layout, shape = statement.layouts[name], image_of(sites[name]).shape
    number, scale = layout.components(shape), depth_scale(sites[name], statement.scan)
    assert scale
    yield Move(
        (name,), lambda turn, x: proposals.near_photons(turn, x[name], layout, guide, scale, 0.5), number
    )
    if sites[name].is_field:
        return

    def birth(switch: str) -> Move:
        def propose(turn: Turn, x: Sites) -> Proposal:
            return proposals.birth_or_death(
                turn, (x[switch], statement.layouts[switch]), x[name], layout, guide, scale
            )

        return Move((switch, name), propose, number)

    for other in sorted(local & statement.discrete):
        if statement.layouts[other].components(sites[other].value.shape) == 1:
            yield birth(other)
    if number > 1:
        alike = [
            x
            for x in sorted(local - statement.fields)
            if (sites[x].value.shape, statement.layouts[x]) == (shape, layout)
        ]
        yield Move(
            tuple(alike), lambda turn, x: proposals.swap(turn, [x[y] for y in alike], layout), number - 1
        )


def _of_shared_depth(site: Site, pooled: Photons, scale: tuple[float, float]) -> Move:
    def propose(turn: Turn, sites: Sites) -> Proposal:
        one = turn._replace(step=turn.step[:1, :1])
        changed, hastings = proposals.near_photons(one, sites[site.name], Layout(None), pooled, scale, 0.0)
        return changed, jnp.broadcast_to(hastings, turn.step.shape)

    return Move((site.name,), propose, min(site.value.size, _MOST_WALKED))


def _can_sample(site: Site) -> bool:
    """A masked distribution draws what its density does not state, and an improper one draws nothing."""
    if hasattr(site.base, "_mask"):
        return False
    try:
        jax.eval_shape(site.fn.sample, jax.random.key(0))
    except NotImplementedError:
        return False
    return True
