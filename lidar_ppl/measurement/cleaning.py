"""Separates a calibration histogram into the response and the noise floor under it."""

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import InputError

Curve = Float[np.ndarray, "width"]

_SHORTEST_FLOOR = 6  # bins; fewer cannot be told from the foot of the pulse
_RIPPLE = 0.2  # the halves of a flat stretch may differ by this share of their level
_SIGMAS = 5.0  # how far the pulse must stand above the floor's noise


def full_width(values: Curve) -> float:
    """Width in bins at half the maximum, with the curve taken as zero beyond its ends."""
    excess = np.pad(values, 1) - values.max() / 2
    peak = int(excess.argmax())
    left = int(np.flatnonzero(excess[:peak] < 0)[-1])
    right = peak + int(np.flatnonzero(excess[peak:] < 0)[0])
    rise = left + excess[left] / (excess[left] - excess[left + 1])
    fall = right - excess[right] / (excess[right] - excess[right - 1])
    return float(fall - rise)


def clean(raw: Curve) -> tuple[Curve, list[str]]:
    """The pulse alone, on the same bins, and what was done. A clean pulse comes back untouched."""
    if raw.max() <= 0 or (raw.size > 1 and raw.min() == raw.max()):
        raise InputError("the response has no peak; give a calibration histogram of one return")
    width = max(1, round(full_width(raw - raw.min())) if raw.size > 1 else 1)
    stretch = _floor_stretch(raw, width)
    if stretch is None:
        negative = int((raw < 0).sum())
        return raw.clip(0), [f"set {negative} negative values to zero"] if negative else []

    floor = stretch.mean()
    # Ripple does not average away as white noise does, so take the larger of the two.
    noise = max(stretch.std() / np.sqrt(width), _smooth(stretch - floor, width).std(), 1e-9 * floor)
    clear = _smooth(raw - floor, width) > _SIGMAS * noise
    if not clear[raw.argmax()]:
        raise InputError(
            "the response has no peak above its noise; give a calibration histogram with more photons, "
            "or a Gaussian with --irf-fwhm"
        )
    pulse = np.where(_smooth(clear * 1.0, width) > 0, raw - floor, 0).clip(0)
    kept = np.flatnonzero(pulse)
    notes = [f"subtracted a floor of {floor:.3g} ({100 * floor / raw.max():.2g}% of the peak)"]
    return pulse, [
        *notes,
        f"kept bins {kept[0]} to {kept[-1]} of {raw.size}, where it stands above the noise",
    ]


def _floor_stretch(raw: Curve, width: int) -> Curve | None:
    """A run of bins that holds the floor alone, or None where there is no floor."""
    recorded = np.trim_zeros(raw)  # zeros at the ends are padding
    peak = int(recorded.argmax())
    before = recorded[: max(0, peak - 2 * width)]
    after = recorded[peak + 2 * width :]
    # No light precedes the pulse, so a flat run there is floor.
    for stretch in (before, before[: before.size // 2]):
        if _is_flat(stretch):
            return stretch
    # A flat run behind it may be a slow tail: it is floor only if the front stands as high.
    # An echo may lie in that run, so its two halves are tried too.
    late = after[after.size // 2 :]
    for stretch in (late, *np.array_split(late, 2)[::-1]):
        if _is_flat(stretch) and recorded[0] >= (1 - _RIPPLE) * stretch.mean() - 3 * stretch.std():
            return stretch
    return None


def _is_flat(stretch: Curve) -> bool:
    if stretch.size < _SHORTEST_FLOOR:
        return False
    halves = np.array_split(stretch, 2)
    # Second differences see noise but not a smooth slope; the quieter half is free of the pulse's foot.
    noise = min(np.sqrt(np.mean(np.diff(half, 2) ** 2) / 6) for half in halves)
    if noise == 0 and not stretch.all():
        return False  # an empty gap between two pulses
    allowed = _RIPPLE * abs(stretch.mean()) + 4 * noise * np.sqrt(4 / stretch.size)
    level = abs(halves[0].mean() - halves[1].mean()) <= allowed
    return bool(level and stretch.std() <= _RIPPLE * abs(stretch.mean()) + 3 * noise)


def _smooth(values: Curve, width: int) -> Curve:
    padded = np.pad(values, (width // 2, (width - 1) // 2))
    return np.convolve(padded, np.full(width, 1 / width), "valid")
