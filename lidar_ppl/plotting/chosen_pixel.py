"""Shows a pixel of the user's choice in place of a result's example."""

import numbers
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.results import example
from lidar_ppl.results.fitted_scan import as_fitted
from lidar_ppl.results.maps import PIXEL


def example_at(tree: xr.DataTree, scan: Scan | None, pixel: Any) -> xr.Dataset:
    """That pixel's counts, with their fit unless the model is a user's program."""
    if pixel is None or not isinstance(scan, Scan):
        raise InputError(
            "a result keeps one pixel's counts; for another give both pixel=(row, col) and scan="
        )
    tree, scan = as_fitted(tree, scan)
    place = tuple(pixel) if hasattr(pixel, "__len__") else ()
    inside = (
        isinstance(x, numbers.Integral) and 0 <= int(x) < n for x, n in zip(place, scan.shape, strict=False)
    )
    if len(place) != 2 or not all(inside):
        raise InputError(
            f"the pixel is {pixel!r}; give a row and a column, from (0, 0) to ({scan.rows - 1}, {scan.cols - 1})"
        )
    curves = {}
    if summary := summary_of(tree):
        maps = {str(name): x.values for name, x in tree["maps"].data_vars.items() if x.dims[:2] == PIXEL}
        curves["expected"] = example.expected(summary.estimate(example.at(maps, place), scan), scan, place)
    return example.dataset(scan, place, curves)


def mark(figure: Figure, row: float, col: float) -> None:
    """On every image of the scene."""
    for axes in (axes for axes in figure.axes if axes.images):
        axes.plot(col, row, "P", color="white", markeredgecolor="black", markersize=8)
