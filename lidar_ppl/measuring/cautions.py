"""The reasons for which a measurement's error bar may not hold."""

import json
import warnings

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import FitWarning
from lidar_ppl._util.findings import MISFITS
from lidar_ppl.measuring.surfaces import Surface
from lidar_ppl.results.migrations import root_attribute

_FEW = 0.01  # So small a share of the pixels is passed over.


def caution(text: str) -> None:
    warnings.warn(text, FitWarning, stacklevel=4)


def of_misfits(tree: xr.DataTree) -> None:
    if misfits := [x for x in json.loads(root_attribute(tree.attrs, "findings")) if x in MISFITS]:
        caution(
            f"the model does not fit these photons ({', '.join(misfits)}), so the errors may be larger than stated"
        )


def of_edges(surface: Surface, width: float) -> None:
    """Warn if the surface bends by more than this `width` of the response, in metres, from one pixel to the next."""
    image = np.full((np.ptp(surface.row) + 1, np.ptp(surface.col) + 1), np.nan)
    image[surface.row - surface.row.min(), surface.col - surface.col.min()] = surface.distance_m
    if jumps := sum(int(np.sum(abs(np.diff(image, 2, axis)) > width)) for axis in (0, 1)):
        caution(
            f"the region {surface.region.name} holds jumps in depth, at {jumps:,} of its pixels, so it may reach over "
            "an edge; choose one that lies on a single surface"
        )


def of_holes(surface: Surface) -> None:
    if (missing := surface.region.mask.sum() - surface.row.size) > _FEW * surface.row.size:
        caution(
            f"{missing:,} pixels of the region {surface.region.name} have no surface, and add nothing to the volume"
        )


def of_further_returns(tree: xr.DataTree) -> None:
    if "n_returns" in tree["maps"] and np.mean(tree["maps"].to_dataset()["n_returns"].values > 1) > _FEW:
        caution(
            "only each pixel's strongest return is compared; choose another sheet first, with lp.select_sheets"
        )
