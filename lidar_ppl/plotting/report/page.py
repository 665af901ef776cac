"""One HTML file that holds a result, the scripts that draw it, and plotly.js."""

import html
import json
import os
import re
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path
from string import Template
from typing import Any

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import Permission, whole_files
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.plotting.report.content import content
from lidar_ppl.results.arviz_adapter import to_tree
from lidar_ppl.results.frames import is_sequence

_MARK = '<meta name="generator" content="lidar_ppl">'
_SCRIPTS = "unpack.js", "common.js", "maps.js", "cloud.js", "profile.js", "pixel.js", "main.js"


class Report:
    """What `report` gives. A notebook shows it when it ends a cell.

    Args:
        html: The whole page, which is also the attribute of that name.
    """

    def __init__(self, html: str) -> None:
        self.html = html

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the page, and give its path.

        Args:
            path: Such as "report.html".
            overwrite: Also replace a file that is not ours, or that holds photons.
        """
        path = Path(path).expanduser()
        with whole_files(path.parent, path.name, permission=Permission(overwrite)) as (unfinished,):
            unfinished.write_text(self.html, "utf-8", "replace")
        return path

    def __repr__(self) -> str:
        return f"Report({len(self.html) / 1e6:.1f} MB)"

    def _repr_html_(self) -> str:
        frame = 'sandbox="allow-scripts allow-downloads" style="width: 100%; height: 860px; border: 0"'
        return f'<iframe {frame} srcdoc="{html.escape(self.html)}"></iframe>'


def report(result: Any, scan: Scan | None = None, *, title: str | None = None) -> Report:
    """An interactive page: the points in 3D, every map, each pixel's histogram with its fit, and the findings.

    It is one file, and needs no network. A large result is thinned, and the page says how.

    Args:
        result: From `fit` or `load`.
        scan: The one that was fitted. Without it, the page has only the one histogram that the result holds.
        title: The page's heading. By default the model's name.
    """
    tree = to_tree(result)
    if scan is not None and (is_sequence(tree) or not isinstance(scan, Scan)):
        raise InputError("a report takes the one scan that was fitted, and none for a sequence; drop it")
    title, own = tree.attrs["model"] if title is None else str(title), files(__package__)
    # No "<" is left in the data, so no name in them can end the script that holds them.
    data = json.dumps(content(tree, scan, title), allow_nan=False).replace("<", "\\u003c")
    parts = {
        "mark": _MARK,
        "title": html.escape(title),
        "style": (own / "report.css").read_text("utf-8"),
        "plotly": _plotly(),
        "data": data,
        "scripts": "\n".join((own / name).read_text("utf-8") for name in _SCRIPTS),
    }
    return Report(Template((own / "page.html").read_text("utf-8")).substitute(parts))


def _plotly() -> str:
    """Found without importing the package, which is slow."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise InputError("the report needs plotly, which is missing; install it with: pip install plotly")
    script = Path(spec.origin).with_name("package_data").joinpath("plotly.min.js").read_text("utf-8")
    return re.sub(r"<(?=/?script|!--)", r"\\x3c", script)
