"""Draws photons from the observation model."""

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lidar_ppl.likelihood.dead_time import Arrivals
from lidar_ppl.likelihood.poisson import Scene, expected_counts
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.spread import Spread
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import StrayLight

_AT_ONCE = 2**22  # bins, when drawing bin by bin


def draw_photons(key: PRNGKeyArray, scene: Scene, like: Scan) -> Scan:
    """A scan of `scene` with the shape and instrument of `like`.

    The number of photons sets the arrays' sizes, so this runs on the host, from a generator seeded by `key`.
    """
    scene = scene.with_stray_of(like)
    if like.detector:
        return like.replace(histograms=_piled_up(key, scene, like), notes=())
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,))))
    bright = float(scene.signal.sum() + scene.background.sum()) > len(like.histograms) * like.bins
    return like.replace(histograms=(_by_bin if bright else _by_photon)(rng, scene, like), notes=())


def dense_parts(like: Scan) -> list[np.ndarray]:
    """Return the histograms' numbers, in parts whose bins fit into memory together."""
    number = len(like.histograms)
    return np.array_split(np.arange(number), min(number, 1 + number * like.bins // _AT_ONCE))


def _piled_up(key: PRNGKeyArray, scene: Scene, like: Scan) -> stacks.Histograms:
    assert like.detector
    pulse, pulses, parts = Pulse.in_window(like), like.pulses(), dense_parts(like)
    arrivals = (Arrivals.of(scene, pulse, like.detector, pulses, part) for part in parts)
    drawn = (x.draw(own) for x, own in zip(arrivals, jax.random.split(key, len(parts)), strict=True))
    return stacks.concatenate([stacks.from_array(np.asarray(counts)) for counts in drawn])


def _by_bin(rng: np.random.Generator, scene: Scene, like: Scan) -> stacks.Histograms:
    pulse = Pulse.in_window(like)
    rates = (expected_counts(scene, pulse, part[:, None], np.arange(like.bins)) for part in dense_parts(like))
    return stacks.concatenate([stacks.from_array(rng.poisson(np.asarray(rate))) for rate in rates])


def _by_photon(rng: np.random.Generator, scene: Scene, like: Scan) -> stacks.Histograms:
    response, number = like.require_response(), len(like.histograms)
    stray = np.repeat(np.arange(number), rng.poisson(np.ravel(scene.background)))
    source = np.repeat(np.arange(scene.signal.size), rng.poisson(np.ravel(scene.signal)))
    owner, layer = np.divmod(source, scene.signal.shape[-1])
    time = np.asarray(scene.depth, float).reshape(like.rows * like.cols, -1)[owner // like.bands, layer]
    # Each row sums to one, so row i takes up the stretch from i to i + 1 of their running sum.
    row, (_, width) = owner % len(response.values), response.values.shape
    column = np.searchsorted(np.cumsum(response.values), row + rng.random(row.size), "right") - row * width
    time += column.clip(0, width - 1) - response.peak
    if scene.spread is not None:
        own = (np.asarray(x, float).reshape(like.rows * like.cols, -1) for x in scene.spread)
        time += Spread(*(x[owner // like.bands, layer] for x in own)).drawn_delays(rng)
    # Rounding at random to the bins either side is the linear interpolation of the response.
    whole = np.floor(time + rng.random(time.size)).astype(np.int64)
    inside = (whole >= 0) & (whole < like.bins)
    if like.background_shape is None and like.recorded is None:
        arrival = rng.integers(like.bins, size=stray.size)
    else:
        level = np.asarray(like.relative_background(), float)
        arrival = rng.choice(like.bins, stray.size, p=level / level.sum())
        inside &= level.take(whole, mode="clip") > 0
    cell = np.r_[stray * like.bins + arrival, (owner * like.bins + whole)[inside]]
    if scene.stray is not None:
        cell = np.r_[cell, _stray_cells(rng, scene.stray, like.bands)]
    return stacks.from_flat(cell, None, number, like.bins)


def _stray_cells(rng: np.random.Generator, stray: StrayLight, bands: int) -> stacks.Indices:
    """Return the flat index, histogram · bins + bin, of each photon of stray light."""
    amounts = np.asarray(stray.amounts, float).reshape(-1, len(stray.kinds)).repeat(bands, 0)
    cells = [np.zeros(0, np.int64)]
    for amount, shape in zip(amounts.T, np.asarray(stray.shapes, float), strict=True):
        owner = np.repeat(np.arange(amount.size), rng.poisson(amount * shape.sum()))
        if owner.size:
            cells.append(owner * shape.size + rng.choice(shape.size, owner.size, p=shape / shape.sum()))
    return np.concatenate(cells)
