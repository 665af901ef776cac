"""The steps that the commands which fit have in common."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl._util.files import check_writable
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import (
    parse_settings,
)

if TYPE_CHECKING:
    import xarray as xr

    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.models import Model


@contextmanager
def resumable(state: Path) -> Iterator[None]:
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
    scan: "Scan", source: str, model: "Model", seed: int, out: Path, verbose: bool = False, **geometry: Any
) -> "xr.DataTree":
    from lidar_ppl.fitting import fit_tree
    from lidar_ppl.io.folder import import_writers, save
    from lidar_ppl.results.distances import with_range_offset
    from lidar_ppl.tiling.tasks import on_scan

    describe(scan, source)
    checkpoint = out / "checkpoint.npz"
    with resumable(checkpoint):
        tree = fit_tree(scan, on_scan(model, scan), seed, True, checkpoint, meanwhile=import_writers)
    for note in json.loads(tree.attrs["notes"]):
        if note not in (*scan.notes, *scan.require_response().notes):
            say("Assumed", note)
    written = save(tree, out, mesh=True, **geometry)
    if "sample_stats" in tree:  # a model with no chains leaves another run's checkpoint alone
        checkpoint.unlink(missing_ok=True)
    report(with_range_offset(tree, geometry.get("range_offset")), written, verbose)
    return tree


def report(tree: "xr.DataTree", written: list[Path], verbose: bool = False) -> None:
    from lidar_ppl.plotting.account import findings

    for label, text in findings(tree, verbose):
        say(label, text)
    say("Wrote", ", ".join(map(str, written)))
