"""Finds the returns that the network takes for sky because they are much dimmer than their neighbours.

One kind is a large, dim part of a visible plane, whose evidence shows only in the sum over hundreds of pixels. Each
large plane is carried on into the pixels that are in doubt, and their photons are tested at its depths, which no noise
of theirs has chosen. The other kind is a dark grain of a bright speckle pattern, which is clear in its own photons.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage, sparse, special
from scipy.sparse.csgraph import connected_components

from lidar_ppl.inference.shapes.returns import ByPixel, Recording, Rest, Returns, blurred

_SURE = 0.9  # A surface with this probability is visible.
_FEWEST, _MOST_PLANES = 48, 6  # A plane has at least so many visible pixels, and so many planes are tried.
_SHARES = np.geomspace(
    1 / 16, 1 / 2, 7
)  # A dim part returns one of these shares of the visible part's signal.
# A part shows in the log-likelihood ratio under the wider Gaussian, and its pixels are judged under the narrower.
_WIDE, _NARROW = 10.0, 4.0
_DECISIVE = 6.0  # This ratio pays for the choice of a place and a share, and for the prior odds.
# A clear return stands above a background that is higher by this share and these photons, by this log-likelihood ratio
# beyond what the search over depths costs.
_LEVEL_ERROR, _FEW, _LONE = 0.03, 1.0, 8.0


class DimParts(NamedTuple):
    """Both are zero outside the parts. The signal is at unit dwell."""

    presence: ByPixel
    signal: ByPixel


def clear_returns(recording: Recording, returns: Returns, rest: Rest) -> ByPixel:
    """Return the probability that each pixel's own photons give a return at its depth, whatever its signal."""
    probability, depth, *_ = returns
    found, doubtful = 0 * depth, (probability <= _SURE) & (recording.dwell > 0)
    photons = recording.photons.of_pixels(doubtful)
    photons = photons.where(abs(photons.time - depth[photons.pixels][photons.owner]) < 2 * recording.unit)
    edges = np.round(depth[doubtful, None] + 0.5 + [-recording.unit / 2, recording.unit / 2]).astype(int)
    edges[:, 1] = np.maximum(edges[:, 1], edges[:, 0] + 1)
    counts = photons.sums(
        1.0 * ((photons.time >= edges[photons.owner, 0]) & (photons.time < edges[photons.owner, 1]))
    )
    level = np.diff(np.r_[0, np.cumsum(recording.level)][edges.clip(0, recording.bins)])[:, 0]
    known = rest.background[doubtful] * level + rest.others_between(photons.pixels, edges)[:, 0]
    due = (1 + _LEVEL_ERROR) * known + _FEW
    ratio = special.kl_div(counts, due) * (counts > due)
    found[doubtful] = special.expit(ratio - np.log(recording.bins / recording.unit) - _LONE)
    return found * (found > 1 - _SURE)


def dim_parts(recording: Recording, returns: Returns, rest: Rest) -> DimParts:
    """Return the dim parts of the visible planes."""
    probability, depth, signal, shapes = returns
    found, measured = DimParts(0 * depth, 0 * depth), recording.dwell > 0
    doubtful = measured & (probability <= _SURE)
    if doubtful.sum() < _FEWEST:
        return found
    listed = recording.photons.of_pixels(doubtful)
    for members, plane in _planes(recording, depth, measured & ~doubtful):
        photons = listed.where(abs(listed.time - plane[listed.pixels][listed.owner]) < 2 * recording.unit)
        tried = _SHARES[:, None] * np.median(signal[members] / recording.dwell[members])
        odds = Returns(1.0 * doubtful, plane, recording.dwell, shapes).rate(photons) / rest.at(photons)
        logs, seen = (
            np.zeros((_SHARES.size, depth.size)),
            recording.recorded(shapes, photons.pixels, plane[doubtful]),
        )
        # No single bright pixel, which may be of another surface, can stand for a part.
        logs[:, doubtful] = (
            photons.sums(np.log1p(tried * odds)) - tried * seen * recording.dwell[doubtful]
        ).clip(max=2)
        logs = logs.reshape(-1, *recording.size)
        wide = blurred(logs, _WIDE)
        best, *place = np.unravel_index(wide.argmax(), wide.shape)
        # If the least share fits best, the light may be far fainter still, as scatter from the visible part is.
        if not best or wide.max() < _DECISIVE:
            continue
        parts = ndimage.label(wide[best] > 0)[0]
        evidence = np.where(parts == parts[*place], blurred(logs[best], _NARROW) + 1, -np.inf).ravel()
        better = doubtful & (special.expit(evidence) > np.maximum(found.presence, probability))
        found.presence[better], found.signal[better] = special.expit(evidence[better]), tried[best]
    return found


def _planes(
    recording: Recording, depth: ByPixel, visible: Bool[np.ndarray, "pixel"]
) -> Iterator[tuple[Int[np.ndarray, "member"], ByPixel]]:
    """Yield the pixels of each large, flat, visible surface, and its plane's depth in every pixel."""
    index, known = np.arange(depth.size).reshape(recording.size), np.where(visible, depth, np.nan)
    ends = np.c_[[index[:-1].ravel(), index[1:].ravel()], [index[:, :-1].ravel(), index[:, 1:].ravel()]]
    ends = ends[:, abs(known[ends[0]] - known[ends[1]]) < recording.fwhm]
    surface = connected_components(
        sparse.coo_array((np.ones(ends.shape[1]), ends), (depth.size,) * 2), False
    )[1]
    sizes = np.bincount(surface)
    design: Float[np.ndarray, "pixel 3"] = np.c_[
        np.ones(depth.size), *np.divmod(index.ravel(), recording.size[1])
    ]
    for label in np.argsort(-sizes)[: min(_MOST_PLANES, np.sum(sizes >= _FEWEST))]:
        members = np.flatnonzero(surface == label)
        plane = design @ np.linalg.lstsq(design[members], depth[members])[0]
        if np.std((depth - plane)[members]) < recording.fwhm / 3:
            yield members, plane
