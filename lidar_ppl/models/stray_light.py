"""How the models and their tests of fit take a scan's stray light."""

from typing import Any

import numpy as np
from jaxtyping import Float

from lidar_ppl._compute.buckets import padded
from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.histograms import Entries, Indices
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import FOG, GLARE, WINDOW

# A learned rate may be too low by this share, in many pixels at once. A surface must stand above that.
_ERROR = 0.1


def beside_stray_light(photons: PhotonList, scan: Scan) -> tuple[PhotonList, Float[np.ndarray, "entry"]]:
    """Return the photons as the lattice engine takes them, and each entry's expected count of other light."""
    assert scan.stray
    stray, usual = scan.stray.scaled(scan.exposure()), scan.relative_background()
    pixel, time, counts = scan.histograms.entries(np.arange(scan.rows * scan.cols))
    rate, expected = scan.bins * stray.at(pixel, time), stray.photons().ravel()
    total = scan.pixel_photons().ravel()
    rest = (total - expected).clip(1)
    for _ in range(2):
        share = rate / (rate + rest[pixel] * usual[time] + 1e-12)
        taken = np.bincount(pixel, counts * share, total.size)
        # Photons beyond what the stray light could give are those of a return at the same time.
        allowed = np.minimum(taken, (1 + _ERROR) * expected + 3 * np.sqrt(expected))
        rest = total - allowed
    left = counts * (1 - share * (allowed / taken.clip(1e-12))[pixel])
    fields: Any = {
        "total": padded(rest.reshape(scan.rows, scan.cols), *photons.total.shape),
        "stray": padded((1 + _ERROR) * rate, photons.owner.size),
    }
    return photons._replace(**fields), left


def without_stray_photons(scan: Scan, scene: Scene) -> Scan:
    """Return the scan with each photon dropped by its probability of being stray light, given this fitted scene.

    If the fit is right, the photons that are left are Poisson counts of the scene alone. The draw is always the same.
    """
    if scan.stray is None:
        return scan
    stray, usual, response = (
        scan.stray.scaled(scan.exposure()),
        scan.relative_background(),
        scan.require_response(),
    )
    pixels, pulse, rng = scan.rows * scan.cols, response.values[0], np.random.default_rng(0)
    signal, depth, background = (
        np.reshape(x, (pixels, -1)) for x in (scene.signal, scene.depth, scene.background)
    )

    def kept(entries: Entries) -> tuple[Indices, Indices]:
        rate, photons = stray.at(entries.histogram, entries.bin), entries.photons.copy()
        pixel, time, count = (x[rate > 0] for x in entries)
        heights = np.interp(time[:, None] - depth[pixel] + response.peak, np.arange(pulse.size), pulse, 0, 0)
        own = (signal[pixel] * heights).sum(1) + background[pixel, 0] * usual[time] / scan.bins
        photons[rate > 0] = rng.binomial(count, own / (own + rate[rate > 0]))
        return entries.bin, photons

    return scan.edit(scan.bins, kept).replace(stray=None)


def with_one_background_shape(scan: Scan, name: str) -> Scan:
    """Return the scan for a model or an engine whose pixels all have the same shape of background, with a note.

    The window's return and the fog are added to that shape, with their mean amounts. Glare lies at the depth of a true
    surface, and is left out.
    """
    if scan.stray is None:
        return scan
    stray, kinds, shape = scan.stray.scaled(scan.exposure()), scan.stray.kinds, scan.background_shape
    faults = []
    if WINDOW in kinds or FOG in kinds:
        shared, usual = stray.of_kind(WINDOW, FOG), scan.relative_background()
        pooled = shared.amounts.sum((0, 1), dtype=float) @ shared.shapes
        seen = usual > 0
        level = np.quantile((scan.pooled() - pooled)[seen] / usual[seen], 0.4).clip(0.1)
        shape = np.where(seen, level * usual + pooled, level)
        shape /= shape.mean()
        faults.append("it takes the stray light's mean into that shape, and counts it in the map background")
    if FOG in kinds:
        faults.append("denser fog may still pass for a surface")
    if GLARE in kinds:
        faults.append("it cannot take the glare, which may pass for a surface")
    return scan.replace(stray=None, background_shape=shape).noting(
        f"{name} is fitted here with one shape of background for all pixels, so {'; '.join(faults)} (the solvers of "
        "surface and layers take stray light pixel by pixel)"
    )
