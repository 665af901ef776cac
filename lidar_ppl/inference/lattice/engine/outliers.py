"""Widens the network's prior on the signal wherever the pixels' own counts contradict it."""

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array

from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.engine.brightness import FEW_PHOTONS, Measured, Rate
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.likelihood.photons import Image

_GLINT = 12.0  # A signal whose count has a greater deviance above its prior is taken from its own photons.
_SPOT_SHAPE = 5.0  # A dark spot is judged under a gamma prior of this shape about its neighbours' signal.


def robust_signal(
    prior: LocalGamma, trust: Image, own: Measured, presence: Image, applies: Array, final: Array
) -> Rate:
    """Return the signal's posterior. A gamma prior has too light a tail for glints, dark spots and speckle.

    A glint takes its mean from its own photons, and in the `final` pass so does a dark spot that has a few.
    No prior is narrower than the scatter of the counts nearby.
    """
    counts, exposure = blur(presence * jnp.stack(own), 1.0)
    close = LocalGamma(jnp.float32(_SPOT_SHAPE), counts.clip(0) / (exposure + 1e-12))
    dark = final * (own.counts > FEW_PHOTONS) * (-own.deviance(close)).clip(0)
    outlier = stop_gradient(applies * jax.nn.sigmoid(jnp.maximum(own.deviance(prior), dark) - _GLINT))
    scatter = stop_gradient(applies * own.excess_variance(prior.mean, presence))
    shape, alone = 1 / jnp.maximum(1 / prior.shape, scatter), own.counts.clip(1) / (own.exposure + 1e-12)
    widened = LocalGamma(shape ** (1 - outlier), prior.mean ** (1 - outlier) * alone**outlier)
    return own.times(trust + outlier * (1 - trust)).updating(widened)
