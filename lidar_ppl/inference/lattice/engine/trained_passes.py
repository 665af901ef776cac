"""The passes of the engine under the network.

Each pass computes the evidence, shares depth under the network's controls, and shows the network what was found. The
network then gives the presence, the priors on brightness, and the controls of the next pass.

The earlier passes learn the hyperparameters, and ignore any that are given. The last pass learns nothing, and takes
given and learned values alike. A fit that is given its own hyperparameters therefore gives the same maps.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax
from jax.lax import stop_gradient
from jaxtyping import Array

from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice import presence_field, transitions
from lidar_ppl.inference.lattice.depth_posterior import Peak
from lidar_ppl.inference.lattice.engine import hyperparameters
from lidar_ppl.inference.lattice.engine.brightness import (
    LEAST_SPREAD,
    Brightness,
    LocalLevel,
    Measured,
    steered_level,
)
from lidar_ppl.inference.lattice.engine.depths import Surroundings, share_as_trained
from lidar_ppl.inference.lattice.engine.outliers import robust_signal
from lidar_ppl.inference.lattice.engine.problem import Hyperparameters, Problem, Variant
from lidar_ppl.inference.lattice.engine.state import State, drawn_depth, evidence_of, measure_light
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.inference.lattice.trained import features, network
from lidar_ppl.inference.lattice.trained.controls import OUTPUTS, PASSES, Controls, RateControls
from lidar_ppl.inference.lattice.trained.network import Hidden, Weights
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import Ising
from lidar_ppl.priors.guided_field import onward

_FULL_COUPLING = 0.1  # Below this coupling, the network's say in presence falls in proportion.
_SHAPE_ERROR = 0.1  # A learned shape of the background may be too low by this share.
_LEVEL_NOISE = 0.01  # This is taken as the variance of the logarithm of the network's local level.


class Carried(NamedTuple):
    """`hidden` is the network's own state, and `outputs` are its last ones."""

    state: State
    around: Surroundings
    hidden: Hidden
    outputs: Stack

    @classmethod
    def first(cls, problem: Problem, variant: Variant, weights: Weights) -> Self:
        size = problem.photons.total.shape
        return cls(
            State.first(problem, variant),
            Surroundings.first(problem.cells, size),
            jnp.zeros((*size, network.CHANNELS)),
            jnp.broadcast_to(network.first_outputs(weights), (OUTPUTS, *size)),
        )


def run(problem: Problem, variant: Variant, weights: Weights) -> tuple[Carried, Hyperparameters]:
    """Return what the last pass leaves, and the hyperparameters after each pass."""

    def step(last: Carried, turn: Array) -> tuple[Carried, Hyperparameters]:
        observed = observe(problem, last, turn)
        steered = network.apply(weights, turn, last.hidden, observed.features, problem.photons.inside)
        new = conclude(problem, observed, *steered, turn)
        return new, new.state.learned

    return lax.scan(step, Carried.first(problem, variant, weights), jnp.arange(PASSES))


class Observed(NamedTuple):
    """What a pass has found before the network is applied.

    Attributes:
        state: The new state, but with the last pass's brightness, presence and hyperparameters.
        counted: What each pixel's own photons say of its signal and of its background.
    """

    state: State
    counted: tuple[Measured, Measured]
    features: Stack


def observe(problem: Problem, carried: Carried, turn: Array) -> Observed:
    """Share depth under the last outputs. Only the new posterior has a gradient with respect to them."""
    last, around = carried.state, carried.around
    problem = problem.beside(last.light.background.mean)
    photons, instrument, cells, priors, _ = problem
    values, inside = priors.chosen(last.learned, turn == PASSES - 1), photons.inside

    # One ratio of signal to background stands for a prior, which is accurate only for moderate shapes.
    signal, background = (rate.prior._replace(shape=rate.prior.shape.clip(0.5, 300)) for rate in last.light)
    evidence = evidence_of(problem, last, (signal, background))
    if last.fog is not None:
        # All pixels share the error in the background's learned shape. The evidence that it could give is taken off.
        covered = instrument.information(last.light.odds(instrument)).covered / instrument.bins
        doubt = _SHAPE_ERROR * covered * last.light.background.mean * photons.dwell
        evidence = evidence._replace(level=evidence.level - doubt, of_times=evidence.of_times - doubt)
    sure = last.peak.mass * jax.nn.sigmoid(last.log_odds) * inside
    counts, controls = (
        transitions.slope_counts(last.peak.mean / cells.step, sure),
        Controls.of(carried.outputs),
    )
    shared, details = share_as_trained(problem, values, evidence, controls, around, counts, last.columns)
    seen, details = stop_gradient((shared, details))
    log_bayes_factor = (photons.dwell > 0) * (evidence.level + jnp.log(seen.mean_likelihood))

    peak, drawn = drawn_depth(problem, seen.posterior, turn)
    likely = inside * jax.nn.sigmoid(last.log_odds + (log_bayes_factor - last.log_bayes_factor).clip(-9, 9))
    counted, fog = measure_light(problem, last, drawn, peak, likely, log_bayes_factor)
    read = features.of_pass(problem, values, last, around, evidence, details, seen, peak, counted)
    state = last._replace(fog=fog, log_bayes_factor=log_bayes_factor, posterior=shared.posterior, peak=peak)
    return Observed(state._replace(slopes=seen.slopes, columns=seen.columns), counted, read)


def conclude(problem: Problem, observed: Observed, hidden: Hidden, outputs: Stack, turn: Array) -> Carried:
    """Take presence and brightness from the network's outputs, and learn the hyperparameters."""
    (photons, instrument, cells, priors, _), (state, counted, _) = problem, observed
    controls, final, peak = Controls.of(outputs), turn == PASSES - 1, state.peak
    coupling = jnp.where(final, priors.chosen(state.learned)["coupling"], 1)
    say = jnp.minimum(coupling / _FULL_COUPLING, 1)
    log_odds = _log_odds(controls, state.log_bayes_factor, say)
    presence = stop_gradient(jax.nn.sigmoid(log_odds)) * photons.inside
    levels = _levels(problem, state.light, counted, controls, peak)
    found = _learned(problem, state, presence, counted, stop_gradient(levels))
    learned = {name: jnp.where(final, x, found[name]) for name, x in state.learned.items()}
    values = priors.chosen(learned, turn >= PASSES - 2)
    signal = _prior("signal", values, priors.signal, levels[0], RateControls.of(controls.signal))
    background, trust = _prior(
        "background", values, priors.background, levels[1], RateControls.of(controls.background)
    )
    light = Brightness(
        robust_signal(*signal, counted[0], presence, values["signal_spread"] > 0, final),
        counted[1].times(trust).updating(background),
    )
    around = Surroundings.of(stop_gradient(state.posterior), presence, cells, instrument.unit)
    return Carried(state._replace(light=light, learned=learned, log_odds=log_odds), around, hidden, outputs)


def _log_odds(controls: Controls, log_bayes_factor: Image, say: Array) -> Image:
    """Where the network has no `say`, the log-odds are the pixel's own log Bayes factor, as with no coupling."""
    own = 2 * jnp.arcsinh(log_bayes_factor / 2)
    trained = 2 * jax.nn.sigmoid(controls.presence[0]) * own + 3 * controls.presence[1]
    return say * trained + (1 - say) * log_bayes_factor.clip(-20, 20)


def _levels(
    problem: Problem, last: Brightness, counted: tuple[Measured, Measured], controls: Controls, peak: Peak
) -> tuple[Image, Image]:
    """Return the local means of the signal and of the background."""
    (photons, instrument, *_), (signal, background) = problem, counted
    inside, usual = photons.inside, background.overall(photons.inside)
    grey = photons.guide.grey if photons.guide else jnp.ones_like(inside)
    links = jnp.stack([grey, (last.background.mean / usual).clip(1e-3, 1e3)])
    faint, depth = 3 * last.faintest(instrument, photons.dwell), peak.mean / instrument.fwhm
    return (
        steered_level(signal, RateControls.of(controls.signal), inside, links, faint, depth),
        steered_level(background, RateControls.of(controls.background), inside, links[:1], usual, None),
    )


def _prior(
    name: str, values: Hyperparameters, stated: LocalGamma, level: Image, controls: RateControls
) -> tuple[LocalGamma, Image]:
    """Return a rate's prior, and the share of the pixel's own photons that counts.

    With no spread, the prior is the stated gamma distribution in every pixel.
    """
    overall, spread = values[f"{name}_photons"].clip(1e-12), values[f"{name}_spread"]
    say, trust = jnp.minimum(spread / LEAST_SPREAD, 1), jax.nn.sigmoid(controls.trust)
    shape = jnp.exp(say * controls.shape.clip(-3, 8) + (1 - say) * jnp.log(stated.shape))
    prior = LocalGamma(shape, LocalLevel(level, jnp.float32(_LEVEL_NOISE)).shrunk(overall, spread))
    return prior, trust


def _learned(
    problem: Problem,
    state: State,
    presence: Image,
    counted: tuple[Measured, Measured],
    levels: tuple[Image, Image],
) -> Hyperparameters:
    """Estimate each hyperparameter from the maps of this pass."""
    (photons, instrument, _, priors, _), peak = problem, state.peak
    inside, greatest = photons.inside, Ising().ranges["coupling"].high
    found = {"coupling": presence_field.learn_coupling(state.log_bayes_factor, presence, inside, greatest, 8)}
    for name, own, level, weight in zip(
        ("signal", "background"), counted, levels, (presence, inside), strict=True
    ):
        weight = weight + 3 * inside / inside.sum()
        overall = found[f"{name}_photons"] = own.overall(weight)
        found[f"{name}_spread"] = LocalLevel(level, jnp.zeros(())).spread(overall, weight)
    steps, sure = (onward(peak.mean) - peak.mean) / instrument.unit, presence * peak.mass
    weight, jumped = transitions.present(inside) * sure * onward(sure), abs(steps) > hyperparameters.JUMP
    found |= hyperparameters.of_steps(priors, steps, weight * ~jumped)
    return found | hyperparameters.of_jumps(
        priors, state.learned, False, jumped, problem.covariates(), weight
    )
