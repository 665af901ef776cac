"""lidar-ppl fit, on several files or beams: a folder for each, and one table of them all."""

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import gathered
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import option

if TYPE_CHECKING:
    from lidar_ppl.io.export.result_folder import ResultFolder

SUMMARY = "summary.csv"
_LONGEST_NAME = 100  # characters of a beam's name in that of its folder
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


class _Job(NamedTuple):
    """A file or one of its beams, the name of its folder, and the reason not to fit it, if that is known already."""

    path: Path
    folder: str
    beam: str | None = None
    obstacle: Exception | None = None

    def __str__(self) -> str:
        return f"{self.path} {self.beam}" if self.beam else str(self.path)


def fit_each(
    paths: Sequence[Path],
    out: "ResultFolder",
    wanted: Sequence[str],
    reading: dict[str, Any],
    fit_one: Callable[[Path, "ResultFolder", str | None], None],
) -> None:
    """A file or a beam that is refused gets a row with the cause, and the others go on."""
    from lidar_ppl.io.arrays.recordings import OutsideError
    from lidar_ppl.io.export.tables import write_table
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.measuring.summary import Measurement, summary_row
    from lidar_ppl.tiling.sources import is_folder_of_frames

    measurements, rows, warnings = list(map(Measurement.of, wanted)), list[dict[str, Any]](), {}
    out.permission.check(out.path, SUMMARY)
    failed, kind = [], "files"
    try:
        for job in _jobs(paths, reading):
            row, empty = {"file": str(job.path)}, False
            if job.beam:
                row["beam"], kind = job.beam, "beams"
            try:
                if job.obstacle:
                    raise job.obstacle
                if is_folder_of_frames(job.path):
                    raise InputError("it holds frames, and so has no single result; fit it by itself")
                fit_one(job.path, folder := out.within(job.folder), job.beam)
                rows.append({**row, "folder": job.folder, **summary_row(folder.path, measurements)})
                with open_result(folder.path) as tree:
                    warnings[str(job)] = json.loads(tree.attrs["warnings"])
            except (InputError, MemoryError) as error:
                rows.append({**row, "failure": str(error) or "out of memory"})
                # It is usual that some of a granule's beams have no photons, or miss a box.
                empty = bool(job.beam) and isinstance(error, OutsideError)
            if rows[-1].get("cautions"):
                say("Warning", f"{job}: {rows[-1]['cautions']}")
            if rows[-1]["failure"]:
                say("Skipped" if empty else "Failed", f"{job}: {rows[-1]['failure']}")
                failed += [] if empty else [str(job)]
    finally:
        if rows:
            first = max(rows, key=len)
            write_table(
                (dict.fromkeys(first, math.nan) | row for row in rows), out.path / SUMMARY, out.permission
            )
    for warning in gathered(list(warnings.values()), kind, names=list(warnings)):
        say("Warning", warning)
    say("Wrote", str(out.path / SUMMARY))
    if failed:
        raise InputError(
            f"{len(failed)} of {len(rows)} {kind} failed, {failed[0]} first; {SUMMARY} gives each cause"
        )
    if not warnings:
        cause = max((row["failure"] for row in rows), key=len)
        raise InputError(f"none of the {len(rows)} beams has photons to fit: {cause}")


def _jobs(paths: Sequence[Path], reading: dict[str, Any]) -> Iterator[_Job]:
    """A beam's folder has the beam's name, after the file's if there are several files."""
    from lidar_ppl.io.arrays.recordings import OutsideError
    from lidar_ppl.io.reading import beams_in
    from lidar_ppl.io.tracks.beams import is_group

    taken = {SUMMARY}
    for path in paths:
        stem = path.stem.strip(". ") or "scan"
        if not is_group(reading.get("beam")):
            yield _Job(path, _new_name(stem, taken))
            continue
        try:
            beams = beams_in(path, reading)
        except (InputError, MemoryError) as error:
            if len(paths) == 1:
                raise
            yield _Job(path, stem, obstacle=error)
            continue
        for beam, has_photons in beams.items():
            name = re.sub(r"\W+", "_", beam).strip("_")[:_LONGEST_NAME] or "beam"
            folder = _new_name(name if len(paths) == 1 else f"{stem}_{name}", taken)
            yield _Job(path, folder, beam, None if has_photons else OutsideError("the beam has no photons"))


def _new_name(stem: str, taken: set[str]) -> str:
    """Return this name, numbered where it would be another's on any file system, and add it to `taken`."""
    numbered = (stem, *(f"{stem}_{number}" for number in range(2, len(taken) + 2)))
    name = next(x for x in numbered if x.casefold() not in taken)
    taken.add(name.casefold())
    return name
