"""The picture of a result."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting import classes, frames, layers, materials, profile, sites, surfaces, terrain, trust
from lidar_ppl.plotting.chosen_pixel import example_at, mark
from lidar_ppl.plotting.panels import limit_distances
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.frames import is_sequence
from lidar_ppl.results.heights import is_profile, is_terrain
from lidar_ppl.results.maps import PIXEL, thinned

_PICTURES = {"classes": classes, "layers": layers, "materials": materials, "surfaces": surfaces}


def overview(
    result: Any,
    scan: Scan | None = None,
    *,
    pixel: tuple[int, int] | None = None,
    limits: tuple[float, float] | None = None,
) -> Figure:
    """The maps that matter most for the result's model, one pixel's histogram with its fit, and the misfit.

    A profile is drawn as its photons and surfaces, and a sequence as a few of its frames.

    Args:
        result: From `fit` or `load`.
        scan: The one that was fitted, which holds the counts of `pixel`.
        pixel: The row and the column whose histogram to show. By default a bright one.
        limits: The nearest and the farthest distance of the colour scale, in metres. By default the empty space
            between surfaces takes few colours, so that their relief shows.
    """
    tree = to_tree(result).copy()
    if (is_sequence(tree) or is_profile(tree)) and any(x is not None for x in (scan, pixel, limits)):
        raise InputError(
            "scan, pixel and limits are for one image; drop them, or choose one with lp.select_frame"
        )
    if limits is not None and not (np.shape(limits) == (2,) and -np.inf < limits[0] < limits[1] < np.inf):
        raise InputError(
            f"the limits are {limits!r}; give the nearest and the farthest distance, as in (1.2, 1.5)"
        )
    if scan is not None or pixel is not None:
        tree["example"] = example_at(tree, scan, pixel)
    # A pixel of the scan may span several of the maps'.
    spans = [tree["maps"].sizes.get(x, 1) / tree["constant_data"].sizes[x] for x in PIXEL]
    if is_sequence(tree):
        return frames.draw(tree)
    if is_profile(tree):
        figure = (terrain if is_terrain(tree) else profile).draw(tree)
        if "misfit" in tree["maps"] and (not is_terrain(tree) or tree.attrs["findings"] != "[]"):
            trust.add_margin(figure, tree)
        return figure
    maps, steps = thinned(tree["maps"].to_dataset())
    tree["maps"] = maps
    tree = with_distances(tree)
    summary = summary_of(tree)
    figure = (_PICTURES[summary.picture] if summary else sites).draw(tree)
    if limits is not None:
        limit_distances(figure, *limits)
    if pixel is not None:
        mark(
            figure,
            *(((x + 0.5) * span - 0.5) / step for x, span, step in zip(pixel, spans, steps, strict=True)),
        )
    if "misfit" in maps:
        trust.add_margin(figure, tree)
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if (step := {"row": steps[0], "column": steps[1]}.get(axis.get_label_text(), 1)) > 1:
            axis.set_major_formatter(FuncFormatter(lambda place, _, step=step: f"{step * place:.0f}"))
    return figure
