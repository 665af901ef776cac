"""Recognises arrival times that are about to be read as counts.

In a histogram, neighbouring bins are alike: they differ by Poisson noise, except at the edges of a few returns.
Arrival times are drawn independently, so that neighbours differ as much as any two values do.
"""

import math
from pathlib import Path

import numpy as np
from jaxtyping import Float, Shaped

from lidar_ppl._util.errors import InputError

Lines = Float[np.ndarray, "line place"]

_SAMPLED = 2**17  # values, from which an array is judged
_SIGMAS = 3  # of Poisson noise, beyond which two values are not counts of one rate
_FEWEST_VALUES = 16  # different ones; with fewer, nothing can be told
_SHORTEST_LIST = 64
_LEAST_SHARE = 0.05  # of the values that are the code, or of the neighbours between which a list jumps
# Of the changes between neighbours that independent values would show. A pulse of two bins shows half of them.
_INDEPENDENT = 0.6
_WAY_OUT = "If they are counts, give --no-photon none"


def check_holds_counts(path: Path, values: Shaped[np.ndarray, "... bin"], stated: bool) -> tuple[str, ...]:
    """Refuse timestamp frames and lists of arrival times. Return a warning where the evidence is weaker.

    Args:
        stated: Whether the file itself calls the array counts. It then gets only the warning.
    """
    if not values.size or not values.ndim or values.dtype.kind not in "iuf":
        return ()
    lines = _sample(values)
    if (
        values.dtype.kind != "f" and np.ptp(lines) < _FEWEST_VALUES - 1
    ):  # Most scans end here, which is quick.
        return ()
    if (code := _code_for_no_photon(lines)) is not None:
        certain = True
        text = (
            f"{path} looks like timestamp frames and not like histograms: most of its values are either {code:.12g} or "
            f"far from that, in no order; read it with --no-photon {code:.12g}"
        )
    elif _are_arrival_times(lines):
        certain = len(lines) == 1
        text = (
            f"{path} looks like the arrival times of single photons and not like a histogram; give them as whole ticks "
            f"since the sync, and name their axis, as in --axes {'photon' if certain else 'row,col,photon'}"
        )
    else:
        return ()
    if certain and not stated:
        raise InputError(f"{text}. {_WAY_OUT}")
    return (f"{text}. {_WAY_OUT}",)


def looks_like_arrival_times(values: Shaped[np.ndarray, "place"]) -> bool:
    """Return whether a bare list of numbers holds a time for each photon, and not a count for each bin."""
    return bool(values.size) and _are_arrival_times(_sample(values))


def _sample(values: Shaped[np.ndarray, "... bin"]) -> Lines:
    """Return the starts of some evenly spread lines, with NaN for the values that are missing."""
    values = values[None, ..., :_SAMPLED]
    number = math.prod(values.shape[:-1])
    chosen = np.linspace(0, number - 1, min(number, _SAMPLED // values.shape[-1])).astype(np.int64)
    lines = np.ma.filled(values[np.unravel_index(chosen, values.shape[:-1])].astype(float), np.nan)
    return np.where(np.isinf(lines), np.nan, lines)


def _beyond_noise(one: np.ndarray, other: np.ndarray | float) -> np.ndarray:
    return abs(one - other) > _SIGMAS * np.sqrt(np.abs(one) + np.abs(other))


def _code_for_no_photon(lines: Lines) -> float | None:
    """Return the frequent value at one end of the range, if the other values are scattered singly among it."""
    levels, repeats = np.unique(lines, return_counts=True)
    at = int(repeats.argmax())
    if (
        levels.size < _FEWEST_VALUES
        or at not in (0, levels.size - 1)
        or repeats[at] < _LEAST_SHARE * lines.size
    ):
        return None
    code = float(levels[at])
    fired = ~np.isnan(lines) if math.isnan(code) else lines != code
    # Among empty bins, the commonest count is that of a single photon, at whatever scale it is stored.
    if repeats[1 if at == 0 else -2] > fired.sum() / 4:
        return None
    change = fired[:, 1:] != fired[:, :-1]
    number, length = fired.sum(1), lines.shape[1]
    if change.sum() <= _INDEPENDENT * np.sum(2 * number * (length - number) / length):
        return None
    # A comb, or a simulated scene with no background, is too regular to have been drawn frame by frame.
    variety = np.diff(np.flatnonzero(fired)) if len(lines) == 1 else change.sum(1) // 2
    beside_code = np.where(fired[:, 1:], lines[:, 1:], lines[:, :-1])[change]
    far = _beyond_noise(beside_code, np.nan_to_num(code)).mean() > 0.5
    return (
        code if far and np.unique(variety).size >= (_FEWEST_VALUES // 2 if len(lines) == 1 else 3) else None
    )


def _are_arrival_times(lines: Lines) -> bool:
    """Return whether the lines are sorted, or jump between neighbours as often as between distant values."""
    length = lines.shape[1]
    if length < _SHORTEST_LIST or np.unique(lines).size < _FEWEST_VALUES or not np.nanmedian(lines) > 0:
        return False
    if (np.diff(lines) >= 0).all():
        return True
    whole = not np.nanmax(lines % 1)

    def jumps(lag: int) -> float:
        one, other = lines[:, lag:], lines[:, :-lag]
        # Uneven bins make a bright histogram rougher than Poisson noise, but seldom by a third.
        large = abs(one - other) > np.maximum(abs(one), abs(other)) / 3
        return float(np.mean(large & _beyond_noise(one, other) if whole else large))

    # The small lags include the period of a comb.
    near = min(jumps(lag) for lag in range(1, 9))
    return near > max(_LEAST_SHARE, _FEWEST_VALUES / lines.size, _INDEPENDENT * jumps(length // 3))
