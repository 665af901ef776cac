"""Photons along a satellite's track."""

import numpy as np

from lidar_ppl._util import checks
from lidar_ppl.measurement.response import FWHM_PER_SIGMA
from lidar_ppl.measurement.segments import metres
from lidar_ppl.measurement.units import METRES_PER_SECOND
from lidar_ppl.scenes.parts import Truth

_PULSE_SPACING, _PULSE_FWHM = 0.7, 1.6e-9  # m and s, as ICESat-2's
_ROUND = 4000.0  # m after which the lake, the forest, the cliff and the cloud come again
_LAKE, _FOREST, _CLOUD, _CLIFF = (500, 1100), (1700, 2400), (3300, 3600), 2850  # m within a round
_CLIFF_HEIGHT, _LAKE_DEPTH, _TREES = 40.0, 6.0, 18.0  # m
_RECORDED = 60.0  # m above the ground and below it, give or take a step of the recorded band
_METRES_PER_DEGREE = 111_400.0
KINDS = "background", "ground", "water", "canopy", "cloud"


def track(
    length: str | float = "4km",
    relief: str | float | None = None,
    *,
    signal: float = 2.0,
    background: float = 0.02,
    seed: int = 0,
) -> tuple[dict[str, np.ndarray], Truth]:
    """Hills with a lake, a forest, a cliff of 40 m and an opaque cloud in every 4 km, seen as ICESat-2 would.

    Returns the photons in no order, as columns for `np.savez` or a table, and the truth at each of them: `kind`,
    which counts `KINDS`; `ground`, which is also the lake's bed; and `cover`, the water or the canopy, or NaN.

    Args:
        length: In metres, or with a unit.
        relief: From the lowest valley to the highest hill. The default is 3% of the length.
        signal: Photons from the surfaces for each pulse.
        background: Photons for each pulse and metre of height. 0.02 is 3 MHz, a sunlit scene.
        seed: The same seed gives the same photons.
    """
    rng = np.random.default_rng(checks.whole(0)("the seed", seed))
    far = checks.number(10)("the length in metres", metres(length, "the length"))
    rise = 0.03 * far if relief is None else metres(relief, "the relief")
    signal, background = checks.number(0)("signal", signal), checks.number(0)("background", background)
    pulses = np.arange(0, far, _PULSE_SPACING)
    place = pulses % _ROUND
    lake, forest, cloud = ((place > low) & (place < high) for low, high in (_LAKE, _FOREST, _CLOUD))

    dry = np.cumsum(~lake) * _PULSE_SPACING  # the land stands still across a lake
    hills = -np.cos(2 * np.pi * dry / max(0.6 * far, _ROUND)) + 0.06 * np.sin(dry / 310 + rng.uniform(0, 7))
    land = 200 + rise * (hills - hills.min()) / np.ptp(hills) + 1.5 * np.sin(dry / 37) + 0.2 * np.sin(dry / 9)
    land += _CLIFF_HEIGHT * ((pulses + _ROUND - _CLIFF) // _ROUND % 2)
    depth = lake * _LAKE_DEPTH * np.sin(np.pi * (place - _LAKE[0]) / np.ptp(_LAKE))
    ground = land - depth
    cover = np.select([lake, forest], [land, land + _TREES + 2 * np.sin(pulses / 45)], np.nan)

    band = 20 * np.round(land / 20)
    pulse = _PULSE_FWHM / FWHM_PER_SIGMA * METRES_PER_SECOND
    through = np.select([lake, forest, cloud], [0.5 * np.exp(-depth / 6), 0.4, 0], 1)
    sources = (  # in the order of KINDS: the photons of a pulse, their mean height, and their spread
        (2 * _RECORDED * background, band, _RECORDED),
        (signal * through, ground, pulse),
        (0.6 * signal * lake, cover, pulse),
        (0.6 * signal * forest, cover, 0.5),
        (signal * cloud, band + 900, 60.0),
    )
    parts = []
    for kind, (photons, middle, spread) in enumerate(sources):
        shot = np.repeat(np.arange(pulses.size), rng.poisson(photons, pulses.size))
        noise = rng.standard_normal(shot.size) if kind else rng.uniform(-1, 1, shot.size)
        parts.append((shot, middle[shot] + spread * noise, np.full(shot.size, kind)))
    order = rng.permutation(sum(part[0].size for part in parts))
    shot, height, kinds = (np.concatenate(x)[order] for x in zip(*parts, strict=True))
    along = pulses[shot]
    columns = {"along_track": along, "height": height}
    columns |= {
        "latitude": 61 + along / _METRES_PER_DEGREE,
        "longitude": 8 - 0.2 * along / _METRES_PER_DEGREE,
    }
    return columns, {"kind": kinds, "ground": ground[shot], "cover": cover[shot]}
