"""The picture of a result."""

from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.plotting import classes, frames, layers, materials, profile, sites, surfaces, trust
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.frames import is_sequence
from lidar_ppl.results.heights import is_profile
from lidar_ppl.results.maps import thinned

_PICTURES = {"classes": classes, "layers": layers, "materials": materials, "surfaces": surfaces}


def overview(result: Any) -> Figure:
    """The maps that matter most for the result's model, one pixel's histogram with its fit, and the misfit.

    A profile is drawn as its photons and surfaces.
    """
    tree = to_tree(result).copy()
    if is_sequence(tree):
        return frames.draw(tree)
    if is_profile(tree):
        figure = profile.draw(tree)
        if "misfit" in tree["maps"]:
            trust.add_margin(figure, tree)
        return figure
    maps, steps = thinned(tree["maps"].to_dataset())
    tree["maps"] = maps
    tree = with_distances(tree)  # release 0.1 stored none
    summary = summary_of(tree)
    figure = (_PICTURES[summary.picture] if summary else sites).draw(tree)
    if "misfit" in maps:
        trust.add_margin(figure, tree)
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis)):
        if (step := {"row": steps[0], "column": steps[1]}.get(axis.get_label_text(), 1)) > 1:
            axis.set_major_formatter(FuncFormatter(lambda place, _, step=step: f"{step * place:.0f}"))
    return figure
