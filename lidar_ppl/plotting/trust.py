"""The margin of every picture: where the model misfits, and the findings."""

import json
import textwrap

import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from lidar_ppl._util.findings import name_and_text
from lidar_ppl.plotting.panels import show_map

_WIDTH = 4.4  # inches
_LETTERS = 56  # in a line


def add_margin(figure: Figure, tree: xr.DataTree) -> None:
    """Widens the figure by a column, which its layout leaves alone."""
    width, height = figure.get_size_inches()
    figure.set_size_inches(width + _WIDTH, height)
    left, inch = width / (width + _WIDTH), 1 / (width + _WIDTH)
    figure.get_layout_engine().set(rect=(0, 0, left, 1))  # type: ignore[union-attr, call-arg]
    misfit, top = 100 * tree["maps"].to_dataset()["misfit"].values, 1 - 0.6 / height
    if misfit.size > 1:
        axes = figure.add_axes((left + 0.7 * inch, top - 2.8 / height, (_WIDTH - 1.1) * inch, 2.8 / height))
        show_map(axes, misfit, "Misfit", "% of the photons misplaced", "inferno", Normalize(0, 25))
        top -= 3.6 / height
    named = [name_and_text(warning) for warning in json.loads(tree.attrs["warnings"])]
    evidence = {name: text.partition("; ")[0] for name, text in reversed(named) if name}
    lines = [textwrap.fill(f"{name}: {text}", _LETTERS) for name, text in reversed(evidence.items())]
    text, colour = ("\n\n".join(lines), "crimson") if lines else ("The tests of fit find no fault.", "0.3")
    figure.text(left + 0.2 * inch, top, text, va="top", color=colour, fontsize=9, parse_math=False)
