"""lidar-ppl fit"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util import defaults
from lidar_ppl._util.findings import gathered
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import (
    FieldOfView,
    Folder,
    Input,
    ModelName,
    PixelPitch,
    RangeOffset,
    Seed,
    Settings,
    option,
    reads_scan,
)
from lidar_ppl.cli.running import fit_and_save, prepare, report, resumable

if TYPE_CHECKING:
    from lidar_ppl.models import Model


@reads_scan
def fit(
    path: Input,
    out: Folder,
    model: ModelName = defaults.MODEL,
    settings: Settings = None,
    seed: Seed = 0,
    pixel_pitch: PixelPitch = None,
    field_of_view: FieldOfView = None,
    range_offset: RangeOffset = None,
    workers: Annotated[
        int | None, option("--workers", "N", "Fit tiles or frames on a local Dask cluster of this size.")
    ] = None,
    scheduler: Annotated[str | None, option("--scheduler", "ADDRESS", "Or on your own cluster.")] = None,
    tile: Annotated[
        int | None,
        option("--tile", "N", f"Fit in tiles of this side, by default {defaults.TILE} for a large scan."),
    ] = None,
    verbose: Annotated[
        bool,
        typer.Option("--verbose", help="Also say how the hyperparameters were learned, and the moves fared."),
    ] = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a model to a scan, or to a folder of frames; write the maps, a picture and a point cloud."""
    from lidar_ppl.io.profile_csv import refuse_geometry
    from lidar_ppl.io.reading import read
    from lidar_ppl.measurement.geometry import Geometry
    from lidar_ppl.tiling.sources import is_folder_of_frames, is_large, is_long

    chosen, geometry = prepare(model, settings, out), Geometry.of(pixel_pitch, field_of_view, range_offset)
    how = {"workers": workers, "scheduler": scheduler, "tile": tile}
    how = {name: value for name, value in how.items() if value is not None}
    scan = None if how or is_folder_of_frames(path) or is_large(path, reading) else read(path, **reading)
    if scan and scan.profile:
        refuse_geometry(geometry)
    if scan is None or is_long(scan):
        del scan
        _fit_pieces(path, out, chosen, verbose, reading=reading, seed=seed, **how, **geometry._asdict())
    else:
        fit_and_save(scan, str(path), chosen, seed, out, verbose, **geometry._asdict())


def _fit_pieces(path: Path, out: Path, model: "Model", verbose: bool, **keywords: Any) -> None:
    from lidar_ppl.cli.report import findings
    from lidar_ppl.io.folder import FILES, TABLES
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.results.heights import is_profile
    from lidar_ppl.tiling.fitting import UNFINISHED, fit_large

    with resumable(out / UNFINISHED):
        results = fit_large(path, out, model, **keywords)
    with open_result(results[0]) as tree:
        say(
            "Read",
            f"{path}: {f'{len(results)} frames, the first of ' * (len(results) > 1)}{tree.attrs['scan']}",
        )
        for note in json.loads(tree.attrs["notes"]):
            say("Assumed", note)
        if results[0].parent == out:
            report(
                tree,
                [out / name for name in ((*FILES[:2], *TABLES) if is_profile(tree) else FILES[:-1])],
                verbose,
            )
            return
    warnings = []
    for number, result in enumerate(results):
        with open_result(result) as tree:
            warnings.append(json.loads(tree.attrs["warnings"]))
            for label, text in findings(tree, verbose):
                if label == "Learned" and not number:
                    say(label, text)
                elif label in ("Found", "Trust") or (verbose and label != "Learned"):
                    say(label, f"{result.parent.name}: {text}")
    for warning in gathered(warnings, "frames"):
        say("Warning", warning)
    say("Wrote", f"a folder for each frame in {out}")
