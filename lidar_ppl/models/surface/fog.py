"""How much of each pixel's background has the scan's shape in time, where that is not flat.

Fog need not be in proportion to the daylight, and a shape that is wrong by a tenth shows as a faint wall.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.lattice.local_means import Rates, local_priors
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.likelihood.low_rank import LowRank
from lidar_ppl.likelihood.photons import Image

_SHARES = np.linspace(
    0.01, 0.99, 15, dtype=np.float32
)  # at which the information is computed; also the bounds


def start(instrument: Instrument) -> Array:
    """The scan's own share: all that stands above the shape's lowest level."""
    recorded = instrument.background > 0
    lowest = jnp.where(recorded, instrument.background, jnp.inf).min()
    return (1 - lowest * recorded.sum() / instrument.bins).clip(_SHARES[0], 1)


def shape(instrument: Instrument, share: Image | None) -> LowRank:
    """Each pixel's background in time. With no `share` it is the scan's."""
    if share is None:
        return LowRank(instrument.background[None])
    return LowRank(_parts(instrument), jnp.stack([1 - share, share]))


def update(share: Image, score: Image, background: Image, dwell: Image, instrument: Instrument) -> Image:
    """One step of Fisher scoring, with the fog's photons as a rate that is either smooth or follows the background."""
    flat, fog = _parts(instrument)
    information = ((fog - flat) ** 2 / (flat + _SHARES[:, None] * (fog - flat) + 1e-9)).sum(
        1
    ) / instrument.bins
    exposure = share * jnp.interp(share, _SHARES, information) * dwell
    counts = share * (exposure * background + score)
    overall = counts.sum().clip(1e-3) / exposure.sum().clip(1e-9)
    link = background * dwell.sum().clip(1e-9) / (background * dwell).sum().clip(1e-9)
    rates = Rates(counts[None], exposure[None], 1.0 * (dwell > 0)[None], link[None], overall.reshape(1, 1, 1))
    concentration, (mean,) = local_priors(rates, Surface(*[0 * share] * 3), 1 + 0 * share)
    photons = (concentration + counts.clip(0)) / (concentration / mean + exposure)
    return (photons / background).clip(_SHARES[0], _SHARES[-1])


def _parts(instrument: Instrument) -> Float[Array, "2 bin"]:
    """A flat background, and the rest. Each has a mean of one."""
    flat, share = (
        (instrument.background > 0) * instrument.bins / (instrument.background > 0).sum(),
        start(instrument),
    )
    return jnp.stack([flat, ((instrument.background - (1 - share) * flat) / share).clip(0)])
