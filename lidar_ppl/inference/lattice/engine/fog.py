"""The share of each pixel's background that has the scan's shape in time, where that shape is not flat.

Fog need not be in proportion to the daylight, and a shape that is wrong by a tenth would show as a faint wall.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.fisher_scoring import Instrument, photon_sums
from lidar_ppl.inference.lattice.neighbourhoods import blur
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image

# The Fisher information is tabulated at these shares. The first and the last are also the bounds.
_SHARES = np.linspace(0.01, 0.99, 15, dtype=np.float32)
_SCALES = 2.5, 7.0  # The fog is averaged under Gaussians of so many pixels, and over the whole image.
_FIRST_STEPS = 3


def start(instrument: Instrument) -> Array:
    """Return the scan's own share, which is all that stands above the lowest level of its shape."""
    recorded = instrument.background > 0
    lowest = jnp.where(recorded, instrument.background, jnp.inf).min()
    return (1 - lowest * recorded.sum() / instrument.bins).clip(_SHARES[0], 1)


def shape(instrument: Instrument, share: Image | None) -> LowRank:
    """Return each pixel's background in time. With no `share`, it is the scan's."""
    if share is None:
        return LowRank(instrument.background[None])
    return LowRank(_parts(instrument), jnp.stack([1 - share, share]))


def update(share: Image, score: Image, background: Image, dwell: Image, instrument: Instrument) -> Image:
    """Make one step of Fisher scoring.

    The fog's photons are either smooth over the image, or a smooth share of the background. Averages of both
    kinds and of several sizes are weighted by how well each predicts the pixels nearby.
    """
    flat, fog = _parts(instrument)
    information = ((fog - flat) ** 2 / (flat + _SHARES[:, None] * (fog - flat) + 1e-9)).sum(1)
    exposure = share * jnp.interp(share, _SHARES, information / instrument.bins) * dwell
    counts, links = share * (exposure * background + score), jnp.stack([jnp.ones_like(share), background])
    terms = jnp.concatenate([counts[None], exposure * links])
    whole = jnp.broadcast_to(terms.sum((1, 2), keepdims=True), terms.shape)
    # Each estimate is from the other pixels, so that it is scored fairly. It has one photon's worth of the whole added.
    sums = (jnp.stack([*(blur(terms, scale) for scale in _SCALES), whole]) - terms).clip(0)
    spare = (whole[1:] + 1e-9) / whole[0].clip(1e-3)
    means = (links * (sums[:, :1] + 1) / (sums[:, 1:] + spare)).reshape(-1, *share.shape)
    fits = blur(counts * jnp.log(means + 1e-20) - means * exposure, _SCALES[0])
    return ((jax.nn.softmax(fits, 0) * means).sum(0) / background).clip(_SHARES[0], _SHARES[-1])


def first(photons: PhotonList, instrument: Instrument, background: Image) -> Image:
    """Return the shares that fit the photons if no pixel has a surface. Wrong ones would start false surfaces."""
    zero = jnp.zeros_like(background)

    def step(_: Array, share: Image) -> Image:
        score = photon_sums(photons, instrument, shape(instrument, share), zero, zero, zero + 1)[2]
        return update(share, score, background, photons.dwell, instrument)

    return lax.fori_loop(0, _FIRST_STEPS, step, zero + start(instrument))


def _parts(instrument: Instrument) -> Float[Array, "2 bin"]:
    """Return a flat background and the rest of the shape. Each has a mean of one."""
    recorded, share = instrument.background > 0, start(instrument)
    flat = recorded * instrument.bins / recorded.sum()
    return jnp.stack([flat, ((instrument.background - (1 - share) * flat) / share).clip(0)])
