"""An echo of the instrument follows each return at one lag, wherever that return lies. It is no second surface."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.results.goodness.counted import SIGMAS
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.returns import CERTAIN, MISPLACED, STRONG
from lidar_ppl.results.goodness.rises import STEPS, Rises, Windows, own_cells
from lidar_ppl.results.goodness.tallies import Tallies

_FIRST_LAG = 3  # Nearer cells belong to the test of the returns' shape.
_MOST_ECHOES, _STRONGEST = 3, 0.5  # The second is a share of the signal.
_UNEXPLAINED = 0.25  # One lag may leave this share of the rise's chi-square.
_OFF_PLANE = 3.0  # A return that lies so many cells from the scene's main plane is of another surface.


class Echoes(NamedTuple):
    """`cells` marks where they fall. `evidence` describes the strongest, if it is large enough for a finding."""

    cells: Bool[np.ndarray, "pixel cell"]
    evidence: str | None


def find_echoes(tallies: Tallies, patches: Patches) -> Echoes:
    """Line the pixels up on their returns, and examine the highest rises behind them."""
    lit, cell = np.flatnonzero(tallies.confirmed), np.arange(tallies.shape.size)
    place, marked, evidence = own_cells(tallies), np.zeros(tallies.counts.shape, bool), None
    if not lit.size:
        return Echoes(marked, evidence)
    first = place.astype(int)
    windows = Windows.of(tallies)
    by_lag = windows.at(lit, first[lit, None] + cell)
    region = patches.regions().repeat(patches.pixels.shape[1])[lit]
    pooled, tested = Windows(*(x.sum(0, keepdims=True) for x in by_lag)), cell[None] >= _FIRST_LAG
    for _ in range(_MOST_ECHOES):
        (lag,), (chance,) = Rises.of(pooled, tested, 1).highest()
        if chance > CERTAIN:
            break
        tested = tested & (abs(cell - lag) > STEPS[-1])
        # Only the pixels in which the echo would have been recorded can tell.
        seen = np.flatnonzero(np.pad(tallies.recorded, (0, 2 * cell.size))[first[lit] + lag + 1] > 0)
        rise, pixel = by_lag.at(seen, np.tile(lag + STEPS, (seen.size, 1))), lit[seen]
        signal = tallies.signal[pixel]
        share = rise.thirds().surplus()[1] / max(signal.sum(), 1e-9)
        if not 0 < share < _STRONGEST or not _has_one_lag(rise, signal, region[seen]):
            continue
        # Two surfaces may be parallel. That is likelier than a strong echo, unless the lag survives a jump in depth.
        if share < STRONG:
            moved = abs(place[pixel] - np.median(place[pixel])) > 1
        else:
            moved = _from_main_plane(place[pixel], patches, pixel) > _OFF_PLANE
        # A flat surface would stay where most of the echoes fall.
        usual = int(np.median(first[pixel])) + lag + np.arange(-1, 3)
        still = windows.at(pixel[moved], np.tile(usual, (moved.sum(), 1))).surplus().sum(0)
        follows = rise.surplus()[moved, 2:4].sum() > np.max(still[1:] + still[:-1])
        if follows and all(_shows(rise, signal * share, part) for part in (moved, ~moved)):
            marked |= abs(cell - first[:, None] - lag - 0.5) < STEPS[-1]
            if share > MISPLACED and not evidence:
                bins = (tallies.edges[1] - tallies.edges[0]) * (lag + 0.5)
                evidence = (
                    f"an echo with {share:.0%} as many photons follows each return by about {bins:.0f} of the "
                    "scan's bins, and the response lacks it"
                )
    return Echoes(marked, evidence)


def _has_one_lag(rise: Windows, signal: Float[np.ndarray, "pixel"], region: Int[np.ndarray, "pixel"]) -> bool:
    """Whether one curve, in proportion to the signal, explains the rise in all regions of the image."""
    member = 1.0 * (np.unique(region)[:, None] == region)
    surplus, variance = member @ rise.surplus(), member @ np.maximum(*rise) + 1
    common = np.outer(member @ signal, surplus.sum(0) / signal.sum())
    left = np.sum((surplus - common) ** 2 / variance) - surplus.size - 3 * np.sqrt(2 * surplus.size)
    return bool(left < _UNEXPLAINED * np.sum(common**2 / variance))


def _shows(rise: Windows, due: Float[np.ndarray, "pixel"], part: Bool[np.ndarray, "pixel"]) -> bool:
    """Whether this part of the pixels has the rise beyond chance, and with most of the photons that are `due`."""
    pooled = Windows(*(x[part] for x in rise)).thirds()
    surplus = pooled.surplus()[1]
    return bool(surplus > max(due[part].sum() / 2, SIGMAS / 2 * np.sqrt(pooled.counts[1] + 1)))


def _from_main_plane(
    place: Float[np.ndarray, "chosen"], patches: Patches, pixel: Int[np.ndarray, "chosen"]
) -> Float[np.ndarray, "chosen"]:
    """Return the distances from the plane that fits the nearest half of the returns best."""
    row, col = np.divmod(patches.pixels.ravel()[pixel], patches.nearest[1].size)
    terms, distance = np.c_[np.ones(row.size), row, col], abs(place - np.median(place))
    for _ in range(3):
        near = distance <= np.median(distance)
        distance = abs(place - terms @ np.linalg.lstsq(terms[near], place[near], rcond=None)[0])
    return distance
