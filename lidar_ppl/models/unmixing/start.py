"""Where the chains of the unmixing model start. Each gets regions of its own, from a clustering of the spectra."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy import ndimage, special

from lidar_ppl.inference.evidence.maximum import matched_filter
from lidar_ppl.inference.evidence.photon_means import detectable_signal, rough_background
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.unmixing.spectrum_fit import explain

_POOLED = 200.0  # photons from which a pixel's first label is decided
_EXTRA_KINDS, _ROUNDS = 6, 3
_SHADING = 0.15  # by which the brightness may vary within a kind
_COUPLING = 7.0  # nats, when all nine pixels around agree
_SAME = 0.15  # the share of their abundance in which two kinds may differ, and be one region
_SURE = 4.0  # nats by which a peak must beat the best of the background's own
_EMPTY = 0.02  # the share of its photons that a pixel keeps, if it seems to hold no surface


class InitialEstimate(NamedTuple):
    """The depth in the scan's own bins, the photons expected to have come from it, and `Photons.seen` there."""

    depth: Float[np.ndarray, "row col"]
    counts: Float[np.ndarray, "band row col"]
    seen: Float[np.ndarray, "band row col"]
    presence: Bool[np.ndarray, "row col"]


def initial_estimate(merged: Scan, guide: Photons, photons: Photons) -> InitialEstimate:
    """The matched filter on the merged bands. A weak peak gives way to the nearest sure one."""
    stray = rough_background(merged)
    returned = max(merged.photons / max(merged.exposure().sum(), 1e-9) - stray, 0.1 * stray)
    found, width = matched_filter(merged, returned, stray), merged.require_response().fwhm
    around = ndimage.median_filter(found.depth, 3)
    lost = (abs(found.depth - around) > width) & (
        found.signal < 10 + 3 * np.sqrt(stray * width / merged.bins)
    )
    depth = np.asarray(found.depth, np.float32)
    evidence = np.asarray(_log_likelihood_ratio(guide, depth, np.float32(found.signal), stray))
    shared = sum(abs(np.roll(depth, np.subtract(x, 1), (0, 1)) - depth) < width for x in np.ndindex(3, 3)) > 5
    sure = ~lost & (shared | (evidence > np.log(merged.bins / width) + _SURE))
    depth = from_nearest(depth, sure)

    faint = np.full(depth.shape, detectable_signal(merged, stray) / 3, np.float32)
    evidence = np.asarray(_log_likelihood_ratio(guide, depth, faint * merged.exposure(), stray))
    presence = sure | (ndimage.uniform_filter(evidence.clip(-1, 1), 3) > 0)
    counts, seen = jax.device_get(_returned(photons, depth, merged.bins * returned / stray))
    return InitialEstimate(depth, counts * np.float32(np.where(presence, 1, _EMPTY)), seen, presence)


def from_nearest(images: np.ndarray, known: Bool[np.ndarray, "row col"]) -> np.ndarray:
    """Each pixel takes the values of the nearest that is `known`, if any is."""
    if not known.any():
        return images
    return images[..., *ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)]


def first_regions(
    initial: InitialEstimate, endmembers: Float[np.ndarray, "band material"], regions: int, seed: int = 0
) -> dict[str, np.ndarray]:
    """`region`, `profile`, and the anomalies' `excess`. Pixels are clustered, and each cluster is then unmixed.

    With a `seed` other than zero, the clustering weights the pixels at random, as a Bayesian bootstrap does.
    """
    _, counts, seen, _ = initial
    weight = np.float32(np.random.default_rng(seed).exponential(size=counts.shape[1:]) if seed else 1)
    kind = _cluster(initial._replace(counts=weight * counts, seen=weight * seen), endmembers)
    materials, sizes = endmembers.shape[1], np.bincount(kind.ravel())
    region, excess = np.zeros(len(sizes), np.int32), np.zeros((len(counts), len(sizes)))
    profiles: list[np.ndarray] = []
    for index in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]:
        pooled, exposure = (x[:, kind == index].sum(1, float) + 1e-9 for x in (counts, seen))
        found, surplus = explain(pooled, endmembers * exposure[:, None])
        found, excess[:, index] = found + 1e-6, surplus / exposure
        gaps = [abs(found / found.sum() - other / other.sum()).sum() / 2 for other in profiles]
        if min(gaps, default=1) > _SAME and len(profiles) < regions:
            profiles.append(found)
            gaps.append(0)
        region[index] = np.argmin(gaps)
    # Spare regions stand ready with the materials that no other region is mainly of.
    unused = np.argsort(np.bincount(np.argmax(profiles, 1), minlength=materials), kind="stable")
    spare = np.sum(profiles[0]) * np.eye(materials)[np.resize(unused, regions - len(profiles))] + 1e-6
    if regions == 1:
        profiles[0] += 0.1 * profiles[0].sum() / materials  # since the texture must then find every material
    return {"region": region[kind], "profile": np.r_[profiles, spare].T, "excess": excess[:, kind]}


def _cluster(
    initial: InitialEstimate, endmembers: Float[np.ndarray, "band material"]
) -> Int[np.ndarray, "row col"]:
    """Mean-field EM for kinds of pixel, each with a free spectrum, under a Potts prior.

    The kinds start as the pure materials. More are split off where the residuals of neighbours agree most.
    """
    size = initial.depth.shape
    width = np.sqrt(_POOLED / max(initial.counts.sum() / initial.depth.size, 1.0) / (4 * np.pi))
    counts, seen = (x.reshape(len(x), -1) + np.float32(1e-9) for x in (initial.counts, initial.seen))

    def blur(images: np.ndarray, width: float) -> np.ndarray:
        return ndimage.gaussian_filter(images.reshape(-1, *size), (0, width, width)).reshape(images.shape)

    def score(spectra: np.ndarray, shading: float = _SHADING) -> np.ndarray:
        """The log-likelihood of the spectrum's shape, and a looser one of its level."""
        total, expected = counts.sum(0), spectra @ seen
        level = (total * np.log(expected) - expected + total - total * np.log(total)) / (
            1 + shading**2 * expected
        )
        return np.log(spectra) @ counts - total * np.log(expected) + level

    def mean_field(label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        weights = (np.arange(label.max() + 1)[:, None] == label).astype(np.float32)
        for _ in range(_ROUNDS):
            weights = weights[weights.sum(1) >= min(3, weights.sum(1).max())]
            spectra = (weights @ counts.T + 0.1) / (weights @ seen.T + 1e-9)
            agreement = ndimage.uniform_filter(weights.reshape(-1, *size), (1, 3, 3)).reshape(weights.shape)
            weights = special.softmax(score(spectra) + _COUPLING * agreement, 0) + np.float32(1e-20)
        return weights.argmax(0), spectra

    label, spectra = mean_field(blur(score(endmembers.T.astype(np.float32), 1e4), width).argmax(0))
    for _ in range(_EXTRA_KINDS):
        nearby, expected = (blur(x, max(width, 1.5)) + 1e-3 for x in (counts, spectra[label].T * seen))
        worst = np.argmax(((nearby - expected) ** 2 / expected).sum(0))
        pair = spectra[label[worst]] * np.stack([np.ones(len(counts)), nearby[:, worst] / expected[:, worst]])
        taken = (label == label[worst]) & (blur(score(pair.astype(np.float32)), width).argmax(0) == 1)
        label, spectra = mean_field(np.where(taken, len(spectra), label))
    return label.reshape(size)


@jax.jit
def _log_likelihood_ratio(guide: Photons, depth: Image, signal: Image, background: float) -> Image:
    """Of a return of `signal` photons at the pixel's own dwell, against none."""
    odds = signal * guide.pulse.bins / (background * guide.dwell + 1e-30)
    return guide.sum(lambda height, odds: (jnp.log1p(odds * height),), (depth,), odds)[0] - signal


@jax.jit
def _returned(photons: Photons, depth: Image, signal_odds: float) -> tuple[Array, Array]:
    (counts,) = photons.sum(lambda height: (signal_odds * height / (1 + signal_odds * height),), (depth,))
    return counts, jnp.maximum(photons.seen(depth), 0)
