"""What the other measured pixels say of each pixel: it shows the surface of one nearby, or else something new."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import spatial

from lidar_ppl.inference.evidence.marginal import Depth, Map

_VOTERS, _FALL = 6, 4.0  # the nearest so many count, by this power of their distance
_REACH = 25.0  # pixels from the nearest, at which something new is as likely as not
_TAIL = 0.05


class Vote(NamedTuple):
    """`depth` is given the likeliest class, in the scan's own bins. `distance` is to the nearest voter, in pixels."""

    probability: Float[np.ndarray, "row col label"]
    depth: Depth
    distance: Map


def vote(
    measured: Bool[np.ndarray, "row col"],
    probability: Float[np.ndarray, "row col label"],
    depths: Depth,
    usual: Float[np.ndarray, "label"],
    radius: float,
    bins: int,
) -> Vote:
    """From the measured pixels' posteriors, with `depths` on (row, col, class). `usual` is of anything new."""
    voter, distance = _nearest_others(measured)
    weights, new = distance**-_FALL, 1 / (1 + _REACH / distance[:, :1])
    weights *= (1 - new) / (weights.sum(1, keepdims=True) + 1e-300)
    votes = weights[..., None] * probability.reshape(measured.size, -1)[voter]
    whole = votes.sum(1) + new * usual

    kind = whole[:, 1:].argmax(1)[:, None]
    estimate, deviation, *_, confidence = (x.reshape(measured.size, -1)[voter, kind] for x in depths)
    chance = np.take_along_axis(votes, kind[..., None] + 1, 2)[..., 0] * confidence
    chance /= np.take_along_axis(whole, kind + 1, 1) + 1e-300
    agreeing = (abs(estimate[:, :, None] - estimate[:, None]) < radius) * chance[:, None]
    best = np.take_along_axis(agreeing, agreeing.sum(2).argmax(1)[:, None, None], 1)[:, 0] + 1e-300
    mean = (best * estimate).sum(1) / best.sum(1)

    # What no voter accounts for lies anywhere in the window.
    anywhere, spread = (1 - chance.sum(1)).clip(0), np.minimum(deviation, radius)
    variance = (chance * ((estimate - mean[:, None]) ** 2 + spread**2)).sum(1)
    variance += anywhere * (bins**2 / 12 + (mean - bins / 2) ** 2)
    end, likely = bins * _TAIL / anywhere.clip(1e-9), chance > _TAIL
    low = np.minimum(np.where(likely, estimate - 2 * spread, mean[:, None]).min(1), end)
    high = np.maximum(np.where(likely, estimate + 2 * spread, mean[:, None]).max(1), bins - end)
    found = mean, np.sqrt(variance), low, high, best.sum(1).clip(0, 1)
    depth = Depth(*(x.reshape(measured.shape) for x in found))
    return Vote(whole.reshape(probability.shape), depth, distance[:, 0].reshape(measured.shape))


def _nearest_others(
    measured: Bool[np.ndarray, "row col"],
) -> tuple[Int[np.ndarray, "pixel voter"], Float[np.ndarray, "pixel voter"]]:
    """Flat indices and distances. Where there are too few, the rest are infinitely far."""
    distance, index = spatial.KDTree(np.argwhere(measured)).query(np.argwhere(measured | True), _VOTERS + 1)
    others = np.arange(_VOTERS) + measured.reshape(-1, 1)
    distance, index = (np.take_along_axis(x, others, 1) for x in (distance, index))
    return np.r_[np.flatnonzero(measured), 0][index], distance
