"""From recordings of walls to an instrument. Walls at known distances are fitted just as later scans will be."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.calibrated import Instrument, pulses_given
from lidar_ppl.measurement.calibration import recordings
from lidar_ppl.measurement.calibration.common_shape import moved
from lidar_ppl.measurement.corrections import correct, without_pixels
from lidar_ppl.measurement.range_calibration import CURVE, LOG_WALK, WALK, RangeCalibration, learn_range
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import IDEAL, Scan
from lidar_ppl.measurement.units import METRES, parse_quantity

Length = str | float
ByPixel = Float[np.ndarray, "wall pixel"]

_FEWEST_LIT = 0.8  # of the sound pixels, that must see each wall
_SCALES = 0.75, 1.33  # beyond these, the bin width or the distances' unit is wrong
_SD_PER_MEDIAN = 1.4826  # of a Gaussian's absolute values


def calibrate(
    scan: Scan | Sequence[Scan],
    *,
    dark: Scan | None = None,
    distance: Length | Sequence[Length] | None = None,
    reversed: bool = False,
) -> Instrument:
    """Learn an instrument's response, delays, bad pixels, uneven bins and dark counts, and the errors of its ranges.

    Args:
        scan: A recording of a flat wall that is equally far from all pixels, or one with no laser return, which gives
            only dark counts, bad pixels and uneven bins. It has one band, a bin width, and the whole image. A list of
            walls at known distances also gives the scale, the range walk and the error that remains.
        dark: A dark recording, to go with that of a wall.
        distance: The wall's, such as "1.5m", or in metres. It fixes time zero. For several walls, one for each, as a
            list or as in "0.5m,1m,2m".
        reversed: Whether the recordings were read with time reversed, as scans must then be too.

    Returns:
        What `read` takes as `instrument`.
    """
    walls: list[Any] = list(scan) if isinstance(scan, list | tuple) else [scan]
    metres = _in_metres(distance)
    for wall in walls:
        recordings.check_recording(wall)
    if not walls or (len(metres) != len(walls) and (metres or len(walls) > 1)):
        raise InputError(
            f"the recordings are {len(walls)} and the distances {len(metres)}; give each wall its own, in the same "
            "order, as in --distance 0.5m,1m,2m"
        )
    # A wall in the middle has neither the most pile-up nor the fewest photons.
    middle = int(np.argsort(metres)[len(metres) // 2]) if metres else 0
    if len(walls) > 1:
        _check_alike(walls, metres)
    instrument = recordings.learn_instrument(
        walls[middle], dark, metres[middle] if metres else None, reversed
    )
    if len(walls) > 1:
        instrument = _with_range(instrument, walls, metres)
    notes = recordings.described(instrument)
    if ranges := instrument.range_calibration:
        notes += _described(ranges, metres, walls[0].metres_per_bin)
    return instrument.replace(notes=notes)


def _in_metres(distance: Length | Sequence[Length] | None) -> list[float]:
    if distance is None:
        return []
    given = distance.split(",") if isinstance(distance, str) else np.array(distance, object).ravel().tolist()
    lengths = (parse_quantity(x.strip(), "the distance", METRES) if isinstance(x, str) else x for x in given)
    return [checks.number(0)("the wall's distance", x) for x in lengths]


def _check_alike(walls: list[Scan], metres: list[float]) -> None:
    first = walls[0]
    if np.ptp(metres) < first.metres_per_bin:
        raise InputError(
            "all walls are within one bin of the same distance; move the wall between the recordings"
        )
    if len({pulses_given(wall) for wall in walls}) > 1:
        raise InputError("only some of the walls have their pulses given; give them for all, or for none")
    for number, wall in enumerate(walls, 1):
        axis, usual = ((x.require_bin_width(), x.refractive_index) for x in (wall, first))
        if wall.shape[:2] != first.shape[:2] or not np.allclose(axis, usual, 5e-3, 0):
            raise InputError(
                f"wall {number} has {wall}, but the first has {first}; record all alike, in one medium"
            )


def _with_range(instrument: Instrument, walls: list[Scan], metres: list[float]) -> Instrument:
    fitted = [_fitted(instrument, wall, number) for number, wall in enumerate(walls, 1)]
    depth, noise, signal = np.stack(fitted, 1)
    true = np.array(metres) / walls[0].metres_per_bin
    typical = np.nanmedian(depth, 1)
    scale = np.polyfit(true, typical, 1)[0]
    misses = abs(typical - np.polyval(np.polyfit(true, typical, 1), true))
    assert instrument.response
    if misses.max() > max(instrument.response.fwhm, 0.05 * np.ptp(typical)):
        raise InputError(
            f"the depth of wall {misses.argmax() + 1} is {misses.max():.3g} bins off the line through all walls; check "
            "its distance, and that the distances are in the order of the recordings"
        )
    if not _SCALES[0] < scale < _SCALES[1]:
        raise InputError(
            f"the depths change {scale:.3g} times as fast as the distances say; check the distances' order and unit, "
            "the bin width, --refractive-index and --reversed"
        )
    ranges, zero = learn_range(typical, np.nanmedian(signal, 1), true)
    # Walls that are whole bins apart all have the same error of interpolation, so leaving one out cannot show it.
    in_phase = abs(np.nanmean(np.exp(2j * np.pi * depth)))
    ranges = ranges._replace(
        error=max(ranges.error, float(in_phase) * _interpolation_error(instrument.response))
    )
    ranges = ranges._replace(pulses_given=pulses_given(walls[0]))
    instrument = instrument.replace(time_zero=zero, range_calibration=ranges)
    if instrument.time_offsets is None:
        return instrument

    # What a pixel has at every wall is its delay. What changes from wall to wall adds to the error.
    late: ByPixel = depth + ranges.correction(depth, signal)
    late -= np.nanmedian(late, 1, keepdims=True)
    seen = np.isfinite(late)
    delay = np.nansum(late, 0) / seen.sum(0).clip(1)
    left_out = (late - delay) * seen.sum(0) / (seen.sum(0) - 1).clip(1)
    scatter = (_SD_PER_MEDIAN * np.nanmedian(abs(left_out))) ** 2 - np.nanmedian(noise**2)
    offsets = instrument.time_offsets.copy()
    offsets[~instrument.bad_pixels] += delay
    error = float(np.sqrt(ranges.error**2 + max(scatter, 0)))
    return instrument.replace(time_offsets=offsets, range_calibration=ranges._replace(error=error))


def _interpolation_error(response: Response) -> float:
    """Return the root mean square error of a depth between bins, where a fit interpolates a smooth pulse linearly."""
    pulse, trials = np.pad(response.values[0], 2), np.linspace(-0.5, 1.5, 801)
    lag, shifts = np.arange(pulse.size), (np.arange(10) + 0.5) / 10
    log_rate = np.log(np.interp(lag - trials[:, None], lag, pulse) + 1e-3 * pulse.max())
    found = [trials[np.argmax(log_rate @ (moved(pulse, x) + 1e-3 * pulse.max()))] for x in shifts]
    return float(np.sqrt(np.mean((found - shifts) ** 2)))


def _fitted(instrument: Instrument, wall: Scan, number: int) -> Float[np.ndarray, "3 pixel"]:
    """Return the sound pixels' depths, their statistical errors, and their signals at unit dwell. NaN is no return."""
    from lidar_ppl.fitting import fit_tree, resolve  # late, since one wall needs no JAX

    scan = without_pixels(wall, instrument.bad_pixels)
    scan = correct(
        scan, bin_widths=instrument.widths_in(scan), time_offsets=instrument.time_offsets, keep_irf=True
    )
    scan = scan.replace(response=instrument.response, settled=(*scan.settled, IDEAL))
    tree = fit_tree(scan, resolve("fast-detection", {}), 0, False)
    maps, good = tree["maps"].to_dataset(), ~instrument.bad_pixels
    lit = maps["detected"].values[good]
    if lit.mean() < _FEWEST_LIT:
        raise InputError(
            f"only {lit.mean():.0%} of the pixels see wall {number}; leave it out, or record it for longer and within "
            "the window"
        )
    variance = maps["range_sd_m"].values ** 2 - np.square(maps.get("range_systematic_sd_m", 0))
    noise = np.sqrt(np.maximum(np.asarray(variance), 0)) / wall.metres_per_bin
    signal = maps["signal"].values / tree["constant_data"].to_dataset()["dwell"].values.clip(1e-300)
    return np.where(lit, [x[good] for x in (maps["depth_bin"].values, noise, signal)], np.nan)


def _described(ranges: RangeCalibration, metres: list[float], bin_metres: float) -> tuple[str, ...]:
    mm = {name: 1e3 * bin_metres * x for name, x in zip(ranges.terms, ranges.coefficients, strict=True)}
    scale = 1 + ranges.coefficients[0] / np.ptp(ranges.depths)
    dimmest, brightest = min(ranges.signals), max(ranges.signals)
    walk = mm.get(WALK, 0) * (1 - dimmest / brightest) + mm.get(LOG_WALK, 0) * np.log(brightest / dimmest)
    signals = f"from {dimmest:.3g} to {brightest:.3g} photons"
    bend = f", and a bend of {abs(mm[CURVE]) / 4:.2g} mm" if CURVE in mm else ""
    return (
        f"a scale of {scale:.4f}{bend}, from {len(metres)} walls between {min(metres):.4g} and {max(metres):.4g} m",
        f"a range walk of {-walk:+.2g} mm {signals}" if walk else f"no sign of range walk {signals}",
        f"a remaining error of {1e3 * bin_metres * ranges.error:.2g} mm, from leaving out each wall in turn",
    )
