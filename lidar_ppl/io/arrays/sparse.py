"""From a sparse matrix of pixels × bins to a scan, without filling in its zeros."""

from typing import Any, Literal

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.layout import arrange, matrix_axes
from lidar_ppl.measurement import histograms as stacks
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole, full_shape

_WHOLE = 1e-3


def from_sparse(matrix: Any, axes: Any, pixels: Any, order: Literal["C", "F"]) -> Scan:
    if matrix.format != "coo":  # which checks its indices when it is made
        matrix.check_format()
    names = matrix_axes(matrix.shape, axes, pixels)
    entries = (matrix.T if names[0] == "bin" else matrix).tocoo()
    number, bins = entries.shape
    full_shape((1, number, bins))
    other = next(name for name in names if name != "bin")
    index, notes = arrange(np.arange(number)[:, None], [other, "bin"], pixels, order, trusted=True)
    cell = np.argsort(index.ravel())[entries.row] * bins + entries.col
    cell, values = np.sort(cell), entries.data[np.argsort(cell)]
    if values.dtype.kind == "f" and np.isfinite(values).all() and (values > 0).all() and (values % 1).any():
        values = _whole_photons(cell // bins, cell % bins, values)
        notes.append(
            "photons were shared between bins, as by a timing correction; rounded each back to one bin"
        )
    check_whole(values, "counts", "give raw photon counts, before any scaling or background subtraction")
    histograms = stacks.from_flat(cell, values.astype(np.int64), number, bins)
    return Scan(histograms, *index.shape[:2]).noting(
        f"axes taken as {', '.join(names)} (--axes changes that)", *notes
    )


def _whole_photons(owner: np.ndarray, time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Whole photons that keep each pixel's total, and the pooled histogram as nearly as they can.

    Only if every pixel still adds up to whole photons, and was not just scaled to one.
    """
    totals = np.bincount(owner, values)
    if abs(totals - np.round(totals)).max() > _WHOLE or np.unique(np.round(totals[totals > 0])).size < 2:
        raise InputError(
            f"counts hold fractional values, such as {values[values % 1 > 0][0]}; give raw photon counts, before any "
            "scaling or background subtraction"
        )
    order, owed, restored = np.argsort(time, kind="stable"), np.zeros(totals.size), np.zeros(values.size)
    carried = 0.0
    for own in np.split(order, np.flatnonzero(np.diff(time[order])) + 1):
        due = owed[owner[own]] + values[own]
        whole = np.floor(due + _WHOLE).clip(0)
        carried += values[own].sum() - whole.sum()
        neediest = np.argsort(whole - due)[: max(0, round(carried))]
        neediest = neediest[(due - whole)[neediest] > _WHOLE]
        whole[neediest] += 1
        carried -= neediest.size
        owed[owner[own]], restored[own] = due - whole, whole
    return restored
