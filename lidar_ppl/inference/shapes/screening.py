"""A quick test of whether any returns are wider than the response, or have a tail.

It counts the pairs of photons in one pixel by their separation. A separation does not depend on the depth, so neither
an error in the depth nor a rough surface can pass for a width.
"""

import numpy as np
from jaxtyping import Float

from lidar_ppl.inference.shapes.returns import Recording, Rest, Returns

# A return counts as wider only beyond this standard deviation, in equivalent widths of the response. It is then a
# tenth wider than a Gaussian response.
LEAST_WIDTH = 0.18
_BEFORE, _BEHIND = 8, 24  # The photons are counted in so many cells, each half a response wide.
# These are the least and the most cells between two photons: of one response, of a wide return, and of a tail.
_NEAR, _FAR = (0, 1), ((3, 5), (6, 20))
_SIGMAS = 4.0  # The jackknife's variance is too large at a few photons, so chance reaches this very rarely.


def shows_spread(recording: Recording, returns: Returns, rest: Rest) -> bool:
    """Return whether some square of pixels, of any size, has more distant pairs than the response gives."""
    chosen = returns.probability > 0.5
    step, cells = max(round(recording.unit / 2), 1), _BEFORE + _BEHIND
    first = np.round(returns.depth).astype(np.int32) - _BEFORE * step
    photons, pixels = recording.photons, np.flatnonzero(chosen)
    lag = photons.time - np.where(chosen, first, recording.bins)[photons.owner]
    near = np.flatnonzero((lag >= 0) & (lag < cells * step))
    place = (np.cumsum(chosen) - 1)[photons.owner[near]] * cells + lag[near] // step
    counts = (
        np.bincount(place, photons.photons[near], pixels.size * cells).reshape(-1, cells).astype(np.float32)
    )

    edges = (first[pixels, None] + step * np.arange(cells + 1, dtype=np.int32)).clip(0, recording.bins)
    stray = np.diff(np.asarray(np.r_[0, np.cumsum(recording.level)], np.float32).take(edges))
    excess = (
        counts
        - np.asarray(rest.background[pixels, None], np.float32) * stray
        - rest.others_between(pixels, edges)
    )
    weight = 1 / (1 + returns.signal[pixels] + rest.background[pixels] * cells * step / recording.bins)
    for contrast in _contrasts(recording, step):
        partners, terms = excess @ contrast, np.zeros((2, chosen.size))
        terms[0, pixels] = weight * (np.einsum("pc,pc->p", excess, partners) - counts @ contrast.diagonal())
        terms[1, pixels] = weight**2 * 4 * np.einsum("pc,pc,pc->p", counts, partners, partners)
        if _stands_out(terms.reshape(2, *recording.size)):
            return True
    return False


def _contrasts(recording: Recording, step: int) -> list[Float[np.ndarray, "cell cell"]]:
    """Return weights for the pairs of cells, whose sum is at most zero for a return of the least width."""
    edges = step * np.arange(-_BEFORE, _BEHIND + 1) - np.linspace(-0.5, 0.5, 3)[:, None, None]
    # Gauss–Hermite quadrature at three points widens the response.
    nodes = LEAST_WIDTH * recording.unit * np.sqrt(3) * np.arange(-1, 2)[:, None]
    shares = np.array([1, 4, 1]) / 6 @ np.diff(recording.plain().before(np.zeros((), int), edges + nodes))
    apart = abs(np.subtract.outer(*[np.arange(_BEFORE + _BEHIND)] * 2))
    near, *far = (1.0 * ((apart >= least) & (apart <= most)) for least, most in (_NEAR, *_FAR))
    ratios = (np.max((shares @ x * shares).sum(1) / (shares @ near * shares).sum(1)) for x in far)
    return [(x - ratio * near).astype(np.float32) for x, ratio in zip(far, ratios, strict=True)]


def _stands_out(terms: Float[np.ndarray, "2 row col"]) -> bool:
    """The terms are a statistic and its variance. They are summed over ever larger squares."""
    while not np.any(terms[0] > _SIGMAS * np.sqrt(terms[1]) + 1e-3):
        if terms[0].size == 1:
            return False
        for axis in (1, 2):
            terms = np.add.reduceat(terms, np.arange(0, terms.shape[axis], 2), axis)
    return True
