"""Scenes in several bands, with one depth a pixel and no empty pixel unless it says so."""

import jax
import numpy as np
from jaxtyping import Float

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import Truth, grid, spad_response

PALETTE_NM = np.linspace(500, 820, 33)


def palette(
    size: int = 96,
    photons: float = 1,
    background: float = 0,
    spectra: Float[np.ndarray, "band material"] | None = None,
    seed: int = 0,
) -> tuple[Scan, Truth]:
    """Dabs of paint on a tilted board, two of them mixed, and a streak of varnish that shines from 760 nm on.

    Args:
        photons, background: Means in each band of a pixel.
        spectra: Reflectances at `PALETTE_NM`; the first is the board's. By default, 15 made-up pigments.
    """
    rng, (y, x) = np.random.default_rng(seed), grid((size, size))
    spectra = _pigments(rng, 15) if spectra is None else spectra
    materials = spectra.shape[1]
    recipes = np.r_[np.eye(materials)[1:], [0.7, 0.3] @ np.eye(materials)[[[1, -1], [-2, 2]]]]
    across = int(np.ceil(np.sqrt(len(recipes))))
    abundance, depth = np.eye(materials)[np.zeros((size, size), int)], 1700 + 25 * y + 10 * x
    for place, recipe in enumerate(recipes):
        down, along = np.divmod(place, across)
        height = 1 - np.hypot((across * y - down - 0.5) / 0.33, (across * x - along - 0.5) / 0.4) ** 2
        abundance[height > 0] = np.outer(0.7 + 0.3 * height[height > 0], recipe)
        depth -= (height > 0) * (20 + 25 * height)
    varnish = (abs(y - 1 / across) < 0.025) & (abs(x - 0.5) < 0.4)
    signal = abundance @ spectra.T + spectra.mean() * np.multiply.outer(varnish, PALETTE_NM >= 760)
    gain = photons / signal.mean()
    like = Scan.blank(
        (size, size, PALETTE_NM.size, 3000),
        irf=_responses(PALETTE_NM.size),
        bin_width="2ps",
        wavelengths=PALETTE_NM,
        endmembers=gain * spectra,
    )
    truth = {"depth_bin": depth, "abundance": abundance, "anomaly": varnish}
    return _photograph(like, gain * signal, depth, background, seed), truth


def _pigments(rng: np.random.Generator, number: int) -> Float[np.ndarray, "band material"]:
    """Each absorbs in a band of its own, and in another at random."""
    middles = np.c_[np.linspace(480, 760, number), rng.uniform(480, 740, number)]
    dips = np.exp(-(((PALETTE_NM[:, None, None] - middles) / [45, 25]) ** 2))
    return rng.uniform(0.4, 0.8, number) * np.exp(-dips @ [1.8, 0.9])


def _responses(bands: int) -> Float[np.ndarray, "band width"]:
    """Later and wider toward the red."""
    pulses = [
        np.pad(spad_response(9 + 3 * share), (int(30 * share), 0)) for share in np.linspace(0, 1, bands)
    ]
    return np.stack([np.pad(pulse, (0, pulses[-1].size - pulse.size)) for pulse in pulses])


def _photograph(like: Scan, signal: np.ndarray, depth: np.ndarray, background: float, seed: int) -> Scan:
    scene = Scene(signal[..., None], depth[..., None], np.full(signal.shape, background))  # type: ignore[arg-type]
    return draw_photons(jax.random.key(seed), scene, like)
