"""The picture of several returns: in one histogram, or as the layers of an image."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lidar_ppl.plotting import surfaces
from lidar_ppl.plotting.panels import (
    DISTANCE,
    Maps,
    blank_figure,
    label_distance,
    palette,
    scale,
    show_distance,
    show_example,
    show_kinds,
    show_map,
)
from lidar_ppl.results.sheets import largest

_MOST_SHEETS = 4


def draw(tree: xr.DataTree) -> Figure:
    if tree["maps"]["n_returns"].size == 1:
        return _histogram(tree)
    if "return_sheet" in tree["maps"] and min(tree["maps"]["n_returns"].shape) > 1:
        return _sheets(tree)
    return _image(tree) if tree["maps"].sizes["layer"] > 1 else surfaces.draw(tree)


def _histogram(tree: xr.DataTree) -> Figure:
    figure, maps = blank_figure(tree, 14, 5)
    fit, number = figure.subplots(1, 2, width_ratios=[3.5, 1])
    show_example(fit, tree)
    fit.set_title(f"Counts, and the fit with the likeliest number of returns: {maps['n_returns'].item()}")
    chance = maps["n_returns_probability"].ravel()
    number.bar(range(len(chance)), chance, color="navy")
    number.set(title="Number of returns", xlabel="returns", ylabel="probability", ylim=(0, 1))
    number.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _image(tree: xr.DataTree) -> Figure:
    figure, maps = blank_figure(tree, 17, 7.4)
    axes, number = figure.subplots(2, 4).ravel(), maps["n_returns"]
    _show_number(axes[0], number)
    chance = maps["n_returns_probability"].max(-1)
    show_map(axes[4], chance, "Probability of that number", "probability", "cividis", Normalize(0, 1))
    # Layers by rank would swap surfaces wherever a nearer one has a hole.
    for column, (name, layer) in enumerate(
        {"Nearest": 0 * number, "Farthest": (number - 1).clip(0)}.items(), 1
    ):
        metres, signal = (
            np.take_along_axis(maps[f"return_{x}"], layer[..., None], -1)[..., 0]
            for x in ("distance_m", "signal")
        )
        show_distance(axes[column], metres, f"{name} return")
        show_map(axes[4 + column], signal, "Its signal", "photons", "viridis", scale(signal))
    _show_section(axes[3], tree, maps)
    show_example(axes[7], tree)
    return figure


def _sheets(tree: xr.DataTree) -> Figure:
    """The largest sheets, each on a scale of its own, above a slice through all of them."""
    shown = largest(tree["maps"].to_dataset()["return_sheet"].values, _MOST_SHEETS)
    across = 1 + max(len(shown), 1)
    figure, maps = blank_figure(tree, max(4.2 * across, 11), 9.6)
    grid, sheet = figure.add_gridspec(3, across), maps["return_sheet"]
    _show_number(figure.add_subplot(grid[0, 0]), maps["n_returns"])
    kinds = np.select([sheet == x for x in shown] + [sheet >= 0], range(len(shown) + 1), -1)
    farthest = np.take_along_axis(kinds, (maps["n_returns"][..., None] - 1).clip(0), -1)[..., 0]
    names = [*map(str, shown), "smaller"]
    show_kinds(figure.add_subplot(grid[1, 0]), farthest, "Sheet of the farthest return", names)
    for column, number in enumerate(shown, 1):
        metres, signal = (
            np.fmin.reduce(np.where(sheet == number, maps[f"return_{x}"], np.nan), -1)
            for x in ("distance_m", "signal")
        )
        title = f"Sheet {number}: {np.isfinite(metres).mean():.0%} of the pixels"
        show_distance(figure.add_subplot(grid[0, column]), metres, title)
        show_map(
            figure.add_subplot(grid[1, column]), signal, "Its signal", "photons", "viridis", scale(signal)
        )
    show_example(figure.add_subplot(grid[2, 0]), tree)
    axes, (line, place, layer) = figure.add_subplot(grid[2, 1:]), _section(tree, maps)
    metres, own = maps["return_distance_m"][line][place, layer], kinds[line][place, layer]
    for kind, (name, colour) in enumerate(zip(names, palette(names), strict=True)):
        if (here := own == kind).any():
            axes.plot(
                place[here],
                metres[here],
                ".",
                color=colour,
                label=f"sheet {name}" if name.isdecimal() else name,
            )
    if own.size:
        axes.margins(y=0.2)
        axes.legend(frameon=False, loc="upper center", ncols=len(names))
    _label_section(axes, tree)
    return figure


def _show_number(axes: Axes, number: np.ndarray) -> None:
    counts = [str(k) for k in range(max(number.max(), 1) + 1)]
    show_kinds(axes, number, "Number of returns", counts, colormaps["YlGnBu"](np.linspace(0, 1, len(counts))))


def _section(tree: xr.DataTree, maps: Maps) -> tuple[Any, np.ndarray, np.ndarray]:
    """The index of the example's row, or of the only column, and the places and layers of the returns along it."""
    row = abs(tree["maps"]["row"].values - tree["example"].attrs["row"]).argmin()
    line = np.s_[row] if maps["n_returns"].shape[1] > 1 else np.s_[:, 0]
    return line, *np.nonzero(np.isfinite(maps["return_distance_m"][line]))  # type: ignore[return-value]


def _show_section(axes: Axes, tree: xr.DataTree, maps: Maps) -> None:
    line, place, layer = _section(tree, maps)
    metres, signal = (maps[f"return_{x}"][line][place, layer] for x in ("distance_m", "signal"))
    points = axes.scatter(place, metres, 9, signal, norm=scale(signal))
    axes.figure.colorbar(points, ax=axes, label="photons", shrink=0.9)
    _label_section(axes, tree)


def _label_section(axes: Axes, tree: xr.DataTree) -> None:
    across = tree["maps"].sizes["col"] > 1
    title = "All returns" + f" in row {tree['example'].attrs['row']}" * across
    axes.set(title=title, xlabel="column" if across else "row", ylabel=DISTANCE)
    label_distance(axes)
