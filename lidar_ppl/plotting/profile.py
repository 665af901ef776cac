"""The picture of a profile: its photons, and its surfaces with their intervals."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.plotting.panels import blank_figure, titled_figure
from lidar_ppl.results.heights import surfaces
from lidar_ppl.results.photon_classes import signal_probability

Photons = Float[np.ndarray, "photon"]

_MOST_PHOTONS = 150_000  # in a panel
_CLOSE = 120  # segments in the close view
_COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7"


def draw(tree: xr.DataTree) -> Figure:
    """The whole track, and closely the stretch that has the most surfaces."""
    figure, maps = blank_figure(tree, 14, 8)
    found, along = surfaces(tree["maps"].to_dataset()), maps["along_track_m"][0]
    half, x, height, signal = tree.attrs["segment_m"] / 2, np.zeros(0), np.zeros(0), np.zeros(0, bool)
    if "photons" in tree.children:  # a choice of sheets has none
        photons = tree["photons"].to_dataset()
        x, height = photons["along_track_m"].values, photons["height_m"].values
        signal = signal_probability(photons) > 0.5
    number = np.isfinite(found["height_m"]).sum(1).clip(0, 2)
    crowded = np.convolve(number, np.hanning(min(_CLOSE, along.size) + 2)[1:-1], "valid").argmax()
    spans = [slice(None), slice(crowded, crowded + _CLOSE)][: 1 + (along.size > _CLOSE)]
    for axes, span in zip(figure.subplots(len(spans), squeeze=False)[:, 0], spans, strict=True):
        ends = along[span][0] - half, along[span][-1] + half
        shown, own = (x >= ends[0]) & (x <= ends[1]), {name: x[span] for name, x in found.items()}
        show_photons(axes, x[shown & ~signal], height[shown & ~signal], "0.7", "background photons")
        show_photons(axes, x[shown & signal], height[shown & signal], "0.15", "photons of a surface")
        _show_surfaces(axes, along[span], own)
        if (heights := own["height_m"][np.isfinite(own["height_m"])]).size:
            margin = 2 + 0.15 * np.ptp(heights)
            axes.set_ylim(heights.min() - margin, heights.max() + 1.3 * margin)
        label_track(axes, ends)
        if span.start is not None:
            figure.axes[0].axvspan(*ends, color="gold", alpha=0.15, linewidth=0, zorder=0)
            axes.set_title("The shaded stretch")
    figure.axes[0].set_title("Surfaces, with 90% intervals" if number.any() else "No surface was found")
    figure.axes[0].legend(markerscale=3, fontsize=9, ncols=6, loc="upper right")
    return figure


def draw_photons(scan: Scan, source: str) -> Figure:
    """Before any fit, with the window."""
    assert scan.profile
    figure, profile = titled_figure(f"{source}: {scan}", 14, 5), scan.profile
    axes, half = figure.subplots(), profile.segment / 2
    show_photons(axes, profile.track.along, profile.track.height, "0.15", "photons")
    for bin, label in ((scan.start, "window"), (scan.start + scan.stride * scan.bins, None)):
        axes.plot(
            profile.along, profile.top - (bin - 0.5) * scan.metres_per_bin, _COLOURS[1], lw=1, label=label
        )
    label_track(axes, (profile.along[0] - half, profile.along[-1] + half))
    axes.legend(markerscale=3)
    return figure


def show_photons(axes: Axes, along: Photons, height: Photons, colour: str, label: str) -> None:
    step = along.size // _MOST_PHOTONS + 1
    label += f" (1 in {step})" * (step > 1)
    size = 1.5 if along.size < _MOST_PHOTONS / 8 else 0.8
    axes.plot(along[::step], height[::step], ".", color=colour, ms=size, mew=0, label=label, rasterized=True)


def _show_surfaces(axes: Axes, along: Float[np.ndarray, "col"], found: dict[str, np.ndarray]) -> None:
    for layer in np.flatnonzero(np.isfinite(found["height_m"]).any(0)):
        colour, size = _COLOURS[layer % len(_COLOURS)], 3.5 if along.size <= _CLOSE else 1.8
        low, middle, high = (found[f"height{end}_m"][:, layer] for end in ("_low", "", "_high"))
        axes.vlines(along, low, high, colour, linewidth=size / 3, alpha=0.7, zorder=3)
        axes.plot(along, middle, "o", color=colour, ms=size, mew=0, label=f"layer {layer}", zorder=4)


def label_track(axes: Axes, ends: tuple[float, float]) -> None:
    axes.set(xlim=ends, xlabel="along-track distance (m)", ylabel="height (m)")
    axes.ticklabel_format(style="plain", useOffset=False)
