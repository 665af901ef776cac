"""Where two fits of one scene differ, by how much, and how surely.

Each pixel has changed or not. If not, its two depths differ by their errors alone. If so, they differ by an amount
whose scale may be anything from the usual error to the whole window. The share of pixels that changed is learned.
"""

import json
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import ndimage

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.units import format_length
from lidar_ppl.measuring import cautions
from lidar_ppl.measuring.measure import opened
from lidar_ppl.measuring.surfaces import require_precision
from lidar_ppl.results.arviz_adapter import to_arviz
from lidar_ppl.results.distances import first_bin_distance, metres_per_bin
from lidar_ppl.results.maps import MAPS, PIXEL
from lidar_ppl.results.points import grid_of
from lidar_ppl.results.sheets import WITHOUT_DRAWS
from lidar_ppl.results.stored_geometry import stored_geometry

Image = Float[np.ndarray, "row col"]

_POOLED = 1.2  # A small change also shows in the mean under a Gaussian of so many pixels.
_SCALES = 12  # A change has one of so many standard deviations, which are evenly spaced in their logarithm.
_OUTLIERS = 1e-3  # Even a pixel that a fit is sure of is wrong with this probability.
_STEPS = 30


class _Fit(NamedTuple):
    """One result's maps, in metres. `information` is that of each pixel's own photons."""

    presence: Image
    distance: Image
    confidence: Image
    variance: Image
    information: Image
    systematic: float
    width: float
    window: tuple[float, float]

    @classmethod
    def of(cls, tree: xr.DataTree) -> Self:
        maps, metres = (
            {str(x): y.values for x, y in tree["maps"].data_vars.items()},
            metres_per_bin(tree.attrs),
        )
        require_precision(maps)
        bins = tree["example"].to_dataset()["bin"].values
        ranges = np.where(maps["detected"], maps["range_m"], np.nan_to_num(maps["depth_bin"]) * metres)
        local, bound = (
            metres * np.nan_to_num(maps[f"depth_{x}_bin"], nan=1e6).astype(float)
            for x in ("local_sd", "bound")
        )
        systematic = np.nan_to_num(maps.get("range_systematic_sd_m", 0.0 * ranges))[maps["detected"]]
        return cls(
            maps["presence"].clip(_OUTLIERS, 1 - _OUTLIERS),
            ranges.astype(float) + first_bin_distance(tree.attrs),
            np.nan_to_num(maps["depth_confidence"]).clip(0, 1 - _OUTLIERS),
            local**2,
            bound**-2,
            float(np.median(systematic)) if systematic.size else 0.0,
            metres * tree["maps"]["depth_confidence"].attrs["radius_bin"],
            tuple(metres * (bins[[0, -1]] + [-0.5, 0.5]) + first_bin_distance(tree.attrs)),
        )

    def lies_outside(self, other: Self) -> np.ndarray:
        """Return the pixels whose surface is within this scan's window, and outside the other's."""
        own, its = (
            (low < self.distance) & (self.distance < high) for low, high in (self.window, other.window)
        )
        return (self.presence > 0.5) & own & ~its


def change(before: Any, after: Any, *, remove: str | None = None) -> Any:
    """The later of two results of one view, with maps of where its surfaces have moved, appeared or vanished.

    `change_m` is positive where a surface is now further away, and `change_sd_m` is its standard deviation. Both are
    NaN unless both results detect a surface. `change_probability` is that of any change, and it includes
    `appeared_probability` and `vanished_probability`. These are NaN where a surface lies outside the other scan's gate.

    Args:
        before, after: From `fit` or `load`, or their paths. They have the same pixels and the same geometry.
        remove: "offset" takes off the change that most pixels share, as from a drift of the timer. "tilt" takes off a
            plane.
    """
    remove = remove and checks.choice("offset", "tilt")("remove", remove)
    with opened(before) as first, opened(after) as second:
        _check_alike(first, second)
        one, other = _Fit.of(first), _Fit.of(second)
        for tree in (first, second):
            cautions.of_misfits(tree)
            cautions.of_further_returns(tree)
        groups = {name: second[name].to_dataset().load() for name in WITHOUT_DRAWS}
        attributes = dict(second.attrs)
        both = first["maps"]["detected"].values & groups["maps"]["detected"].values

    moved, variance, width = (
        other.distance - one.distance,
        one.variance + other.variance,
        max(one.width, other.width),
    )
    if period := attributes.get("period_bin", 0) * metres_per_bin(attributes):
        moved -= period * np.round(moved / period)
    common = _common_change(moved, variance, both, remove == "tilt") if remove else 0 * moved
    moved -= common
    # One instrument has the same systematic error both times, and it cancels.
    unshared = 0.0 if remove else abs(one.systematic**2 - other.systematic**2)
    found = _probabilities(one, other, moved, variance + unshared, unshared, width)
    if not period:  # A surface that lies outside the other scan's window could not have been seen there.
        unseen = one.lies_outside(other) | other.lies_outside(one)
        found = {name: np.where(unseen, np.nan, x) for name, x in found.items()}
    found["change_m"], found["change_sd_m"] = (
        np.where(both, x, np.nan) for x in (moved, np.sqrt(variance + unshared))
    )
    for name, values in found.items():
        facts = {"long_name": MAPS[name][0], "units": MAPS[name][1]}
        groups["maps"][name] = PIXEL, values.astype(np.float32), facts
    lines = {"Change": _in_words(found)} | ({"Removed": _removed(common[both])} if remove else {})
    attributes["diagnostics"] = json.dumps(
        {x: y for x, y in json.loads(attributes["diagnostics"]).items() if x != "Removed"} | lines
    )
    return to_arviz(xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups}))


def _check_alike(one: xr.DataTree, other: xr.DataTree) -> None:
    if (grids := (grid_of(one), grid_of(other)))[0] != grids[1]:
        sizes = [f"{x.size[0]} x {x.size[1]}" for x in grids]
        cause = (
            f"have {' and '.join(sizes)} pixels"
            if sizes[0] != sizes[1]
            else "are of different parts of their inputs"
        )
        raise InputError(f"the two results {cause}; fit both with the same crop and binning")
    optics = [stored_geometry(x)._replace(range_offset=None) for x in (one, other)]
    if all(x.given for x in optics) and optics[0].identity() != optics[1].identity():
        raise InputError(
            "the two results have different geometries, so their pixels look at different places; give two of one view"
        )
    if one.attrs.get("range_offset_m", 0) != other.attrs.get("range_offset_m", 0) and not all(
        x.attrs.get("range_offset_m") for x in (one, other)
    ):
        raise InputError("only one of the two results has a range offset; save both with theirs")


def _common_change(moved: Image, variance: Image, both: np.ndarray, tilted: bool) -> Image:
    """Return the offset or the plane that most pixels follow, by least squares with Cauchy's weights."""
    if not both.any():
        raise InputError(
            "no pixel has a surface in both results, so there is no common change to remove; drop remove"
        )
    design = np.stack([np.ones(moved.shape), *np.indices(moved.shape)][: 3 if tilted else 1], -1)
    own, values, fitted = design[both], moved[both], np.median(moved[both]) * np.eye(design.shape[-1])[0]
    for _ in range(_STEPS):
        left = values - own @ fitted
        root = (variance[both] + np.median(left**2) + left**2) ** -0.5
        fitted = np.linalg.lstsq(own * root[:, None], values * root)[0]
    return design @ fitted


def _probabilities(
    one: _Fit, other: _Fit, moved: Image, variance: Image, unshared: float, width: float
) -> dict[str, Image]:
    sure, both = one.confidence * other.confidence, one.presence * other.presence
    scales = np.geomspace(
        2 * np.sqrt(np.median(variance[both >= np.median(both)])), np.ptp(one.window), _SCALES
    )

    def bayes_factor(difference: Image, noise: Image) -> Image:
        ratios = [noise / (noise + x**2) for x in scales]
        logs = [(np.log(x) + (1 - x) * difference**2 / noise) / 2 for x in ratios]
        return np.exp(np.clip(logs, None, 50)).mean(0)

    # A mean over pixels is no more in doubt than they are, nor than their own photons leave it.
    own = 1 / (1 / one.information + 1 / other.information)
    weight = both * sure * (abs(moved) < 2 * width) / variance
    total, mean, noise, information = _pooled(
        np.stack([weight, weight * moved, weight * variance, both * own])
    )
    pooled = np.minimum(noise / total, unshared + 1 / (2 * information))
    factor = (bayes_factor(moved, variance) + np.where(weight > 0, bayes_factor(mean / total, pooled), 0)) / 2
    # A depth that is on the wrong surface looks like a change.
    factor = 1 / (sure / factor.clip(1e-30) + 1 - sure)

    appeared, vanished = (1 - one.presence) * other.presence, one.presence * (1 - other.presence)
    same = both + (1 - one.presence) * (1 - other.presence)
    changed, share = both * factor + appeared + vanished, 0.05
    for _ in range(_STEPS):
        odds = share / (1 - share)
        scale = odds / (odds * changed + same)
        share = min((np.sum(scale * changed) + 1) / (same.size + 2), 0.5)
    names = (f"{x}_probability" for x in ("change", "appeared", "vanished"))
    return dict(zip(names, scale * np.stack([changed, appeared, vanished]), strict=True))


def _pooled(images: np.ndarray) -> np.ndarray:
    """Return the Gaussian-weighted sums, in which a pixel's own weight is one."""
    return (
        2 * np.pi * _POOLED**2 * ndimage.gaussian_filter(images, (0, _POOLED, _POOLED), mode="constant")
        + 1e-30
    )


def _in_words(maps: dict[str, Image]) -> str:
    changed, appeared, vanished = (maps[f"{x}_probability"] > 0.5 for x in ("change", "appeared", "vanished"))
    moved = maps["change_m"][changed & np.isfinite(maps["change_m"])]
    parts = [
        f"{x.size:,} moved {way}, by a median {format_length(np.median(abs(x)))}"
        for way, x in (("away", moved[moved > 0]), ("nearer", moved[moved < 0]))
        if x.size
    ]
    parts += [
        f"a surface {name} in {x.sum():,}"
        for name, x in (("appeared", appeared), ("vanished", vanished))
        if x.any()
    ]
    return "; ".join([f"{changed.sum():,} of {changed.size:,} pixels have probably changed", *parts])


def _removed(common: np.ndarray) -> str:
    low, high = ("−" * bool(x < 0) + format_length(abs(x)) for x in (common.min(), common.max()))
    return f"a common change of {low}" + ("" if low == high else f" to {high}")
