"""What is believed of each pixel before a frame, how that frame's photons change it, and what the next one inherits.

A pixel shows its still scene, or something else that its neighbourhood shares. The first has a long memory and little
need of neighbours; the second is found from one frame's photons, pooled, and followed from frame to frame. Both are
distributions over the cells of depth, of which the last stands for no surface.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.xla import top_index, unfused
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.likelihood.photons import Image

C = dict(CAP=3.0, ODDS=200.0, LINE=1.0, LOOSE=0.02, KEEP=0.98, NORM=1.0, FLOOR=0.05, POWER=2.0, STAY=0.02, MSMEAR=0.25, AGE=0.95, ABSENT=0.8, SIDE=1.5, W=0.1, AP=2.0, LEAK=0.004, FORGET=0.002, ADOPT=0.01, DRIFT=0.005, SMEAR=0.1)


class Belief(NamedTuple):
    """
    Attributes:
        still: The scene that a pixel shows unless it is covered.
        moving: The probability that it shows something else, in each cell.
    """

    still: Volume
    moving: Volume
    age: Image

    @classmethod
    def unknown(cls, anywhere: Float[Array, "cell"], size: tuple[int, ...]) -> Self:
        still = jnp.broadcast_to(anywhere, (*size, len(anywhere)))
        return cls(still, jnp.zeros_like(still), jnp.zeros(size))


class Update(NamedTuple):
    """`prior` is a pixel's without its own photons. `still` and `moving` add up to its posterior."""

    prior: Volume
    still: Volume
    moving: Volume
    own: Volume


def update(belief, log_likelihood, anywhere, change_rate, pixels, C) -> Update:
    best = log_likelihood.max(-1, keepdims=True)
    likelihood = unfused(jnp.exp((log_likelihood - best).clip(-30)))
    wide = jnp.pad(belief.still, ((1, 1), (1, 1), (0, 0)), "reflect")
    rows, cols = belief.age.shape
    around = sum(wide[i : i + rows, j : j + cols] for i in range(3) for j in range(3) if (i, j) != (1, 1)) / 8
    support = _smeared(unfused(around), 0.25) + C["FLOOR"] * anywhere
    shown = belief.still * support * (support + C["POWER"] * 0.05) / (anywhere + 1e-9) ** C["NORM"]
    shown = unfused(shown / shown.sum(-1, keepdims=True))
    expected = best + jnp.log((shown * likelihood).sum(-1, keepdims=True))
    surprise = unfused((log_likelihood - expected).clip(-C["CAP"], C["CAP"]))
    length = C["LINE"] * jnp.sqrt(2 * jnp.pi) * pixels**2
    pools = _pooled(_pooled(surprise, pixels, 0), pixels, 1), _pooled(surprise, length, 0), _pooled(surprise, length, 1)
    shared = sum(weight * jnp.exp((x - surprise).clip(-30, 60)) for weight, x in zip((0.8, C["W"], C["W"]), pools))
    other = _smeared(unfused((change_rate * anywhere + belief.moving) * (shared + C["LOOSE"])), C["SMEAR"])
    stays = (1 - belief.moving.sum(-1, keepdims=True)).clip(C["STAY"])
    odds = other.sum(-1, keepdims=True) / stays
    chance = jnp.minimum(odds, C["ODDS"])
    chance = chance / (1 + chance)
    other, still = other * (chance / odds / stays), (1 - chance) * shown
    prior = unfused(still + other)
    own = belief.still * likelihood
    likelihood /= (prior * likelihood).sum(-1, keepdims=True)
    return Update(prior, *unfused((still * likelihood, other * likelihood, own / own.sum(-1, keepdims=True))))


def carried(belief, found: Update, anywhere, shift, elapsed, C) -> Belief:
    best, cell = top_index(belief.still)[..., None], jnp.arange(len(anywhere))
    rate = jnp.maximum(1 / (1 + belief.age[..., None]), C["ADOPT"])
    rate = jnp.maximum(rate**C["AP"], C["ADOPT"])
    adopted = unfused(found.moving * jnp.where(cell < best - 1, rate, 1))
    shown, covered = found.still.sum(-1, keepdims=True), (found.moving - adopted).sum(-1, keepdims=True)
    replaced = (adopted * (abs(cell - best) > 1)).sum(-1)
    age = (1 - replaced) * (belief.age + shown[..., 0])
    still = unfused(shown * found.own + adopted + covered * belief.still)
    wide = jnp.pad(still, ((1, 1), (1, 1), (0, 0)), "edge")
    around = (wide[2:, 1:-1] + wide[:-2, 1:-1] + wide[1:-1, 2:] + wide[1:-1, :-2]) / 4
    leak, forget = (1 - (1 - x) ** elapsed for x in (C["LEAK"], C["FORGET"]))
    still = (1 - leak - forget) * _smeared(still, C["DRIFT"]) + leak * around + forget * anywhere

    sideways = C["SIDE"] * elapsed
    moving = _pooled(_pooled(found.moving * (abs(cell - best) > 1), sideways, 0, True), sideways, 1, True)
    place = cell - shift[..., None]
    moved = jnp.take_along_axis(moving, place.clip(0, len(cell) - 2), -1) * (place >= 0) * (anywhere > 0)
    moving = jnp.where(cell == cell[-1], moving, moved)
    return Belief(still, C["KEEP"] ** elapsed * _smeared(unfused(moving), C["MSMEAR"]), age)


def _pooled(values: Volume, pixels: Array, axis: int, mean: bool = False) -> Volume:
    """The Gaussian-weighted sum along an axis, in which a pixel's own weight is one; or that mean."""
    place = jnp.arange(values.shape[axis])
    distance = (place[:, None] - place) / pixels
    weights = jnp.where(abs(distance) < 3.5, jnp.exp(-0.5 * distance**2), 0)
    weights = weights / weights.sum(1, keepdims=True) if mean else weights
    if axis == 0:
        return jnp.matmul(weights, values.reshape(len(values), -1), precision="highest").reshape(values.shape)
    return jnp.matmul(jnp.broadcast_to(weights, (len(values), *weights.shape)), values, precision="highest")


def _smeared(values: Volume, share: float) -> Volume:
    """So much of each cell goes to each one beside it. The last cell is no depth, and the one before it is unused."""
    number = values.shape[-1]
    cell, wide = jnp.arange(number), jnp.pad(values, ((0, 0), (0, 0), (1, 1)))
    return jnp.where(cell < number - 2, (1 - 2 * share) * values + share * (wide[..., :-2] + wide[..., 2:]), values)
