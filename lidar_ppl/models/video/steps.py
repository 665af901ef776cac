"""One frame of the filter, and of the smoother, each as one compiled program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.evidence.plug_in import LocalGamma, Volume, bayes_factors
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior, Peak
from lidar_ppl.inference.lattice.neighbourhoods import neighbours
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.video import belief
from lidar_ppl.models.video.belief import Belief
from lidar_ppl.models.video.light import Light
from lidar_ppl.models.video.motion import Motion
from lidar_ppl.models.video.ties import Agreement

_REACH = 1.5  # response widths, within which two depths are of one surface
_SETTLING = 4.0  # frames
_MISSED = 10.0  # photons


class Setup(NamedTuple):
    """What all frames share.

    Attributes:
        shapes: Of the gamma priors on signal and background.
        sideways, radial: An object's typical speeds, in pixels and in bins.
        neighbours: One for each of the eight that count.
        overall: Whether a depth is estimated by its overall mean.
    """

    instrument: Instrument
    cells: DepthCells
    shapes: Float[Array, "2"]
    sideways: Array
    radial: Array
    neighbours: Float[Array, "8"]
    overall: Array


class State(NamedTuple):
    belief: Belief
    light: Light
    motion: Motion
    agreement: Agreement


class Found(NamedTuple):
    """What is found in one frame.

    Attributes:
        depth: The fields of a `Depth`, and then the posterior mean.
        learned: The two means of the photons, and then `ties.NAMES`.
    """

    presence: Image
    log_bayes_factor: Image
    depth: tuple[Image, ...]
    signal: Image
    signal_sd: Image
    background: Image
    speed: Image
    learned: Float[Array, "7"]


def filter_step(
    state: State, photons: PhotonList, elapsed: Array, setup: Setup
) -> tuple[State, Found, Volume]:
    """Also gives each pixel's prior, which the smoother needs."""
    instrument, cells, motion, inside = setup.instrument, setup.cells, state.motion, photons.inside
    likeness = photons.guide and photons.guide.bonds(state.agreement.guide_weight())
    light = state.light._replace(bonds=likeness).facing(photons, instrument, motion.chance)
    photons = _unless_dropped(photons, state.light)
    priors = unfused(light.priors(photons, instrument, setup.shapes))
    log_likelihood = _log_likelihood(photons, setup, priors)

    odds, number = instrument.bins * priors[0].mean / priors[1].mean, setup.neighbours.sum()
    worth = (instrument.information(odds).divergence * priors[0].mean * photons.dwell).sum() / inside.sum()
    bonds = (
        jnp.stack(neighbours(inside))
        * setup.neighbours[:, None, None]
        * (1 if likeness is None else likeness)
    )
    ties = state.agreement.ties(cells, instrument.unit, worth, bonds, number, elapsed)
    shift = jnp.round(motion.ahead() * elapsed / cells.step).astype(int)
    before = belief.carried(state.belief, ties, shift, setup.sideways * elapsed, elapsed)
    after, prior = belief.updated(before, log_likelihood, ties)

    presence, factor, depth, peak = _posterior(prior, log_likelihood, photons, setup, odds)
    chance, reach = (
        inside * presence * peak.mass,
        _REACH * instrument.fwhm + setup.radial * elapsed + cells.step,
    )
    predicted = Peak.of(prior.at[..., -1].set(0) + 1e-20, cells, instrument.fwhm)
    guess = (
        predicted.mean,
        predicted.mass,
        jnp.maximum(predicted.stretch(instrument.fwhm), 2 / instrument.fwhm),
    )
    light = light.counted(
        photons, instrument, priors, guess, motion.same(peak.mean, reach, elapsed), presence
    )
    motion, new = motion.followed(peak.mean, chance, reach, elapsed)
    known = inside * (state.motion.chance.sum() > 0)  # in a first frame all is new
    agreement = state.agreement.counted(peak.mean / instrument.unit, chance, presence, known * new, photons)

    means = jnp.where(light.given < 0, jnp.stack([light.signal, light.background()]), light.given)
    signal, deviation = (x * photons.dwell for x in light.own_signal())
    speed, learned = (
        jnp.where(motion.determined, motion.speed, jnp.nan),
        jnp.r_[means, agreement.options(number), agreement.guide_weight()],
    )
    found = Found(
        presence, factor, depth, signal, deviation, light.own_background() * photons.dwell, speed, learned
    )
    return State(after, light._replace(bonds=None), motion, agreement), found, prior


def smoother_step(
    forward: Found,
    priors: tuple[Volume, Volume],
    ages: tuple[Image, Image],
    light: Light,
    photons: PhotonList,
    setup: Setup,
) -> Found:
    """From the priors of the filter and of one that runs backward.

    Both hold the neighbours' photons of this frame, so it is their geometric mean that counts each photon once.
    Near either end of a recording, the filter that has only just begun counts for less.
    """
    photons = _unless_dropped(photons, light)
    gammas = unfused(light.priors(photons, setup.instrument, setup.shapes))
    odds = setup.instrument.bins * gammas[0].mean / gammas[1].mean
    earlier, later = (-jnp.expm1(-(age.mean() + 0.1) / _SETTLING) for age in ages)
    prior = jnp.exp(
        (earlier * jnp.log(priors[0] + 1e-20) + later * jnp.log(priors[1] + 1e-20)) / (earlier + later)
    )
    prior = unfused(prior / prior.sum(-1, keepdims=True))
    presence, factor, depth, _ = _posterior(
        prior, _log_likelihood(photons, setup, gammas), photons, setup, odds
    )
    same = abs(depth[0] - forward.depth[0]) < _REACH * setup.instrument.fwhm
    speed = jnp.where(same, forward.speed, jnp.nan)
    return forward._replace(presence=presence, log_bayes_factor=factor, depth=depth, speed=speed)


def _unless_dropped(photons: PhotonList, light: Light) -> PhotonList:
    """A frame with no photon, where many were due, was not measured. After a few such the darkness is believed."""
    due = light.watched.any() * (light.own_background() * photons.dwell).sum()
    return photons._replace(dwell=photons.dwell * (photons.total.any() | (due < _MISSED)))


def _log_likelihood(photons: PhotonList, setup: Setup, priors: tuple[LocalGamma, LocalGamma]) -> Volume:
    """Against no surface, which is the last cell."""
    level = setup.instrument.background[None]
    evidence = bayes_factors(photons, setup.cells, *priors, LowRank(level), LowRank(1.0 * (level > 0)))
    logs = jnp.where(photons.dwell[..., None] > 0, evidence.level[..., None] + evidence.logs, 0)
    return unfused(jnp.where(jnp.arange(logs.shape[-1]) == logs.shape[-1] - 1, 0, logs))


def _posterior(
    prior: Volume, log_likelihood: Volume, photons: PhotonList, setup: Setup, odds: Image
) -> tuple[Image, Image, tuple[Image, ...], Peak]:
    """The probability of a surface, its log Bayes factor, the fields of its `Depth` with its mean, and its peak."""
    instrument, cells = setup.instrument, setup.cells
    surfaces = jnp.where(cells.width > 0, log_likelihood, -jnp.inf)
    joint = unfused((prior + 1e-12) * belief.relative(surfaces) * (cells.width > 0))
    total, absent = joint.sum(-1), prior[..., -1].clip(1e-12, 1 - 1e-6)
    evidence = jnp.log(total) + surfaces.max(-1)
    posterior = unfused(joint / total[..., None])
    peak = Peak.of(posterior, cells, instrument.fwhm)

    # A bright return is placed more finely than a cell, by one step of Fisher scoring.
    stretch = peak.stretch(instrument.fwhm)
    shape, worth = LowRank(instrument.background[None]), instrument.information(odds / stretch)
    returned, score, *_ = photon_sums(photons, instrument, shape, peak.mean, odds, stretch)
    variance = 1 / (1 / peak.variance + worth.precision.clip(0) / stretch**2 * (returned - 1).clip(0))
    mean = peak.mean + (
        variance * (score - returned * worth.bias / stretch) * returned / (returned + 1)
    ).clip(-peak.width, peak.width)
    depths = DepthPosterior.of(posterior, cells, peak, mean, variance)
    overall = depths.overall_mean()
    depth = *depths.summarise(instrument.fwhm, jnp.where(setup.overall, overall, mean)), overall
    presence = jax.nn.sigmoid(evidence - jnp.log(absent))
    return presence, evidence - jnp.log1p(-absent), depth, peak._replace(mean=mean)
