"""Missing and packed values, as the CF conventions and the NetCDF User's Guide define them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError

# No attribute of a file's: a fill value that may also be a count, and so marks only the lines that it fills.
DOUBTFUL_FILL = "doubtful fill"
_SHORTEST_LINE = 8
CODING_ATTRIBUTES = (
    *("_FillValue", "missing_value", "valid_min", "valid_max", "valid_range"),
    *("_Unsigned", "scale_factor", "add_offset", DOUBTFUL_FILL),
)


def text_of(value: Any) -> str:
    """An attribute as text, however it is stored."""
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip("\0 ")


def is_packed(attributes: Mapping[str, Any]) -> bool:
    return "scale_factor" in attributes or "add_offset" in attributes


def is_sentinel(fill: Any, dtype: np.dtype) -> bool:
    """Whether the value that a format gives to unwritten elements marks them, and is no mere default like 1."""
    if fill is None or dtype.kind not in "iuf":
        return False
    largest = np.iinfo(dtype).max - 1 if dtype.kind in "iu" else 2**16 - 1
    return not 0 <= np.asarray(fill).item() < largest


def decode(stored: np.ndarray, attributes: Mapping[str, Any], name: str) -> np.ndarray:
    """The values that were meant: a masked array if any is missing.

    A fill value that stands for zero is taken as zero, since most bins of a recorded histogram hold that.
    """
    if stored.dtype.kind not in "iuf" or attributes.keys().isdisjoint(CODING_ATTRIBUTES):
        return stored

    def numbers(key: str, *default: float) -> np.ndarray:
        try:
            given = np.ravel(attributes.get(key, default))
            given = given if given.dtype.kind in "iuf" else given.astype(float)
            if default and given.size != len(default):
                raise ValueError
        except (TypeError, ValueError):
            raise InputError(
                f"the attribute {key} of {name} is {attributes[key]!r}; store it as {len(default) or 1} "
                "number(s), or delete it"
            ) from None
        return given

    kind = {"true": "u", "false": "i"}.get(text_of(attributes.get("_Unsigned", "")).lower())
    raw = stored.astype(f"{kind}{stored.itemsize}") if kind and stored.dtype.kind != "f" else stored
    scale, offset = float(numbers("scale_factor", 1)[0]), float(numbers("add_offset", 0)[0])
    values = raw if (scale, offset) == (1, 0) else raw * np.float64(scale) + offset

    missing = np.zeros(raw.shape, bool)
    for fill in (*numbers("_FillValue").tolist(), *numbers("missing_value").tolist()):
        if fill * scale + offset != 0:
            missing |= np.isnan(raw) if fill != fill else raw == _as_stored(fill, raw.dtype)
    for fill in numbers(DOUBTFUL_FILL):
        for axis in np.flatnonzero(np.array(raw.shape) >= _SHORTEST_LINE):
            missing |= (stored == fill).all(axis, keepdims=True)
    low, high = numbers("valid_range", -np.inf, np.inf)
    limits = numbers("valid_min", low)[0], numbers("valid_max", high)[0]
    for limit, beyond in zip(limits, (np.less, np.greater), strict=True):
        # Limits are meant to be of the packed type; real ones on packed integers refer to the unpacked values.
        if limit.dtype.kind == "f" and raw.dtype.kind != "f":
            missing |= beyond(values, limit) if np.isfinite(limit) else False
        else:
            as_stored = raw.dtype.kind == "f" or raw is not stored
            missing |= beyond(raw, _as_stored(limit.item(), raw.dtype) if as_stored else limit)

    values = np.where(missing, values.dtype.type(0), values) if missing.any() else values
    if (scale, offset) != (1, 0):
        values = _whole_again(values, abs(scale) if raw.dtype.kind != "f" else 0)
    return np.ma.masked_array(values, missing) if missing.any() else np.asarray(values)


def _as_stored(value: float, dtype: np.dtype) -> Any:
    """An attribute may be of a wider type than its variable, or signed where that is unsigned."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return dtype.type(value)
    span = 2 ** (8 * dtype.itemsize)
    if dtype.kind == "u":
        return value + span if -span // 2 <= value < 0 else value
    return value - span if span // 2 <= value < span else value


def _whole_again(values: np.ndarray, step: float) -> np.ndarray:
    """Packing moves whole numbers by up to half a step, and a scale in single precision a little more."""
    whole = np.round(values)
    allowed = step / 2 * (step < 1) + 1e-6 * abs(whole)
    with np.errstate(invalid="ignore"):
        return whole if (abs(values - whole) <= allowed).all() else values
