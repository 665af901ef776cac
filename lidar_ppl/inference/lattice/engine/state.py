"""What the engine carries from one pass to the next, and the steps that every kind of pass has."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl.inference.evidence.fisher_scoring import photon_sums
from lidar_ppl.inference.evidence.plug_in import Evidence, LocalGamma, Volume, bayes_factors
from lidar_ppl.inference.lattice.depth_posterior import Peak
from lidar_ppl.inference.lattice.engine import fog
from lidar_ppl.inference.lattice.engine.brightness import (
    Brightness,
    Measured,
    Returns,
    measured,
    without_known_light,
)
from lidar_ppl.inference.lattice.engine.problem import Hyperparameters, Problem, Variant
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image

# A return is left out of the fog's estimate only if its log Bayes factor is above this. A false one would otherwise
# take the fog's photons, and then seem real.
_CONFIDENT = 3.0


class State(NamedTuple):
    """
    Attributes:
        fog: Its share of each pixel's background.
        log_odds: Those of presence, given all the photons.
        posterior: That of the depth, if there is a surface.
        slopes, columns: As in `Shared`.
    """

    light: Brightness
    fog: Image | None
    learned: Hyperparameters
    log_odds: Image
    log_bayes_factor: Image
    posterior: Volume
    peak: Peak
    slopes: Stack
    columns: Volume

    @classmethod
    def first(cls, problem: Problem, variant: Variant) -> Self:
        photons, instrument, cells, priors, _ = problem
        image = jnp.zeros_like(photons.total)
        volume, light = jnp.zeros((*image.shape, len(cells.depth))), Brightness.first(photons, instrument)
        level = light.signal.mean + light.background.mean
        photons = photons if photons.stray is None else problem.beside(level).photons
        share = fog.first(photons, instrument, level) if variant.foggy else None
        peak = Peak(*[image] * len(Peak._fields))
        return cls(light, share, priors.start, image, image, volume, peak, jnp.stack([image] * 2), volume)


def evidence_of(
    problem: Problem, last: State, priors: tuple[LocalGamma, LocalGamma], nodes: Any = 1
) -> Evidence:
    """Return the Bayes factor of a surface in each cell, under these priors on the signal and the background."""
    photons, instrument, cells, _, others = problem
    shape, recorded = fog.shape(instrument, last.fog), LowRank(1.0 * (instrument.background[None] > 0))
    evidence = bayes_factors(photons, cells, *priors, shape, recorded, nodes)
    return evidence if others is None else evidence.times(others.room(cells))


def measure_light(
    problem: Problem, last: State, depth: Image, peak: Peak, presence: Image, log_bayes_factor: Image
) -> tuple[tuple[Measured, Measured], Image | None]:
    """Return what each pixel's photons say of its signal and background, and the new share of fog.

    At its likeliest depth even an empty pixel would have a signal, so `depth` should be a draw from the posterior.
    """
    (photons, instrument, *_), light = problem, last.light
    shape, odds = fog.shape(instrument, last.fog), light.odds(instrument)
    # A response that is only one bin wide would miss the photons in the next bin.
    stretch = jnp.maximum(peak.stretch(instrument.fwhm), 2 / instrument.fwhm)
    returned, *_ = photon_sums(photons, instrument, shape, depth, odds, stretch)
    returns = Returns(returned, depth, stretch, presence)
    counted = measured(
        light, without_known_light(photons, instrument, shape, odds, returns), instrument, returns
    )
    if last.fog is None:
        return counted, None
    odds = odds * jax.nn.sigmoid(log_bayes_factor - _CONFIDENT)
    score = photon_sums(photons, instrument, shape, depth, odds, stretch)[2]
    return counted, fog.update(last.fog, score, light.background.mean, photons.dwell, instrument)


def drawn_depth(problem: Problem, posterior: Volume, turn: Array) -> tuple[Peak, Image]:
    """Return the highest peak of each pixel's posterior, and a draw from that posterior."""
    peak = Peak.of(posterior, problem.cells, problem.instrument.fwhm)
    return peak, peak.drawn(posterior, problem.cells, turn)
