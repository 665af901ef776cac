"""lidar-ppl fit"""

import json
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
    *,
    reading: dict[str, Any],
) -> None:
    """Fit a model to a scan; write the maps, a picture and a point cloud."""
    from lidar_ppl.io.reading import read
    from lidar_ppl.results.geometry import Geometry

    chosen, geometry = prepare(model, settings, out), Geometry.of(pixel_pitch, field_of_view, range_offset)
    fit_and_save(read(path, **reading), str(path), chosen, seed, out, **geometry._asdict())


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
    try:
        tree = fit_tree(scan, model, seed, progress=True, checkpoint=checkpoint)
    except KeyboardInterrupt:
        if checkpoint.exists():
            say("Stopped", f"run the same command to go on from {checkpoint}")
        raise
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
