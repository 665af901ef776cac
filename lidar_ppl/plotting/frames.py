"""The picture and the animation of a result with frames. All frames share their colour scales."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from lidar_ppl.plotting.panels import DISTANCE, label_distance, palette, scale, show_map, titled_figure
from lidar_ppl.results.frames import SPEED, evenly_spaced
from lidar_ppl.results.maps import thinned
from lidar_ppl.results.tree import learned

MOST_ANIMATED = 100  # frames
_SCALED_BY = 16  # frames
_SHOWN = 5  # frames in the picture
_MOST_PLOTTED = 2000
_MILLISECONDS, _DOTS_AN_INCH = 100, 80


class _Panel(NamedTuple):
    name: str
    title: str
    label: str
    colours: str
    norm: Normalize

    def values(self, frame: xr.Dataset) -> np.ndarray:
        return np.where(frame["detected"].values, frame[self.name].values, np.nan)

    def show(self, axes: Axes, frame: xr.Dataset) -> Any:
        """Returns the image, or for a scan of one line its plot; also where this frame has nothing to show."""
        values = self.values(frame)
        bar = show_map(axes, np.zeros(values.shape), self.title, self.label, self.colours, self.norm)
        label_distance(bar)
        if not axes.images:
            axes.set_ylim(self.norm.vmin, self.norm.vmax)
        self.update(artist := (axes.images or axes.lines)[0], frame)
        return artist

    def update(self, artist: Any, frame: xr.Dataset) -> None:
        values = self.values(frame)
        if min(values.shape) == 1:
            artist.set_ydata(values.ravel())
        else:
            artist.set_data(values)


def draw(tree: xr.DataTree) -> Figure:
    """A few frames side by side, above the photons, the hyperparameters and the findings of all."""
    maps, length = thinned(tree["maps"].to_dataset())[0], tree["maps"].sizes["frame"]
    panels, places = _panels(tree, maps), np.unique(np.linspace(0, length - 1, _SHOWN).round().astype(int))
    title = f"{tree.attrs['model']}: {length:,} frame{'s' * (length > 1)} of {tree.attrs['scan']} in all"
    figure = titled_figure(title, 16, 2.5 * len(panels) + 3)
    above, below = figure.subfigures(2, squeeze=False, height_ratios=[2.5 * len(panels), 2.6])[:, 0]
    for panel, row in zip(panels, above.subplots(len(panels), places.size, squeeze=False), strict=True):
        for axes, place in zip(row, places, strict=True):
            artist = panel.show(axes, frame := maps.isel(frame=place))
            axes.set_title(f"{panel.title}, {_called(frame)}", fontsize=10)
            if axes.images and axes is not row[-1]:
                artist.colorbar.remove()
    _show_course(below.subplots(1, 3), tree)
    return figure


def animate(tree: xr.DataTree, path: Path) -> None:
    """A GIF of at most `MOST_ANIMATED` evenly spaced frames."""
    images = _images(tree)
    first = next(images).quantize(dither=Image.Dither.NONE)  # its colour bars hold every colour
    others = (image.quantize(palette=first, dither=Image.Dither.NONE) for image in images)
    first.save(
        path, "GIF", save_all=True, append_images=others, duration=_MILLISECONDS, loop=0, optimize=False
    )


def _images(tree: xr.DataTree) -> Iterator[Image.Image]:
    maps, chosen = thinned(tree["maps"].to_dataset())[0], evenly_spaced(tree, MOST_ANIMATED)
    panels, every = _panels(tree, maps), f" (one in {chosen.step} is shown)" * (chosen.step > 1)
    figure = titled_figure(" ", 4.4 * len(panels), 3.9)
    figure.set_dpi(_DOTS_AN_INCH)
    canvas, row = FigureCanvasAgg(figure), figure.subplots(1, len(panels))
    artists = [panel.show(axes, maps.isel(frame=0)) for panel, axes in zip(panels, row, strict=True)]
    canvas.draw()
    still, title = canvas.copy_from_bbox(figure.bbox), figure.texts[0]
    for place in range(maps.sizes["frame"])[chosen]:
        frame = maps.isel(frame=place)
        canvas.restore_region(still)
        for panel, axes, artist in zip(panels, row, artists, strict=True):
            panel.update(artist, frame)
            for part in (axes.patch, artist, *axes.spines.values()):
                figure.draw_artist(part)
        title.set_text(f"{_called(frame)}{every}")
        figure.draw_artist(title)
        yield Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")


def _panels(tree: xr.DataTree, maps: xr.Dataset) -> list[_Panel]:
    some = maps.isel(frame=evenly_spaced(tree, _SCALED_BY))
    detected = some["detected"].values
    # Stray depths would stretch the scale until the scene is one colour.
    sure = detected & (some["depth_confidence"].values > 0.5)
    panels = [
        _Panel("distance_m", "Depth", DISTANCE, "plasma_r", _wide(scale(some["distance_m"].values, sure))),
        _Panel("signal", "Signal", "photons", "viridis", _wide(scale(some["signal"].values, detected))),
    ]
    for name, unit in ((SPEED, "m/s"), ("radial_speed_bin", "bins a frame")):
        if name in maps:
            most = _wide(scale(abs(some[name].values), detected)).vmax or 1.0
            return [*panels, _Panel(name, "Radial speed", f"away ({unit})", "PuOr_r", Normalize(-most, most))]
    return panels


def _wide(norm: Normalize) -> Normalize:
    """A colour bar would widen a scale of no width, for its own panel alone."""
    assert norm.vmin is not None and norm.vmax is not None
    return norm if norm.vmax > norm.vmin else Normalize(norm.vmin - 0.5, norm.vmax + 0.5)


def _called(frame: xr.Dataset) -> str:
    return f"frame {int(frame['frame'])}" + (
        f" at {float(frame['time_s']):.4g} s" if "time_s" in frame.coords else ""
    )


def _show_course(axes: Any, tree: xr.DataTree) -> None:
    facts = tree["frames"].to_dataset()
    some, pixels = facts.isel(frame=evenly_spaced(tree, _MOST_PLOTTED)), facts["dwell"][0].size
    axes[0].plot(some["frame"], some["photons"] / pixels, ".", color="0.3", markersize=4)
    axes[0].set(
        title="Photons", ylabel="photons a pixel", ylim=(0, 1.1 * float(some["photons"].max()) / pixels or 1)
    )
    names = [name for name in learned(tree) if name.endswith("_photons") and name in facts]
    for name, colour in zip(names, palette(names), strict=False):
        axes[1].plot(some["frame"], some[name], color=colour, label=name)
    axes[1].set(title="Learned", ylabel="photons", ylim=(0, None))
    if names:
        axes[1].legend(frameon=False)
    found, numbers, kinds = facts["finding"].values, facts["frame"].values, facts["finding_name"].values
    frame, kind = np.nonzero(found)
    axes[2].plot(numbers[frame], kind, "|", color="crimson")
    axes[2].set_yticks(range(kinds.size), kinds, fontsize=8)
    axes[2].set(title="Findings" if found.any() else "Findings: none", ylim=(kinds.size - 0.5, -0.5))
    for each in axes:
        each.set(xlabel="frame", xlim=(numbers[0] - 0.5, numbers[-1] + 0.5))
        each.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
