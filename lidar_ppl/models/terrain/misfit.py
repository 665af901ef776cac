"""The test of fit of `terrain`: whether the photons that it takes for background are spread as evenly as that is."""

import numpy as np
from jaxtyping import Float
from scipy import special

from lidar_ppl._util.findings import SECOND_SURFACE, finding
from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.stretches import StretchFit

_LENGTH, _HEIGHT = 100.0, 2.0  # m of track and of height in a patch
_CHANCE = 1e-6  # that the background alone crowds a patch so
# There is a finding if the misfit is so high in such a share of the segments.
_WORST, _MOST_SEGMENTS = 0.2, 0.05


def misfit_of(fit: StretchFit, photons: Float[np.ndarray, "entry"], frame: Frame) -> Columns:
    """Return the photons that crowd where the fit has nothing, as a share of those and of all the signal."""
    column, bin = np.divmod(fit.occupied, frame.bins)
    part, depth = (
        np.arange(frame.along.size) // max(round(_LENGTH / frame.segment), 1),
        np.ceil(_HEIGHT / frame.step),
    )
    edges = np.arange(0, frame.bins + depth, depth)
    stray, expected = np.zeros((2, part[-1] + 1, edges.size - 1))
    np.add.at(stray, (part[column], (bin // depth).astype(int)), photons * fit.sources[:, 0])
    recorded = np.diff(edges.clip(frame.first[:, None], frame.stop[:, None]))
    np.add.at(expected, part, recorded * (frame.dwell * fit.learned.conditions.background)[:, None])
    excess = ((stray - expected) * (special.gammainc(stray.clip(1), expected) < _CHANCE) * (stray > 5)).sum(1)
    signal = np.bincount(part[column], photons * (1 - fit.sources[:, 0]), part[-1] + 1)
    return (excess / (excess + signal).clip(1))[part]


def findings_of(misfit: Columns, along: Columns) -> list[str]:
    if (share := np.mean(misfit > _WORST)) < _MOST_SEGMENTS:
        return []
    text = (
        f"in {share:.0%} of the segments many photons crowd at heights where the fit has nothing, most of all near "
        f"{along[misfit.argmax()]:,.0f} m along the track; they may be of fog, a cloud or a building, and --model "
        "layers shows any thin surfaces among them"
    )
    return [finding(SECOND_SURFACE, text)]
