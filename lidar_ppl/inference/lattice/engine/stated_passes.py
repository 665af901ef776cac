"""The passes of the engine with the network off: belief propagation on the stated model, with EM between the passes."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice import presence_field, transitions
from lidar_ppl.inference.lattice.engine import hyperparameters
from lidar_ppl.inference.lattice.engine.brightness import Brightness, LocalLevel, Measured, Rate
from lidar_ppl.inference.lattice.engine.depths import Shared, share_as_stated
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Hyperparameters, Priors, Problem, Variant
from lidar_ppl.inference.lattice.engine.state import State, drawn_depth, evidence_of, measure_light
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import Ising
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.guided_field import onward

_PASSES = 6
# In so many first passes, every pixel has these prior log-odds of a surface, so that a faint one can gain its signal.
_UNDECIDED, _FIRST_LOG_ODDS = 2, 3.0
_MOST_PRESUMED, _DECISIVE = 0.5, 3.0  # Both are log Bayes factors.
_LEAST_WEIGHT = 0.3
_FIRST_JUMP_ODDS = 0.01  # From higher odds, a faint scene's messages would stay too weak to learn from.
_JUMP_ODDS = f"{OF_FIELD}jump_odds"
_NODES = 8  # The last pass integrates the ratio of signal to background out at so many values.


def run(problem: Problem, variant: Variant) -> tuple[State, Hyperparameters]:
    """Return the last state, and the hyperparameters after each pass."""

    def step(last: State, turn: Array) -> tuple[State, Hyperparameters]:
        new = _one_pass(problem.beside(last.light.background.mean), variant, last, turn)
        return new, new.learned

    first = State.first(problem, variant)
    start = {name: _FIRST_JUMP_ODDS if name == _JUMP_ODDS else x for name, x in first.learned.items()}
    return lax.scan(step, first._replace(learned=problem.priors.chosen(start)), jnp.arange(_PASSES))


def _one_pass(problem: Problem, variant: Variant, last: State, turn: Array) -> State:
    (photons, instrument, _, priors, _), values = problem, last.learned
    inside, undecided, final = photons.inside, turn < _UNDECIDED, turn == _PASSES - 1
    gammas = last.light.signal.prior, last.light.background.prior
    evidence = evidence_of(problem, last, gammas, jnp.where(final, _NODES, 1))
    before = jnp.where(turn <= _UNDECIDED, _FIRST_LOG_ODDS, last.log_odds - last.log_bayes_factor)
    shared = share_as_stated(problem, variant, values, evidence, before, last.columns)
    presumed = (
        ~priors.is_given["background_photons"]
        * jax.nn.sigmoid(last.log_odds)
        * _presumed(last.light, photons.dwell)
    )
    log_bayes_factor = (photons.dwell > 0) * (evidence.level + jnp.log(shared.mean_likelihood) - presumed)
    around = presence_field.neighbours_log_odds(
        log_bayes_factor, inside, values["coupling"], variant.neighbours
    )
    # The first pass's evidence rests on a guess at the brightness, and says nothing of presence.
    log_odds = (turn > 0) * log_bayes_factor + jnp.where(undecided, _FIRST_LOG_ODDS, around)
    presence = jax.nn.sigmoid(log_odds) * inside

    peak, drawn = drawn_depth(problem, shared.posterior, turn)
    (signal, background), fog = measure_light(problem, last, drawn, peak, presence, log_bayes_factor)
    background_rate, of_background = _rate(
        "background", priors, last.light.background, background, inside, 0.0
    )
    faintest = Brightness(last.light.signal, background_rate).faintest(instrument, photons.dwell)
    # Selecting pixels by their own evidence would bias the mean upward, so only decisive evidence counts.
    counted = jax.nn.sigmoid(log_odds - (turn > 0) * log_bayes_factor.clip(-_DECISIVE, _DECISIVE)) * inside
    counted += 3 * inside / inside.sum()
    signal_rate, of_signal = _rate("signal", priors, last.light.signal, signal, counted, faintest)

    found = (
        values
        | of_signal
        | of_background
        | _of_field(problem, variant, values, shared, drawn, peak.mean, presence * peak.mass)
    )
    greatest = Ising(neighbours=variant.neighbours).ranges["coupling"].high
    coupling = presence_field.learn_coupling(log_bayes_factor, presence, inside, greatest, variant.neighbours)
    found["coupling"] = jnp.where(undecided, values["coupling"], coupling)
    light = Brightness(signal_rate, background_rate)
    learned = priors.chosen(found)
    return State(
        light, fog, learned, log_odds, log_bayes_factor, shared.posterior, peak, shared.slopes, shared.columns
    )


def _presumed(light: Brightness, dwell: Image) -> Image:
    """Return what a count's log Bayes factor gains only because the background was learned as what the surfaces left.

    It is the Poisson divergence between the two hypotheses, and it fades where the photons' times prove the surface.
    """
    signal, background = (rate.prior.mean * dwell + 1e-9 for rate in light)
    divergence = (signal + background) * jnp.log1p(signal / background) - signal
    return divergence.clip(0, _MOST_PRESUMED) * (background / (signal + background)) ** 2


def _rate(
    name: str, priors: Priors, last: Rate, own: Measured, weight: Image, least: Image | float
) -> tuple[Rate, Hyperparameters]:
    """Return the rate under its smooth level, and its mean and spread. A learned mean is no less than `least`."""
    stated = getattr(priors, name)
    relative, mean, spread = (
        own._replace(exposure=own.exposure * stated.mean),
        f"{name}_photons",
        f"{name}_spread",
    )
    found = priors.chosen({mean: relative.overall(weight)})
    overall = found[mean].clip(1e-12)
    # Pixels that seem empty count too, or a dim region would keep the level of a bright one and seem empty for ever.
    weight = jnp.maximum(weight, _LEAST_WEIGHT * (own.exposure > 0))
    # Each pixel is weighted by the inverse of its count's excess variance under the gamma prior.
    precision = weight / (1 + last.prior.mean * own.exposure / stated.shape)
    level = LocalLevel.smooth(relative, weight, precision, overall, stated.shape)
    found |= priors.chosen({spread: level.spread(overall, weight)})
    local = jnp.maximum(level.shrunk(overall, found[spread]) * stated.mean, ~priors.is_given[mean] * least)
    return own.updating(LocalGamma(jnp.full(local.shape, stated.shape), local.clip(1e-12))), found


def _of_field(
    problem: Problem,
    variant: Variant,
    values: Hyperparameters,
    shared: Shared,
    drawn: Image,
    mean: Image,
    sure: Image,
) -> Hyperparameters:
    """Learn the depth field's hyperparameters, and the guide's weight, from the pixels that are `sure` of a surface."""
    photons, instrument, cells, priors, _ = problem
    weight = transitions.present(photons.inside) * sure * onward(sure)
    ours = offers(priors.field, LAPLACE_STEPS)
    # Steps between two means are too short, and those between two independent draws are too long.
    depth = mean if ours else (mean + drawn) / 2
    steps = (onward(depth) - depth) / instrument.unit
    jumped = abs(steps) > hyperparameters.JUMP
    if ours:
        found = hyperparameters.of_steps(priors, steps, weight * ~jumped)
        return found | hyperparameters.of_jumps(priors, values, True, jumped, problem.covariates(), weight)
    found = {"guide_weight": hyperparameters.of_guide(priors, jumped, problem.covariates(), weight)}
    if names := [name for name in values if name.startswith(OF_FIELD)]:
        steps -= shared.slopes * cells.step / instrument.unit
        found |= hyperparameters.of_any_field(priors, values, names, steps, weight, variant.size)
    return found
