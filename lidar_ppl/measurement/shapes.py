"""Checks of the arrays that a scan is made from."""

from typing import Any

import numpy as np
from jaxtyping import Int
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.response import MOST_BINS

MOST_HISTOGRAMS = 2**28


def full_shape(shape: Any) -> tuple[int, int, int, int]:
    """(rows, cols, bands, bins) from any of the shapes that counts may have."""
    sizes = np.ravel(shape)
    check_whole(sizes, "the shape's sizes", "give (rows, cols, bins) or (rows, cols, bands, bins)")
    given = tuple(int(size) for size in sizes)
    if len(given) not in (1, 3, 4) or 0 in given:
        raise InputError(
            f"the counts have shape {given}; give (bins), (rows, cols, bins) or (rows, cols, bands, bins), "
            "none of them empty"
        )
    rows, cols, bands = (*given[:-1], 1, 1, 1)[:3]
    if rows * cols * bands > MOST_HISTOGRAMS or given[-1] > MOST_BINS:
        raise InputError(
            f"the shape {given} is beyond the limits of {MOST_HISTOGRAMS:,} histograms and {MOST_BINS:,} bins; "
            "check it, or cut the scan into parts"
        )
    return rows, cols, bands, given[-1]


def amounts(given: ArrayLike, name: str, shape: tuple[int, ...]) -> np.ndarray:
    values = np.asarray(given)
    if values.shape != shape or values.dtype.kind not in "biuf":
        raise InputError(f"{name} is {values.dtype} of shape {values.shape}; give numbers of shape {shape}")
    if not (np.isfinite(values) & (values >= 0)).all():
        raise InputError(f"{name} holds negative, NaN or infinite values; give finite ones from 0 up")
    return values.astype(float)


def check_indices(index: np.ndarray, name: str, size: int) -> Int[np.ndarray, "photon"]:
    """Each photon's place along one axis."""
    check_whole(index, f"the photons' {name} indices", "give whole indices that count from 0")
    if index.max(initial=0) >= size:
        raise InputError(
            f"a photon has {name} {int(index.max())} but the shape allows 0 to {size - 1}; "
            "count indices from 0, or correct the shape"
        )
    return index.astype(np.int64)


def check_whole(values: np.ndarray, name: str, remedy: str) -> None:
    """Refuse anything but whole numbers from 0 up, in whatever type they are stored."""
    kind = values.dtype.kind
    if kind not in "biuf":
        raise InputError(f"{name} are of type {values.dtype}, not real numbers; {remedy}")
    fault: Any = None
    if kind == "f" and not np.isfinite(values).all():
        fault = "NaN or infinite values"
    elif values.min(initial=0) < 0:
        fault = f"negative values, down to {values.min():g}"
    elif kind == "f" and (fractional := values != np.floor(values)).any():
        fault = f"fractional values, such as {values[fractional][0]}"
    elif float(values.max(initial=0)) >= 2**40:
        fault = f"values up to {values.max():.3g}, more than any instrument records"
    if fault:
        raise InputError(f"{name} hold {fault}; {remedy}")
