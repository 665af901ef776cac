"""Rounds sizes up to a few values, so that a crop or a new gate reuses compiled code."""

import numpy as np


def image_side(pixels: int) -> int:
    """A multiple of eight, and at most an eighth more from 64 on. A line stays a line.

    >>> [image_side(x) for x in (1, 3, 64, 193, 200)]
    [1, 8, 64, 208, 208]
    """
    return pixels if pixels == 1 else rounded_up(pixels, 8)


def rounded_up(size: int, least_step: int) -> int:
    """To a multiple of `spacing`."""
    return size + -size % spacing(size, least_step)


def spacing(size: int, least_step: int) -> int:
    """Between the buckets near this size: a power of two that is at most an eighth of it, or else `least_step`."""
    return max(least_step, 1 << max(size.bit_length() - 4, 0))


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
