"""The surface solver as one compiled program: the photons go in, and the maps come out.

Each pass computes the evidence on cells under the present brightness, shares depth between neighbours, decides on
presence, and learns the brightness and the hyperparameters again. The highest peak is then refined.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.evidence.plug_in import bayes_factors, rescaled
from lidar_ppl.inference.lattice import presence_field
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.inference.lattice.presence_field import Presence
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface import brightness, edges, field_learning, fog, sharing
from lidar_ppl.models.surface.brightness import Brightness, Returns
from lidar_ppl.models.surface.depth_posterior import DepthPosterior, Peak, refined, steadied
from lidar_ppl.models.surface.problem import Others, Problem, Settings, State, Variant
from lidar_ppl.priors import Ising

_PASSES = 4
# In the first passes every pixel is taken to hold a surface, by so many nats, so that faint ones can gain their signal.
_UNDECIDED, _BENEFIT = 2, 3.0
_FIRST_CONTRAST = 2.0  # of a return's peak over its background, before any brightness is known
_DECISIVE = 3.0  # nats of its own, from which a pixel's photons decide whether it counts in the signal's mean


class Solution(NamedTuple):
    """`path` has the hyperparameters after each pass, `depth` the fields of a `Depth`, and `peak` the
    probability and the standard deviation of the depth in `surface`."""

    presence: Image
    log_bayes_factor: Image
    light: Brightness
    path: dict[str, Float[Array, "pass"]]
    depth: tuple[Image, ...]
    surface: Surface
    peak: tuple[Image, Image]


def solve_surface(
    photons: PhotonList,
    instrument: Instrument,
    cells: DepthCells,
    settings: Settings,
    variant: Variant,
    others: Others | None = None,
) -> tuple[Solution, DepthPosterior]:
    problem = Problem(photons, instrument, cells, settings, variant.size, others)
    image, volume = jnp.zeros_like(photons.total), jnp.zeros((*photons.total.shape, len(cells.depth)))
    start = State(
        Brightness.start(photons, instrument, _FIRST_CONTRAST),
        image + fog.start(instrument) if variant.foggy else None,
        Presence(photons.inside, image, settings.coupling, image),
        settings.start(),
        jnp.zeros((2, *image.shape), jnp.int32),
        sharing.first_landing(problem),
        volume,
        volume,
        image,
        Peak(*[image] * len(Peak._fields)),
    )
    state, path = lax.scan(partial(_one_pass, problem, variant.neighbours), start, jnp.arange(_PASSES))

    presence, shape, field = (
        state.presence.probability,
        fog.shape(instrument, state.fog),
        problem.field(state.known),
    )
    slopes = state.shifts * cells.step, settings.slope_spread * instrument.unit
    log_pair = (
        None if variant.planar else partial(edges.log_pairs, field, photons, instrument.unit, variant.size)
    )
    surface, variance = refined(
        state.peak,
        problem.beside(state.light).photons,
        instrument,
        state.light,
        shape,
        presence,
        *slopes,
        log_pair,
    )
    posterior = DepthPosterior.of(state.posterior, cells, state.peak, surface.depth, variance)
    mean = posterior.overall_mean()
    if variant.planar and problem.loopy:
        mean = steadied(mean, posterior.mass, presence, problem.edge_logits(state.known))
    depth = posterior.summarise(instrument.fwhm, jnp.where(settings.overall, mean, posterior.mean))
    presence = jnp.maximum(presence, settings.looseness * state.presence.doubt)
    if others is None:  # among several slots, a return's probability has other doubts in it already
        doubt = presence_field.doubt_of_surface(state.log_bayes_factor, photons.inside)
        presence = jnp.minimum(presence, 1 - settings.looseness * doubt)
    peak = posterior.mass, posterior.deviation
    return Solution(presence, state.log_bayes_factor, state.light, path, depth, surface, peak), posterior


def _one_pass(problem: Problem, neighbours: int, last: State, turn: Array) -> tuple[State, dict[str, Array]]:
    problem = problem.beside(last.light)
    (photons, instrument, cells, settings, *_), first, final = problem, turn == 0, turn == _PASSES - 1
    shape, recorded = fog.shape(instrument, last.fog), LowRank(1.0 * (instrument.background[None] > 0))
    nodes = jnp.where(final, settings.nodes, 1)
    level, likelihood = bayes_factors(
        photons, cells, last.light.signal, last.light.background, shape, recorded, nodes
    )
    if problem.others is not None:
        level, likelihood = rescaled(level, likelihood * problem.others.room(cells))
    spread = settings.slope_spread * instrument.unit / cells.step
    shifts = lax.cond(
        first & (spread > 0),
        lambda: edges.find_shifts(likelihood, last.landing[0, 0], photons.inside, spread),
        lambda: last.shifts,
    )
    last = last._replace(shifts=shifts)
    shared = sharing.share(problem, last, level - last.light.price, likelihood, first, turn > _UNDECIDED)
    log_odds, peak = shared.log_bayes_factor, Peak.of(shared.posterior, cells, instrument.fwhm)
    presence, counted = _presence(problem, neighbours, last, log_odds, turn)

    # At its best depth any pixel would have a signal, so one is drawn. A response one bin wide would miss photons.
    drawn = peak.drawn(shared.posterior, cells, turn)
    stretch = jnp.maximum(peak.stretch(instrument.fwhm), 2 / instrument.fwhm)
    returned, *_ = photon_sums(photons, instrument, shape, drawn, last.light.odds(instrument), stretch)
    surface = Surface(peak.mean, *(shifts * cells.step))
    returns = Returns(returned, stretch, counted, surface, turn >= _UNDECIDED)
    light = brightness.update(
        last.light, photons, instrument, returns, (settings.signal, settings.background)
    )

    share = last.fog
    if share is not None:
        # A ghost in the fog would take its photons, and then seem real. So only sure returns are left out.
        odds = jax.nn.sigmoid(log_odds - _BENEFIT) * light.odds(instrument)
        score = photon_sums(photons, instrument, shape, drawn, odds, stretch)[2]
        share = fog.update(share, score, light.own_background, photons.dwell, instrument)

    found = field_learning.learn(
        problem, last.known, shared, surface, drawn, peak.mass, presence.probability, first
    )
    known = jax.tree.map(
        jnp.where, settings.free, {**last.known, "coupling": presence.coupling, **found}, last.known
    )
    volumes = shared.landing, shared.columns, shared.posterior
    return State(light, share, presence, known, shifts, *volumes, log_odds, peak), known


def _presence(
    problem: Problem, neighbours: int, last: State, log_odds: Image, turn: Array
) -> tuple[Presence, Image]:
    """And how far each pixel counts in the signal's mean. By their own luck, that would be the lucky ones' mean."""
    inside, bonds = problem.photons.inside, problem.bonds(last.known)
    greatest = Ising(neighbours=neighbours).ranges["coupling"].high
    presence = presence_field.marginals(log_odds, inside, last.known["coupling"], greatest, neighbours, bonds)
    counted = inside * jax.nn.sigmoid(presence.field + log_odds - log_odds.clip(-_DECISIVE, _DECISIVE))
    benefit = inside * jax.nn.sigmoid(log_odds + _BENEFIT + 30 * (turn == 0))
    undecided = last.presence._replace(probability=benefit), benefit
    return jax.tree.map(partial(jnp.where, turn < _UNDECIDED), undecided, (presence, counted))
