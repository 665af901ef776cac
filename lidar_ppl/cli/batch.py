"""lidar-ppl fit, on several files: a folder for each, and one table of them all."""

import json
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import gathered
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import option

if TYPE_CHECKING:
    from lidar_ppl.io.export.result_folder import ResultFolder

SUMMARY = "summary.csv"
More = Annotated[
    list[Path] | None,
    typer.Argument(
        metavar="[MORE]...",
        help=f"Further files. Each gets a folder, and a row of {SUMMARY}.",
        readable=False,
    ),
]
Measurements = Annotated[
    list[str] | None,
    option(
        "--measure", "'QUANTITY REGION…'", f"Add this to {SUMMARY}, as `measure` takes it; may be repeated."
    ),
]


def fit_each(
    paths: Sequence[Path],
    out: "ResultFolder",
    wanted: Sequence[str],
    fit_one: Callable[[Path, "ResultFolder"], None],
) -> None:
    """A file that is refused gets a row with the cause, and the others go on."""
    from lidar_ppl.io.export.tables import write_table
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.measuring.summary import Measurement, summary_row
    from lidar_ppl.tiling.sources import is_folder_of_frames

    measurements, rows, warnings = list(map(Measurement.of, wanted)), list[dict[str, Any]](), {}
    out.permission.check(out.path, SUMMARY)
    try:
        for path, name in zip(paths, _folder_names(paths), strict=True):
            try:
                if is_folder_of_frames(path):
                    raise InputError("it holds frames, and so has no single result; fit it by itself")
                fit_one(path, folder := out.within(name))
                rows.append({"file": str(path), "folder": name, **summary_row(folder.path, measurements)})
                with open_result(folder.path) as tree:
                    warnings[str(path)] = json.loads(tree.attrs["warnings"])
            except (InputError, MemoryError) as error:
                rows.append({"file": str(path), "failure": str(error) or "out of memory"})
            if rows[-1].get("cautions"):
                say("Warning", f"{path}: {rows[-1]['cautions']}")
            if rows[-1]["failure"]:
                say("Failed", f"{path}: {rows[-1]['failure']}")
    finally:
        if rows:
            first = max(rows, key=len)
            write_table(
                (dict.fromkeys(first, math.nan) | row for row in rows), out.path / SUMMARY, out.permission
            )
    for warning in gathered(list(warnings.values()), "files", names=list(warnings)):
        say("Warning", warning)
    say("Wrote", str(out.path / SUMMARY))
    if failed := [row["file"] for row in rows if row["failure"]]:
        raise InputError(
            f"{len(failed)} of {len(rows)} files failed, {failed[0]} first; {SUMMARY} gives each cause"
        )


def _folder_names(paths: Sequence[Path]) -> list[str]:
    """Return each file's name without its ending, numbered where it would be another's on any file system."""
    names, taken = [], {SUMMARY}
    for path in paths:
        stem = path.stem.strip(". ") or "scan"
        numbered = (stem, *(f"{stem}_{number}" for number in range(2, len(paths) + 2)))
        names.append(next(x for x in numbered if x.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names
