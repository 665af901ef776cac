"""Where more photons are worth most."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.inference.evidence.marginal import Depth, Map
from lidar_ppl.scanning.inpainting import Vote

_FALSE_ALARM = 0.2  # what one costs, beside a wanted pixel that is wrong
_OPEN = 0.02  # of a pixel's prior, that its neighbours have no say in


class Outlook(NamedTuple):
    """
    Attributes:
        wanted: The probability that a pixel holds what the task is after.
        risk: The probability that it does and is told wrongly, with a part of that of a false alarm.
        area: The pixels that a measurement of it would speak for.
    """

    wanted: Map
    risk: Map
    area: Map


def look_ahead(
    log_bayes_factor: Float[np.ndarray, "row col class"],
    depths: Depth,
    others: Vote,
    label: Int[np.ndarray, "row col"],
    measured: Bool[np.ndarray, "row col"],
    targets: Bool[np.ndarray, "class"],
    task: str,
    radius: float,
    bins: int,
) -> Outlook:
    """How far the present decisions, `label` and its depth, are wrong under the spatial posterior.

    That takes a pixel's prior on class and depth from the `others`, and its own photons if it was `measured`.
    """
    trust, own = others.depth.confidence[..., None].clip(0, 1 - _OPEN), depths.confidence.clip(1e-6, 1 - 1e-6)
    agrees = abs(depths.estimate - others.depth.estimate[..., None]) < radius
    right = own * (1 - trust + trust * agrees * max(bins / (2 * radius), 1))
    anyhow = right + (1 - own) * (1 - trust * agrees)
    logs = np.pad(measured[..., None] * (log_bayes_factor + np.log(anyhow)), ((0, 0), (0, 0), (1, 0)))
    posterior = special.softmax(logs + np.log(others.probability + _OPEN * measured[..., None] + 1e-9), -1)

    told = label[..., None] == 1 + np.arange(targets.size) if task == "class" else label[..., None] > 0
    placed = np.where(measured[..., None], right / anyhow, others.depth.confidence[..., None])
    risk = (posterior[..., 1:] * (1 - told * (placed if task != "surface" else 1)))[..., targets].sum(-1)
    risk += _FALSE_ALARM * posterior[..., 0] * np.r_[False, targets][label]
    # Fresh pixels are taken in an even order, so that those of one round do not crowd into one gap.
    area = np.minimum(1 / (1 - even_order(label.shape) + 1 / label.size), 2 * others.distance**2)
    area = np.where(measured, np.minimum(others.distance**2, label.size), area)
    return Outlook(posterior[..., 1:][..., targets].sum(-1), risk, area)


def even_order(size: tuple[int, ...]) -> Map:
    """Priorities in (0, 1] such that the pixels above any level lie evenly: a Bayer matrix."""
    row, col = np.indices(size)
    digits = (2 * ((row ^ col) >> bit & 1) + (row >> bit & 1) for bit in range(max(size).bit_length()))
    return 1 - sum(digit / 4 ** (bit + 1) for bit, digit in enumerate(digits)) * np.ones(size)


def depth_gradient(depth: Map, width: float) -> Map:
    """The range of depths around each pixel, in widths of the response. An outline counts as a large step."""
    levels = np.where(np.isfinite(depth), depth / width, -1e3)
    return ndimage.morphological_gradient(levels, 3).clip(0.05, 5)
