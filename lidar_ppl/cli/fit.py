"""lidar-ppl fit"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lidar_ppl import defaults
from lidar_ppl.cli.cache import keep_compiled_code
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import (
    FieldOfView,
    Folder,
    ModelName,
    PixelPitch,
    RangeOffset,
    Seed,
    Settings,
    option,
    parse_settings,
    reads_scan,
)
from lidar_ppl.files import check_writable

if TYPE_CHECKING:
    import xarray as xr

    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.models import Model

Input = Annotated[
    Path, typer.Argument(metavar="INPUT", help="A file of photons; see docs/formats.md.", readable=False)
]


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
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a model to a scan, or to a folder of frames; write the maps, a picture and a point cloud."""
    from lidar_ppl.io.reading import read
    from lidar_ppl.results.geometry import Geometry
    from lidar_ppl.tiling.sources import is_folder_of_frames, is_large

    chosen, geometry = prepare(model, settings, out), Geometry.of(pixel_pitch, field_of_view, range_offset)
    how = {"workers": workers, "scheduler": scheduler, "tile": tile}
    how = {name: value for name, value in how.items() if value is not None}
    if how or is_folder_of_frames(path) or is_large(path, reading):
        _fit_pieces(path, out, chosen, reading=reading, seed=seed, **how, **geometry._asdict())
    else:
        fit_and_save(read(path, **reading), str(path), chosen, seed, out, **geometry._asdict())


def _fit_pieces(path: Path, out: Path, model: "Model", **keywords: Any) -> None:
    from lidar_ppl.io.folder import FILES
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.results.report import findings
    from lidar_ppl.tiling.fitting import UNFINISHED, fit_large

    with _resumable(out / UNFINISHED):
        results = fit_large(path, out, model, **keywords)
    with open_result(results[0]) as tree:
        say(
            "Read",
            f"{path}: {f'{len(results)} frames, the first of ' * (len(results) > 1)}{tree.attrs['scan']}",
        )
        for note in json.loads(tree.attrs["notes"]):
            say("Assumed", note)
        if results[0].parent == out:
            report(tree, [out / name for name in FILES[:-1]])
            return
    for number, result in enumerate(results):
        with open_result(result) as tree:
            for label, text in findings(tree):
                if label == "Learned" and not number:
                    say(label, text)
                elif label in ("Found", "Warning"):
                    say(label, f"{result.parent.name}: {text}")
    say("Wrote", f"a folder for each frame in {out}")


@contextmanager
def _resumable(state: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if state.exists():
            say("Stopped", f"run the same command to go on from {state}")
        raise


def prepare(model: str, settings: list[str] | None, out: Path) -> "Model":
    """Refuse a bad model, option or folder before anything is read."""
    from lidar_ppl.fitting import resolve

    prepare_folder(out)
    return resolve(model, parse_settings(settings))


def prepare_folder(out: Path) -> None:
    from lidar_ppl.io.folder import FILES

    check_writable(out, *FILES)
    keep_compiled_code()


def fit_and_save(
    scan: "Scan", source: str, model: "Model", seed: int, out: Path, **geometry: Any
) -> "xr.DataTree":
    from lidar_ppl.fitting import fit_tree
    from lidar_ppl.io.folder import save

    describe(scan, source)
    checkpoint = out / "checkpoint.npz"
    with _resumable(checkpoint):
        tree = fit_tree(scan, model, seed, progress=True, checkpoint=checkpoint)
    for note in json.loads(tree.attrs["notes"]):
        if note not in (*scan.notes, *scan.require_response().notes):
            say("Assumed", note)
    written = save(tree, out, **geometry)
    if "sample_stats" in tree:  # a model with no chains leaves another run's checkpoint alone
        checkpoint.unlink(missing_ok=True)
    report(tree, written)
    return tree


def report(tree: "xr.DataTree", written: list[Path]) -> None:
    from lidar_ppl.results.report import findings

    for label, text in findings(tree):
        say(label, text)
    say("Wrote", ", ".join(map(str, written)))
