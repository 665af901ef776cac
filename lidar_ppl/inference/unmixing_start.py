"""Where the chains of the unmixing model start. Regions form too slowly in a chain, so they are found here."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy import ndimage, optimize, special

from lidar_ppl.inference.photon_means import rough_background
from lidar_ppl.likelihood.maximum import matched_filter
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.measurement.scan import Scan

_POOLED = 200.0  # photons from which a pixel's first label is decided
_ROUNDS = 4
_PRICE = 8.0  # nats that a material must gain in a region, beyond the region's own misfit


class Sighting(NamedTuple):
    """The depth in the scan's own bins, the photons expected to have come from it, and `Photons.seen` there."""

    depth: Float[np.ndarray, "row col"]
    counts: Float[np.ndarray, "band row col"]
    seen: Float[np.ndarray, "band row col"]


def sight(merged: Scan, photons: Photons) -> Sighting:
    """The matched filter on the merged bands. A depth far from its neighbours' gives way to theirs if it is weak."""
    stray = rough_background(merged)
    returned = max(merged.photons / max(merged.exposure().sum(), 1e-9) - stray, 0.1 * stray)
    found, width = matched_filter(merged, returned, stray), merged.require_response().fwhm
    around = ndimage.median_filter(found.depth, 3)
    lost = (abs(found.depth - around) > width) & (
        found.signal < 10 + 3 * np.sqrt(stray * width / merged.bins)
    )
    depth = np.float32(np.where(lost, around, found.depth))
    return Sighting(depth, *jax.device_get(_returned(photons, depth, merged.bins * returned / stray)))  # type: ignore[arg-type]


def first_regions(
    sighting: Sighting, endmembers: Float[np.ndarray, "band material"], regions: int
) -> tuple[Int[np.ndarray, "row col"], Float[np.ndarray, "material region"]]:
    """Each pixel's region and each region's profile: from pure materials, by alternating between the two."""
    _, counts, seen = sighting
    width = np.sqrt(_POOLED / max(counts.sum() / counts[0].size, 1.0) / (4 * np.pi))
    nearby, lit = (ndimage.gaussian_filter(x, (0, width, width)).reshape(len(x), -1) for x in (counts, seen))

    def labels(profile: np.ndarray) -> np.ndarray:
        """By the spectrum's shape alone, since shading changes its level."""
        spectra = (endmembers @ profile).T.astype(np.float32)
        return (np.log(spectra) @ nearby - nearby.sum(0) * np.log(spectra @ lit + 1e-30)).argmax(0)

    materials = endmembers.shape[1]
    commonest = np.argsort(-np.bincount(labels(np.eye(materials)), minlength=materials), kind="stable")
    profile = np.eye(materials)[:, np.resize(commonest, regions)] + 1e-6
    for _ in range(_ROUNDS):
        label = labels(profile)
        for region in np.unique(label):
            pooled, exposure = (
                x.reshape(len(x), -1)[:, label == region].sum(1, float) for x in (counts, seen)
            )
            if pooled.any():
                profile[:, region] = _sparse_fit(pooled, endmembers * exposure[:, None]) + 1e-6
    return label.reshape(counts.shape[1:]), profile


def fit_abundance(
    counts: Float[np.ndarray, "band"], spectra: Float[np.ndarray, "band material"]
) -> np.ndarray:
    """Poisson maximum likelihood, by reweighted non-negative least squares."""
    expected = np.full(counts.size, counts.mean())
    for _ in range(4):
        weight = (expected + 0.05 * counts.mean() + 1e-12) ** -0.5
        found = optimize.nnls(spectra * weight[:, None], counts * weight, maxiter=100 * spectra.size)[0]
        expected = spectra @ found
    return found


def _sparse_fit(counts: Float[np.ndarray, "band"], spectra: Float[np.ndarray, "band material"]) -> np.ndarray:
    """Drops one material after another while that costs little."""

    def fit(chosen: np.ndarray) -> tuple[float, np.ndarray]:
        found = np.zeros(chosen.size)
        found[chosen] = fit_abundance(counts, spectra[:, chosen])
        return special.kl_div(counts, spectra @ found + 1e-12).sum(), found

    misfit, best = fit(np.ones(spectra.shape[1], bool))
    price = _PRICE * max(1, 2 * misfit / counts.size)
    while (used := np.flatnonzero(best)).size > 1:
        tries = (fit((best > 0) & (np.arange(best.size) != material)) for material in used)
        worse, fewer = min(tries, key=lambda found: found[0])
        if worse > misfit + price:
            break
        misfit, best = worse, fewer
    return best


@jax.jit
def _returned(photons: Photons, depth: Image, gain: float) -> tuple[Array, Array]:
    (counts,) = photons.sum(lambda height: (gain * height / (1 + gain * height),), (depth,))
    return counts, jnp.maximum(photons.seen(depth), 0)
