"""Each photon's class, by the names and the numbers of ATL08 and ATL24, and its place after refraction."""

import numpy as np
from jaxtyping import Float, Int

from lidar_ppl.measurement.refraction import refracted, shifted
from lidar_ppl.measurement.track import Profile
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Columns, Frame
from lidar_ppl.models.terrain.statistics import Rates
from lidar_ppl.models.terrain.stretches import StretchFit
from lidar_ppl.results.photon_classes import CLASSES

_TOP_OF_CANOPY = 0.75  # of the canopy's height
_SCATTERED = 0.4  # m, and three widths: a photon so far below its ground no longer tells that ground's height


def classified(
    fit: StretchFit,
    maps: dict[str, Columns],
    frame: Frame,
    column: Int[np.ndarray, "photon"],
    bin: Int[np.ndarray, "photon"],
) -> dict[str, np.ndarray]:
    """Return the class of each photon, and its probability. A photon outside the window is noise.

    Args:
        maps: Those of the stretch's own segments.
    """
    # A scan that was thinned or simulated lacks some of its track's photons.
    inside = (bin >= 0) & (bin < frame.bins) & np.isin(column * frame.bins + bin, fit.occupied)
    shares = np.zeros((bin.size, len(Rates._fields)), np.float32)
    shares[inside] = fit.sources[np.searchsorted(fit.occupied, (column * frame.bins + bin)[inside])]
    source, known, cover = Rates(*shares.T), fit.learned.conditions, maps["cover"][column]
    wet, above = cover == kinds.WATER, frame.step * (np.median(fit.grounds, 1)[column] - bin)
    width = np.where(wet, known.bed.width[column], np.maximum(known.ground.width, known.wooded_width)[column])
    ground = source.ground * (above > -_SCATTERED - 3 * frame.step * width)
    is_top = above > _TOP_OF_CANOPY * maps["canopy_height_m"][column]
    canopy = source.layers * (cover < kinds.WATER)
    chances = {
        "ground": ground * (cover < kinds.WATER),
        "canopy": canopy * ~is_top,
        "top_of_canopy": canopy * is_top,
        "bathymetry": ground * wet,
        "sea_surface": source.surface,
        "water_column": source.column,
    }
    chances["noise"] = np.clip(1 - sum(chances.values()), 0, 1)
    table = np.stack([chances[name] for name in CLASSES])
    return {
        "classification": np.array([*CLASSES.values()], np.int8)[table.argmax(0)],
        "classification_probability": table.max(0).clip(0, 1),
    }


def corrected_places(
    profile: Profile, classes: Int[np.ndarray, "photon"], surface: Columns, water: str
) -> dict[str, Float[np.ndarray, "photon"]]:
    """Return the photons' places after refraction. `surface` is the height of the water, or NaN on land."""
    track, column = profile.track, profile.column
    apparent = np.nan_to_num(surface[column] - track.height).clip(0) * (classes != CLASSES["sea_surface"])
    moved = refracted(apparent, water, None if profile.pointing is None else profile.pointing[column])
    found = {"corrected_height_m": track.height + apparent - moved.depth}
    if profile.geoid is not None:
        found["above_geoid_m"] = found["corrected_height_m"] - profile.geoid[column]
    if profile.pointing is not None and track.latitude is not None and track.longitude is not None:
        places = shifted(track.latitude, track.longitude, moved.east, moved.north)
        found |= dict(zip(("corrected_latitude", "corrected_longitude"), places, strict=True))
    return found
