"""The picture of a result."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator

from lidar_ppl.results.arviz_adapter import to_tree

_NOTHING = "0.88"  # the grey of a pixel with no surface


def overview(result: Any) -> Figure:
    """Depth, its uncertainty, presence, signal, background, and one pixel's histogram with its fit."""
    tree = to_tree(result)
    maps = {str(name): variable.values for name, variable in tree["maps"].data_vars.items()}
    detected = maps["detected"]
    figure = Figure(figsize=(14, 7.4), layout=ConstrainedLayoutEngine(w_pad=0.12))
    figure.suptitle(f"{tree.attrs['model']}: {tree.attrs['scan']}")
    axes = figure.subplots(2, 3).ravel()

    # Stray depths would stretch the scale until the scene is one colour.
    sure = detected & (maps["depth_confidence"] > 0.5)
    show_map(axes[0], maps["range_m"], "Depth", "range (m)", "turbo_r", scale(maps["range_m"], sure))
    spread = 1000 * maps["range_sd_m"]
    show_map(axes[1], spread, "Depth uncertainty", "standard deviation (mm)", "magma", _log_scale(spread))
    show_map(axes[2], maps["presence"], "Presence", "probability of a surface", "cividis", Normalize(0, 1))
    if min(detected.shape) > 1 and 0 < detected.mean() < 1:
        axes[2].contour(detected, [0.5], colors="crimson", linewidths=0.7)
        axes[2].set_title("Presence (red: detected)")
    signal = np.where(detected, maps["signal"], np.nan)
    show_map(axes[3], signal, "Signal", "photons", "viridis", scale(signal))
    show_map(axes[4], maps["background"], "Background", "photons", "viridis", scale(maps["background"]))
    _show_example(axes[5], tree["example"].to_dataset())
    return figure


def show_map(
    axes: Axes, values: Float[np.ndarray, "row col"], title: str, label: str, colours: str, norm: Normalize
) -> None:
    """An image with a colour bar, or a plot where the scan is one line. NaN stands for no surface."""
    axes.set_title(title)
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "nothing detected", ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[], facecolor=_NOTHING)
    elif min(values.shape) == 1:
        axes.plot(values.ravel(), ".")
        axes.set(xlabel="row" if len(values) > 1 else "column", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        aspect: Any = "equal" if max(values.shape) < 4 * min(values.shape) else "auto"
        palette = colormaps[colours].with_extremes(bad=_NOTHING)
        image = axes.imshow(values, palette, norm, aspect=aspect, interpolation="nearest")
        axes.figure.colorbar(image, ax=axes, label=label, shrink=0.9)
        axes.set(xlabel="column", ylabel="row")


def scale(
    values: Float[np.ndarray, "row col"], among: Bool[np.ndarray, "row col"] | None = None
) -> Normalize:
    """A colour scale for all but the extremes of the finite values, or of those `among` them if there are any."""
    finite = np.isfinite(values)
    chosen = values[finite & among if among is not None and (finite & among).any() else finite]
    return Normalize(*np.percentile(chosen, [1, 99])) if chosen.size else Normalize(0, 1)


def _log_scale(values: Float[np.ndarray, "row col"]) -> Normalize:
    linear = scale(values)
    assert linear.vmin is not None and linear.vmax is not None
    return LogNorm(linear.vmin, linear.vmax) if linear.vmax > 20 * linear.vmin > 0 else linear


def _show_example(axes: Axes, example: xr.Dataset) -> None:
    counts, expected, time = example["counts"].values, example["expected"].values, example["bin"].values
    # Single photons in fine bins look alike everywhere, so bins are merged while the return stays resolved.
    width = np.sum(expected > (expected.max() + expected.min()) / 2) or len(time)
    merge = int(np.clip(len(time) // 100, 1, max(1, width // 2)))
    starts = np.arange(0, len(time), merge)
    stride = time[1] - time[0] if len(time) > 1 else 1
    edges = np.r_[time[starts], time[-1] + stride] - 0.5
    axes.stairs(np.add.reduceat(counts.astype(float), starts), edges, fill=True, color="0.65", label="counts")
    axes.plot(time + (stride - 1) / 2, merge * expected, color="crimson", label="fit")
    unit = f"photons in {merge * stride} bins" if merge * stride > 1 else "photons in a bin"
    axes.set(title=f"Row {example.row}, column {example.col}", xlabel="time (bins)", ylabel=unit)
    axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
