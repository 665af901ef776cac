"""Coasts, forests, ice and cloud, as ICESat-2 would see them. Photons are traced one by one, and not drawn from `terrain`.

Each photon leaves from a random place in the footprint. It meets a tree's crown, the waves, the water, or the ground.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl._util import checks
from lidar_ppl.measurement.refraction import AIR_INDEX, INDEX
from lidar_ppl.measurement.segments import metres
from lidar_ppl.scenes.parts import Truth

Pulses = Float[np.ndarray, "pulse"]

_SPACING, _FOOTPRINT, _PULSE = 0.7, 2.75, 0.102  # m: between pulses, and two standard deviations
_RECORDED = 60.0  # m above and below the middle of the telemetry band
_DEAD_TIME, _CHANNELS = 0.5, 16  # m of range, and the strong beam's detectors
_METRES_PER_DEGREE = 111_400.0


class _Land(NamedTuple):
    """What lies under each pulse. Heights are in metres, and `level` is NaN on dry land.

    Attributes:
        brightness, glint: The photons of a pulse from the ground, and from the water's surface, in a strong beam.
        trees, cover: The height of the tallest trees, and the share of the light that they intercept.
        scattering: The share of the ground's photons that come from within it.
    """

    ground: Pulses
    brightness: Pulses | float
    level: Pulses | float = np.nan
    waves: Pulses | float = 0.0
    glint: Pulses | float = 0.0
    attenuation: float = 0.05
    backscatter: float = 0.0
    trees: Pulses | float = 0.0
    cover: Pulses | float = 0.0
    scattering: float = 0.0
    cloud: float = 0.0


def landscape(
    name: str = "coast",
    length: str | float = "3km",
    *,
    beam: float = 1.0,
    background: float = 0.02,
    seed: int = 0,
) -> tuple[dict[str, np.ndarray], Truth]:
    """A random landscape, as photons along a track.

    Returns columns for `np.savez` or a table, and the truth at each pulse: `along_track`, `ground` (the bed, under
    water), `water`, `canopy` (the height of the tallest trees) and `attenuation`, with NaN where there is no such thing.

    Args:
        name: "coast", "forest", "melt-lake", "sea-ice", "ice-sheet" or "cloud".
        length: In metres, or with a unit.
        beam: Its strength, which is 1 for a strong beam and 0.25 for a weak one.
        background: Photons for each pulse and metre of height. 0.02 is 3 MHz, a sunlit scene.
        seed: The same seed gives the same photons.
    """
    rng = np.random.default_rng(checks.whole(0)("the seed", seed))
    along = np.arange(0, checks.number(100)("the length in metres", metres(length, "the length")), _SPACING)
    land = _LANDS[checks.choice(*_LANDS)("the landscape", name)](along, rng)
    land = _Land(*(np.broadcast_to(x, along.shape) for x in land))
    beam, background = checks.number(0)("beam", beam), checks.number(0)("background", background)
    wet = land.level > land.ground
    top = np.where(wet, land.level, land.ground)

    def sources(mean: Pulses) -> tuple[np.ndarray, np.ndarray]:
        """Return each photon's pulse, and the pulse at whose place in the footprint it is reflected."""
        shot = np.repeat(np.arange(along.size), rng.poisson(mean))
        place = shot + np.round(_FOOTPRINT / _SPACING * rng.standard_normal(shot.size)).astype(int)
        return shot, place.clip(0, along.size - 1)

    depth, stretch = np.where(wet, land.level - land.ground, 0), INDEX["sea"] / AIR_INDEX
    shot, place = sources(beam * land.brightness * np.exp(-2 * land.attenuation * depth))
    across = (
        _FOOTPRINT
        * rng.standard_normal(shot.size)
        * np.gradient(np.roll(top, 300), _SPACING).clip(-0.4, 0.4)[shot]
    )
    height = (top - stretch * depth)[place] + across * (land.trees[place] > 0)
    height -= (rng.random(shot.size) < land.scattering[place]) * rng.gamma(
        0.5, np.where(wet[place], 3.0, 0.8)
    )
    # Crowns are a few metres wide, and most photons come from the upper half of each.
    crowns = land.trees * (0.55 + 0.45 * rng.random(along.size // 8 + 1).repeat(8)[: along.size])
    in_crown = rng.random(shot.size) < land.cover[place]
    parts = [(shot, height + in_crown * crowns[place] * rng.beta(2.5, 1.6, shot.size))]

    shot, place = sources(beam * wet * land.glint)
    parts.append((shot, (top + land.waves)[place]))
    # A channel that the surface fired is ready again one dead time later, and may then fire once more.
    again = rng.random(shot.size) < 0.1 * -np.expm1(-((land.glint[shot] / _CHANNELS) ** 2))
    parts.append(
        (shot[again], parts[-1][1][again] - rng.choice([1.1, 1.1, 1.1, 1.8], again.sum()) * _DEAD_TIME)
    )
    shot, place = sources(beam * wet * land.backscatter / (2 * land.attenuation))
    below = rng.exponential(1 / (2 * land.attenuation[place]))
    parts.append(((shot := shot[kept := below < depth[place]]), top[shot] - stretch * below[kept]))
    shot, _ = sources(beam * land.cloud)
    parts.append((shot, top[shot] + rng.normal(0, 20, shot.size)))
    shot, _ = sources(np.full(along.size, 2 * _RECORDED * background))
    parts.append((shot, 10 * np.round(top[shot] / 10) + rng.uniform(-_RECORDED, _RECORDED, shot.size)))

    shot, height = (np.concatenate(x) for x in zip(*parts, strict=True))
    order = np.argsort(shot, kind="stable")
    x, height = along[shot[order]], height[order] + _PULSE * rng.standard_normal(shot.size)
    places = {"latitude": 61 + x / _METRES_PER_DEGREE, "longitude": 8 - 0.2 * x / _METRES_PER_DEGREE}
    truth = {
        "along_track": along,
        "ground": np.where(land.cloud > 0, np.nan, land.ground),
        "water": np.where(wet, land.level, np.nan),
        "canopy": np.where(land.cover > 0, land.trees, np.nan),
        "attenuation": np.where(wet, land.attenuation, np.nan),
    }
    return {"along_track": x, "height": height, **places}, truth


def _noise(along: Pulses, rng: np.random.Generator, *scales: tuple[float, float]) -> Pulses:
    """Return a sum of smooth random curves, each with a length and a standard deviation in metres."""
    total = 0 * along
    for length, deviation in scales:
        knots = rng.standard_normal(int(along[-1] / length) + 4)
        total += deviation * ndimage.map_coordinates(knots, [1 + along / length], mode="mirror")
    return total


def _coast(along: Pulses, rng: np.random.Generator) -> _Land:
    """Deep sea, a shelf, a beach and a wood, and back, in every 6 km."""
    inland = 3000 - abs(along % 6000 - 3000)
    ground = np.interp(inland, [0, 500, 900, 2000, 2200, 3000], [-90, -45, -16, -3, 1.5, 25])
    ground += _noise(along, rng, (150, 0.7), (30, 0.2), (8, 0.05))
    swell, wavelength = rng.uniform(0.03, 0.4), rng.uniform(40, 200)
    waves = sum(
        np.cos(2 * np.pi * along / (wavelength * x) + rng.uniform(0, 7)) for x in rng.uniform(0.7, 1.4, 8)
    )
    waves = swell * waves / 2 * (-ground / 5).clip(0, 1) + _noise(along, rng, (2, 0.03 + swell / 3))
    trees = (inland > 2400) * rng.uniform(5, 20) * np.exp(_noise(along, rng, (100, 0.15)))
    attenuation = rng.uniform(0.04, 0.15)
    glint = rng.uniform(0.7, 2.5) * np.exp(_noise(along, rng, (20, 0.2)))
    return _Land(ground, 1.3, 0.0, waves, glint, attenuation, 0.3 * attenuation, trees, 0.7 * (trees > 0))


def _forest(along: Pulses, rng: np.random.Generator) -> _Land:
    """Hills with stands of different heights, and clearings."""
    ground = (
        500
        + rng.uniform(0.1, 1) * _noise(along, rng, (600, 50), (120, 4), (25, 0.4))
        + _noise(along, rng, (6, 0.06))
    )
    stand = (along // 300).astype(int)
    trees = (rng.uniform(4, 32, stand[-1] + 1) * (rng.random(stand[-1] + 1) > 0.2))[stand]
    return _Land(ground, 1.2, trees=trees, cover=(trees > 0) * rng.uniform(0.3, 0.95, stand[-1] + 1)[stand])


def _melt_lake(along: Pulses, rng: np.random.Generator) -> _Land:
    """A lake on an ice sheet, with patches that glint, in every 3 km."""
    bowl = (abs(along % 3000 - 1500) / 600).clip(0, 2.2) ** 2 - 1
    ground = 1200 + rng.uniform(2, 8) * bowl + _noise(along, rng, (100, 0.25), (15, 0.06))
    glint = np.exp(rng.uniform(-1, 1) + _noise(along, rng, (80, 1.3))).clip(0, 16)
    brightness = np.where(ground < 1200, 2.5, 7.0)
    return _Land(ground, brightness, 1200.0, 0.0, glint, 0.08, scattering=0.6)


def _sea_ice(along: Pulses, rng: np.random.Generator) -> _Land:
    """Floes with ridges, and between them leads of deep water."""
    floe = np.cumsum(rng.random(along.size) < _SPACING / 400)
    ridges = ndimage.gaussian_filter1d(
        (rng.random(along.size) < _SPACING / 120) * rng.exponential(12, along.size), 6
    )
    ground = rng.uniform(0.15, 0.5, floe[-1] + 1)[floe] + ridges + _noise(along, rng, (12, 0.04), (2, 0.03))
    lead = ndimage.maximum_filter1d(np.diff(floe, prepend=0) * (floe % 2), 120) > 0
    return _Land(np.where(lead, -500, ground), 7.0, 0.0, 0.0, 12.0, scattering=0.15)


def _ice_sheet(along: Pulses, rng: np.random.Generator) -> _Land:
    """Snow that is nearly level, or else rough ice."""
    rough = rng.choice([0.02, 0.05, 0.5])
    ground = (
        2000
        + rng.uniform(0, 0.01) * rough / 0.1 * along
        + _noise(along, rng, (900, 1.0), (30, rough), (5, rough))
    )
    return _Land(ground, 7.0, scattering=0.2)


def _cloud(along: Pulses, rng: np.random.Generator) -> _Land:
    return _Land(1500 + _noise(along, rng, (500, 15)), 0.0, cloud=rng.uniform(0.01, 2))


_LANDS: dict[str, Callable[[Pulses, np.random.Generator], _Land]] = {
    "coast": _coast,
    "forest": _forest,
    "melt-lake": _melt_lake,
    "sea-ice": _sea_ice,
    "ice-sheet": _ice_sheet,
    "cloud": _cloud,
}
