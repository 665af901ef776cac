"""The panels that pictures are made of."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import CSS4_COLORS, FuncNorm, ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.ticker import MaxNLocator, ScalarFormatter

from lidar_ppl.measurement.cleaning import full_width

Maps = dict[str, np.ndarray]

DISTANCE = "distance (m)"
NOTHING = "0.88"  # the grey of a pixel with no surface
_FEWEST = 100  # depths, among which gaps can be told from chance
_WIDEST = 3  # times the usual step between percentiles, beyond which a step is a gap
_WORTH = 0.6  # of the range; a scale stays linear if surfaces fill more
_OKABE_ITO = ["#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442"]


def titled_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.12))
    figure.suptitle(title, parse_math=False)
    return figure


def blank_figure(tree: xr.DataTree, width: float = 14, height: float = 7.4) -> tuple[Figure, Maps]:
    """A titled figure, and the maps to draw on it."""
    figure = titled_figure(f"{tree.attrs['model']}: {tree.attrs['scan']}", width, height)
    return figure, {str(name): variable.values for name, variable in tree["maps"].data_vars.items()}


def show_depth(axes: Axes, maps: Maps) -> None:
    # Stray depths would stretch the scale until the scene is one colour.
    sure = maps["detected"] & (maps["depth_confidence"] > 0.5)
    show_distance(axes, maps["distance_m"], "Depth", sure)


def show_distance(
    axes: Axes,
    metres: Float[np.ndarray, "row col"],
    title: str,
    among: Bool[np.ndarray, "row col"] | None = None,
) -> None:
    norm, ticks = relief_scale(metres, among)
    bar = show_map(axes, metres, title, DISTANCE, "plasma_r", norm)
    if ticks and axes.images:
        axes.images[0].colorbar.set_ticks(ticks)  # type: ignore[union-attr]
    label_distance(bar)


def limit_distances(figure: Figure, near: float, far: float) -> None:
    """Puts every distance in the figure on this linear scale."""
    images = [image for axes in figure.axes for image in axes.images if image.colorbar]
    bars = {image.colorbar.ax: image for image in images}  # type: ignore[union-attr]
    for axes in (axes for axes in figure.axes if axes.get_ylabel() == DISTANCE):
        if axes in bars:
            bars[axes].set_norm(Normalize(near, far))
            label_distance(axes)
        else:
            axes.set_ylim(near, far)


def label_distance(axes: Axes) -> None:
    """In full, since Matplotlib would put the kilometres of a far scene into a corner."""
    if isinstance(formatter := axes.yaxis.get_major_formatter(), ScalarFormatter):
        formatter.set_useOffset(False)


def show_uncertainty(axes: Axes, maps: Maps) -> None:
    spread = 1000 * maps["range_sd_m"]
    show_map(axes, spread, "Depth uncertainty", "standard deviation (mm)", "magma", _log_scale(spread))


def palette(names: Sequence[str]) -> Float[np.ndarray, "kind 4"]:
    """Okabe and Ito's seven colours for colour-blind readers, then shades of them; or those that the names are."""
    if all(name in CSS4_COLORS for name in names):
        return to_rgba_array(list(names))
    number, plain = len(names), to_rgba_array(_OKABE_ITO)
    distinct = np.concatenate([plain, plain * [0.55, 0.55, 0.55, 1], (1 + plain) / 2])
    return distinct[:number] if number <= len(distinct) else colormaps["viridis"](np.linspace(0, 1, number))


def show_kinds(
    axes: Axes, kinds: Int[np.ndarray, "row col"], title: str, names: Sequence[str], colours: Any = None
) -> None:
    """An image of indices into `names`. A negative one stands for no surface."""
    listed = ListedColormap(palette(names) if colours is None else colours)
    bar = show_map(
        axes, np.where(kinds < 0, np.nan, kinds), title, "", listed, Normalize(-0.5, len(names) - 0.5)
    )
    bar.set_yticks(range(len(names)), names, parse_math=False)


def show_map(
    axes: Axes, values: Float[np.ndarray, "row col"], title: str, label: str, colours: Any, norm: Normalize
) -> Axes:
    """An image with a colour bar, or a plot where the scan is one line. NaN stands for no surface.

    Returns the axes whose y axis carries the values.
    """
    axes.set_title(title, parse_math=False)
    if np.isnan(values).all():
        axes.text(0.5, 0.5, "nothing detected", ha="center", va="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[], facecolor=NOTHING)
    elif min(values.shape) == 1:
        axes.plot(values.ravel(), ".")
        axes.set(xlabel="row" if len(values) > 1 else "column", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    else:
        aspect: Any = "equal" if max(values.shape) < 4 * min(values.shape) else "auto"
        shades = colormaps.get_cmap(colours).with_extremes(bad=NOTHING)
        image = axes.imshow(values, shades, norm, aspect=aspect, interpolation="nearest")
        axes.set(xlabel="column", ylabel="row")
        return axes.figure.colorbar(image, ax=axes, label=label, shrink=0.9).ax
    return axes


def scale(
    values: Float[np.ndarray, "row col"], among: Bool[np.ndarray, "row col"] | None = None
) -> Normalize:
    """A colour scale for all but the extremes of the finite values, or of those `among` them if there are any."""
    chosen = _among(values, among)
    return Normalize(*np.percentile(chosen, [1, 99])) if chosen.size else Normalize(0, 1)


def relief_scale(
    values: Float[np.ndarray, "row col"], among: Bool[np.ndarray, "row col"] | None = None
) -> tuple[Normalize, list[float]]:
    """As `scale`, but the empty space between surfaces takes few colours. Such a scale comes with its own ticks."""
    if (chosen := _among(values, among)).size < _FEWEST:
        return scale(values, among), []
    knots = np.unique(np.percentile(chosen, np.linspace(1, 99, 50)))
    widths = np.diff(knots)
    lengths = widths.clip(max=_WIDEST * np.percentile(widths, 80)) if widths.size else widths
    if lengths.sum() >= _WORTH * widths.sum():
        return scale(values, among), []
    # Both run on beyond their ends, since Matplotlib needs an invertible function.
    shades, span = np.r_[0, lengths.cumsum()] / lengths.sum(), np.ptp(knots)
    there, back = np.r_[knots[0] - span, knots, knots[-1] + span], np.r_[-1, shades, 2]
    norm = FuncNorm(
        (lambda x: np.interp(x, there, back), lambda x: np.interp(x, back, there)), *knots[[0, -1]]
    )
    decimals = int(1 - np.floor(np.log10(lengths.sum() / 2)))
    return norm, np.unique(np.interp(np.linspace(0.04, 0.96, 7), shades, knots).round(decimals)).tolist()


def _among(values: np.ndarray, among: np.ndarray | None) -> np.ndarray:
    finite = np.isfinite(values)
    return values[finite & among if among is not None and (finite & among).any() else finite]


def _log_scale(values: Float[np.ndarray, "row col"]) -> Normalize:
    linear = scale(values)
    assert linear.vmin is not None and linear.vmax is not None
    return LogNorm(linear.vmin, linear.vmax) if linear.vmax > 20 * linear.vmin > 0 else linear


def show_example(axes: Axes, tree: xr.DataTree) -> None:
    """One histogram with its fit and, where the result has them, the fit's band and each return."""
    example = tree["example"].to_dataset()
    counts, time = example["counts"].values, example["bin"].values
    expected = example["expected"].values if "expected" in example else np.zeros(0)
    # Single photons in fine bins look alike everywhere, so bins are merged while the return stays resolved.
    stride = time[1] - time[0] if len(time) > 1 else 1
    response = tree["constant_data"].to_dataset()["response"].values
    width = full_width(response.reshape(-1, response.shape[-1])[0])
    merge = int(np.clip(len(time) // 100, 1, max(1, width // 2)))
    starts = np.arange(0, len(time), merge)
    edges = np.r_[time[starts], time[-1] + stride] - 0.5
    axes.stairs(np.add.reduceat(counts.astype(float), starts), edges, fill=True, color="0.65", label="counts")
    middles = time + (stride - 1) / 2
    if "expected_low" in example:
        band = (merge * example[f"expected_{end}"].values for end in ("low", "high"))
        axes.fill_between(middles, *band, color="crimson", alpha=0.25, linewidth=0, label="90% band")
    if "returned" in example and example["returned"].any():
        lines = axes.plot(
            middles, merge * example["returned"].values.T, color="navy", linewidth=0.8, linestyle="--"
        )
        lines[0].set_label("each return")
    if expected.size:
        axes.plot(middles, merge * expected, color="crimson", linewidth=1.2, label="fit")
    unit = f"photons in {merge * stride} bins" if merge * stride > 1 else "photons in a bin"
    axes.set(title=f"Row {example.row}, column {example.col}", xlabel="time (bins)", ylabel=unit)
    if "returned" in example and merge * expected.max() > 100 * max(merge * expected.min(), 1):
        axes.set(yscale="log", ylim=(max(0.3, merge * expected.min() / 3), None))
    else:
        axes.set_ylim(bottom=0)
    axes.legend(frameon=False)
