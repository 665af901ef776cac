"""What is believed of each pixel before a frame, how that frame's photons change it, and what the next one inherits.

A pixel shows its still scene, or something else that its neighbourhood shares. The first has a long memory and little
need of neighbours; the second is found from one frame's photons, pooled, and followed from frame to frame. Both are
distributions over the cells of depth, of which the last stands for no surface. The still scene remembers a pixel's own
photons alone, since a belief that held its neighbours' would come back to them and never fade.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.xla import top_index, unfused
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice.neighbourhoods import Stack, neighbours
from lidar_ppl.likelihood.photons import Image

_CAP = 5.0  # nats, that one pixel counts for in a pool
_MOST_ODDS = 200.0  # of a change, from the neighbours alone
_LINES = 0.1  # the weight of a pool along a row, and of one along a column, beside the round pool
_OUTLINE, _USUAL, _NEARBY = (
    0.45,
    32.0,
    17,
)  # that share, the nats that are usual, and the side of what is nearby
_ALONE = 0.2  # the weight of a change that no neighbour shares
_YOUNG, _YOUTH = (
    0.1,
    1.5,
)  # the further chance of a change in a new still scene, and the frames in which that fades
_SHARPENING = 0.3  # the neighbours' support counts twice above this
_LEAST_STILL = 0.02  # the probability that a covered pixel is uncovered
_BLUR = 0.2  # of a moving surface, to each cell beside
# In a frame: the share of a cover that stays; and of the still scene, the share that is given to each cell beside, that
# is taken from the neighbours, that is forgotten, and that a cover at least replaces.
_KEPT, _DRIFT, _LEAK, _FORGOTTEN, _ADOPTED = 0.98, 0.005, 0.004, 0.002, 0.025


class Ties(NamedTuple):
    """The priors, on cells.

    Attributes:
        anywhere: Of a pixel of which nothing is known.
        step, jump, outline: The probability that a neighbour is in a given cell beside, on another surface, and
            otherwise in having one.
        change: That a pixel gets a new surface.
        pool: The width in pixels over which a change is sought.
        bonds: The weight of each of a pixel's eight neighbours.
    """

    anywhere: Float[Array, "cell"]
    step: Array
    jump: Array
    outline: Array
    change: Array
    pool: Array
    bonds: Stack


class Belief(NamedTuple):
    """
    Attributes:
        still: The scene that a pixel shows unless it is covered.
        moving: The probability that it shows something else, in each cell.
        age: The frames in which it has shown that still scene.
    """

    still: Volume
    moving: Volume
    age: Image

    @classmethod
    def unknown(cls, anywhere: Float[Array, "cell"], size: tuple[int, ...]) -> Self:
        still = jnp.broadcast_to(anywhere, (*size, len(anywhere)))
        return cls(still, jnp.zeros_like(still), jnp.zeros(size))


def carried(
    belief: Belief, ties: Ties, shift: Int[Array, "row col"], sideways: Array, elapsed: Array
) -> Belief:
    """After so many frame periods, in which covers move by `shift` cells and by some `sideways` pixels."""
    leak, forget = (1 - (1 - x) ** elapsed for x in (_LEAK, _FORGOTTEN))
    still = _smeared(belief.still, jnp.minimum(_DRIFT * elapsed, _BLUR))
    still = (1 - forget) * (
        (1 - leak) * still + leak * _around(belief.still, ties.bonds[:4])
    ) + forget * ties.anywhere

    cell = jnp.arange(len(ties.anywhere))
    moving = _pooled(_pooled(belief.moving, sideways, 0, mean=True), sideways, 1, mean=True)
    place = cell - shift[..., None]
    moved = jnp.take_along_axis(moving, place.clip(0, len(cell) - 2), -1) * (place >= 0) * (ties.anywhere > 0)
    moving = _smeared(unfused(jnp.where(cell == cell[-1], moving, moved)), _BLUR)
    return Belief(*unfused((still, _KEPT**elapsed * moving)), belief.age)


def updated(belief: Belief, log_likelihood: Volume, ties: Ties) -> tuple[Belief, Volume]:
    """And each pixel's prior, from all photons so far but its own in this frame."""
    best = log_likelihood.max(-1, keepdims=True)
    likelihood = relative(log_likelihood)
    shown = _with_neighbours(belief.still, ties)
    expected = best + jnp.log((shown * likelihood).sum(-1, keepdims=True))
    shared = _shared_surprise(unfused((log_likelihood - expected).clip(-_CAP, _CAP)), ties.pool)
    change = ties.change + _YOUNG * jnp.exp(-belief.age[..., None] / _YOUTH)
    other = _smeared(unfused((change * ties.anywhere + belief.moving) * (shared + _ALONE)), _BLUR)
    weight = other.sum(-1, keepdims=True)
    odds = jnp.minimum(weight / (1 - belief.moving.sum(-1, keepdims=True)).clip(_LEAST_STILL), _MOST_ODDS)
    other, shown = other / weight * (odds / (1 + odds)), shown / (1 + odds)
    prior = unfused(shown + other)
    evidence = (prior * likelihood).sum(-1, keepdims=True)
    stayed = (shown * likelihood).sum(-1, keepdims=True) / evidence
    return _remembered(belief, likelihood, stayed, unfused(other * likelihood / evidence)), prior


def relative(log_likelihood: Volume) -> Volume:
    return unfused(jnp.exp((log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-30)))


def _with_neighbours(still: Volume, ties: Ties) -> Volume:
    around = _smeared(unfused(_around(still, ties.bonds)), ties.step)
    absent, last = around[..., -1:], jnp.arange(len(ties.anywhere)) == len(ties.anywhere) - 1
    elsewhere = (ties.jump * (1 - absent) + ties.outline * absent) * ties.anywhere / (1 - ties.anywhere[-1])
    support = around + jnp.where(last, ties.outline * (1 - absent), elsewhere)
    shown = still * support * (support + _SHARPENING) * (ties.anywhere > 0) / (ties.anywhere + 1e-9)
    return unfused(shown / shown.sum(-1, keepdims=True))


def _shared_surprise(surprise: Volume, pixels: Array) -> Volume:
    """The Bayes factor of each cell against the still scene, in the other pixels of a patch or a line.

    Something far brighter than was expected would spread as far as a pool reaches. So a share of the greatest evidence
    nearby is taken off, beyond what is usual, which keeps it within its outline.
    """
    length = jnp.sqrt(2 * jnp.pi) * pixels**2  # as many pixels as the patch has
    patch, down, across = (
        _pooled(_pooled(surprise, pixels, 0), pixels, 1),
        *(_pooled(surprise, length, x) for x in (0, 1)),
    )
    pools = (
        (
            1 - 2 * _LINES,
            patch,
            lax.reduce_window(patch.max(-1), -jnp.inf, lax.max, (_NEARBY,) * 2, (1, 1), "SAME"),
        ),
        (_LINES, down, down.max((0, 2))[None]),
        (_LINES, across, across.max((1, 2))[:, None]),
    )
    total = jnp.zeros(())
    for weight, pool, most in pools:
        price = unfused(_OUTLINE * (most - _USUAL).clip(0))[..., None]
        total += weight * jnp.exp((pool - surprise - price).clip(-30, 60))
    return total


def _remembered(belief: Belief, likelihood: Volume, stayed: Array, moving: Volume) -> Belief:
    """What lies behind the still scene replaces it at once, and what lies before it only while that is young."""
    best, cell = top_index(belief.still)[..., None], jnp.arange(moving.shape[-1])
    rate = jnp.maximum((1 + belief.age[..., None]) ** -2, _ADOPTED)
    adopted, apart = unfused(moving * jnp.where(cell < best - 1, rate, 1)), abs(cell - best) > 1
    covered, own = (moving - adopted).sum(-1, keepdims=True), belief.still * likelihood
    still = stayed * own / own.sum(-1, keepdims=True) + adopted + covered * belief.still
    age = (1 - (adopted * apart).sum(-1)) * (belief.age + stayed[..., 0])
    return Belief(still, moving * apart, age)


def _around(values: Volume, bonds: Stack) -> Volume:
    """The mean over the first so many neighbours. A pixel that has none stands in for them."""
    total = bonds.sum(0) + 1e-6
    terms = (w[..., None] * x for w, x in zip(bonds / total, neighbours(values, len(bonds)), strict=True))
    return sum(terms, (1e-6 / total)[..., None] * values)


def _pooled(values: Volume, pixels: Array, axis: int, mean: bool = False) -> Volume:
    """The Gaussian-weighted sum along an axis, in which a pixel's own weight is one; or that mean."""
    place = jnp.arange(values.shape[axis])
    distance = (place[:, None] - place) / pixels
    weights = jnp.where(abs(distance) < 3.5, jnp.exp(-0.5 * distance**2), 0)
    weights = weights / weights.sum(1, keepdims=True) if mean else weights
    if axis == 0:
        return jnp.matmul(weights, values.reshape(len(values), -1), precision="highest").reshape(values.shape)
    return jnp.matmul(jnp.broadcast_to(weights, (len(values), *weights.shape)), values, precision="highest")


def _smeared(values: Volume, share: Array | float) -> Volume:
    """So much of each cell goes to each one beside it. The last cell is no depth, and the one before it is unused."""
    number = values.shape[-1]
    cell, wide = jnp.arange(number), jnp.pad(values, ((0, 0), (0, 0), (1, 1)))
    return jnp.where(
        cell < number - 2, (1 - 2 * share) * values + share * (wide[..., :-2] + wide[..., 2:]), values
    )
