"""Missing and packed values, as the CF conventions and the NetCDF User's Guide define them."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError

# No attribute of a file's: a fill value that may also be a count, and so marks only the lines that it fills.
DOUBTFUL_FILL = "doubtful fill"
_SHORTEST_LINE = 8
_VALUES_AT_ONCE = 2**22  # xarray decodes to floats, which take several times the memory of most counts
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
    """Return the values that were meant, as a masked array if any is missing.

    xarray unpacks the values and finds the fill values. It does not apply a valid range, so that is done here. A fill
    value that stands for zero is taken as zero, since most bins of a recorded histogram hold that.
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

    unsigned = text_of(attributes.get("_Unsigned", "")).lower()
    kind = {"true": "u", "false": "i"}.get(unsigned) if stored.dtype.kind != "f" else None
    dtype = np.dtype(f"{kind or stored.dtype.kind}{stored.itemsize}")
    scale, offset = float(numbers("scale_factor", 1)[0]), float(numbers("add_offset", 0)[0])
    packed = (scale, offset) != (1, 0)
    fills = [*numbers("_FillValue").tolist(), *numbers("missing_value").tolist()]
    coding: dict[str, Any] = {
        "missing_value": [_as_stored(x, dtype) for x in fills if x * scale + offset != 0]
    }
    if packed:
        coding |= {"scale_factor": scale, "add_offset": offset}
    if kind:
        coding["_Unsigned"] = unsigned
    values, missing = _decoded_by_xarray(stored, coding, np.dtype(float) if packed else dtype)

    for fill in numbers(DOUBTFUL_FILL):
        for axis in np.flatnonzero(np.array(stored.shape) >= _SHORTEST_LINE):
            missing |= (stored == fill).all(axis, keepdims=True)
    low, high = numbers("valid_range", -np.inf, np.inf)
    for limit, is_lower in ((numbers("valid_min", low)[0], True), (numbers("valid_max", high)[0], False)):
        if not np.isfinite(limit):
            continue
        # Limits are meant to be of the packed type; real ones on packed integers refer to the unpacked values.
        if limit.dtype.kind != "f" or dtype.kind == "f":
            limit = float(_as_stored(limit.item(), dtype) if kind or dtype.kind == "f" else limit)
            limit, is_lower = limit * scale + offset, is_lower == (scale > 0)
        missing |= values < limit if is_lower else values > limit

    values[missing] = 0
    if packed:
        values = _whole_again(values, abs(scale) if dtype.kind != "f" else 0)
    return np.ma.masked_array(values, missing) if missing.any() else np.asarray(values)


def _decoded_by_xarray(
    stored: np.ndarray, coding: Mapping[str, Any], dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Return the values in this type, with zero for those that are missing, and where those are."""
    import xarray as xr

    flat = stored.ravel()
    values, missing = np.zeros(flat.size, dtype), np.zeros(flat.size, bool)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # It remarks on a second fill value.
        for first in range(0, flat.size, _VALUES_AT_ONCE):
            span = slice(first, first + _VALUES_AT_ONCE)
            part = xr.decode_cf(xr.Dataset({"values": ("place", flat[span], coding)}))["values"].to_numpy()
            if coding["missing_value"]:
                missing[span] = np.isnan(part)
            np.copyto(values[span], part, casting="unsafe", where=~missing[span])
    return values.reshape(stored.shape), missing.reshape(stored.shape)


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
