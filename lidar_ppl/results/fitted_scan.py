"""What a result records of the scan that was fitted."""

from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.calibration.pulses import with_shared_pulses
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.flat_background import within_recorded
from lidar_ppl.measurement.scan import Scan, describe
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.heights import is_terrain
from lidar_ppl.results.maps import COARSE, scaled_photons
from lidar_ppl.results.migrations import root_attribute
from lidar_ppl.results.stored_response import stored_response, with_fitted_response
from lidar_ppl.results.stored_stray_light import with_stray_of


class FittedScan(NamedTuple):
    """`bin_width` is that of the scan's own bins, in seconds."""

    shape: tuple[int, ...]
    bin_width: float | None
    photons: int

    @classmethod
    def of(cls, tree: xr.DataTree) -> Self:
        constants, bins = tree["constant_data"].to_dataset(), tree["example"].to_dataset()["bin"].values
        bands, steps = constants.sizes["band"], np.r_[np.diff(bins), np.diff(constants["lag"]), 1]
        shape = (*constants["dwell"].shape, *[bands] * (bands > 1), bins.size)
        return cls(
            shape, tree.attrs["bin_width_s"] * int(steps[0]), int(root_attribute(tree.attrs, "photons"))
        )

    def matches(self, scan: Scan) -> bool:
        same = (self.shape, self.photons) == (scan.shape, scan.photons)
        return same and bool(np.isclose(self.bin_width or 0, scan.bin_width or 0, rtol=5e-3, atol=0))

    def __str__(self) -> str:
        return describe(*self)


def as_fitted(result: Any, scan: Scan, piled_up: bool = False) -> tuple[xr.DataTree, Scan]:
    """The result with the maps of the scan's own pixels and dwell, and the scan as its model saw it.

    Args:
        piled_up: Whether a scan keeps its detector, and is not replaced by its Poisson equivalent.
    """
    tree = on_scan_pixels(to_tree(result))
    scan = scan if is_terrain(tree) else within_recorded(scan)
    if not scan.detector and not scan.corrected:
        scan = with_shared_pulses(scan, tree.attrs.get("learned_pulses"))
    if (dwell := tree["constant_data"].to_dataset()["dwell"].values).shape == (scan.rows, scan.cols):
        scan = without_pixels(scan, dwell == 0)
    ideal = scan.without_pile_up()
    if not (fitted := FittedScan.of(tree)).matches(ideal):
        raise InputError(f"the result is of {fitted}, but the scan has {scan}; give the scan that was fitted")
    scan = scan if piled_up else ideal
    return at_dwell_of(tree, scan), with_shape_of(tree, scan)


def at_dwell_of(tree: xr.DataTree, scan: Scan) -> xr.DataTree:
    """Return the result with the photons of the dwell that pile-up has left the scan, and not of its whole dwell."""
    if (not scan.detector and scan.dwell_share is None) or "maps" not in tree.children:
        return tree
    maps, dwell = tree["maps"].to_dataset(), tree["constant_data"].to_dataset()["dwell"].values
    values = {str(name): x.values for name, x in maps.items()}
    tree = tree.copy()
    tree["maps"] = maps.copy(data=scaled_photons(values, scan.exposure() / dwell.clip(1e-300)))
    return tree


def on_scan_pixels(tree: xr.DataTree) -> xr.DataTree:
    if COARSE not in tree.children:
        return tree
    tree = tree.copy()
    tree["maps"] = tree[COARSE].to_dataset()
    return tree


def with_shape_of(tree: xr.DataTree, scan: Scan) -> Scan:
    """Return the scan with the background's shape and the stray light that the fit had."""
    shape = tree["constant_data"].to_dataset().get("background_shape")
    scan = with_fitted_response(scan, stored_response(tree))
    return with_stray_of(tree, scan.replace(background_shape=None if shape is None else shape.values))
