"""What a calibration knows of an instrument, and what of that belongs to single pixels."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.measurement.guide import Guide, within
from lidar_ppl.measurement.range_calibration import RangeCalibration
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.timing import Delays
from lidar_ppl.measurement.units import format_time
from lidar_ppl.measurement.window import Window

_SAME_WIDTH = 5e-3  # as a share; files round their bin widths


class Instrument(Struct):
    """From `lidar_ppl.calibrate`. `lidar_ppl.read` takes it, or its file, as `instrument`.

    Attributes:
        size: The array's rows and columns.
        bin_width: In seconds.
        bad_pixels: True for each pixel to leave out.
        response: That of photons whose delays and bin widths have been corrected.
        time_offsets: Each pixel's delay in bins.
        dark_rate: Each pixel's dark counts in one bin, at unit dwell.
        bin_widths: The relative width of each bin from `first_bin` on, if they are uneven.
        time_zero: The bin at which a target at no distance would return.
        reversed: Whether the recording was read with time reversed.
        notes: What was found, in words.
        range_calibration: The scale, the range walk and the remaining error, if it was calibrated at several walls.
    """

    size: tuple[int, int] = static()
    bin_width: float = static()
    bad_pixels: Bool[np.ndarray, "row col"]
    response: Response | None = None
    time_offsets: Float[np.ndarray, "row col"] | None = None
    dark_rate: Float[np.ndarray, "row col"] | None = None
    bin_widths: Float[np.ndarray, "bin"] | None = None
    first_bin: int = static(default=0)
    time_zero: float | None = static(default=None)
    reversed: bool = static(default=False)
    notes: tuple[str, ...] = static(default=())
    range_calibration: RangeCalibration | None = static(default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        if fault := next(self._faults(), None):
            raise InputError(f"the instrument's {fault}; calibrate it again")

    def _faults(self) -> Iterator[str]:
        """Say which of its values no instrument can have."""
        for name in ("bad_pixels", "time_offsets", "dark_rate"):
            if (image := getattr(self, name)) is not None and np.shape(image) != tuple(self.size):
                yield f"{name} has shape {np.shape(image)}, but its pixels are {self.size}"
        curves: dict[str, Any] = {"response": self.response and self.response.values}
        names = "bin_width", "time_offsets", "dark_rate", "bin_widths", "time_zero"
        for name, values in ({x: getattr(self, x) for x in names} | curves).items():
            if values is None:
                continue
            if np.asarray(values).dtype.kind not in "iuf" or not np.isfinite(values).all():
                yield f"{name} holds NaN, infinite values or something other than numbers"
            elif name in ("bin_width", "bin_widths") and np.min(values, initial=1) <= 0:
                yield f"{name} holds a width of {np.min(values):g}, and all must be positive"
            elif name in ("dark_rate", "response") and np.min(values) < 0:
                yield f"{name} holds a negative number of photons, {np.min(values):g}"
        if self.bin_widths is not None and (np.ndim(self.bin_widths) != 1 or not np.size(self.bin_widths)):
            yield f"bin_widths has shape {np.shape(self.bin_widths)}, and not one value for each bin"
        if self.response and not self.response.values.any():
            yield "response is empty"
        if self.range_calibration and (self.response is None or self.time_zero is None):
            yield "range calibration lacks the response or the time zero that it was made with"

    def with_ranges(self, scan: Scan, own_response: bool) -> Scan:
        """Return the scan with any range calibration. `own_response` says that no flag replaced the response."""
        if not self.range_calibration:
            return scan
        if pulses_given(scan) != self.range_calibration.pulses_given:
            raise InputError(
                f"the ranges were calibrated {'with' if self.range_calibration.pulses_given else 'without'} --pulses, "
                "on which the range walk depends; read the scan in the same way"
            )
        scan = scan.replace(range_calibration=self.range_calibration)
        if not own_response:
            warning = (
                "the range calibration was made with the instrument's own response, and another one may shift all "
                "distances; drop --irf and --irf-fwhm"
            )
            scan = scan.replace(warnings=(*scan.warnings, warning))
        error = 1e3 * scan.metres_per_bin * self.range_calibration.error
        return scan.noting(
            f"ranges are corrected by the instrument's calibration, which leaves an error of {error:.2g} mm"
        )

    def check_size(self, size: tuple[int, int]) -> None:
        if size != self.size:
            raise InputError(
                f"the instrument file is for an array of {self.size[0]} x {self.size[1]} pixels, but the scan has "
                f"{size[0]} x {size[1]}; calibrate this array, or give the whole image and cut it with --crop"
            )

    def check_axis(self, scan: Scan, reversed: bool) -> None:
        if abs(scan.require_bin_width() / self.bin_width - 1) > _SAME_WIDTH:
            raise InputError(
                f"the instrument file is for a bin width of {format_time(self.bin_width)}, but the scan has "
                f"{format_time(scan.require_bin_width())}; calibrate at this bin width"
            )
        if reversed != self.reversed:
            raise InputError(
                f"the instrument was calibrated {'with' if self.reversed else 'without'} --reversed; read the scan "
                "in the same way"
            )

    def widths_in(self, scan: Scan) -> Float[np.ndarray, "bin"] | None:
        """Those of the scan's bins. One that the calibration did not see has the mean width."""
        if self.bin_widths is None:
            return None
        known = self.first_bin + np.arange(self.bin_widths.size)
        return np.interp(scan.input_bins(), known, self.bin_widths, 1, 1)


def pulses_given(scan: Scan) -> bool:
    return scan.detector is not None or "pile-up" in scan.corrected


class PixelMaps(NamedTuple):
    """All that is given for each pixel of the whole image, so that a crop or a tile can take its part.

    Attributes:
        mask: Flags for the pixels to leave out, or a word.
        dark_counts: Over the file's window. It overrides the `instrument`'s rate.
        size: Of the image.
    """

    instrument: Instrument | None
    mask: Any
    delays: Delays | None
    dark_counts: Float[np.ndarray, "row col"] | None
    guide: Guide | None
    size: tuple[int, int]

    def within(self, window: Window) -> Self:
        def cut(image: Any) -> Any:
            return window.of(image) if isinstance(image, np.ndarray) else image

        known = self.instrument
        if known:
            images = {name: cut(getattr(known, name)) for name in ("bad_pixels", "time_offsets", "dark_rate")}
            known = known.replace(size=window.size, **images)
        delays = self.delays and self.delays._replace(bins=cut(self.delays.bins))
        guide = None if self.guide is None else within(self.guide, self.size, window)
        return type(self)(known, cut(self.mask), delays, cut(self.dark_counts), guide, window.size)
