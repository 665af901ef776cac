"""Which shapes the image needs, and which of them each pixel has."""

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from lidar_ppl.inference.lattice.neighbourhoods import OFFSETS
from lidar_ppl.inference.shapes.returns import blurred

Logs = Float[np.ndarray, "kind row col"]

_MOST_KINDS = 10
_PIXELS = 2.5  # A pixel's shape is predicted from those under a Gaussian of so many pixels.
# The pixels around, if they all agree, raise the log-odds of their shape by this much. It is also the most that
# any one of them counts in a prediction.
_COUPLING = 5.0
_SWEEPS = 8


def needed_kinds(logs: Logs, price: float) -> list[int]:
    """Return the first shape, and each other one that raises the held-out log-likelihood by more than the `price`.

    Each pixel's photons are scored under a mixture of the shapes, whose weights come from the other pixels.
    """
    own, votes = (
        np.exp((x - x.max(0)).clip(-80).reshape(len(x), -1), dtype=float) for x in (logs, _votes(logs))
    )
    floor, chosen = np.exp(-_COUPLING), [0]
    score = np.log(own[0]).sum()
    while len(chosen) < _MOST_KINDS:
        predicted = ((votes * own)[chosen].sum(0) + votes * own) / (votes[chosen].sum(0) + votes)
        alone = (own[chosen].sum(0) + own) / (len(chosen) + 1)
        scores = np.log((1 - floor) * predicted + floor * alone).sum(1)
        scores[chosen] = -np.inf
        if scores.max() < score + price:
            break
        chosen, score = [*chosen, int(scores.argmax())], scores.max()
    return chosen


def likeliest_kinds(
    logs: Logs, depth: np.ndarray, reach: np.ndarray, weight: np.ndarray
) -> Int[np.ndarray, "row col"]:
    """Return each pixel's shape under a Potts prior, by the mean-field approximation.

    Args:
        reach: Neighbours that differ in depth by much more than this are of another surface, and do not count.
        weight: The probability of each pixel's return.
    """
    steps = zip(_around(depth), _around(weight), strict=True)
    bonds = np.asarray(
        [there * np.exp(-0.5 * ((other - depth) / reach) ** 2) for other, there in steps], np.float32
    )
    bonds *= _COUPLING / bonds.sum(0).clip(1)
    logs = np.asarray(logs - logs.max(0), np.float32)
    field = logs + _votes(logs)
    for _ in range(_SWEEPS):
        field = logs + sum(x * y for x, y in zip(bonds, _around(special.softmax(field, 0)), strict=True))
    return field.argmax(0)


def _votes(logs: Logs) -> Logs:
    """Return the weighted sum of the other pixels' log-likelihoods. A line of pixels is pooled further along."""
    bounded = np.asarray(np.maximum(logs - logs.max(0), -_COUPLING), np.float32)
    return blurred(bounded, _PIXELS if min(logs.shape[1:]) > 1 else _PIXELS**2) - bounded


def _around(images: np.ndarray) -> list[np.ndarray]:
    (rows, cols), wide = images.shape[-2:], np.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1)] * 2)
    return [wide[..., i : i + rows, j : j + cols] for i, j in 1 + OFFSETS]
