"""Returns whose surface lies before or behind the window, so that only their tail or their leading edge is recorded.

Such a return may be of any brightness, so only the times of its photons tell its depth d. With m of them recorded,

    log-likelihood(d) = Σ over the photons of log(1 + m · h(t − d) / H(d) / rate of the other light)

where H(d) is the recorded share of the response. The prior is √H(d), since a surface that lies further out must be
brighter, times what the eight neighbours say.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

from lidar_ppl.inference.evidence.marginal import Depth
from lidar_ppl.inference.lattice.neighbourhoods import OFFSETS
from lidar_ppl.inference.shapes.returns import Pixels, Recording, Rest, Returns, blurred

_LEAST_SHARE = 1e-4  # Depths are tried as far out as this share of the response is still recorded.
# What is recorded of a tail must be shorter than this share of the window, or it could as well be background.
_LONGEST = 0.1
_DEPTHS = 48  # So many are tried on either side of the window's end.
# An end is taken to cut returns if the pixels under a Gaussian of so many give this log Bayes factor for that.
_PIXELS, _EVIDENCE = 3.0, 10.0
_JUMP = 0.05  # This is the probability that a neighbour is of another surface.
_OUTSIDE = (
    0.05  # A pixel's depth is replaced from this probability of lying outside, which moves its interval.
)


class Cut(NamedTuple):
    """The pixels whose return an end of the window cuts, their depths, and their signal at the estimate."""

    pixels: Pixels
    depth: Depth
    signal: Float[np.ndarray, "chosen"]
    signal_deviation: Float[np.ndarray, "chosen"]


def cut_returns(recording: Recording, returns: Returns, rest: Rest) -> list[Cut]:
    """Return those at each end of the window at which the photons show any."""
    if recording.wraps:
        return []
    shapes, recorded = returns.shapes, np.flatnonzero(recording.level)
    lag, running = (
        np.arange(1.0 * shapes.table.shape[1]) - shapes.peak,
        shapes.running[0] / shapes.running[0, -1],
    )
    earliest, early, late, latest = np.interp([_LEAST_SHARE, 0.1, 0.9, 1 - _LEAST_SHARE], running, lag)
    length = (1 - running) / shapes.table[0].clip(1e-30)
    latest = lag[(lag > late) & (length > _LONGEST * recorded.size)].min(initial=latest)
    inward = min(recording.unit + late - early, (recorded[-1] - recorded[0]) / 2)
    ends = (recorded[0] - 0.5, -max(latest - 1, 1), inward), (recorded[-1] + 0.5, max(-earliest, 1), -inward)
    return [cut for end in ends if (cut := _at_end(recording, returns, rest, *end))]


def _at_end(
    recording: Recording, returns: Returns, rest: Rest, end: float, outward: float, inward: float
) -> Cut | None:
    """Depths are tried from `end` + `outward` to `end` + `inward`."""
    chosen = (returns.probability > 0.5) & ((returns.depth - end) / inward < 0.75)
    if not chosen.any():
        return None
    # The cells are finest at the end, where a depth is best known.
    growing = np.linspace(0, 1, _DEPTHS + 1) ** 1.5
    edges = np.unique(end + np.r_[outward * growing, inward * growing])
    depth, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    outside, any_pixel = (depth - end) / outward > 0, np.zeros((), int)
    seen = recording.recorded(returns.shapes, any_pixel, depth).clip(1e-9)
    shapes = returns.shapes.at(any_pixel, np.arange(recording.bins) - depth[:, None]) / seen[:, None]
    span = shapes.max(0) > 1e-3 * shapes.max(1).min()

    photons = recording.photons.of_pixels(chosen)
    photons = photons.where(span[photons.time])
    pixels, other = photons.pixels, rest.at(photons)
    caught = returns.signal[pixels] * recording.recorded(returns.shapes, pixels, returns.depth[pixels])
    odds = np.asarray(caught[photons.owner] / other, np.float32)
    logs = np.array([photons.sums(np.log1p(odds * x[photons.time])) for x in np.asarray(shapes, np.float32)])
    prior = width * np.sqrt(seen)
    out, within = (
        special.logsumexp(logs[x], 0, prior[x, None] / prior[x].sum()) for x in (outside, ~outside)
    )
    if not (supported := _supported(out - within, chosen.reshape(recording.size))).any():
        return None

    logs += _from_neighbours(logs, depth, width, chosen.reshape(recording.size), recording.unit)
    posterior = special.softmax(logs + np.log(prior)[:, None], 0)
    if not (cut := supported & (posterior[outside].sum(0) > _OUTSIDE)).any():
        return None
    running = np.pad(posterior.cumsum(0), ((1, 0), (0, 0)))
    low, middle, high = (_crossing(running, np.full(pixels.size, x), edges) for x in (0.05, 0.5, 0.95))
    radius, lag = recording.fwhm, depth[:, None] - middle
    confidence = (posterior * ((radius - abs(lag)) / width[:, None] + 0.5).clip(0, 1)).sum(0)
    deviation = np.sqrt((posterior * (lag**2 + width[:, None] ** 2 / 12)).sum(0))

    share = recording.recorded(returns.shapes, pixels, middle).clip(1e-9)
    heights = (
        returns.shapes.at(any_pixel, photons.time - middle[photons.owner]) / share[photons.owner] / other
    )
    for _ in range(3):
        caught = photons.sums(1 - 1 / (1 + caught[photons.owner] * heights)).clip(0.1)
    doubt = (posterior * np.log(seen[:, None] / share) ** 2).sum(0) + 1 / caught
    found = Depth(*(x[cut] for x in (middle, deviation, low, high, confidence.clip(0, 1))))
    return Cut(pixels[cut], found, (caught / share)[cut], (caught / share * np.sqrt(doubt))[cut])


def _supported(log_bayes_factor: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return the chosen pixels that are joined to a place where the photons show a depth outside the window."""
    own = np.zeros(chosen.shape)
    own[chosen] = log_bayes_factor
    pooled = blurred(own, _PIXELS)
    regions = ndimage.label(chosen, np.ones((3, 3)))[0]
    return np.isin(regions, regions[chosen & (np.maximum(pooled, own) > _EVIDENCE)])[chosen]


def _from_neighbours(
    logs: np.ndarray, depth: np.ndarray, width: np.ndarray, chosen: np.ndarray, unit: float
) -> np.ndarray:
    """Return the sum of the neighbours' log-messages. A step to a neighbour is Laplace, of a response's width."""
    steps = np.exp(-abs(depth[:, None] - depth) / unit) * width
    message = (steps / steps.sum(1, keepdims=True)) @ np.exp(logs - logs.max(0))
    message = np.c_[np.log((1 - _JUMP) * message + _JUMP * (width / width.sum()) @ message), 0 * depth]
    number = np.full(np.add(chosen.shape, 2), -1)
    number[1:-1, 1:-1][chosen] = np.arange(logs.shape[1])
    row, col = np.nonzero(chosen)
    return np.sum([message[:, number[row + i, col + j]] for i, j in 1 + OFFSETS], 0)


def _crossing(running: np.ndarray, level: np.ndarray, edges: np.ndarray) -> np.ndarray:
    cell = ((running < level).sum(0) - 1).clip(0, edges.size - 2)
    low, high = (running[cell + x, np.arange(level.size)] for x in (0, 1))
    return edges[cell] + (level - low) / (high - low).clip(1e-12) * np.diff(edges)[cell]
