"""The steps that the commands which fit have in common."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl._util.files import check_writable
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import parse_settings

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
    from lidar_ppl.io.export.folder import FILES, REPORT

    check_writable(out, *FILES, REPORT)
    keep_compiled_code()


def fit_and_save(
    scan: "Scan",
    source: str,
    model: "Model",
    seed: int,
    out: Path,
    verbose: bool = False,
    add: Callable[["xr.DataTree"], "xr.DataTree"] | None = None,
    **geometry: Any,
) -> "xr.DataTree":
    from lidar_ppl.fitting import fit_tree
    from lidar_ppl.io.export.folder import import_writers, save
    from lidar_ppl.results.distances import with_range_offset
    from lidar_ppl.tiling.tasks import on_scan

    describe(scan, source)
    checkpoint = out / "checkpoint.npz"
    with resumable(checkpoint):
        tree = fit_tree(scan, on_scan(model, scan), seed, True, checkpoint, meanwhile=import_writers)
    for note in json.loads(tree.attrs["notes"]):
        if note not in (*scan.notes, *scan.require_response().notes, scan.medium):
            say("Assumed", note)
    written = save(tree, out, mesh=True, **geometry)
    if add:  # after the result is safe, since a panel may turn out to hold no surface
        written = save(tree := add(tree), out, mesh=True, **geometry)
    written.append(write_report(written[0], source, scan))
    if "sample_stats" in tree:  # a model with no chains leaves another run's checkpoint alone
        checkpoint.unlink(missing_ok=True)
    report(with_range_offset(tree, geometry.get("range_offset")), written, verbose)
    return tree


def write_report(result: Path, source: str, scan: "Scan | None" = None) -> Path:
    """Beside the result's file, and from it, since that has the geometry."""
    from lidar_ppl.io.export.folder import REPORT
    from lidar_ppl.io.result_file import open_result
    from lidar_ppl.plotting.report import page

    with open_result(result) as tree:
        return page.report(tree, scan, title=Path(source).name).save(result.with_name(REPORT))


def report(tree: "xr.DataTree", written: list[Path], verbose: bool = False) -> None:
    from lidar_ppl.plotting.account import findings

    for label, text in findings(tree, verbose):
        say(label, text)
    say("Wrote", ", ".join(map(str, written)))
