"""The classes of the photons of `terrain`, and the other variables that it gives each photon."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

# The first four are ATL08's. The next two are ATL24's, and the last is that of the LAS standard for bathymetry.
CLASSES = {
    "noise": 0,
    "ground": 1,
    "canopy": 2,
    "top_of_canopy": 3,
    "bathymetry": 40,
    "sea_surface": 41,
    "water_column": 45,
}
VARIABLES = {
    "classification": ("class of the photon", "1"),
    "classification_probability": ("probability of that class", "1"),
    "corrected_height_m": ("height after the correction for refraction", "m"),
    "above_geoid_m": ("corrected height above the geoid", "m"),
    "corrected_latitude": ("latitude after the correction for refraction", "degrees_north"),
    "corrected_longitude": ("longitude after the correction for refraction", "degrees_east"),
}


def flag_attributes(codes: Mapping[str, int]) -> dict[str, Any]:
    """Return the attributes by which the CF conventions name a variable's codes."""
    return {"flag_values": np.array([*codes.values()], np.int8), "flag_meanings": " ".join(codes)}


def signal_probability(photons: xr.Dataset) -> Float[np.ndarray, "photon"]:
    """Return the probability that each photon came from a surface. For `terrain` it is that of the photon's class."""
    if "probability" in photons:
        return photons["probability"].values.sum(1)
    chance = photons["classification_probability"].values
    return np.where(photons["classification"].values == CLASSES["noise"], 1 - chance, chance)
