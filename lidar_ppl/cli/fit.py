"""lidar-ppl fit"""

import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl._util import defaults
from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl._util.files import claimed
from lidar_ppl._util.findings import gathered
from lidar_ppl.cli import batch, run_file, video
from lidar_ppl.cli import geometry as place
from lidar_ppl.cli import reflectivity as shade
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import Folder, Input, ModelName, Seed, Settings, option, reads_scan
from lidar_ppl.cli.overwriting import Overwrite
from lidar_ppl.cli.running import check_for_one_scan, fit_and_save, prepare, report, resumable, with_report

if TYPE_CHECKING:
    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.measurement.geometry import Geometry
    from lidar_ppl.models.request import FitRequest

_OF_ALL_FRAMES = "Model", "Learned"  # These lines are the same for every frame of a folder.
_WHOLE_ONLY = (
    "reflectivity is not added while tiles or frames are fitted; give its flags to convert afterwards"
)


@reads_scan
def fit(
    context: typer.Context,
    path: Input,
    out: Folder,
    more: batch.More = None,
    measure: batch.Measurements = None,
    model: ModelName = defaults.MODEL,
    settings: Settings = None,
    water: Annotated[
        str | None, option("--water", "KIND", "For terrain: sea or fresh, for the refraction; or none.")
    ] = None,
    seed: Seed = 0,
    config: run_file.Config = None,
    pixel_pitch: place.PixelPitch = None,
    field_of_view: place.FieldOfView = None,
    intrinsics: place.Intrinsics = None,
    directions: place.Directions = None,
    scan_angles: place.ScanAngles = None,
    pose: place.Pose = None,
    range_offset: place.RangeOffset = None,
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
    frames_per_step: video.FramesPerStep = None,
    frame_period: video.FramePeriod = None,
    clouds: video.Clouds = False,
    reflectivity: shade.Wanted = False,
    panel: shade.Panel = None,
    panel_reflectivity: shade.Known = None,
    overwrite: Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a model to a scan, to several, or to a folder of frames; write maps, a picture, a report and points."""
    from lidar_ppl.io.auxiliary.geometry_files import read_geometry
    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.io.tracks.beams import is_group
    from lidar_ppl.measurement.geometry import Geometry

    arguments = run_file.combined(context)
    folder = ResultFolder.of(
        out, overwrite, {**arguments, "out": None, "model": None, "measure": " ".join(measure or ()).split()}
    )
    chosen = prepare(model, [*(arguments["settings"] or ()), *([f"water={water}"] if water else [])])
    geometry = read_geometry(**{name: arguments[name] for name in Geometry._fields})
    how = {"workers": workers, "scheduler": scheduler, "tile": tile}
    how = {name: value for name, value in how.items() if value is not None}
    timing = {"frames_per_step": frames_per_step, "frame_period": frame_period, "clouds": clouds or None}
    sequence = video.takes(chosen, timing, how)
    add = shade.addition(reflectivity, panel, panel_reflectivity, geometry.range_offset)
    if add and sequence:
        raise InputError(_WHOLE_ONLY)
    if sequence and (more or measure):
        raise InputError(
            "video takes one input, and has no summary.csv; give its frames as a folder or a pattern in quotes, and "
            "measure a frame afterwards"
        )

    def fit_one(path: Path, folder: "ResultFolder", beam: str | None = None) -> None:
        own = {} if beam is None else {"beam": beam}
        with claimed(folder.path):
            run = run_file.Run.of(arguments | {"path": path} | own)
            run.say_changes(context)
            # A run that is repeated in its own folder leaves its run.toml, an input, as it is.
            if not (folder.permission.is_input(folder.path / run_file.NAME) and run.is_recorded(context)):
                folder = replace(folder, run=run.text())
            if sequence:
                video.fit_and_report(
                    path, folder, chosen, verbose, reading=reading, seed=seed, **timing, **geometry.given
                )
            else:
                _fit(path, folder, chosen, seed, verbose, reading | own, how, geometry, add)

    if more or measure or (is_group(reading.get("beam")) and not sequence):
        with claimed(folder.path):
            batch.fit_each([path, *(more or ())], folder, measure or (), reading, fit_one)
    else:
        fit_one(path, folder)


def _fit(
    path: Path,
    out: "ResultFolder",
    model: "FitRequest",
    seed: int,
    verbose: bool,
    reading: dict[str, Any],
    how: dict[str, Any],
    geometry: "Geometry",
    add: shade.Addition | None,
) -> None:
    from lidar_ppl.io.export.profile_tables import refuse_geometry
    from lidar_ppl.io.reading import read
    from lidar_ppl.models.choice import AutoRequest
    from lidar_ppl.tiling.sources import is_folder_of_frames, is_large, is_long

    if not is_folder_of_frames(path):
        check_for_one_scan(out)
    scan = None if how or is_folder_of_frames(path) or is_large(path, reading) else read(path, **reading)
    if scan and scan.profile:
        refuse_geometry(geometry)
    own = model.for_scan(scan) if scan and isinstance(model, AutoRequest) else model
    # A model of profiles cuts a long track into stretches by itself.
    if scan is None or (is_long(scan) and not own.model.needs_profile):
        if add:
            raise InputError(_WHOLE_ONLY)
        del scan
        _fit_pieces(path, out, model, verbose, reading=reading, seed=seed, **how, **geometry.given)
    else:
        geometry.check_size(scan.pixel_grid().input_size)
        fit_and_save(scan, str(path), model, seed, out, verbose, add, **geometry.given)


def _fit_pieces(path: Path, out: "ResultFolder", model: "FitRequest", verbose: bool, **keywords: Any) -> None:
    from lidar_ppl.io.export.pieces import UNFINISHED
    from lidar_ppl.io.export.result_folder import PICTURE, POINTS, REPORT, profile_files
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.plotting.account import findings
    from lidar_ppl.results.heights import is_profile
    from lidar_ppl.tiling.fitting import fit_large

    with resumable(out.path / UNFINISHED), warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # they are printed below
        results = fit_large(path, with_report(out, str(path)), model, **keywords)
    with open_result(results[0]) as tree:
        say(
            "Read",
            f"{path}: {f'{len(results)} frames, the first of ' * (len(results) > 1)}{tree.attrs['scan']}",
        )
        for note in json.loads(tree.attrs["notes"]):
            say("Assumed", note)
        if results[0].parent == out.path:
            names = PICTURE, *(profile_files(tree) if is_profile(tree) else [POINTS]), REPORT
            report(tree, [results[0], *(out.path / name for name in names)], verbose)
            return
    each = []
    for number, result in enumerate(results):
        with open_result(result) as tree:
            each.append(json.loads(tree.attrs["warnings"]))
            for label, text in findings(tree, verbose):
                if label in _OF_ALL_FRAMES and not number:
                    say(label, text)
                elif label in ("Found", "Trust") or (verbose and label not in _OF_ALL_FRAMES):
                    say(label, f"{result.parent.name}: {text}")
    for warning in gathered(each, "frames", names=[x.parent.name for x in results]):
        say("Warning", warning)
    say("Wrote", f"a folder for each frame in {out.path}")
