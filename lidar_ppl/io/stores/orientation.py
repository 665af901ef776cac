"""The orientation tag of TIFF and EXIF, which says how a viewer turns the stored pixels."""

import numpy as np

TAG = 274


def upright(image: np.ndarray, orientation: int, row: int = 0, col: int = 1) -> np.ndarray:
    """Return the image as a viewer shows it. `row` and `col` are the places of those axes.

    >>> upright(np.array([[1, 2]]), 8).tolist()
    [[2], [1]]
    """
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(row, col)
    if orientation in (2, 3, 6, 7):
        image = np.flip(image, col)
    return np.flip(image, row) if orientation in (3, 4, 7, 8) else image
