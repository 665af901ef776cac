"""Misfits of the returns: a second surface, and a shape that is not the response's."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import special

from lidar_ppl.results.goodness.counted import SIGMAS, Counted
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.tallies import Tallies

CHANCE, CERTAIN = 1e-2, 1e-6  # of a pile of background photons in one patch
STRONG = 0.1  # of the fitted return's photons, from which a second one matters
_WIDESPREAD = 0.05  # of the patches that hold a surface
_BROAD = 0.4  # of the piles' excess, from which they are the top of a cloud
_FLANKS = np.r_[-6:-2, 4:8]  # cells, from the first of a pile's two
MISPLACED, _SLIGHT = 0.05, 0.01  # of the signal: a wrong shape, and one that matters only in bright returns
_LOCAL_LEVEL = 0.0, 3.0  # of the background under a return, over that elsewhere
_RIPPLE = 0.03  # of that background, by which it may be uneven without being taken for the returns
_TOO_NARROW = 3.0  # the factor from which it does


class Piles(NamedTuple):
    """Each patch's most surprising pair of free cells.

    Attributes:
        cell: The first of the two.
        excess: Its photons beyond the fit's, and beyond the level of the cells on either side.
        broad: The photons by which that level exceeds the fit, as it does in fog.
        chance: That background alone would give the patch such a pile.
    """

    cell: Int[np.ndarray, "patch"]
    excess: Float[np.ndarray, "patch"]
    broad: Float[np.ndarray, "patch"]
    chance: Float[np.ndarray, "patch"]

    @classmethod
    def of(cls, counts: Float[np.ndarray, "patch cell"], expected: Float[np.ndarray, "patch cell"]) -> Self:
        counts, expected = (np.pad(x, ((0, 0), (8, 8))) for x in (counts, expected))
        found, due = (x[:, 8:-8] + x[:, 9:-7] for x in (counts, expected))
        cell, patch = (np.sqrt(found) - np.sqrt(due)).argmax(1), np.arange(len(counts))
        beside = [x[patch[:, None], cell[:, None] + 8 + _FLANKS].sum(1) for x in (counts, expected)]
        tries = (due > 0).sum(1).clip(1)
        broad = due[patch, cell] * (beside[0] / beside[1].clip(1e-9) - 1).clip(0)
        found, due = found[patch, cell], due[patch, cell] + broad
        chance = np.where(found > due, special.gammainc(found.clip(1), due.clip(1e-9)) * tries, 1)
        return cls(cell, found - due, broad, chance.clip(max=1))

    def likely(self) -> Bool[np.ndarray, "patch"]:
        return self.chance < CHANCE


def is_widespread(chance: Float[np.ndarray, "pile"], tested: int, share: float) -> bool:
    """Whether this share of the `tested` patches have piles that chance does not explain, together or one by one."""
    likely, enough = np.sum(chance < CHANCE), max(1, share * tested)
    beyond_chance = likely >= enough and special.gammainc(likely, CHANCE * tested) < CERTAIN
    return bool(beyond_chance or np.sum(chance < CERTAIN) >= enough)


def second_surface(
    tallies: Tallies, patches: Patches, expected: Float[np.ndarray, "pixel cell"]
) -> str | None:
    """Only pixels whose own return is confirmed count, since a wrong depth also leaves a pile elsewhere."""
    weight = tallies.confirmed.reshape(len(patches.pixels), 1, -1).astype(np.float32)

    def pooled(values: np.ndarray) -> np.ndarray:
        return (weight @ values.reshape(*patches.pixels.shape, -1))[:, 0]

    piles = Piles.of(pooled(tallies.counts * tallies.free), pooled(expected))
    signal, tested = pooled(tallies.signal)[:, 0], int(weight.any(2).sum())
    strong = piles.likely() & (piles.excess > STRONG * signal)
    if not is_widespread(piles.chance[strong], tested, _WIDESPREAD):
        return None
    if piles.broad[strong].sum() > _BROAD * piles.excess[strong].sum():
        return None
    return (
        f"about {strong.sum() / tested:.0%} of the pixels with a surface hold a second surface that the fit leaves "
        f"out, with at least {np.median(piles.excess[strong] / signal[strong]):.0%} as many photons, so depths "
        "may flip between the two"
    )


def around_returns(tallies: Tallies, patches: Patches) -> Counted:
    """By patch and lag. The signal and the background are refitted here, so that only the shape can differ."""
    weight = tallies.single.reshape(len(patches.pixels), 1, -1).astype(float)
    counts, returned, background = (
        (weight @ x.reshape(*patches.pixels.shape, -1))[:, 0]
        for x in (tallies.lag_counts, tallies.lag_returned, tallies.level()[:, None] * tallies.lag_shape)
    )
    lag = (tallies.lags[1:] + tallies.lags[:-1] - 1) / 2
    # The background's terms are common to all patches, each of which may have few photons.
    terms = np.stack([returned, background, background * lag]).sum(1)
    root = np.sqrt(counts.sum(0) + terms[0] + terms[1] + 1)
    residual = counts.sum(0) - terms[0] - terms[1]
    _, higher, slope = np.linalg.lstsq((terms / root).T, residual / root, rcond=None)[0]
    background = background * (1 + higher + slope * lag).clip(*_LOCAL_LEVEL)
    scale = (counts - background).sum(1) / returned.sum(1).clip(1e-9)
    return Counted(lag, counts, scale.clip(0)[:, None] * returned + background)


def wrong_response(tallies: Tallies, by_lag: Counted, fwhm: float, systematic: float) -> str | None:
    """`by_lag` is summed over the patches. `systematic` is the error that the intervals already include, in bins."""
    signals = tallies.lag_returned[tallies.single].sum(1)
    if not signals.sum() or by_lag.beyond(SIGMAS).sum() == 0:
        return None
    # Two things change the variance of the lags in a sound fit: a depth that follows n photons, by one part in n,
    # and interpolation between bins, by up to a quarter of a squared bin. A quarter of such a change is misplaced.
    allowed = (1 / signals.mean() + 0.25 * 8 * np.log(2) / fwhm**2 / 2) / 4
    under = (tallies.level() * tallies.single) @ tallies.lag_shape
    misplaced = (by_lag.beyond(2) - _RIPPLE * under).clip(0).sum() / 2 / signals.sum()
    # By the Cauchy-Schwarz inequality, a misfit moves a depth by at most the root of the pixel's chi-square, in
    # standard deviations.
    chi_square = np.sum(by_lag.deviations() ** 2 - 1).clip(0) / signals.sum() * np.median(signals)
    included = np.median(signals) * 8 * np.log(2) * (systematic / fwhm) ** 2
    factor = np.sqrt(max((1 + chi_square) / (1 + included), 1))
    if misplaced - allowed < (_SLIGHT if factor > _TOO_NARROW else MISPLACED):
        return None
    return (
        f"the returns' shape is not the response's: {min(misplaced, 1):.0%} of their photons arrive at other times, "
        f"so the depths' intervals may be too narrow by a factor of up to {float(f'{factor:.2g}'):g}"
    )
