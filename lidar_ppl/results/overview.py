"""The picture of a result."""

from typing import Any

from matplotlib.figure import Figure

from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.pictures import classes, layers, materials, surfaces

_BY_MAP = {"label": classes, "n_returns": layers, "abundance": materials, "depth_bin": surfaces}


def overview(result: Any) -> Figure:
    """The maps that matter most for the result's model, and one pixel's histogram with its fit."""
    tree = to_tree(result)
    return next(picture for name, picture in _BY_MAP.items() if name in tree["maps"]).draw(tree)
