"""Arrays as text for a page. unpack.js reverses this."""

import base64
import zlib
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

_ROUNDED_BITS = 8  # of a float's 23, which leaves it right to 2 parts in 100,000


def packed(values: ArrayLike, exact: bool = True) -> dict[str, Any]:
    """Whole numbers take the smallest unsigned type, and all others are float32. Doubles first lose an offset."""
    array, offset = np.asarray(values), 0.0
    if array.dtype.kind in "biu" and array.min(initial=0) >= 0 and array.max(initial=0) < 2**32:
        array = array.astype(np.min_scalar_type(int(array.max(initial=0))))
    else:
        if array.dtype == np.float64 and exact and (finite := array[np.isfinite(array)]).size:
            offset = float(finite.min()) if finite.min() > np.ptp(finite) else 0.0
        array = np.array(array - offset, np.float32)
        if not exact:
            half = 1 << _ROUNDED_BITS - 1
            rounded = (array.view(np.uint32) + half >> _ROUNDED_BITS << _ROUNDED_BITS).view(np.float32)
            array = np.where(np.isfinite(array), rounded, array)
    # The first bytes of all numbers, then the second: alike bytes compress well.
    planes = (
        np.ravel(array).astype(array.dtype.newbyteorder("<")).view(np.uint8).reshape(-1, array.itemsize).T
    )
    text = base64.b64encode(zlib.compress(planes.tobytes(), 1)).decode()
    return {"packed": text, "type": array.dtype.name, "offset": offset}
