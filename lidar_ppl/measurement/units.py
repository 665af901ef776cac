"""Times with units, and their meaning as range."""

import math
import numbers
import re

from lidar_ppl.errors import InputError

METRES_PER_SECOND = 299_792_458.0 / 2  # light goes out and back

_SECONDS = {"fs": 1e-15, "ps": 1e-12, "ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1.0}
_TIME = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-zµμ]+)\s*", re.IGNORECASE)
# Light covers 150 km in this time, so a longer bin or pulse is a number in some other unit.
_LONGEST_WIDTH = 1e-3


def parse_time(text: str, name: str) -> float:
    """Seconds from text with a unit. `name` says what the time is, for the error.

    >>> parse_time("2 ns", "the bin width")
    2e-09
    """
    match = _TIME.fullmatch(text)
    if not match or match[2].lower() not in _SECONDS:
        raise InputError(
            f"{name} is {text!r}; write a number and a unit (fs, ps, ns, us, ms, s), as in 2.5ps"
        )
    return float(match[1]) * _SECONDS[match[2].lower()]


def parse_width(value: str | float, name: str) -> float:
    """The width of a bin or a pulse in seconds, from text with a unit or from a number of seconds."""
    seconds = float(value) if isinstance(value, numbers.Real) else parse_time(str(value), name)
    if not (math.isfinite(seconds) and seconds > 0):
        raise InputError(f"{name} is {value}; give a time above zero, as in 2ps")
    if seconds >= _LONGEST_WIDTH:
        raise InputError(
            f"{name} is {seconds:g} seconds, too long for a lidar; a bare number counts seconds, "
            "so give the unit, as in 2ps"
        )
    return seconds


def parse_bin(edge: int | str, bin_width: str | float | None) -> int:
    """An end of a gate, which is a whole bin or a time with a unit, as a bin."""
    if isinstance(edge, numbers.Integral):
        return int(edge)
    seconds = parse_time(str(edge), "an end of the gate, which is not a whole bin,")
    if bin_width is None:
        raise InputError("a gate in times needs the width of a bin; add it, as in --bin-width 2ps")
    return round(seconds / parse_width(bin_width, "the bin width"))


def format_time(seconds: float) -> str:
    """
    >>> format_time(2.5e-11)
    '25 ps'
    """
    unit = next((u for u in ("s", "ms", "us", "ns", "ps") if abs(seconds) >= 0.9995 * _SECONDS[u]), "fs")
    return f"{seconds / _SECONDS[unit]:.4g} {unit}"


def format_length(metres: float) -> str:
    """
    >>> format_length(0.0042)
    '4.2 mm'
    """
    return f"{metres:.3g} m" if metres >= 0.9995 else f"{1000 * metres:.3g} mm"
