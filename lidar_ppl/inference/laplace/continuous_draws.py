"""Draws each pixel's continuous sites, given its depth and its discrete values, and measures the approximation.

Each draw proposes from the Gaussian of Laplace's method, with heavier tails. Its importance weight is the program's
density over the proposal's and over the table's evidence, and so is about one wherever both are right. A Metropolis
step on those weights corrects the draws for skewness.
"""

from functools import partial, reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import logsumexp

from lidar_ppl.inference.laplace.evidence import Evidence
from lidar_ppl.inference.laplace.integral import Frame, log_volume
from lidar_ppl.inference.laplace.integrand import Integrand
from lidar_ppl.inference.laplace.pixel_terms import Point, in_batches, log_densities
from lidar_ppl.inference.laplace.table import Table, at_draws

ByDraw = Float[np.ndarray, "draw pixel"]

_SHARES, _SCALES = (
    (0.8, 0.15, 0.05),
    (1.0, 2.0, 5.0),
)  # These shares of the proposals are so many times as wide.
_FOLLOWED = 2.0  # standard deviations
_COARSE = 4.0  # Nodes that are more standard deviations apart than this do not resolve a peak.
_PROBES = 16  # So many values of each dimension are tried in the search for another mode.
# A probe finds one if it is so many standard deviations from the mode, and its log-density no more than this below.
_FAR, _LOWER = 6.0, 2.0


class Accuracy(NamedTuple):
    """
    Attributes:
        efficiency: The effective sample size of the importance weights, as a share of their number.
        log_mean_weight: The error of the pixel's log-evidence.
        unresolved: The share of the draws at whose depth the table is too coarse.
        other_mode: Whether the search along each dimension found another mode.
    """

    efficiency: Float[np.ndarray, "*pixel"]
    log_mean_weight: Float[np.ndarray, "*pixel"]
    unresolved: Float[np.ndarray, "*pixel"]
    other_mode: Bool[np.ndarray, "*pixel dimension"]


def completed(
    integrands: list[Integrand],
    evidence: list[Evidence],
    table: Table,
    depth: ByDraw,
    combination: Int[np.ndarray, "draw pixel"],
    is_tied: bool,
    rng: np.random.Generator,
) -> tuple[Point, Accuracy]:
    """Return the draws with their continuous sites. The lists have an entry for each combination.

    A draw that rejects its proposal repeats an earlier one, with its depth unless that `is_tied` to other pixels.
    """
    tile, shared, *_, spread = integrands[0]
    frames, dimensions = _frames(evidence, depth, combination), spread.shape[1]

    def log_density(points: Point) -> ByDraw:
        return in_batches(partial(log_densities, tile.terms, shared), points)[0]

    standard, log_proposal = _proposed(rng, frames.centre.shape)
    points = Point(depth, combination, frames.centre + np.einsum("dpij,dpj->dpi", frames.scale, standard))
    log_evidence, bend = in_batches(lambda x: at_draws(table, x.depth, x.combination), points)
    log_height = log_evidence - log_volume(frames.scale)
    log_weight = log_density(points) - log_height - log_proposal
    kept = _accepted(log_weight, combination, rng), np.arange(depth.shape[1])
    if is_tied:
        # The repeated values follow the mode to this draw's depth, as far as their own Gaussian reaches.
        reach = _FOLLOWED * np.linalg.norm(frames.scale, axis=3)[kept]
        points = points._replace(
            free=points.free[kept] + (frames.centre - frames.centre[kept]).clip(-reach, reach)
        )
    else:
        points = Point(depth[kept], combination, points.free[kept])

    other_mode, chosen = np.zeros(spread.shape, bool), np.linspace(0, len(depth) - 1, _PROBES).astype(int)
    centre, deviation = frames.centre[chosen], np.linalg.norm(frames.scale[chosen], axis=3)
    mode = log_height[chosen] - dimensions * np.log(2 * np.pi) / 2
    for axis in range(dimensions):
        free, level = centre.copy(), (np.arange(_PROBES)[:, None] + rng.random(len(spread))) / _PROBES
        free[..., axis] = integrands[0].centre[:, axis] + spread[:, axis] * np.log(level / (1 - level))
        is_far = abs(free - centre)[..., axis] > _FAR * deviation[..., axis]
        is_high = log_density(Point(depth[chosen], combination[chosen], free)) > mode - _LOWER
        other_mode[:, axis] = (is_far & is_high).any(0)

    log_sum = logsumexp(log_weight, 0)
    efficiency = np.exp(2 * log_sum - logsumexp(2 * log_weight, 0)) / len(depth)
    return points, Accuracy(
        efficiency, log_sum - np.log(len(depth)), np.mean(bend > _COARSE**2, 0), other_mode
    )


def _frames(evidence: list[Evidence], depth: ByDraw, combination: np.ndarray) -> Frame:
    frames = Frame(*(np.empty((*depth.shape, *x.shape[2:]), np.float32) for x in evidence[0].frames))
    for index, own in enumerate(evidence):
        where = np.nonzero(combination == index)
        frames.centre[where], frames.scale[where] = own.frame_at(depth[where], where[1])
    return frames


def _proposed(rng: np.random.Generator, shape: tuple[int, ...]) -> tuple[np.ndarray, ByDraw]:
    """Return draws in units of the frame, and their log-density."""
    widths = np.array(_SCALES, np.float32)[rng.choice(len(_SHARES), shape[:2], p=_SHARES)]
    standard = rng.standard_normal(shape, np.float32) * widths[..., None]
    squares = np.einsum("dpi,dpi->dp", standard, standard)
    parts = (
        float(np.log(share) - shape[2] * np.log(2 * np.pi * scale**2) / 2) - squares / (2 * scale**2)
        for share, scale in zip(_SHARES, _SCALES, strict=True)
    )
    return standard, reduce(np.logaddexp, parts)


def _accepted(
    log_weight: ByDraw, combination: np.ndarray, rng: np.random.Generator
) -> Int[np.ndarray, "draw pixel"]:
    """Return the proposal that each draw keeps, by independence Metropolis steps within each combination.

    The first pass over the proposals is the warm-up.
    """
    pixel, kept = np.arange(log_weight.shape[1]), np.zeros(log_weight.shape, int)
    last = np.zeros((combination.max() + 1, len(pixel)), int)
    last_weight = np.full(last.shape, -np.inf)
    for draw in np.tile(np.arange(len(log_weight)), 2):
        own = combination[draw], pixel
        is_taken = log_weight[draw] + rng.standard_exponential(len(pixel)) > last_weight[own]
        last[own] = kept[draw] = np.where(is_taken, draw, last[own])
        last_weight[own] = log_weight[kept[draw], pixel]
    return kept
