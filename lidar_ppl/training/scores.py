"""The loss: proper scoring rules of the true maps, which reward honest probabilities and not only small errors."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.engine.problem import Variant
from lidar_ppl.inference.lattice.engine.trained_passes import Carried, conclude, observe
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.inference.lattice.trained import network
from lidar_ppl.inference.lattice.trained.controls import PASSES, Controls
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.training.examples import Example

_PASS_WEIGHTS = np.array([0.15, 0.2, 0.35, 1], np.float32)
_SMALL_SQUARE = 0.1  # A mean squared error below this, in widths of the response, counts for little.
_LEAST_ERROR = 0.02  # No rate is asked to be known more precisely than this share of itself.


class Scores(NamedTuple):
    """Each is a mean over the pixels, and lower is better. All but `distance` are negative log-probabilities.

    Attributes:
        peak: That of whether the true depth lies within the posterior's highest peak.
        distance: The logarithm of the mean squared error of the depth's mean. It counts what lies far from the truth.
    """

    depth: Array
    presence: Array
    peak: Array
    distance: Array
    signal: Array
    background: Array


_WEIGHTS = np.array(Scores(1, 2, 0.6, 0.2, 0.3, 0.06), np.float32)  # type: ignore[arg-type]


def gradient(weights: Weights, example: Example) -> tuple[Weights, Float[Array, "score"]]:
    """Return the gradient of the weighted sum of all passes' scores, and the `Scores` of the last pass.

    The engine's state and the features are taken as constants. Each pass is then differentiated by itself, with respect
    to the outputs before and after it, and only the network is differentiated through all the passes.
    """
    problem, inside = example.problem, example.problem.photons.inside

    def step(last: Carried, turn: Array) -> tuple[Carried, Any]:
        def loss(before: Stack, change: Stack) -> tuple[Array, Any]:
            observed = observe(problem, last._replace(outputs=before), turn)
            hidden, outputs = network.apply(weights, turn, last.hidden, observed.features, inside)
            new = conclude(problem, observed, hidden, outputs + change, turn)
            scores = jnp.stack(_scores(new, example))
            return jnp.asarray(_PASS_WEIGHTS)[turn] * (scores @ _WEIGHTS), (new, observed.features, scores)

        slopes, (new, *read) = jax.grad(loss, (0, 1), has_aux=True)(last.outputs, 0 * last.outputs)
        return new, (*slopes, *read)

    first = Carried.first(problem, Variant(), weights)
    _, (before, after, features, scores) = lax.scan(step, first, jnp.arange(PASSES))

    def linearised(weights: Weights) -> Array:
        hidden, total = first.hidden, (network.first_outputs(weights) * before[0]).sum()
        for turn, slope in enumerate(after.at[:-1].add(before[1:])):
            hidden, outputs = network.apply(weights, turn, hidden, features[turn], inside)
            total += (outputs * slope).sum()
        return total

    return jax.grad(linearised)(weights), scores[-1]


def _scores(found: Carried, example: Example) -> Scores:
    (photons, instrument, cells, *_), true, state = example.problem, example.targets, found.state
    inside, there = (
        photons.inside / photons.inside.sum(),
        true.presence * photons.inside / photons.inside.sum(),
    )

    def probability(depth: Image) -> Image:
        """Return that of the cells that overlap a finest cell centred on this depth, each by its share."""
        overlap = (cells.width + cells.step) / 2 - abs(cells.depth - depth[..., None])
        return (state.posterior * (overlap / cells.step).clip(0, 1)).sum(-1)

    chance = jnp.maximum(probability(true.depth), probability(true.other_depth))
    miss = jnp.minimum(abs(state.peak.mean - true.depth), abs(state.peak.mean - true.other_depth))
    within = miss < jnp.maximum(instrument.fwhm, state.peak.width)
    mass = state.peak.mass.clip(1e-6, 1 - 1e-6)
    peak_log_odds = jnp.log(mass / (1 - mass)) + Controls.of(found.outputs).peak[0]
    error = ((state.posterior * cells.depth).sum(-1) - true.depth) / instrument.fwhm
    return Scores(
        -(there * jnp.log(chance + 1e-8)).sum(),
        (inside * optax.sigmoid_binary_cross_entropy(state.log_odds, true.presence)).sum(),
        (there * optax.sigmoid_binary_cross_entropy(peak_log_odds, 1.0 * within)).sum(),
        jnp.log1p((there * true.single * error**2).sum() / _SMALL_SQUARE),
        (there * true.single * _rate_score(state.light.signal.posterior, true.signal)).sum(),
        (inside * true.single * _rate_score(state.light.background.posterior, true.background)).sum(),
    )


def _rate_score(posterior: LocalGamma, true: Image) -> Image:
    """Return the score of the log-normal distribution with the same moments. Beyond three deviations it is linear."""
    variance = jnp.log1p(1 / posterior.shape)
    error = jnp.log(true + 1e-9) - jnp.log(posterior.mean + 1e-9) + variance / 2
    variance += _LEAST_ERROR**2
    return optax.huber_loss(error / jnp.sqrt(variance), delta=3.0) + jnp.log(variance) / 2
