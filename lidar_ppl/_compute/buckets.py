"""Rounds sizes up to a few values, so that a crop or a new gate reuses compiled code."""

import numpy as np


def image_side(pixels: int) -> int:
    """A multiple of eight, and at most an eighth more from 64 on. A line stays a line.

    >>> [image_side(x) for x in (1, 3, 64, 193, 200)]
    [1, 8, 64, 208, 208]
    """
    step = max(8, 1 << max(pixels.bit_length() - 4, 0))
    return pixels if pixels == 1 else -(-pixels // step) * step


def grown(size: int, least: int, factor: int = 4) -> int:
    """The first of least, least · factor, … that holds `size`."""
    while least < size:
        least *= factor
    return least


def padded(values: np.ndarray, *shape: int, dtype: type = np.float32) -> np.ndarray:
    """With zeros behind its first axes."""
    whole: np.ndarray = np.zeros((*shape, *values.shape[len(shape) :]), dtype)
    whole[tuple(map(slice, values.shape))] = values
    return whole
