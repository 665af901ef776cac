"""Shifts whole patches of `depth` under a pair prior: to another peak of their photons, or by a small step.

A pair's weight ψ is split into min(ψ, f) and the rest, where f is its weight at a step that no surface takes. A bond
says that the second part was drawn, and bonded pixels form a patch. Half the time the sides of a random grid of squares
have no bonds, so that a smooth surface also moves in pieces of every size. Patches that touch do not move at once.
"""

from functools import reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from lidar_ppl._compute.draws import as_normal, draw_uniform
from lidar_ppl._compute.xla import look_up
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Kernel, State, algorithm, init
from lidar_ppl.inference.kernels.depth_target import DepthTarget, Target, margins
from lidar_ppl.inference.lattice.clusters import Labels, cluster_sums, components, shifted
from lidar_ppl.inference.lattice.neighbourhoods import random_squares
from lidar_ppl.likelihood.photons import Image

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

Edges = Float[Array, "2 row col"]
_APART = 2.0  # widths of the response, in the step that no surface takes
_LARGE = 8  # pixels, up to which a larger patch is likelier to be the one that moves


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(rng_key: PRNGKeyArray, state: State, target: Target) -> tuple[State, AcceptanceInfo]:
        depth, keys = state.position["depth"], jax.random.split(rng_key, 4)
        *for_bonds, rank, lead, kind, step, test = draw_uniform(keys[0], (7, *depth.shape))

        def edges(first: Image, second: Image) -> Edges:
            return jnp.stack([jnp.pad(target.log_pairs(first, second, x), margins(x, 0, 1)) for x in (0, 1)])

        middle, whole = jnp.full_like(depth, target.bins / 2), jax.random.bernoulli(keys[1])
        squares = random_squares(keys[2], depth.shape) * ~whole
        within = jnp.stack([shifted(squares, offset, -1) == squares for offset in ((1, 0), (0, 1))])
        floor, before = (
            jnp.where(within, edges(middle, middle + _APART * target.unit), jnp.inf),
            edges(depth, depth),
        )
        bonds = jnp.stack(for_bonds) < -jnp.expm1(floor - before)
        root = components(bonds)

        size, strength = jnp.moveaxis(
            cluster_sums(jnp.stack([jnp.ones_like(depth), target.strength()], -1), root), -1, 0
        )
        moves = _highest(look_up(jnp.log(rank) / size.clip(1, _LARGE), root), root)

        # One random pixel of a patch proposes a jump for all. A step is about as long as their posterior is wide.
        leader, (jumped, log_hastings) = _chosen(lead, root), target.jump(keys[3], depth)
        jump = whole & (kind < 0.7)
        step = as_normal(step) * target.reach(strength) * jnp.exp(-2.5 * (16 * kind % 1))
        shift = jnp.where(jump, look_up(jumped - depth, leader), step)
        tried = jnp.where(moves, depth + look_up(shift, root), depth)

        change = log_bond_weight(edges(tried, tried), floor, bonds) - log_bond_weight(before, floor, bonds)
        # An edge counts for the pixel behind it if that moves, and else for the one ahead.
        handed = shifted(jnp.where(moves, 0, change[0]), (-1, 0)) + shifted(
            jnp.where(moves, 0, change[1]), (0, -1)
        )
        own = change.sum(0) + handed + target.log_likelihood_ratios(tried[None], depth)[0]
        log_ratio = cluster_sums(own, root) + jnp.where(jump, look_up(log_hastings, leader), 0)
        accept = moves & look_up(jnp.log(test) < log_ratio, root)
        return State({"depth": jnp.where(accept, tried, depth)}), AcceptanceInfo(
            accept.sum() / moves.sum().clip(1)
        )

    return kernel


def as_top_level_api(target: DepthTarget) -> "SamplingAlgorithm":
    """`target` is the depths' conditional posterior."""
    return algorithm(build_kernel(), target)


def log_bond_weight(log_pair: Edges, floor: Edges, bonds: Bool[Array, "2 row col"]) -> Edges:
    """The part of each pair's weight that its bond, or the lack of one, stands for."""
    excess = log_pair + jnp.log(-jnp.expm1(jnp.minimum(floor - log_pair, 0)))
    return jnp.where(bonds, excess, jnp.minimum(log_pair, floor))


def _highest(rank: Image, root: Labels) -> Bool[Array, "row col"]:
    """Whether a pixel's patch outranks all that it touches."""
    beaten = (
        (shifted(root, offset, -1) != root) & (shifted(rank, offset, -jnp.inf) >= rank)
        for offset in ((1, 0), (0, 1), (-1, 0), (0, -1))
    )
    return look_up(cluster_sums(1.0 * reduce(jnp.logical_or, beaten), root), root) == 0


def _chosen(level: Image, root: Labels) -> Labels:
    """At each root, the flat index of its patch's pixel with the highest level."""
    flat, index = root.ravel(), jnp.arange(root.size)
    top = jax.ops.segment_max(level.ravel(), flat, root.size)
    return jnp.zeros_like(index).at[flat].max(index * (level.ravel() == top[flat])).reshape(root.shape)
