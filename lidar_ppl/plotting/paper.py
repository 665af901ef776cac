"""Figures for a paper: one map with metric axes and a scale bar, or a profile with its interval."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from lidar_ppl._util.errors import InputError, unknown
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.measurement.units import format_length
from lidar_ppl.plotting.panels import NOTHING, label_distance
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.maps import PIXEL, thinned
from lidar_ppl.results.points import grid_of
from lidar_ppl.results.stored_geometry import stored_geometry

_WIDTH, _POINTS = 3.5, 8  # These are the inches of a journal's column, and the size of the letters.
_OF_ALL_PIXELS = (
    "presence",
    "detected",
    "background",
    "misfit",
)  # Any other map is grey where no surface is detected.


def figure(
    source: Any,
    name: str = "distance_m",
    *,
    limits: Any = None,
    pixel_pitch: Any = None,
    field_of_view: Any = None,
) -> Figure:
    """A Matplotlib figure as wide as a journal's column. Its `savefig` writes PDF, SVG or PNG.

    With a geometry, a map's axes are in metres and it has a scale bar. For rays that diverge, both hold at the image's
    middle and at the median distance.

    Args:
        source: A result; or the table that `measure` gives for a profile, which is drawn with its 90% interval.
        name: The map to draw.
        limits: The two ends of the colour bar. By default they hold 98% of the values.
        pixel_pitch, field_of_view: As in `save`, in place of the result's own geometry.
    """
    drawn = Figure(figsize=(_WIDTH, 0.8 * _WIDTH), layout="compressed")
    if isinstance(source, pd.DataFrame):
        _show_profile(drawn.subplots(), source)
    elif "format_version" not in getattr(source, "attrs", ()):
        raise InputError(f"cannot draw a {type(source).__name__}; give a result from lp.fit or lp.load")
    else:
        given, tree = Geometry.of(pixel_pitch, field_of_view), to_tree(source)
        _show_map(
            drawn.subplots(), tree, name, _limits(limits), given if given.given else stored_geometry(tree)
        )
    return _in_small_letters(drawn)


def change_figure(tree: xr.DataTree) -> Figure:
    """Return the change in distance beside the probability of a change."""
    drawn = Figure(figsize=(2 * _WIDTH, 0.8 * _WIDTH), layout="compressed")
    for axes, name in zip(drawn.subplots(1, 2), ("change_m", "change_probability"), strict=True):
        _show_map(axes, tree, name, None, stored_geometry(tree))
    return _in_small_letters(drawn)


def _show_map(axes: Axes, tree: xr.DataTree, name: str, limits: Any, geometry: Geometry) -> None:
    if "frame" in tree["maps"].dims:
        raise InputError(
            "this result has several frames; choose one with --frame N (in Python, lp.select_frame)"
        )
    maps = thinned(tree["maps"].to_dataset())[0]
    if name not in (known := [str(x) for x, values in maps.items() if values.dims == PIXEL]):
        raise unknown("map", name, known)
    values, unit = maps[name].values.astype(float), maps[name].attrs.get("units", "1")
    is_probability = name == "presence" or name.endswith(("_probability", "_confidence"))
    if "detected" in maps and name not in _OF_ALL_PIXELS and not name.endswith(("_probability", "_photons")):
        values = np.where(maps["detected"], values, np.nan)
    shown = values[np.isfinite(values)] if np.isfinite(values).any() else np.arange(2)
    usual, colours = (
        np.percentile(shown, [1, 99]),
        "plasma_r" if name in ("distance_m", "range_m") else "viridis",
    )
    if name == "change_m":
        usual, colours = abs(usual).max() * np.array([-1, 1]), "RdBu"
    low, high = limits or ((0, 1) if is_probability else usual)

    (rows, cols), sides = grid_of(tree).size, _pixel_sides(tree, maps, geometry)
    extent = (0, cols * sides[1], rows * sides[0], 0) if sides else (-0.5, cols - 0.5, rows - 0.5, -0.5)
    shades = colormaps[colours].with_extremes(bad=NOTHING)
    image = axes.imshow(values, shades, vmin=low, vmax=high, extent=extent, interpolation="none")
    axes.set(xlabel="across (m)" if sides else "column", ylabel="down (m)" if sides else "row")
    label = name.removesuffix(f"_{unit}").replace("_", " ") + ("" if unit == "1" else f" ({unit})")
    bar = axes.figure.colorbar(image, ax=axes).ax
    bar.set_ylabel(label, parse_math=False)
    label_distance(bar)
    if sides:
        lengths = np.array([1, 2, 5, 10]) * 10 ** np.floor(np.log10(extent[1] / 4))
        length, letters = lengths[lengths <= extent[1] / 3].max(), FontProperties(size=_POINTS)
        style = {"size_vertical": length / 20, "fontproperties": letters, "pad": 0.3, "borderpad": 0.4}
        axes.add_artist(
            AnchoredSizeBar(axes.transData, length, format_length(length), "lower right", **style)
        )


def _pixel_sides(tree: xr.DataTree, maps: xr.Dataset, geometry: Geometry) -> list[float] | None:
    """Return the metres from one row to the next, and from one column to the next."""
    if (
        not geometry.in_metres
        or "distance_m" not in maps
        or np.isnan(distances := maps["distance_m"].values).all()
    ):
        return None
    grid = grid_of(tree)
    row, col = (np.array(grid.size)[:, None] - 1) / 2 + [[0.5, -0.5, 0, 0], [0, 0, 0.5, -0.5]]
    places = grid.rows.centres(row), grid.cols.centres(col), np.full(4, np.nanmedian(distances))
    points = geometry.place(*places, grid.input_size)
    return np.linalg.norm(points[:, ::2] - points[:, 1::2], axis=0).tolist()


def _show_profile(axes: Axes, table: pd.DataFrame) -> None:
    if not str(table.index.name).startswith("along_"):
        raise InputError('this table is no profile; give one from lp.measure(result, "profile", "line:…")')
    axes.fill_between(table.index, table["low"], table["high"], alpha=0.3, linewidth=0, label="90% interval")
    axes.plot(table.index, table["value"], linewidth=1, label="median")
    axes.set(xlabel=f"along the line ({table.index.name.removeprefix('along_')})", ylabel="distance (m)")
    axes.legend(fontsize=_POINTS, frameon=False)
    label_distance(axes)


def _limits(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        low, high = map(float, given)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise InputError(f"the limits are {given!r}; give two numbers, the lower one first")
    return low, high


def _in_small_letters(drawn: Figure) -> Figure:
    for axes in drawn.axes:
        axes.tick_params(labelsize=_POINTS)
        for axis in (axes.xaxis, axes.yaxis):
            axis.label.set_fontsize(_POINTS)
    return drawn
