"""The network's outputs, by name. Each is an image, or a stack of images, of any real value."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.lattice.neighbourhoods import Stack

PASSES = 4
LEVELS = 4  # Brightness is averaged over the pixels within 1, 3, 7 and 15 of a pixel.


class Controls(NamedTuple):
    """The first three groups act on the pass that has just been made, and the others on the next one.

    Attributes:
        presence: The weight of a pixel's own evidence, and the log-odds that the other pixels give it.
        peak: An offset to the log-odds of the highest peak of the depth's posterior.
        signal, background: As `RateControls` describes them.
        alone: The logit of the factor on the prior at depths that hardly any pixel occupies.
        floors: The log-odds that a pixel has no surface, and that its surface is unlike its neighbours'.
        own, beside, crossing: The logits of the `Powers` of belief propagation.
        jumps: Offsets to the log-odds of a jump, to the next pixel and to the previous one along each axis.
        sharpness: The logarithm of the power to which the steps' distribution is raised, along each axis.
        slopes: Along each axis, the log-weights of two scores of each slope, and the log-odds of no slope.
        jump_prior: The log-weights of the depths that a jump may land on.
        messages: The logits of the powers of the rows' messages, of the columns' and of the jump prior.
        beliefs: The logits of a pixel's weight as a neighbour, of its openness to other depths, and of its blur.
        neighbours: The log-weight of each of the eight neighbours.
        mixture: The log-weights of the four parts of a pixel's prior on its depth.
    """

    presence: Stack
    peak: Stack
    signal: Stack
    background: Stack
    alone: Stack
    floors: Stack
    own: Stack
    beside: Stack
    crossing: Stack
    jumps: Stack
    sharpness: Stack
    slopes: Stack
    jump_prior: Stack
    messages: Stack
    beliefs: Stack
    neighbours: Stack
    mixture: Stack

    @classmethod
    def of(cls, outputs: Stack) -> Self:
        starts = np.concatenate([_STARTS[name] for name in cls._fields], dtype=np.float32)[:, None, None]
        ends = np.cumsum([len(_STARTS[name]) for name in cls._fields])
        return cls(*jnp.split(unfused(outputs + starts), ends[:-1]))


class RateControls(NamedTuple):
    """How a pixel's prior on its signal, or on its background, is made from the other pixels.

    Attributes:
        levels: The log-weight of the average of each size.
        links: The exponents of two images that the rate may follow: the background, and the camera's grey.
        likeness: Two pixels count for each other by exp(−d²), where d is the distance between these vectors.
        weight: The logit of the pixel's weight in the others' averages.
        offset, shape: The logarithms of a factor on the prior's mean, and of its shape.
        trust: The logit of the share of the pixel's own photons that is counted.
    """

    levels: Stack
    links: Stack
    likeness: Stack
    weight: Stack
    offset: Stack
    shape: Stack
    trust: Stack

    @classmethod
    def of(cls, controls: Stack) -> Self:
        return cls(
            controls[:LEVELS], controls[LEVELS : LEVELS + 2], controls[LEVELS + 2 : -4], *controls[-4:]
        )


# Training starts from these values, and the network's outputs are added to them.
_STARTS: dict[str, list[float]] = {
    "presence": [0, 0],
    "peak": [0],
    "signal": [0.0] * (LEVELS + 2) + [0.1, -0.1, 0, 0, 1.5, 1],
    "background": [0.0] * (LEVELS + 2) + [0.1, -0.1, 1, 0, 3, 2],
    "alone": [-1],
    "floors": [-2, -3],
    "own": [1],
    "beside": [-0.5] * 4,
    "crossing": [-1.5] * 2,
    "jumps": [0] * 4,
    "sharpness": [0] * 2,
    "slopes": [-1, -1, 3] * 2,
    "jump_prior": [0, -1, -1, -1],
    "messages": [0, 0, 0],
    "beliefs": [1, -3, -1],
    "neighbours": [0] * 8,
    "mixture": [0, -2.5, -4, -5],
}
OUTPUTS = sum(map(len, _STARTS.values()))
