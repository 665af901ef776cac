"""The picture of a result of `terrain`: its photons by class, and the ground, water and canopy with their intervals."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lidar_ppl.plotting.panels import blank_figure
from lidar_ppl.plotting.profile import label_track, show_photons
from lidar_ppl.results.photon_classes import CLASSES

_GROUND, _WATER, _CANOPY = "#b3541e", "#0072b2", "#009e73"
_PHOTONS = {
    "noise": (("noise",), "0.72"),
    "photons of the ground or bed": (("ground", "bathymetry"), "#4a2508"),
    "of water": (("sea_surface", "water_column"), "#3f88b5"),
    "of a canopy": (("canopy", "top_of_canopy"), "#146b50"),
}


def draw(tree: xr.DataTree) -> Figure:
    """Heights come first, and below them the water's depth and the canopy's height if there are any."""
    found = {str(name): x.values[0] for name, x in tree["maps"].data_vars.items()}
    panels = [
        (name, label, colour)
        for name, label, colour in (
            ("water_depth", "water depth", _WATER),
            ("canopy_height", "canopy height", _CANOPY),
        )
        if np.isfinite(found[f"{name}_m"]).any()
    ]
    figure, _ = blank_figure(tree, 14, 5.5 + 1.8 * len(panels))
    top, *others = figure.subplots(
        1 + len(panels), sharex=True, squeeze=False, height_ratios=[3, *[1] * len(panels)]
    )[:, 0]
    along, half, ground = found["along_track_m"], tree.attrs["segment_m"] / 2, found["ground_height_m"]
    photons = tree["photons"].to_dataset()
    for label, (names, colour) in _PHOTONS.items():
        if (own := np.isin(photons["classification"].values, [CLASSES[x] for x in names])).any():
            show_photons(
                top,
                photons["along_track_m"].values[own],
                photons["corrected_height_m"].values[own],
                colour,
                label,
            )
    _show(top, found, "canopy_height", _CANOPY, "top of the canopy", ground)
    _show(top, found, "water_height", _WATER, "water")
    _show(top, found, "ground_height", _GROUND, "ground or bed")
    heights = np.r_[ground, found["water_height_m"], ground + found["canopy_height_m"]]
    if (heights := heights[np.isfinite(heights)]).size:
        margin = 1.5 + 0.1 * np.ptp(heights)
        top.set_ylim(heights.min() - margin, heights.max() + 1.6 * margin)
    seen = "Ground, water and canopy, with 90% intervals, corrected for refraction"
    top.set_title(seen if heights.size else "No ground, water or canopy was seen")
    if top.get_legend_handles_labels()[0]:
        top.legend(markerscale=5, fontsize=9, ncols=7, loc="upper center")
    label_track(top, (along[0] - half, along[-1] + half))
    datum = tree.attrs["height_datum"]
    top.set_ylabel(f"height above the {datum} (m)" if datum else "height (m)")
    for axes, (name, label, colour) in zip(others, panels, strict=True):
        _show(axes, found, name, colour, label)
        most = 1.15 * np.nanpercentile(found[f"{name}_high_m"], 99.5)
        axes.set(ylabel=f"{label} (m)", ylim=(most, 0) if name == "water_depth" else (0, most))
        axes.grid(alpha=0.3)
    top.set_xlabel("")
    [top, *others][-1].set_xlabel("along-track distance (m)")
    return figure


def _show(
    axes: Axes,
    found: dict[str, np.ndarray],
    name: str,
    colour: str,
    label: str,
    base: Float[np.ndarray, "col"] | float = 0.0,
) -> None:
    low, middle, high = (base + found[f"{name}{end}_m"] for end in ("_low", "", "_high"))
    if (there := np.isfinite(middle)).any():
        along, alone = found["along_track_m"], there & ~np.r_[False, there[:-1]] & ~np.r_[there[1:], False]
        axes.fill_between(along, low, high, color=colour, alpha=0.3, linewidth=0, zorder=3)
        axes.plot(along, middle, color=colour, linewidth=1, label=label, zorder=4)
        axes.vlines(along[alone], low[alone], high[alone], colour, linewidth=1, zorder=4)
