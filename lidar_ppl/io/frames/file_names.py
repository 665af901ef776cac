"""The order and the numbers of frames, from the names of their files: counters, decimals, dates and clock times."""

import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from lidar_ppl.io.frames.stack import Numbers

_MINUS = r"(?<![^\W_])-"  # A hyphen after a letter or a digit is no sign.
_DECIMAL = re.compile(rf"(?<![\d.])((?:{_MINUS})?\d+)(?:[.,p](\d+))?(e[-+]\d+)?(?!\.?\d)")
_YEAR_LAST = re.compile(r"(?<!\d)(\d\d?)([-_.])(\d\d?)\2((?:19|20)\d\d)(?!\d)")
_TIME_OF_DAY = re.compile(r"(?<!\d)([01]\d|2[0-3])\D?([0-5]\d)\D?([0-5]\d)(?:\d{3}){0,2}(?!\d)")
# By their number of digits, with the seconds in which the last digit counts.
_CLOCKS = {
    4: ("%M%S", 1),
    6: ("%H%M%S", 1),
    8: ("%Y%m%d", 86_400),
    12: ("%Y%m%d%H%M", 60),
    14: ("%Y%m%d%H%M%S", 1),
}
_LONGEST_ROLLOVER = 10  # steps; a longer gap at a new minute is as well explained by a plain counter
_HOUR = 3600


def series_of(name: str) -> str:
    """Return the name without its numbers.

    >>> series_of("T_-0.05") == series_of("t_1"), series_of("frame_1") == series_of("dark_1")
    (True, False)
    """
    return re.sub(r"\d+", "#", _DECIMAL.sub("0", name.lower()))


def in_order(names: list[str]) -> tuple[list[int], Numbers | None]:
    """Return the places of the names in the order of time, and in that order the frames' numbers if they have any."""
    from natsort import index_natsorted, ns

    names = _with_year_first([name.lower() for name in names])
    if _has_real_numbers(names):
        return index_natsorted(list(map(_plain_decimals, names)), alg=ns.REAL), None
    order = _across_midnight(names, index_natsorted(names))
    return order, _numbers([names[at] for at in order])


def _plain_decimals(name: str) -> str:
    """Keep only the points and minus signs that belong to a real number."""
    parts = _DECIMAL.split(name)
    words, numbers = parts[::4], zip(parts[1::4], parts[2::4], parts[3::4], strict=True)
    spelt = [f" {whole}.{fraction or 0}{exponent or ''} " for whole, fraction, exponent in numbers]
    return "".join(re.sub("[-+.]", "_", word) + x for word, x in zip(words, [*spelt, ""], strict=True))


def _has_real_numbers(names: list[str]) -> bool:
    """Return whether the names differ in a decimal or a negative number, and not in a pair of counters such as 1.10."""
    found = [_DECIMAL.findall(name) for name in names]
    shared = set.intersection(*map(set, found))
    varying = [number for own in found for number in own if number not in shared]
    fractions = {fraction for _, fraction, _ in varying if fraction}
    # Decimals are printed with a fixed number of digits, or else with no zero at their end.
    long = [x for x in fractions if len(x) > 1]
    uneven = len(set(map(len, fractions))) > 1
    if uneven and any(x.endswith("0") for x in long) and not any(x.startswith("0") for x in long):
        return False
    return bool(fractions) or any(whole.startswith("-") or exponent for whole, _, exponent in varying)


def _with_year_first(names: list[str]) -> list[str]:
    """Rewrite dates such as 31-01-2025. If day and month could be either way round, the dates lie close together."""
    dates = [_YEAR_LAST.search(name) for name in names]
    readings = []
    for month, day in ((3, 1), (1, 3)):
        with suppress(ValueError):
            readings.append([datetime(int(x[4]), int(x[month]), int(x[day])) for x in dates if x])
    if not all(dates) or not readings:
        return names
    closest = min(readings, key=lambda days: max(days) - min(days))
    return [_YEAR_LAST.sub(f"{day:%Y%m%d}", name, 1) for name, day in zip(names, closest, strict=True)]


def _across_midnight(names: list[str], order: list[int]) -> list[int]:
    """Times of day with no date sort wrongly if the recording ran from one day into the next."""
    times = [_TIME_OF_DAY.search(names[at]) for at in order]
    if len(order) < 2 or not all(times) or len({x.string[: x.start()] for x in times if x}) > 1:
        return order
    gaps = np.diff([_HOUR * int(x[1]) + 60 * int(x[2]) + int(x[3]) for x in times if x])
    return np.roll(order, -1 - gaps.argmax()).tolist() if gaps.max() > 18 * _HOUR else order


def _numbers(names: list[str]) -> Numbers | None:
    """Return the one number in which the names differ, if that mostly goes up by one."""
    parts = [re.split(r"(\d+)", name) for name in names]
    if len({tuple(each[::2]) for each in parts}) > 1:
        return None
    varying = [column for column in zip(*(each[1::2] for each in parts), strict=True) if len(set(column)) > 1]
    if len(varying) != 1 or max(map(int, varying[0])) >= 2**53:
        return None
    numbers = _as_clock(varying[0])
    steps = np.diff(numbers)
    return numbers if steps.min() > 0 and np.mean(steps == 1) >= 0.5 else None


def _as_clock(digits: tuple[str, ...]) -> Numbers:
    """Count from the first time if the numbers roll over as a clock's do, as in 120559, 120600. Else keep them."""
    numbers = np.array(list(map(int, digits)))
    if len(set(map(len, digits))) > 1 or len(digits[0]) not in _CLOCKS:
        return numbers
    form, unit = _CLOCKS[len(digits[0])]
    try:
        times = [datetime.strptime(text, form) for text in digits]
    except ValueError:
        return numbers
    ticks = np.array([int((time - times[0]).total_seconds()) // unit for time in times])
    ticks = ticks % (24 * _HOUR) if form == "%H%M%S" else ticks
    rollovers = np.diff(ticks)[np.diff(ticks) != np.diff(numbers)]
    return ticks if rollovers.size and rollovers.min() <= _LONGEST_ROLLOVER else numbers
