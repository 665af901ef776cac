"""The probability that each photon of a profile came from each of its segment's surfaces.

It is the surface's share of the expected photons at that height. A real surface is rough and scatters below itself, so
its photons are taken to follow the response plus exponential tails. The tails and the background are fitted by EM,
with the heights held, and pooled over the nearby segments.
"""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy import ndimage

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.track import Profile
from lidar_ppl.results.heights import surfaces
from lidar_ppl.results.photon_classes import CLASSES, VARIABLES, flag_attributes
from lidar_ppl.results.posterior import Group

_TAILS = np.array(
    [-4.0, -1.0, 1.0, 4.0, 12.0]
)  # lengths in widths of the response; those above it are negative
_POOLED = 5.0  # segments
_STEPS = 12
_STRETCH, _OVERLAP = 1024, 32  # segments that are worked on at once, and on each side of them


def photon_group(maps: xr.Dataset, scan: Scan, classified: Group | None) -> xr.Dataset:
    """Return the photons in the order of their file: as the model has `classified` them, or else with their shares."""
    assert scan.profile
    track = scan.profile.track
    lists = {
        "along_track_m": (track.along, "along-track distance", "m"),
        "height_m": (track.height, "height", "m"),
        "latitude": (track.latitude, "latitude", "degrees_north"),
        "longitude": (track.longitude, "longitude", "degrees_east"),
        "segment": (scan.profile.column, "column of the maps", "1"),
    }
    if classified:
        lists |= {name: (x, *VARIABLES[name]) for name, (_, x) in classified.items()}
    else:
        chance = _probabilities(maps, scan)
        lists["probability"] = chance, "probability that the photon came from each surface", "1"
    group = xr.Dataset(
        {
            name: (("photon", "layer")[: x.ndim], x, {"long_name": meaning, "units": unit})
            for name, (x, meaning, unit) in lists.items()
            if x is not None
        },
        {"photon": track.index},
    )
    if classified:
        group["classification"].attrs |= flag_attributes(CLASSES)
        return group
    return group.assign_coords(layer=np.arange(chance.shape[1]))


def _probabilities(maps: xr.Dataset, scan: Scan) -> Float[np.ndarray, "photon layer"]:
    """What is left of a photon's probability is the background's."""
    assert scan.profile
    profile, found = scan.profile, surfaces(maps)
    chance = np.zeros((profile.column.size, found["height_m"].shape[1]), np.float32)
    order = np.argsort(profile.column, kind="stable")
    columns = profile.column[order]
    for first in range(0, scan.cols, _STRETCH) if "bin" in found else ():
        span = slice(max(first - _OVERLAP, 0), first + _STRETCH + _OVERLAP)
        own = order[slice(*np.searchsorted(columns, [span.start, span.stop]))]
        shares = _shares({name: x[span] for name, x in found.items()}, profile, own, span, scan)
        core = (profile.column[own] >= first) & (profile.column[own] < first + _STRETCH)
        chance[own[core]] = shares[core]
    return chance


def _shares(
    found: dict[str, np.ndarray],
    profile: Profile,
    photons: Int[np.ndarray, "photon"],
    span: slice,
    scan: Scan,
) -> Float[np.ndarray, "photon layer"]:
    there, response = np.isfinite(found["height_m"]), scan.require_response()
    (cols, layers), column = there.shape, profile.column[photons] - span.start
    time = (profile.bin[photons] - scan.start) // scan.stride
    inside = (time >= 0) & (time < scan.bins)
    inside[inside] = scan.relative_background()[time[inside]] > 0
    inside &= scan.exposure()[0, span][column] > 0
    photon, layer = np.nonzero(there[column] & inside[:, None])
    pair = column[photon] * layers + layer

    def each(values: np.ndarray) -> np.ndarray:
        return values.ravel()[pair]

    lag = time[photon] - each(scan.from_input_bins(found["bin"]))
    doubt = each(found["height_high_m"] - found["height_low_m"]) / (3.29 * scan.metres_per_bin * scan.stride)
    lags = np.arange(response.values.shape[1]) - response.peak
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    core = sum(
        weight * np.interp(lag + node * doubt.clip(0, response.fwhm), lags, response.values[0], 0, 0)
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    length = response.fwhm * _TAILS[:, None]
    shapes = np.vstack([core, np.exp(-abs(lag / length)) * (lag * length >= 0) / abs(length)])

    # The top surface and the lowest keep their tails along the track; a layer's number does not.
    rank = np.cumsum(there, 1)
    kinds = there * np.stack([(rank == 1) & (rank < rank[:, -1:]), (rank > 1) | (rank == rank[:, -1:])])
    signal = np.nan_to_num(found["signal"]) + 1e-3
    dwell = scan.exposure()[0, span]
    tails = np.full((_TAILS.size, cols, layers), 0.05)
    background = np.full(cols, 0.3 * inside.sum() / max(dwell.sum(), 1e-9))
    flat = scan.relative_background()[time.clip(0, scan.bins - 1)] / scan.bins * dwell[column]
    for _ in range(_STEPS):
        rates = shapes * each(signal) * np.vstack([np.ones(pair.size), *map(each, tails)])
        diffuse = background[column] * flat
        total = diffuse + np.bincount(photon, rates.sum(0), photons.size) + 1e-30
        rates /= total[photon]
        background = _pooled(np.bincount(column, inside * diffuse / total, cols) + 0.01) / _pooled(
            dwell + 1e-9
        )
        counts = np.stack([np.bincount(pair, x, there.size) for x in rates[1:]]).reshape(tails.shape)
        seen, expected = (_pooled(np.einsum("kcl,...cl->k...c", kinds, x)) for x in (counts, signal))
        tails = np.einsum("kcl,ktc->tcl", kinds, seen / (expected[:, None] + 1e-9))
    shares = np.zeros((photons.size, layers))
    shares[photon, layer] = rates.sum(0) * each(np.nan_to_num(found["probability"], nan=1.0))
    return shares


def _pooled(values: Float[np.ndarray, "... col"]) -> Float[np.ndarray, "... col"]:
    return ndimage.gaussian_filter1d(values, _POOLED, -1)
