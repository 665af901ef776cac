"""Counts that a file marks as missing, as pixels and bins that were not recorded."""

from pathlib import Path

import numpy as np
from jaxtyping import Bool

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.scan import Scan


def without_gaps(scan: Scan, missing: Bool[np.ndarray, "row col band bin"]) -> Scan:
    """A likelihood can leave out a pixel, or a bin of all pixels. Any other gap costs its pixel: as zeros, the
    missing counts would be evidence against a surface, and they may be the very ones that overflowed.
    """
    empty = np.asarray(missing.all((2, 3)))
    bins = missing.all((0, 1, 2)) & ~empty.all()
    recorded = ~bins if scan.recorded is None else ~bins & scan.recorded
    partial = missing.any((2, 3), where=recorded) & ~empty
    if bins.any():
        scan = scan.replace(recorded=recorded).with_bins(np.arange(scan.bins)[:, None])
        scan = scan.noting(f"left out {bins.sum():,} bins that the file marks as missing")
    if empty.any():
        scan = scan.noting(f"left out {empty.sum():,} pixels that the file marks as missing")
    if partial.any():
        warning = (
            f"left out {partial.sum():,} pixels, with {scan.pixel_photons()[partial].sum():,} photons, in which "
            "the file marks some bins as missing or out of range; if those held no photons, store 0 there"
        )
        scan = scan.replace(warnings=(*scan.warnings, warning))
    return without_pixels(scan, empty | partial)


def check_any_left(path: Path, scan: Scan) -> None:
    if not scan.exposure().any():
        raise InputError(
            f"every pixel of {path} has counts that are marked as missing or out of range (by _FillValue, "
            "missing_value or valid_range); store 0 where no photon came, or choose a band that was recorded "
            "with --channel N"
        )
