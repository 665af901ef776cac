"""Refines the highest peak of each depth's posterior to a Gaussian that is finer than a cell, from the photons."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.lattice import planes, transitions
from lidar_ppl.inference.lattice.engine import fog
from lidar_ppl.inference.lattice.engine.problem import Hyperparameters, Problem, Variant
from lidar_ppl.inference.lattice.engine.state import State
from lidar_ppl.inference.lattice.expectation_propagation import gaussian_marginals
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.inference.lattice.transitions import present
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors.guided_field import onward

_STEPS = 3  # This is the least number of steps of Fisher scoring.
# A faint pixel's steps would swing between its own photons and the plane. They are cut by this share, which halves at
# this precision, in widths of the response.
_DAMPING, _DAMPED_TO = 0.5, 30.0
_TIE = 4.0  # A depth with no other support stays within about so many widths of the response of its peak.
# This share of the information is counted from the pixel's own photons, and the rest as expected.
_OBSERVED = 0.95
SLOPE_TAILS = 4.0  # A single plane's slope may be so many times the spread of the whole scene's.


class Own(NamedTuple):
    """A pixel's photons alone put its peak a `step` behind this depth. The `precision` is NaN if it is not known."""

    depth: Image
    step: Image
    precision: Image


def own_depth(
    photons: PhotonList,
    instrument: Instrument,
    shape: LowRank,
    depth: Image,
    signal: Image,
    odds: Image,
    stretch: Image,
) -> Own:
    """Take one step of Fisher scoring from this depth, under a response that is `stretch` times as wide."""
    returned, score, *_ = photon_sums(photons, instrument, shape, depth, odds, stretch)
    information, width = instrument.information(odds / stretch), instrument.fwhm * stretch
    score -= (returned * information.bias + signal * instrument.recorded(depth)[1]) / stretch
    counted = _OBSERVED * returned + (1 - _OBSERVED) * jnp.minimum(signal, returned + 1)
    precision = information.precision.clip(0) / stretch**2 * counted + 1e-9 / width**2
    return Own(depth, (score / precision).clip(-width, width), precision)


def refined(
    problem: Problem,
    state: State,
    presence: Image,
    slope_spread: Array,
    log_pair: Callable[[Stack], Stack] | None,
) -> tuple[Surface, Image, Own]:
    """Return the peak's mean, its variance, and what the pixel's own photons say of it, by Fisher scoring.

    Args:
        slope_spread: The greatest standard deviation of a plane's slope, in bins a pixel.
        log_pair: The prior on the steps between neighbours, in bins. Without it, the prior is the neighbours' plane.
    """
    (photons, instrument, cells, *_), peak, light = problem, state.peak, state.light
    odds, signal, trust = light.odds(instrument), light.signal.mean * photons.dwell, peak.mass * presence
    shape, slopes, widest = (
        fog.shape(instrument, state.fog),
        state.slopes * cells.step,
        peak.stretch(instrument.fwhm),
    )
    turns = _STEPS + jnp.ceil(3 * jnp.log(jnp.max(widest * (presence > 0.1)).clip(1))).astype(int)

    def improve(turn: Array, last: tuple[Surface, Image, Own, Image]) -> tuple[Surface, Image, Own, Image]:
        surface, variance, _, roughness = last
        # A pixel in a wide cell narrows the response by turns, as far as its photons and its neighbours allow.
        stretch = jnp.minimum(
            widest, jnp.maximum(widest * 0.7**turn, jnp.sqrt(variance) / instrument.fwhm)
        ).clip(1)
        own, width = (
            own_depth(photons, instrument, shape, surface.depth, signal, odds, stretch),
            instrument.fwhm * stretch,
        )
        step, precision = own.step, own.precision
        if log_pair is None:
            tone = photons.guide and photons.guide.tone
            found, variance, roughness = planes.refine(
                surface, step, precision, trust, slopes, slope_spread, width, roughness, tone
            )
            change, surface = found.depth - surface.depth, found._replace(depth=surface.depth)
        else:
            change, variance = _under_pairs(surface, step, precision, peak.mean, trust, width, log_pair)
        change *= jnp.where(turn == turns - 1, 1, 1 - _DAMPING / (1 + precision * width**2 / _DAMPED_TO))
        depth = (surface.depth + change).clip(-0.5, instrument.bins - 0.5)
        return surface._replace(depth=depth), variance, own, roughness

    first = (
        Surface(peak.mean, *slopes),
        peak.variance,
        Own(peak.mean, 0 * peak.mean, 0 * peak.mean),
        0 * peak.mean,
    )
    return lax.fori_loop(0, turns, improve, first)[:3]


def shared_again(
    problem: Problem,
    variant: Variant,
    by_planes: bool,
    learned: Hyperparameters,
    surface: Surface,
    step: Image,
    precision: Image,
    trust: Image,
    width: Image,
    slopes: Stack,
    roughness: Image,
) -> tuple[Surface, Image, Image]:
    """Make one step of `refined`, for a likelihood that the caller gives as in `planes.refine`."""
    photons, instrument, _, priors, _ = problem
    if by_planes:
        spread = SLOPE_TAILS * priors.chosen(learned)["slope_spread"] * instrument.unit
        tone = photons.guide and photons.guide.tone
        return planes.refine(surface, step, precision, trust, slopes, spread, width, roughness, tone)
    log_pair = partial(
        transitions.log_pairs, priors.field_at(learned), photons, instrument.unit, variant.size
    )
    change, variance = _under_pairs(surface, step, precision, surface.depth, trust, width, log_pair)
    return surface._replace(depth=surface.depth + change), variance, roughness


def _under_pairs(
    surface: Surface,
    step: Image,
    precision: Image,
    centre: Image,
    trust: Image,
    width: Image,
    log_pair: Callable[[Stack], Stack],
) -> tuple[Image, Image]:
    """Return the change in depth and its variance, by expectation propagation under the pair potential."""
    steps, tie = onward(surface.depth) - surface.depth - jnp.stack(surface[1:]), (_TIE * width) ** -2
    mean = (precision * step + tie * (centre - surface.depth)) / (precision + tie)
    weights = present(trust > 0) * jnp.maximum(trust, onward(trust))
    return gaussian_marginals(mean, precision + tie, lambda change: log_pair(steps + change), weights)
