"""Scenes in several bands."""

import jax
import numpy as np
from jaxtyping import Float

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.classes import Classes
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
        size: Pixels along each side.
        seed: Of the random numbers. The same seed gives the same draws.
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


def toys(
    size: int = 100, photons: float = 42, sbr: float = 0.6, fill: float = 1, seed: int = 0
) -> tuple[Scan, Truth]:
    """Three rings of coloured beads in four bands, with nothing behind them.

    Args:
        photons: From a bead, in all bands together.
        sbr: Those photons over the background of all bands.
        fill: The share of the image's width that the rings take.
        size: Pixels along each side.
        seed: Of the random numbers. The same seed gives the same draws.
    """
    rng, (y, x) = np.random.default_rng(seed), grid((size, size))
    place = (x - 0.5 + 1j * (y - 0.5) - (1 - fill) * (0.21 - 0.13j)) / fill
    ring, bead = (abs(place) / 0.16).astype(int), np.floor(np.angle(place) / np.pi * 4).astype(int)
    label = np.where((ring < 3) & (abs(place) % 0.16 > 0.04), 1 + (ring + bead) % 3, 0)
    depth = 500 + 150 * ring + 20 * bead + 100 * place.real * (label > 0) - 150 * ring * (label == 0)
    colours = photons * np.array([[0.1, 0.1, 0.2, 0.6], [0.15, 0.55, 0.2, 0.1], [0.5, 0.25, 0.1, 0.15]])
    classes = Classes.of(np.full((3, 4), 10), 10 / colours, ["red", "green", "blue"])
    signal = (label > 0)[..., None] * rng.gamma(10, colours[label - 1] / 10)
    like = Scan.blank((size, size, 4, 1500), irf=_responses(4), bin_width="2ps", classes=classes)
    truth = {"presence": label > 0, "label": label, "depth_bin": depth}
    return _photograph(like, signal, depth, photons / sbr / 4, seed), truth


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
    scene = Scene.in_bands(np.moveaxis(signal, -1, 0), depth, 1.0 * background)
    return draw_photons(jax.random.key(seed), scene, like)
