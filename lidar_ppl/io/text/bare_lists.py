"""Tells a list of arrival times from a histogram, where no heading says which of the two a column holds."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.mistaken_times import looks_like_arrival_times

_FEWEST, _MOST = 32, 2**16  # values that are judged
_FAR = 5.0  # standard deviations, which chance hardly ever reaches
_LONGEST_COMB = 16  # bins in its period
_REMEDY = (
    "put a heading above each column: 'delay (ps)' or 'bin' for each photon's time since its laser pulse, or "
    "'counts' if this is a histogram"
)


def check_is_histogram(path: Path, values: Float[np.ndarray, "row"]) -> tuple[str, ...]:
    """Refuse a list of arrival times. Return a warning for a column that may as well be a flat histogram."""
    doubtful = values.size >= _FEWEST and _is_level_noise(values[:_MOST])
    if looks_like_arrival_times(values) or (doubtful and (values % 1).any()):
        raise InputError(
            f"the {values.size:,} numbers in the column of {path} look like the arrival times of single photons, "
            f"and not like counts by bin; {_REMEDY}"
        )
    warning = (
        f"the {values.size:,} numbers in {path} were taken as counts by bin, but they scatter about "
        f"{np.median(values):,.0f} with no peak, as the arrival times of single photons do; {_REMEDY}"
    )
    return (warning,) if doubtful else ()


def _is_level_noise(values: Float[np.ndarray, "row"]) -> bool:
    """Return whether the values scatter independently about a level well above zero, like the delays of one return."""
    level = np.median(values)
    whole = not (values % 1).any()
    if values.min() < 0 or level < (_FAR**2 if whole else values.max() / _FAR) or not np.ptp(values):
        return False
    centred = (values - values.mean()) / np.ptp(values)
    correlation = max(abs(centred[lag:] @ centred[:-lag]) for lag in range(1, _LONGEST_COMB + 1))
    # A peak of one bin correlates no neighbours, but stands alone above the noise.
    lone_peak = values.max() - level > _FAR * (np.quantile(values, 0.99, method="lower") - level)
    ordered = correlation > (centred @ centred) * np.clip(_FAR / np.sqrt(values.size), 0.2, 0.5)
    return not (ordered or (lone_peak and level - values.min() < _FAR * np.sqrt(level)))
