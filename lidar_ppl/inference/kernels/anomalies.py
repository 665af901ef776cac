"""Moves each site's `anomaly_signal`, which has an exponential prior, and then its flag `anomaly` by Gibbs.

The signal is proposed from a truncated logistic distribution that is close to its conditional given an anomaly. While
the flags are drawn, a site with no anomaly holds such a proposal in place of a draw from the prior (the pseudo-prior
of Carlin and Chib, 1995). A flag's odds are then nearly those with the signal integrated out.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.kernels.base import Kernel, State, algorithm, init
from lidar_ppl.inference.kernels.mixture import Spectra
from lidar_ppl.priors.anomaly_field import AnomalyField

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

_FARTHEST = 4.0  # scales of the logistic below zero, beyond which its positive part is exponential anyway
_LEAST = 1e-6  # of that scale, against rounding


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        counts: Spectra,
        seen: Spectra,
        mixed: Spectra,
        field: AnomalyField,
        mean: ArrayLike,
    ) -> tuple[State, None]:
        flag, old, keys = (
            state.position["anomaly"],
            state.position["anomaly_signal"],
            jax.random.split(rng_key, 3),
        )
        move, test = draw_uniform(keys[0], (2, *old.shape))
        cost, log_test = seen + 1 / jnp.asarray(mean), jnp.log(test)
        scale = jnp.sqrt(1 + 0.4 * counts) / cost
        middle = jnp.maximum(((counts + 0.5) / cost - mixed) / scale, -_FARTHEST)
        positive = 1 / (1 + jnp.exp(-middle))
        tried = scale * jnp.maximum(middle + jnp.log(1 / (move * positive) - 1), _LEAST)
        tried, positive = unfused((tried, positive))

        def log_odds(signal: Spectra) -> Spectra:
            """log(likelihood ratio · prior / proposal)."""
            proposed = log_proposal(signal / scale - middle, positive * scale / mean)
            return counts * jnp.log(1 + signal / mixed) - cost * signal - proposed

        before, after = unfused((log_odds(old), log_odds(tried)))
        keep = flag & (log_test > after - before)
        signal, odds = unfused((jnp.where(keep, old, tried), jnp.where(keep, before, after)))
        flag = field.sweep(keys[1], flag, odds)
        unused = -jnp.log(draw_uniform(keys[2], old.shape)) * mean
        return State({"anomaly": flag, "anomaly_signal": jnp.where(flag, signal, unused)}), None

    return kernel


def log_proposal(standardised: Spectra, normaliser: Spectra) -> Spectra:
    """The logarithm of the standard logistic density over `normaliser`."""
    return -abs(standardised) - jnp.log((1 + jnp.exp(-abs(standardised))) ** 2 * normaliser)


def as_top_level_api(
    counts: Spectra, seen: Spectra, mixed: Spectra, field: AnomalyField, mean: ArrayLike
) -> "SamplingAlgorithm":
    """counts ~ Poisson(seen · (mixed + anomaly · anomaly_signal)).

    Args:
        field: The prior on where the anomalies are.
        mean: The prior mean of an anomaly's photons.
    """
    return algorithm(build_kernel(), counts, seen, mixed, field, mean)
