"""The kinds that a segment may be of, and how one follows another. Lengths are in metres.

Each of the four covers has several kinds. A canopy's kinds differ in height and density, and those of water in the
brightness of the bed. Summing over them leaves no start from which a fit could fail to escape.
"""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from lidar_ppl.results.maps import COVERS

BARE, VEGETATED, WATER, UNSEEN = range(len(COVERS))
USUAL_SEGMENT = 5.0  # The probabilities and the numbers of photons here are those of so long a segment.
LAYERS = 12  # A canopy or a cloud is a sum of so many Gaussian layers.

# Bare ground is smooth, but for an occasional ridge, boulder or crevasse, which adds so much to its width.
ROUGHNESS = np.array([0.0, 0.22, 0.5, 1.2])
_ROUGHNESS_SWITCHES = np.array(
    [[0.96, 0.028, 0.009, 0.003], [0.3, 0.52, 0.15, 0.03], [0.2, 0.3, 0.4, 0.1], [0.2, 0.2, 0.25, 0.35]]
)

# A canopy's height is the 98th percentile of its photons, as in ATL08. Its foliage has a beta distribution in height,
# and hides what lies below it by the Beer–Lambert law. A form is the canopy's share of the photons, and that beta.
HEIGHT_RATIO = 1.4
_HEIGHTS = 1.8 * HEIGHT_RATIO ** np.arange(12)
_CONES, _DEEP_CROWNS, _HIGH_CROWNS = (0.8, 3.5), (1.3, 2.0), (5.0, 2.5)
_FORMS = (
    (0.25, _DEEP_CROWNS),
    (0.6, _CONES),
    (0.5, _HIGH_CROWNS),
    (0.8, _DEEP_CROWNS),
    (0.8, _HIGH_CROWNS),
    (0.8, _CONES),
    (0.95, _DEEP_CROWNS),
)
_TALL, _CLOSED_CROWNS = 15.0, (7.0, 2.2)  # A closed canopy that is taller than this has bare trunks.
# These are the mean step in rungs of height, and the probability of another form.
_HEIGHT_STEP, _FORM_CHANGE = 0.6, 0.08

_CLOUDS = 9.0, 16.0, 28.0  # their standard deviations in height
# A bed is so much brighter on each of its rungs; its mean step in rungs.
BED_RATIO, _BEDS, _BED_STEP = 2.3, 9, 0.3
_BED_FOUND, _BED_LOST = 0.003, 0.03  # the probabilities that the faintest bed begins, and that it ends
_COVER_CHANGE, _EDGE_OF_WOOD = 0.002, 0.01  # of a change to each other cover, and between bare and vegetated


class Kinds(NamedTuple):
    """They are ordered: bare ground, canopies, clouds, nothing at all, water with no bed, and water with a bed.

    Attributes:
        ground_share: The share of the photons of land that come from the ground.
        roughness: The index into `ROUGHNESS` of bare ground.
        layer_heights, layer_widths, layer_shares: Those of the canopy or cloud. Heights count from the ground.
        bed: The bed's photons, as a multiple of those of the faintest bed.
    """

    cover: Int[np.ndarray, "kind"]
    ground_share: Float[np.ndarray, "kind"]
    roughness: Int[np.ndarray, "kind"]
    canopy_height: Float[np.ndarray, "kind"]
    layer_heights: Float[np.ndarray, "kind layer"]
    layer_widths: Float[np.ndarray, "kind layer"]
    layer_shares: Float[np.ndarray, "kind layer"]
    bed: Float[np.ndarray, "kind"]

    @property
    def has_ground(self) -> np.ndarray:
        """Return whether each kind shows the ground or the bed."""
        return (self.ground_share > 0) | (self.bed > 0)


SMOOTH = slice(0, ROUGHNESS.size)
WOODED = slice(SMOOTH.stop, SMOOTH.stop + _HEIGHTS.size * len(_FORMS))
LAYERED = slice(WOODED.start, WOODED.stop + len(_CLOUDS))
NOTHING = LAYERED.stop
DRY = slice(0, NOTHING)  # the kinds that have the photons of land
WET = slice(NOTHING + 1, NOTHING + 2 + _BEDS)


@cache
def all_kinds() -> Kinds:
    none = np.zeros((3, LAYERS))
    rows = [(BARE, 1.0, rung, 0.0, *none, 0.0) for rung in range(ROUGHNESS.size)]
    for height, (share, foliage) in product(_HEIGHTS, _FORMS):
        foliage = _CLOSED_CROWNS if share > 0.9 and height > _TALL else foliage
        rows.append((VEGETATED, 1 - share, 0, height, *_canopy(height, share, foliage), 0.0))
    places = np.linspace(-2.2, 2.2, LAYERS)
    for spread in _CLOUDS:
        shares = special.softmax(-(places**2) / 2)
        rows.append((UNSEEN, 0.0, 0, 0.0, spread * places, np.full(LAYERS, 0.25 * spread), shares, 0.0))
    rows.append((UNSEEN, 0.0, 0, 0.0, *none, 0.0))
    rows += [(WATER, 0.0, 0, 0.0, *none, bed) for bed in (0.0, *BED_RATIO ** np.arange(_BEDS))]
    return Kinds(*map(np.array, zip(*rows, strict=True)))


def _canopy(height: float, share: float, foliage: tuple[float, float]) -> tuple[np.ndarray, ...]:
    """Return the heights, the widths and the shares of its layers."""
    edges = np.linspace(0, 1, LAYERS + 1)
    transmitted = (1 - share) ** special.betaincc(*foliage, edges)
    scale = height / np.interp(0.98, (transmitted - transmitted[0]) / share, edges)
    return scale * (edges[1:] + edges[:-1]) / 2, np.full(LAYERS, 0.55 * scale / LAYERS), np.diff(transmitted)


def usual_kinds() -> Float[np.ndarray, "kind"]:
    """Return the probability of each kind, given its cover."""
    weights = np.ones(len(all_kinds().cover))
    weights[SMOOTH], weights[NOTHING], weights[WET.start] = _ROUGHNESS_SWITCHES[0], 8 * len(_CLOUDS), _BEDS
    return weights / np.bincount(all_kinds().cover, weights)[all_kinds().cover]


def switches(segment: float) -> Float[np.ndarray, "kind kind"]:
    """Return the probability that each kind is followed by each other one, in segments of this length."""
    cover, usual = all_kinds().cover, usual_kinds()
    within = np.where(cover[:, None] == cover, 0.02 * usual, 0) + 0.98 * np.eye(cover.size)
    within[SMOOTH, SMOOTH] = _ROUGHNESS_SWITCHES
    forms = (1 - _FORM_CHANGE) * np.eye(len(_FORMS)) + _FORM_CHANGE / len(_FORMS)
    within[WOODED, WOODED] = np.kron(_steps(_HEIGHTS.size, _HEIGHT_STEP), forms)
    beds = np.zeros((_BEDS + 1, _BEDS + 1))
    beds[1:, 1:], beds[0, 0] = _steps(_BEDS, _BED_STEP), 1
    beds[0, 1:], beds[1:, 0] = _BED_FOUND / 2.0 ** np.arange(_BEDS), _BED_LOST / 4.0 ** np.arange(_BEDS)
    within[WET, WET] = beds / beds.sum(1, keepdims=True)

    covers = np.full((len(COVERS),) * 2, _COVER_CHANGE)
    covers[BARE, VEGETATED] = covers[VEGETATED, BARE] = _EDGE_OF_WOOD
    changes = covers[cover][:, cover] * usual * (cover[:, None] != cover)
    matrix = changes + (1 - changes.sum(1, keepdims=True)) * within
    whole, part = divmod(segment / USUAL_SEGMENT, 1)
    return np.linalg.matrix_power(matrix, int(whole)) @ (part * matrix + (1 - part) * np.eye(cover.size))


def _steps(rungs: int, mean: float) -> Float[np.ndarray, "rung rung"]:
    weights = np.exp(-abs(np.arange(rungs) - np.arange(rungs)[:, None]) / mean) + 1e-3
    return weights / weights.sum(1, keepdims=True)
