"""Restores Poisson counts from those that had a dark level subtracted."""

import numpy as np
from jaxtyping import Shaped
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.shapes import amounts

ADDED_BACK = "added back a dark level of"
_MOST_FAULTY = 0.05  # In this share of the pixels a bin may stay negative, and those pixels are left out.


def with_dark_level(
    counts: Shaped[np.ndarray, "row col band bin"], level: ArrayLike | None
) -> tuple[np.ndarray, list[str]]:
    """Return the counts with `level` added to each bin, and notes. Pixels that stay negative are masked."""
    if counts.dtype.kind not in "iuf" or not counts.size:
        return counts, []
    if level is None:
        if counts.dtype.kind != "u" and -np.inf < (least := counts.min()) < 0:
            raise InputError(
                f"the counts hold negative values, down to {least:g}; give raw photon counts, or the level that was "
                "subtracted from each bin with --dark-level (in Python, dark_level=)"
            )
        return counts, []
    level = amounts(level, "the dark level", counts.shape[:2] if np.ndim(level) else ())
    # Single precision holds whole numbers exactly up to 2²⁴, and halves the memory that a large scan takes.
    kind = np.float32 if counts.dtype.itemsize <= 2 else np.float64
    restored = np.ma.masked_array(counts + level.astype(kind)[..., None, None]).round()
    lowest = np.ma.filled(restored.min((2, 3)), 0)
    faulty = lowest < 0
    if faulty.mean() > _MOST_FAULTY:
        lacking = -np.quantile(lowest, _MOST_FAULTY, method="lower")
        raise InputError(
            f"with the dark level added, {faulty.mean():.0%} of the pixels still hold negative counts; give the level "
            f"that was subtracted from each bin, which is at least {lacking:g} "
            "higher, with --dark-level"
        )
    notes = [f"{ADDED_BACK} {level.mean():.4g} counts a bin, which the background includes"]
    if faulty.any():
        restored[faulty] = np.ma.masked
        restored.data[faulty] = 0
        notes.append(f"left out {faulty.sum():,} pixels that hold negative counts even then")
    return restored, notes
