"""The variables of a result's `maps`: their meanings, units and axes."""

from collections.abc import Container, Mapping

import numpy as np
import xarray as xr
from jaxtyping import Float

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.photon_classes import flag_attributes
from lidar_ppl.results.systematic import in_metres

PIXEL = ("row", "col")
COARSE = "coarse_maps"  # the group with the maps of the scan's own pixels, where `maps` are upsampled
_MOST_SHOWN = 1024  # pixels along a side
COVERS = "bare", "vegetated", "water", "unseen"  # the codes of the map `cover`


def _with_interval(name: str, meaning: str, unit: str) -> dict[str, tuple[str, ...]]:
    ends = {"": "", "_low": "5% point of the ", "_high": "95% point of the "}
    return {name.format(end): (words + meaning, unit) for end, words in ends.items()}


# The long name, the unit, and any axis after the pixel's.
MAPS: dict[str, tuple[str, ...]] = {
    "presence": ("probability of a surface", "1"),
    "detected": ("a surface is detected", "1"),
    "log_bayes_factor": ("log Bayes factor of a surface in this pixel", "1"),
    "smoothed_log_odds": ("log-odds of a surface after the clean-up", "1"),
    "depth_bin": ("depth, given a surface", "bin"),
    "depth_mean_bin": ("posterior mean of the depth, which may lie between two surfaces", "bin"),
    "depth_sd_bin": ("standard deviation of the depth", "bin"),
    "depth_low_bin": ("5% point of the depth", "bin"),
    "depth_high_bin": ("95% point of the depth", "bin"),
    "depth_confidence": ("probability that the depth lies within radius_bin of the estimate", "1"),
    "depth_local_sd_bin": ("statistical standard deviation of the depth, on its own surface", "bin"),
    "depth_bound_bin": ("least standard deviation that the pixel's own photons allow", "bin"),
    "depth_residual_bin": ("depth from the pixel's own photons alone, less depth_bin", "bin"),
    "depth_residual_sd_bin": ("standard deviation of the depth from the pixel's own photons alone", "bin"),
    "row_slope_bin": ("change in depth to the next row, along the surface", "bin"),
    "col_slope_bin": ("change in depth to the next column, along the surface", "bin"),
    "width_bin": ("standard deviation by which the return is wider than the response", "bin"),
    "tail_share": ("share of the signal that is in the return's tail", "1"),
    "tail_length_bin": ("mean delay of the return's tail", "bin"),
    "radial_speed_bin": ("speed away from the sensor, where it is determined", "bin/frame"),
    "range_m": ("range from the input's first bin", "m"),
    "range_sd_m": ("standard deviation of the range", "m"),
    "range_systematic_sd_m": ("the systematic part of the range's standard deviation", "m"),
    "distance_m": ("range from the sensor", "m"),
    "signal": ("signal, given a surface", "photons"),
    "signal_sd": ("standard deviation of the signal", "photons"),
    "reflectivity": ("signal · distance² / dwell, over the reference's", "1"),
    "reflectivity_sd": ("standard deviation of the reflectivity", "1"),
    "return_reflectivity": ("reflectivity of each return", "1", "layer"),
    "return_reflectivity_sd": ("standard deviation of each return's reflectivity", "1", "layer"),
    "colour": ("the guide's colour", "1", "primary"),
    "background": ("background over the whole window", "photons"),
    "window_photons": ("return of the sensor's window", "photons"),
    "fog_photons": ("fog that fills a part of the view", "photons"),
    "glare_photons": ("glare and crosstalk of the brightest returns", "photons"),
    "n_returns": ("likeliest number of returns", "1"),
    "n_returns_probability": ("probability of k returns", "1", "k"),
    "return_bin": ("depth of each return", "bin", "layer"),
    "return_sd_bin": ("standard deviation of each return's depth", "bin", "layer"),
    "return_low_bin": ("5% point of each return's depth", "bin", "layer"),
    "return_high_bin": ("95% point of each return's depth", "bin", "layer"),
    "return_confidence": ("probability that a return lies within radius_bin of its estimate", "1", "layer"),
    "return_local_sd_bin": ("statistical standard deviation of each return, on its surface", "bin", "layer"),
    "return_bound_bin": ("least standard deviation that each return's own photons allow", "bin", "layer"),
    "return_residual_bin": (
        "each return's depth from its own photons alone, less return_bin",
        "bin",
        "layer",
    ),
    "return_residual_sd_bin": (
        "standard deviation of each return's depth from its own photons",
        "bin",
        "layer",
    ),
    "return_range_m": ("range of each return", "m", "layer"),
    "return_range_sd_m": ("standard deviation of each return's range", "m", "layer"),
    "return_range_systematic_sd_m": ("the systematic part of each return's standard deviation", "m", "layer"),
    "return_distance_m": ("range of each return from the sensor", "m", "layer"),
    "return_signal": ("signal of each return", "photons", "layer"),
    "return_signal_low": ("5% point of each return's signal", "photons", "layer"),
    "return_signal_high": ("95% point of each return's signal", "photons", "layer"),
    "return_probability": ("probability that a surface lies within radius_bin of this return", "1", "layer"),
    "return_sheet": ("connected sheet of each return, from 0 by falling size; −1 is no return", "1", "layer"),
    "return_row_slope_bin": ("change in each return's depth to the next row", "bin", "layer"),
    "return_col_slope_bin": ("change in each return's depth to the next column", "bin", "layer"),
    "return_width_bin": (
        "standard deviation by which each return is wider than the response",
        "bin",
        "layer",
    ),
    "return_tail_share": ("share of each return's signal that is in its tail", "1", "layer"),
    "return_tail_length_bin": ("mean delay of each return's tail", "bin", "layer"),
    "along_track_m": ("along-track distance of the segment's middle", "m"),
    "latitude": ("latitude of the segment's middle", "degrees_north"),
    "longitude": ("longitude of the segment's middle", "degrees_east"),
    "window_top_m": ("height of the input's bin 0", "m"),
    "height_m": ("height of the surface", "m"),
    "height_low_m": ("5% point of the height", "m"),
    "height_high_m": ("95% point of the height", "m"),
    "return_height_m": ("height of each return", "m", "layer"),
    "return_height_low_m": ("5% point of each return's height", "m", "layer"),
    "return_height_high_m": ("95% point of each return's height", "m", "layer"),
    "cover": ("likeliest cover of the segment", "1"),
    "cover_probability": ("probability of that cover", "1"),
    "ground_probability": ("probability that the ground or the bed is seen", "1"),
    **_with_interval("ground_height{}_m", "height of the ground, or of the bed under water", "m"),
    **_with_interval("water_height{}_m", "height of the water's level", "m"),
    **_with_interval("water_depth{}_m", "depth of the water", "m"),
    **_with_interval("canopy_height{}_m", "height of the canopy above the ground", "m"),
    **_with_interval("canopy_cover{}", "share of the land's photons that the canopy returns", "1"),
    **_with_interval("attenuation{}_per_m", "one-way attenuation of light in the water", "1/m"),
    "geoid_m": ("height of the geoid above the ellipsoid", "m"),
    "ground_above_geoid_m": ("height of the ground or the bed above the geoid", "m"),
    "water_above_geoid_m": ("height of the water's level above the geoid", "m"),
    "ground_latitude": ("latitude of the ground or the bed, after refraction", "degrees_north"),
    "ground_longitude": ("longitude of the ground or the bed, after refraction", "degrees_east"),
    "part_signal": ("signal of each part of the fitted histogram", "photons", "part"),
    "part_bin": ("depth of each part of the fitted histogram", "bin", "part"),
    "part_width_bin": ("standard deviation by which each part is wider than the response", "bin", "part"),
    "part_tail_share": ("share of each part's signal that is in its tail", "1", "part"),
    "part_tail_length_bin": ("mean delay of each part's tail", "bin", "part"),
    "band_signal": ("signal in each band", "photons", "band"),
    "band_background": ("background in each band", "photons", "band"),
    "abundance": ("abundance of each material", "1", "material"),
    "abundance_sd": ("standard deviation of each abundance", "1", "material"),
    "main_probability": ("probability that a material is the most abundant", "1", "material"),
    "anomaly": ("probability of an anomaly", "1", "band"),
    "anomaly_signal": ("mean signal that the endmembers do not explain", "photons", "band"),
    "label": ("likeliest class; 0 is empty", "1"),
    "label_probability": ("probability of each class", "1", "class_name"),
    "ncd": ("minus the logarithm of depth_confidence", "1"),
    "misfit": ("share of the photons that the fit misplaces, in the nearest tested patch", "1"),
    "rhat": ("split R-hat: the worst among the pixel's unknowns", "1"),
    "importance_efficiency": ("effective share of the importance weights of Laplace's method", "1"),
    "poorly_approximated": ("the Laplace engine's approximation is poor", "1"),
    "change_m": ("change in distance since the earlier scan; positive is further", "m"),
    "change_sd_m": ("standard deviation of the change in distance", "m"),
    "change_probability": ("probability that the pixel has changed", "1"),
    "appeared_probability": ("probability that a surface has appeared", "1"),
    "vanished_probability": ("probability that a surface has vanished", "1"),
    "dwell": ("dwell that the scan spent", "1"),
}


def to_dataset(
    found: Mapping[str, np.ndarray], scan: Scan, described: Mapping[str, tuple[str, ...]]
) -> xr.Dataset:
    """The maps with their axes and units, and with depths in metres too. `described` adds to `MAPS`."""
    found = dict(found)
    ours, facts = found.keys() - described.keys(), {**MAPS, **described}
    if "depth_sd_bin" in ours:
        found |= in_metres(found, scan, "depth")
    if "return_bin" in ours:
        found |= in_metres(found, scan, "return")
    if scan.dwell_share is not None:
        found = scaled_photons(found, 1 / scan.dwell_share, described)
    maps = xr.Dataset(
        {
            name: ((*PIXEL, *axes), np.array(found[name]), {"long_name": meaning, "units": unit})
            for name, (meaning, unit, *axes) in facts.items()
            if name in found
        }
    )
    for name in {"depth_confidence", "return_confidence", "return_probability"} & ours:
        maps[name].attrs["radius_bin"] = scan.require_response().fwhm * scan.stride
    if "cover" in ours:
        maps["cover"].attrs |= flag_attributes({name: code for code, name in enumerate(COVERS)})
    return maps


def scaled_photons(
    maps: Mapping[str, np.ndarray], factor: Float[np.ndarray, "row col"], others: Container[str] = ()
) -> dict[str, np.ndarray]:
    """Return the maps with those of ours that count photons multiplied. They may be on finer pixels than `factor`."""
    scaled = dict(maps)
    for name in (x for x in maps if x in MAPS and MAPS[x][1] == "photons" and x not in others):
        values = np.asarray(maps[name])
        place = (
            np.arange(fine) * coarse // fine for fine, coarse in zip(values.shape, factor.shape, strict=False)
        )
        scaled[name] = (values.T * factor[np.ix_(*place)].T).T.astype(values.dtype)
    return scaled


def thinned(maps: xr.Dataset) -> tuple[xr.Dataset, list[int]]:
    """As many rows and columns as a picture can show, and the steps between them."""
    steps = [-(-maps.sizes.get(axis, 1) // _MOST_SHOWN) for axis in PIXEL]
    for axis, step in zip(PIXEL, steps, strict=True):
        maps = maps.isel({axis: slice(None, None, step)}, missing_dims="ignore")
    return maps, steps
