"""lidar-ppl measure, change and figure: the commands that read a result."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl.cli import geometry as place
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import Seed, option
from lidar_ppl.cli.overwriting import Overwrite

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

    from lidar_ppl._util.files import Permission

_PICTURES = ".pdf", ".svg", ".png"
_DOTS = 300  # A picture has so many in an inch.

Result = Annotated[Path, typer.Argument(metavar="RESULT", help="A result.nc, or its folder.", readable=False)]
Frame = Annotated[int | None, option("--frame", "N", "Of a result of video, take this frame.")]


def measure(
    context: typer.Context,
    result: Result,
    quantity: Annotated[
        str,
        typer.Argument(metavar="QUANTITY", help="distance, plane, step, sphere, area, volume or profile."),
    ],
    regions: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="[REGION]...",
            help="Rows first: box:10:20,30:50, polygon:0,0/0,9/9,0, line:5,0/5,40, mask:FILE, sheet:N or class:NAME.",
        ),
    ] = None,
    out: Annotated[
        Path | None, option("--out", "FILE", "Also write a .csv, or a profile as .pdf, .svg or .png.", "-o")
    ] = None,
    frame: Frame = None,
    draws: Annotated[int, option("--draws", "N", "Joint draws on which the quantity is computed.")] = 400,
    seed: Seed = 0,
    pixel_pitch: place.PixelPitch = None,
    field_of_view: place.FieldOfView = None,
    intrinsics: place.Intrinsics = None,
    directions: place.Directions = None,
    scan_angles: place.ScanAngles = None,
    pose: place.Pose = None,
    range_offset: place.RangeOffset = None,
    overwrite: Overwrite = False,
) -> None:
    """Measure a quantity over regions of a result, with its statistical and systematic errors."""
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.io.export.tables import write_table
    from lidar_ppl.measurement.geometry import Geometry
    from lidar_ppl.measuring import measure as measuring

    geometry = {name: context.params[name] for name in Geometry._fields}
    permission = permission_for(overwrite, result, regions, geometry)
    if out:
        _check(out, (".csv", *(_PICTURES if quantity == "profile" else ())), permission)
    with _frame_of(result, frame) as tree, _warnings_said():
        table = measuring.measure(tree, quantity, *regions or (), draws=draws, seed=seed, **geometry)
    print(table.apply(_rounded, axis=1).to_string())
    say("Note", "low and high are the 90% interval, with both errors")
    if out and out.suffix == ".csv":
        write_table(table.reset_index().to_dict("records"), out, permission)
    elif out:
        from lidar_ppl.plotting.paper import figure

        _save(figure(table), out, permission)
    if out:
        say("Wrote", str(out))


def change(
    before: Annotated[
        Path, typer.Argument(metavar="BEFORE", help="The earlier result, or its folder.", readable=False)
    ],
    after: Annotated[
        Path, typer.Argument(metavar="AFTER", help="The later one, of the same view.", readable=False)
    ],
    out: Annotated[Path, option("--out", "DIR", "Folder for result.nc, change.png and the rest.", "-o")],
    remove: Annotated[
        str | None, option("--remove", "WHAT", "offset or tilt: take off the change that most pixels share.")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Find where two results differ, by how much, and how surely."""
    import json

    from lidar_ppl.io.export.folder import save
    from lidar_ppl.io.export.result_folder import CHANGE, ResultFolder
    from lidar_ppl.measuring import changes
    from lidar_ppl.plotting.paper import change_figure
    from lidar_ppl.results.arviz_adapter import to_tree

    folder = ResultFolder.of(out, overwrite, [x / "result.nc" if x.is_dir() else x for x in (before, after)])
    folder.check(CHANGE)
    with _warnings_said():
        tree = to_tree(changes.change(before, after, remove=remove))
    for label in ("Change", *(["Removed"] if remove else [])):
        say(label, json.loads(tree.attrs["diagnostics"])[label])
    written = save(tree, folder, geometry="stored" if "geometry" in tree.attrs else None)
    _save(change_figure(tree), folder.path / CHANGE, folder.permission)
    say("Wrote", ", ".join(map(str, [*written, folder.path / CHANGE])))


def figure(
    result: Result,
    out: Annotated[Path, option("--out", "FILE", "A .pdf, .svg or .png.", "-o")],
    name: Annotated[str, option("--map", "NAME", "The map to draw.")] = "distance_m",
    limits: Annotated[
        str | None, option("--limits", "LOW:HIGH", "The ends of the colour bar, in the map's unit.")
    ] = None,
    frame: Frame = None,
    pixel_pitch: place.PixelPitch = None,
    field_of_view: place.FieldOfView = None,
    overwrite: Overwrite = False,
) -> None:
    """Draw one map for a paper, with metric axes, a scale bar and a colour bar."""
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.plotting import paper

    _check(out, _PICTURES, permission := permission_for(overwrite, result))
    with _frame_of(result, frame) as tree:
        ends: Any = limits and limits.split(":")
        _save(
            paper.figure(tree, name, limits=ends, pixel_pitch=pixel_pitch, field_of_view=field_of_view),
            out,
            permission,
        )
    say("Wrote", str(out))


def _rounded(row: Any) -> Any:
    """Return a row of the table as text, to the second digit of its error."""
    error = math.hypot(row["statistical_sd"], row["systematic_sd"])
    form = f".{min(max(1 - math.floor(math.log10(error)), 0), 12)}f" if 0 < error < math.inf else ".6g"
    return row.map(f"{{:{form}}}".format).mask(row.index.isin(["row", "col"]), row.map("{:.0f}".format))


@contextmanager
def _frame_of(result: Path, frame: int | None) -> Iterator["xr.DataTree"]:
    from lidar_ppl.io.loading import open_stored
    from lidar_ppl.results.frames import numbered_frame

    with open_stored(result) as tree:
        yield tree if frame is None else numbered_frame(tree, frame)


@contextmanager
def _warnings_said() -> Iterator[None]:
    with warnings.catch_warnings(record=True, action="always", category=FitWarning) as caught:
        yield
    for text in dict.fromkeys(str(x.message) for x in caught or ()):
        say("Warning", text)


def _check(out: Path, endings: tuple[str, ...], permission: "Permission") -> None:
    if out.suffix not in endings:
        raise InputError(f"cannot write {out.name}; give a name that ends in {', '.join(endings)}")
    permission.check(out.parent, out.name)


def _save(picture: "Figure", out: Path, permission: "Permission") -> None:
    from lidar_ppl._util.files import whole_files

    with whole_files(out.parent, out.name, permission=permission) as (unfinished,):
        picture.savefig(unfinished, dpi=_DOTS)
