"""Raises the ground-following line to the water's surface, where it has followed a brighter bed.

A water surface is a thin, level layer above the line. It fills a basin: it reaches on both sides to where the line
rises to its height. A canopy is seldom that thin and level, and it ends above the ground.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage, special

Photons = Float[np.ndarray, "photon"]
Columns = Float[np.ndarray, "col"]

_STRETCH = 120.0  # m of track in which a layer is sought. Each overlaps the next by half.
_CELL = 0.1  # m of height
_THICKNESSES = 4, 10  # cells, for calm water and for waves
_SKY = 40  # cells above a layer, which it must outshine
_LEAST_SIGMAS = 5.0
_SHALLOWEST, _DEEPEST = (
    0.5,
    45.0,
)  # m from the line, within which a layer can be told from it and can be water
_SAME_LEVEL, _MOST_TILT = 0.2, 1e-4  # m between two layers of one surface; and its slope, as the geoid's
_LEAST_SEEN = 0.6  # the share of a basin over which its surface must have been found
_AT_LEVEL = 0.03  # m below the level, within which the line has reached it
_FARTHEST = 20_000.0  # m from a layer, within which its basin is filled at once
_AVERAGED = 33  # layers, some 2 km, over which the level is averaged


class _Layers(NamedTuple):
    along: Float[np.ndarray, "layer"]
    height: Float[np.ndarray, "layer"]
    sigmas: Float[np.ndarray, "layer"]


def flooded(line: Columns, middles: Columns, along: Photons, height: Photons, above: Photons) -> Columns:
    """Return the line's heights, raised in each basin that holds water. The photons are in order along the track."""
    layers, line = _level_layers(along, height, above), line.copy()
    tried = np.zeros(layers.along.size, bool)
    for seed in np.argsort(-layers.sigmas):
        if tried[seed]:
            continue
        basin = _basin(line, middles, layers.along[seed], layers.height[seed])
        if not (x := middles[basin]).size:
            continue
        own = np.arange(*np.searchsorted(layers.along, [x[0] - _STRETCH / 2, x[-1] + _STRETCH / 2]))
        tolerance = _SAME_LEVEL + _MOST_TILT * abs(layers.along[own] - layers.along[seed])
        own = own[abs(layers.height[own] - layers.height[seed]) < tolerance]
        tried[own] = True
        if not own.size:
            continue
        levels = ndimage.uniform_filter1d(layers.height[own], _AVERAGED, mode="reflect")
        level = np.interp(
            x, layers.along[own], levels if own.size > _AVERAGED else np.full(own.size, levels.mean())
        )
        depth = level - line[basin]
        deep = x[depth > min(2 * _SHALLOWEST, depth.max() / 2)]
        first, stop = (np.searchsorted(layers.along[own], deep + side * _STRETCH / 2) for side in (-1, 1))
        if _SHALLOWEST < depth.max() < _DEEPEST and np.mean(stop > first) > _LEAST_SEEN:
            line[basin] = level
    return line


def _basin(line: Columns, middles: Columns, along: float, level: float) -> slice:
    """Return the run of segments below the level that holds the deepest one near this place."""
    first, start, end, stop = np.searchsorted(
        middles, along + np.array([-_FARTHEST, -_STRETCH / 2, _STRETCH / 2, _FARTHEST])
    )
    if start == end or line[deepest := start + line[start:end].argmin()] > level - _SHALLOWEST:
        return slice(0, 0)
    dry = first + np.flatnonzero(line[first:stop] > level - _AT_LEVEL)
    return slice(dry[dry < deepest].max(initial=first - 1) + 1, dry[dry > deepest].min(initial=stop))


def _level_layers(along: Photons, height: Photons, above: Photons) -> _Layers:
    """Return the clearest level layer above the line in each stretch that has one."""
    found = []
    for middle in np.arange(along[0], along[-1], _STRETCH / 2):
        own = slice(*np.searchsorted(along, [middle - _STRETCH / 2, middle + _STRETCH / 2]))
        near = (above[own] > 0) & (above[own] < _DEEPEST)
        heights, clear = height[own][near], above[own][near] > _SHALLOWEST
        if clear.any():
            sigmas, level = max(_clearest(heights, clear, thickness) for thickness in _THICKNESSES)
            found += [(middle, level, sigmas)] if sigmas > _LEAST_SIGMAS else []
    return _Layers(*np.reshape(found, (-1, 3)).T)


def _clearest(height: Photons, clear: np.ndarray, thickness: int) -> tuple[float, float]:
    """Return the significance and the height of the layer that most outshines the sky above it.

    Only photons that are `clear` of the line count for a layer, and a gap must part it from what lies beneath.
    """
    cell = ((height - height.min()) / _CELL).astype(int) + thickness
    start = np.arange(thickness, cell.max() + 1)
    every, apart = (
        np.r_[0, np.bincount(x, minlength=start[-1] + thickness + _SKY).cumsum()] for x in (cell, cell[clear])
    )
    inside, beneath = apart[start + thickness] - apart[start], every[start] - every[start - thickness]
    sky, share = every[start + thickness + _SKY] - every[start + thickness], thickness / (thickness + _SKY)
    total = inside + sky
    deviance = special.rel_entr(inside, share * total) + special.rel_entr(sky, (1 - share) * total)
    on_top = every[start + 2 * thickness] - every[start + thickness]
    thin = 3 * np.maximum(beneath, on_top) < inside
    sigmas = np.sqrt(2 * deviance.clip(0)) * (thin & (inside > share * total))
    if not sigmas[best := sigmas.argmax()]:
        return 0.0, 0.0
    return sigmas[best], height[clear & (cell >= start[best]) & (cell < start[best] + thickness)].mean()
