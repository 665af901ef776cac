"""Estimates how much of some light each pixel holds, from its own few photons and those of the pixels around."""

import numpy as np
from scipy import ndimage, special

from lidar_ppl.measurement.calibration.blocks import Image

# These are the standard deviations, down and across, of the Gaussians that are tried. The long ones follow strips.
_SCALES = (0.8, 0.8), (2.0, 2.0), (5.0, 5.0), (0.1, 5.0), (5.0, 0.1)
_JUDGED = 1.5  # An average is judged under a Gaussian of so many pixels.


def smoothed(counts: Image, offset: Image, exposure: Image) -> Image:
    """Return the amounts a, where the counts are about Poisson(offset + a · exposure).

    Averages of several sizes are weighted by how well each predicts the pixels nearby from the others. Their mixture is
    the mean of a gamma prior, whose variance is the scatter that is left beyond Poisson's.
    """
    terms, means, scores = np.stack([counts - offset, exposure]), [], []
    for scale in _SCALES:
        sums = ndimage.gaussian_filter(terms, (0, *scale), mode="constant")
        centre = np.prod([ndimage.gaussian_filter1d(np.ones(1), x, mode="constant") for x in scale])
        excess, watched = sums - centre * terms
        means.append(excess.clip(0) / watched.clip(1e-9) * (watched > 1e-9))
        expected = offset + means[-1] * exposure + 1e-3
        score = counts * np.log(expected) - expected
        scores.append(2 * np.pi * _JUDGED**2 * ndimage.gaussian_filter(score, _JUDGED, mode="constant"))
    mean = (special.softmax(np.array(scores), 0) * means).sum(0)
    due = mean * exposure
    scatter = np.sum((terms[0] - due) ** 2 - counts).clip(0) / np.sum(due**2).clip(1e-9)
    trust = scatter * due**2 / (scatter * due**2 + due + offset + 1e-9)
    return (mean + trust * (terms[0] - due) / exposure.clip(1e-9)).clip(0)
