"""Learns the widths and the tails of the returns along a track."""

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.pooling import SHAPE_REACH, pooled
from lidar_ppl.models.terrain.statistics import Scores
from lidar_ppl.models.terrain.tables import CANDIDATES, Tables

_ROUGHEST, _SMOOTH_ICE = 0.3, 0.15  # m; bare ground, and a bed of ice, are wider than these only on a slope


def learned_shape(
    scores: Scores, log_prior: np.ndarray, tables: Tables, frame: Frame
) -> tuple[Spread, Columns]:
    """Return the posterior mean of a return's width and tail, and the doubt that they leave about its height."""
    total = pooled(scores, SHAPE_REACH, frame)
    weights = special.softmax(total + log_prior[..., None, :], (1, 2)).sum(1)
    weights = pooled(weights, SHAPE_REACH / 4, frame).clip(1e-12)
    weights /= weights.sum(1, keepdims=True)
    share, tails = weights @ CANDIDATES.tail_share, weights * (CANDIDATES.tail_share + 1e-6)
    length = np.exp(tails @ np.log(CANDIDATES.tail_length) / tails.sum(1))
    centres = tables.centres * frame.step
    offset = weights @ centres
    doubt = np.sqrt((weights @ centres**2 - offset**2).clip(0) + (offset / 2) ** 2)
    return Spread(np.sqrt(weights @ CANDIDATES.width**2) / frame.step, share, length / frame.step), doubt


def deep_share(photons: Float[np.ndarray, "col 2"], chance: Columns, most: float, frame: Frame) -> Columns:
    """Return the share of a return's photons that is in its deep tail, from `Statistics.deep`."""
    deep, total = pooled(chance[:, None] * photons, SHAPE_REACH, frame).clip(0).T
    return ((deep + 0.2) / (total + 10)).clip(0, most)


def ground_prior(slope: Columns) -> Float[np.ndarray, "col candidate"]:
    """Ice and snow scatter below themselves. Ground that is both wide and tailed would pass for a canopy."""
    width, share, length = CANDIDATES
    widest = np.hypot(_ROUGHEST, usual.FOOTPRINT * abs(slope))[:, None]
    allowed = (width <= widest) & (share < 0.6) & ((width < 0.3) | (share * length < 0.2))
    return np.where(allowed, -3 * share - width / 0.3, -1e9)


def surface_prior(wave_sd: Columns, frame: Frame) -> Float[np.ndarray, "col candidate"]:
    """Water is hardly rougher within a segment than from one to the next, unless a tilted window smears it."""
    width, share, length = CANDIDATES
    widest = np.hypot(4 * wave_sd, frame.tilt * frame.segment / 2)[:, None]
    return np.where((width <= widest) & (share < 0.1) & (length < 1), -width / 0.2, -1e9)


def bed_prior(slope: Columns) -> Float[np.ndarray, "col candidate"]:
    """A reef may be rough, but a bed that scatters most of its light is of ice, which melting has made smooth."""
    width, share, _ = CANDIDATES
    allowed = (share < 0.5) | (width <= np.hypot(_SMOOTH_ICE, usual.FOOTPRINT * slope)[:, None])
    return np.where(allowed, -abs(width - 0.14) / 0.12 - 2 * share + 2.0 * (share == 0), -1e9)
