"""A gamma prior for each pixel's rate, from the other pixels' counts, by empirical Bayes.

Its mean mixes averages of several sizes, each also in proportion to a second image, by how well they predict the
counts nearby. Beside an edge only the small ones do, so the edge is kept.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from lidar_ppl._compute.xla import log1p, unfused
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, neighbours, widening_sums
from lidar_ppl.inference.lattice.planes import Surface
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.likelihood.poisson import log_negative_binomial

_LEVELS = 4
_SIDES = 3, 6  # pixels at which the other side of an edge is looked for
_DARKER, _DARKER_PRICE = 3.0, 2.5  # the least ratio of an edge, and the nats for which a pixel changes sides
_SHRINKAGE = 0.3  # pixels' worth of a wider mean in each
_SHAPES = 2 ** np.arange(-1, 9, dtype=np.float32)
_SAMPLE = 3000  # pixels from which the shape is learned
# As in `planes`; the predictions are scored under a gamma prior of a fixed shape.
_NEARBY, _NEARBY_PIXELS, _OVERALL, _SCORING_SHAPE = 0.3, 2.5, 150.0, 20.0
_MOST_LOSS, _MOST_OVERALL = 3.0, 4.0


class Rates(NamedTuple):
    """What is known of some images of rates.

    Attributes:
        counts: They need not be whole, and as unbiased estimates may be negative.
        weight: How far each pixel counts, from 0 to 1.
        link: An image that the rate may follow.
        overall: The rate where no pixel counts.
    """

    counts: Stack
    exposure: Stack
    weight: Stack
    link: Stack
    overall: Float[Array, "layer 1 1"]


def local_priors(rates: Rates, surface: Surface, gap: Image) -> LocalGamma:
    """One for each layer. The first is not averaged across a `gap` in the surface's depth."""
    counts, exposure, weight, link, overall = rates
    own, total = (
        weight * jnp.stack([counts, exposure, exposure * link]),
        partial(jnp.sum, axis=(-2, -1), keepdims=True),
    )
    first = (np.arange(3 * len(counts)) % len(counts) == 0)[:, None, None]

    def carried(offset: Array, other: Stack, sums: Stack) -> Stack:
        return sums * jnp.where(first, surface.affinity(offset, other, gap), 1)

    sums = widening_sums(own.reshape(-1, *gap.shape), _LEVELS, jnp.stack(surface), carried)
    sums = jnp.concatenate([sums.reshape(-1, *own.shape), (total(own) - own)[None]]).clip(0)
    spare = _SHRINKAGE * total(own[1]) / total(weight * (exposure > 0)).clip(1e-9) + 1e-12
    wide = (sums[-2, 0] + spare * overall) / (sums[-2, 1] + spare)
    links = jnp.stack([jnp.ones_like(link), link])
    means = links * (sums[:, :1] + spare * wide) / (sums[:, 1:] + spare * links)
    means = jnp.maximum(means, 1e-6 * overall).reshape(-1, *counts.shape)

    load = means * exposure / _SCORING_SHAPE + 1e-20
    fit = unfused(-weight * (counts * log1p(1 / load) + _SCORING_SHAPE * log1p(load)))
    fit = jnp.maximum(fit - fit.max(0), -_MOST_LOSS)
    whole = _OVERALL * total(fit) / total(weight).clip(1)
    score = _NEARBY * blur(fit, _NEARBY_PIXELS) + jnp.maximum(whole - whole.max(0), -_MOST_OVERALL)
    mean = (jax.nn.softmax(score, 0) * means).sum(0)

    every = max(1, round((gap.size / _SAMPLE) ** 0.5))
    count, expected, counted = (
        x[:, ::every, ::every] for x in (counts.clip(0), mean * exposure + 1e-9, weight**3)
    )
    shapes = _SHAPES[:, None, None, None]
    fit = total(counted * log_negative_binomial(count, expected, shapes)) - 0.5 * np.log(shapes / 2) ** 2
    return LocalGamma(jnp.exp((jax.nn.softmax(fit, 0) * np.log(shapes)).sum((0, 2, 3))), mean)


def darker_side(mean: Image, counts: Image, exposure: Image, usable: Bool[Array, "row col"]) -> Image:
    """Beside an edge the averages take in the brighter side. A pixel's counts may give it the darker one's mean."""
    inverse = unfused(jnp.where(usable, 1 / mean, 0))
    darkest = 1 / reduce(
        jnp.maximum, (x for far in _SIDES for x in neighbours(inverse, distance=far)), 1 / mean
    )
    better = counts.clip(0) * jnp.log(darkest / mean) - (darkest - mean) * exposure
    chance = (_DARKER * darkest < mean) * jax.nn.sigmoid(2 * (better - _DARKER_PRICE))
    return mean + chance * (darkest - mean)
