"""The steps that the commands which fit have in common."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.signatures import is_checkpoint
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import parse_settings

if TYPE_CHECKING:
    import xarray as xr

    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.measurement.scan import Scan
    from lidar_ppl.models.request import FitRequest


@contextmanager
def resumable(state: Path) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        if state.exists():
            say("Stopped", f"run the same command to go on from {state}")
        raise


def prepare(model: str, settings: list[str] | None) -> "FitRequest":
    """Refuse a bad model or option before anything is read."""
    from lidar_ppl.fitting import requested

    keep_compiled_code()
    return requested(model, parse_settings(settings))


def with_report(out: "ResultFolder", source: str, scan: "Scan | None" = None) -> "ResultFolder":
    """Return the folder with a report among its files. It is made from the stored result, which has the geometry."""

    def page(tree: "xr.DataTree") -> str:
        from lidar_ppl.plotting.report import page

        return page.report(tree, scan, title=Path(source).name).html

    return replace(out, report=page)


def check_for_one_scan(out: "ResultFolder") -> None:
    """Refuse, before anything is read, a folder that cannot take the result of one scan."""
    from lidar_ppl.io.export.result_folder import OF_ONE_SCAN

    with_report(out, "").check(*OF_ONE_SCAN)


def fit_and_save(
    scan: "Scan",
    source: str,
    model: "FitRequest",
    seed: int,
    out: "ResultFolder",
    verbose: bool = False,
    add: Callable[["xr.DataTree"], "xr.DataTree"] | None = None,
    **geometry: Any,
) -> "xr.DataTree":
    from lidar_ppl.fitting import fit_tree
    from lidar_ppl.io.export.folder import save
    from lidar_ppl.io.export.result_folder import import_writers
    from lidar_ppl.results.distances import with_range_offset
    from lidar_ppl.tiling.tasks import on_scan

    describe(scan, source)
    checkpoint = out.path / "checkpoint.npz"
    with resumable(checkpoint):
        tree = fit_tree(scan, on_scan(model, scan), seed, True, checkpoint, meanwhile=import_writers)
    for note in json.loads(tree.attrs["notes"]):
        if note not in (*scan.notes, *scan.require_response().notes, scan.medium):
            say("Assumed", note)
    out = with_report(out, source, scan)
    try:
        tree = add(tree) if add else tree
    except InputError:  # a panel may turn out to hold no surface, which must not cost the fit
        save(tree, replace(out, run=None), mesh=True, **geometry)
        raise
    written = save(tree, out, mesh=True, **geometry)
    # A model with no chains leaves another run's checkpoint alone.
    if "sample_stats" in tree and is_checkpoint(checkpoint):
        checkpoint.unlink()
    report(with_range_offset(tree, geometry.get("range_offset")), written, verbose)
    return tree


def report(tree: "xr.DataTree", written: list[Path], verbose: bool = False) -> None:
    from lidar_ppl.io.export.geopackage import missing_package
    from lidar_ppl.io.export.georeference import is_located
    from lidar_ppl.plotting.account import findings
    from lidar_ppl.results.heights import is_profile

    for label, text in findings(tree, verbose):
        say(label, text)
    say("Wrote", ", ".join(map(str, written)))
    if is_profile(tree) and is_located(tree) and (remedy := missing_package()):
        say("Note", f"{remedy}; then `lidar-ppl convert {written[0]} -o profile.gpkg` writes one for a GIS")
