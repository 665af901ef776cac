"""The engine's entry point: the photons go in, and the maps come out."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl.inference.lattice import transitions
from lidar_ppl.inference.lattice.depth_posterior import DepthPosterior
from lidar_ppl.inference.lattice.engine import stated_passes, trained_passes
from lidar_ppl.inference.lattice.engine.brightness import Brightness
from lidar_ppl.inference.lattice.engine.mean_depth import mean_depth
from lidar_ppl.inference.lattice.engine.problem import Problem, Variant
from lidar_ppl.inference.lattice.engine.refinement import SLOPE_TAILS, Own, refined
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.inference.lattice.trained.controls import Controls
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.likelihood.photons import Image

# Other surfaces are taken as known, which makes the network too sure. The odds are then raised to this power.
_BESIDE_OTHERS = 0.75


class Solution(NamedTuple):
    """Depths are in the scan's own bins.

    Attributes:
        path: Each hyperparameter after each pass.
        depth: The fields of a `Depth`, about the chosen estimate.
        mean: The depth's posterior mean.
        surface: The likeliest surface, and `peak` its probability and the standard deviation of its depth.
    """

    presence: Image
    log_bayes_factor: Image
    light: Brightness
    path: dict[str, Float[Array, "pass"]]
    depth: tuple[Image, ...]
    mean: Image
    surface: Surface
    peak: tuple[Image, Image]
    own: Own


def solve(
    problem: Problem, variant: Variant, weights: Weights | None, by_mean: Array | bool = False
) -> tuple[Solution, DepthPosterior]:
    """Find one surface in each pixel. With no `weights`, the network is off.

    Args:
        by_mean: Whether a depth is estimated by its posterior mean, and not by its highest peak.
    """
    photons, instrument, cells, priors, _ = problem
    log_pair, steered = None, None
    if weights is None:
        state, path = stated_passes.run(problem, variant)
        log_pair = partial(
            transitions.log_pairs, priors.field_at(state.learned), photons, instrument.unit, variant.size
        )
    else:
        steered, path = trained_passes.run(problem, variant, weights)
        state = steered.state
    power = _BESIDE_OTHERS if steered is not None and problem.others is not None else 1
    presence = jax.nn.sigmoid(power * state.log_odds) * photons.inside
    spread = SLOPE_TAILS * priors.chosen(state.learned)["slope_spread"] * instrument.unit
    surface, variance, own = refined(
        problem.beside(state.light.background.mean), state, presence, spread, log_pair
    )
    posterior = DepthPosterior.of(state.posterior, cells, state.peak, surface.depth, variance)
    if steered is None:
        mean = posterior.overall_mean()
    else:
        logits = problem.edge_logits(priors.chosen(state.learned))
        mean = mean_depth(posterior, steered.around.occupied, presence, logits)
        posterior = posterior.with_peak_odds(jnp.exp(Controls.of(steered.outputs).peak[0]))
    depth = posterior.summarise(instrument.fwhm, jnp.where(by_mean, mean, posterior.mean))
    peak = posterior.mass, posterior.deviation
    return Solution(
        presence, state.log_bayes_factor, state.light, path, depth, mean, surface, peak, own
    ), posterior
