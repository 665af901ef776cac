"""Shares depth between pixels, and finds each one's evidence at the depths that the others suggest."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.neighbourhoods import local_mean
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface import depth_prior, edges
from lidar_ppl.models.surface.brightness import Brightness
from lidar_ppl.models.surface.depth_prior import Mixed, Surroundings, by_pixel
from lidar_ppl.models.surface.problem import Problem, State

# The first pass leans toward the pooled photons by a power, lets a share of the jumps land anywhere, and allows fewer.
_FIRST_LEANING, _FIRST_ANYWHERE, _FIRST_JUMPS = 0.3, 0.1, 0.3
_FIRST_NEARBY, _LATE_NEARBY = 0.5, 0.97  # of the depths that later jumps land on; the rest are the scene's
_ACROSS, _ACROSS_FROM = 0.175, 0.3  # the power of crossing messages, and the nats a pixel at which it halves
_POOLED = 0.6  # by which the power of a pixel's messages falls if lines are pooled fully
_LANDING, _UNARY = (
    0.85,
    1.4,
)  # powers of the depths that jumps land on: in the messages, and in a pixel's prior
_LEAST_PRESENCE = 0.8  # with which a pixel passes its depth on
_ABSENT_WEIGHT = 0.1  # of a pixel with no surface, in its neighbours' looser priors
_ROUGH = 0.03  # weight of the depths nearby, in the evidence that has no echo
_ECHO_FREE_TO = 1.0  # nats a pixel of that evidence, from which the mixed prior's takes its place
_MOST_PRESUMED = 0.5  # nats; a brighter surface is proved by its photons' times


class Shared(NamedTuple):
    """`jumped` are the posterior probabilities of the `jumps`. The rest are as in a `State`."""

    posterior: Volume
    log_bayes_factor: Image
    landing: Float[Array, "block_row block_col cell"]
    columns: Volume
    jumps: bp.Edges
    jumped: bp.Edges


def first_landing(problem: Problem) -> Float[Array, "block_row block_col cell"]:
    cells, leaning = problem.cells, (1 - _FIRST_ANYWHERE) * problem.settings.looseness
    prior = cells.excess**_FIRST_LEANING * cells.uniform ** (1 - _FIRST_LEANING)
    prior = leaning * prior / prior.sum() + (1 - leaning) * cells.uniform + 1e-12
    return Surroundings.everywhere(prior, problem.photons.inside.shape).blocks


def share(
    problem: Problem,
    last: State,
    level: Image,
    likelihood: Volume,
    first: Array,
    decided: Array,
) -> Shared:
    """From each cell's Bayes factor, exp(level) · likelihood.

    Args:
        decided: Whether the last presence was.
    """
    (photons, instrument, cells, settings, *_), inside = problem, problem.photons.inside
    # A pixel that may hold no surface says less of its depth. The default leaves faint ones their say.
    absent = jnp.minimum(jnp.exp(-last.presence.field), 1 / (_LEAST_PRESENCE * settings.looseness + 1e-6) - 1)
    unseen = (decided * absent * jnp.exp(jnp.minimum(-level, 10)))[..., None]
    grid = _grid(problem, last, (likelihood + unseen) / (1 + unseen), first)
    rows, columns, jumped = bp.propagate(grid, last.columns)
    logs = (1 - _POOLED * grid.bonds.mean(0))[..., None] * (rows + columns)
    messages = unfused(jnp.exp((logs - logs.max(-1, keepdims=True)).clip(-40, 0)))

    before, loose = last.presence.probability, settings.looseness
    tied = messages * by_pixel(_sharpened(last.landing, cells, _UNARY), inside.shape)
    counted = jnp.maximum(before, _ABSENT_WEIGHT) * inside
    bonds = problem.bonds(last.known)
    mixed = depth_prior.mix(
        likelihood, tied, grid.prior, before, counted, cells, instrument.unit, loose, bonds
    )
    level -= (settings.background.mean < 0) * before * _presumed(last.light, photons.dwell)
    log_bayes_factor = _log_evidence(problem, level, likelihood, messages, mixed)

    near = jnp.where(first, _FIRST_NEARBY, _LATE_NEARBY)
    landing = near * mixed.surroundings.blocks + (1 - near) * mixed.surroundings.scene
    landing = loose * landing + (1 - loose) * (cells.uniform + 1e-12)
    return Shared(mixed.posterior, log_bayes_factor, landing, columns, grid.jumps, jumped)


def _grid(problem: Problem, last: State, likelihood: Volume, first: Array) -> bp.Grid:
    (photons, instrument, cells, *_), inside, field = (
        problem,
        problem.photons.inside,
        problem.field(last.known),
    )
    logits = problem.edge_logits(last.known) + first * jnp.log(_FIRST_JUMPS)
    steps, jumps = edges.transitions(field, logits, inside, cells.step / instrument.unit, problem.size)
    worth = last.light.worth(instrument, photons.dwell)
    landing = by_pixel(_sharpened(last.landing, cells, _LANDING), inside.shape)
    bonds = edges.bonds(worth, last.shifts, jumps) * problem.loopy
    return bp.Grid(
        likelihood, landing, steps, jumps, last.shifts, bonds, _ACROSS * worth / (worth + _ACROSS_FROM)
    )


def _sharpened(depths: Float[Array, "*place cell"], cells: DepthCells, power: float) -> Array:
    """The distribution whose density is this one's to a power."""
    uniform = cells.uniform + 1e-12
    raised = uniform * jnp.exp(power * jnp.log(depths / uniform))
    return unfused(raised / raised.sum(-1, keepdims=True) + 1e-12)


def _presumed(light: Brightness, dwell: Image) -> Image:
    """The nats that a pixel's count gains only because the background was learned as what the surfaces left over."""
    signal, background = (prior.mean * dwell + 1e-9 for prior in (light.signal, light.background))
    divergence = (signal + background) * jnp.log1p(signal / background) - signal
    return divergence.clip(0, _MOST_PRESUMED) * (background / (signal + background)) ** 2


def _log_evidence(
    problem: Problem, level: Image, likelihood: Volume, messages: Volume, mixed: Mixed
) -> Image:
    """Each pixel's log Bayes factor.

    Through its neighbours' opinions the mixed prior echoes a pixel's own photons, by enough to find surfaces in an
    empty sky. So it is trusted only as far as the messages alone, which do not, show a surface there.
    """
    prior, rough = messages * problem.cells.uniform, _ROUGH * problem.settings.looseness
    plain = level + jnp.log(
        (1 - rough) * (prior * likelihood).sum(-1) / prior.sum(-1) + rough * mixed.by_nearby
    )
    trust = (local_mean(plain.clip(-3, 3), problem.photons.inside, 2.0) / _ECHO_FREE_TO).clip(0, 1) ** 2
    return (problem.photons.dwell > 0) * (plain + trust * (level + jnp.log(mixed.evidence) - plain))
