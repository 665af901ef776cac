"""The Cramér–Rao bound on one pixel's depth, from the observation model by automatic differentiation.

With J the derivatives of a bin's rate by the depth, the signal and the background, the Fisher information is

    Σ over the bins of  J Jᵀ / rate                       for Poisson counts
    Σ over the bins of  live · J Jᵀ / (exp(flux) − 1)     for a detector with `live` pulses in a bin, and J of the flux

and the bound is the root of the first entry of its inverse. So the signal and the background count as unknown.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse.linalg import LinearOperator, gmres

from lidar_ppl.likelihood.poisson import Scene, expected_counts
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.detector import Detector

_PLACES = 0.125, 0.375, 0.625, 0.875  # The variance is averaged over these places of the depth within a bin.


def depth_bound(pulse: Pulse, signal: float, background: float, detector: Detector | None = None) -> float:
    """Return the least standard deviation in bins, for a return in the window's middle and these arriving photons."""
    variances = []
    for place in _PLACES:
        unknowns = jnp.array([pulse.bins // 2 + place, signal, background])
        rate, slopes = (np.asarray(x, float) for x in _rate_and_slopes(unknowns, pulse))
        weight = 1 / rate
        if detector:
            flux = rate / detector.pulses
            weight = _live_pulses(detector, flux) / detector.pulses**2 / np.expm1(flux)
        variances.append(np.linalg.inv(slopes.T * weight @ slopes + 1e-30 * np.eye(3))[0, 0])
    return float(np.sqrt(np.mean(variances)))


@jax.jit
def _rate_and_slopes(unknowns: Float[Array, "3"], pulse: Pulse) -> tuple[Array, Array]:
    def rate(unknowns: Array) -> Array:
        depth, signal, background = unknowns.reshape(3, 1, 1)
        return expected_counts(Scene.single(signal, depth, background), pulse, 0, jnp.arange(pulse.bins))

    return rate(unknowns), jax.jacfwd(rate)(unknowns)


def _live_pulses(detector: Detector, flux: Float[np.ndarray, "bin"]) -> Float[np.ndarray, "bin"]:
    """Return their expected number. It is linear in the mean counts, which in turn are in proportion to it."""
    if detector.dead_time is None:
        return detector.pulses * np.exp(flux - flux.cumsum())
    chance, pulses = -np.expm1(-flux), np.array([1.0 * detector.pulses])

    def with_blind(live: np.ndarray) -> np.ndarray:
        return live + pulses - detector.live_pulses((live * chance)[None], pulses, flux[None], flux[:1])[0]

    operator = LinearOperator((flux.size,) * 2, with_blind, dtype=float)
    return gmres(operator, np.full(flux.size, pulses[0]), rtol=1e-6)[0].clip(0)
