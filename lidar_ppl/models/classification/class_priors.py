"""Fits class priors to labelled pixels, by the method of moments."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.maximum import matched_filter
from lidar_ppl.inference.evidence.photon_means import rough_background
from lidar_ppl.measurement.classes import LEAST_SHAPE, Classes
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.shapes import check_whole

_GATE = 0.03  # of the response's peak
_FEWEST_PIXELS = 3
_SUREST = 100.0  # shape; a sample never shows that a class varies by less than a tenth


def fit_classes(scan: Scan, labelled: ArrayLike, names: Sequence[str] | None = None) -> Classes:
    """Each class's gamma priors, from pixels with enough photons to show their own depth.

    Args:
        labelled: On (rows, cols): each pixel's class from 1, or 0 where it is not known.
        scan: The photons and the instrument.
        names: One for each class. By default they are numbered.
    """
    labels = np.asarray(labelled)
    check_whole(labels, "the labels", "number the classes from 1, and give other pixels 0")
    if labels.shape != (scan.rows, scan.cols):
        raise InputError(f"the labels have shape {labels.shape}; give {scan.rows} x {scan.cols} of them")
    chosen = np.flatnonzero(labels * scan.exposure())
    label, number = labels.ravel()[chosen].astype(int), max(int(labels.max()), 1)
    present, sizes = np.unique(label, return_counts=True)
    if np.sum(sizes >= _FEWEST_PIXELS) < number:
        scarce = np.setdiff1d(np.arange(1, present.size + 2), present[sizes >= _FEWEST_PIXELS])[0]
        raise InputError(f"class {scarce} has fewer than {_FEWEST_PIXELS} labelled pixels; label more")
    sample = scan.take(chosen).without_pile_up()
    signal, noise = _band_signals(sample)
    shapes, means = [], []
    for own in np.arange(1, number + 1)[:, None] == label:
        error = np.sqrt(noise[own].mean(0) / own.sum())
        means.append(np.maximum(signal[own].mean(0), error + 1e-6))
        # The spread beyond photon noise, plus its standard error, so that a faint band is not taken for certain.
        spread = signal[own].var(0, ddof=1)
        beyond = (spread - noise[own].mean(0)).clip(0) + spread * np.sqrt(2 / own.sum())
        shapes.append(np.clip(means[-1] ** 2 / (beyond + 1e-12), 5 * LEAST_SHAPE, _SUREST))
    return Classes.of(shapes, np.divide(shapes, means), names)


def _band_signals(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """Unbiased signals at unit dwell, and their variances, on (pixel, band): from the photons in a gate."""
    merged, response = scan.merge_bands(), scan.require_response()
    stray = rough_background(merged)
    depth = matched_filter(
        merged, max(merged.photons / merged.exposure().sum() - stray, stray / 10), stray
    ).depth
    gate = response.values > _GATE * response.values.max(1, keepdims=True)
    histogram, time, photons = scan.histograms.entries(np.arange(len(scan.histograms)))
    column = time - np.round(depth).astype(int).ravel()[histogram // scan.bands] + response.peak
    inside = np.pad(gate, ((0, 0), (1, 1)))[histogram % len(gate), (column + 1).clip(0, gate.shape[1] + 1)]
    within, without = (
        np.bincount(histogram, photons * part, len(scan.histograms)).reshape(-1, scan.bands)
        for part in (inside, ~inside)
    )
    under = gate.sum(1) * scan.relative_background().take(np.int64(depth.reshape(-1, 1)), mode="clip")
    ratio, share = under / np.maximum(scan.bins - under, 1), (gate * response.values).sum(1)
    efficiency = scan.exposure().reshape(-1, 1) * (share - ratio * (1 - share))
    return (within - ratio * without) / efficiency, (within + ratio**2 * without) / efficiency**2
