"""The command line. Its modules import the library inside their commands, so that `--help` is instant."""

import atexit
import gc
import sys
from typing import Annotated

import typer

import lidar_ppl
from lidar_ppl._util.errors import InputError, plain
from lidar_ppl.cli import (
    calibrate,
    compare,
    convert,
    demo,
    fit,
    info,
    measure,
    models,
    plan,
    scan,
    simulate,
    train,
)

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)
for command in (
    demo.demo,
    fit.fit,
    measure.measure,
    measure.change,
    measure.figure,
    info.info,
    convert.convert,
    calibrate.calibrate,
    compare.compare,
    scan.scan,
    simulate.simulate,
    models.models,
    plan.plan,
    train.train,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(lidar_ppl.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Bayesian single-photon lidar: photons in, 3D scenes with uncertainty out. Start with `demo`."""


def main(arguments: list[str] | None = None) -> None:
    """Exit with 0 on success, 2 on bad input and 1 otherwise."""
    if arguments is None:
        # The process is ours. Collecting the libraries' objects, as they load and at exit, costs over a second.
        gc.set_threshold(50_000)
        atexit.register(gc.freeze)
    try:
        app(arguments, prog_name="lidar-ppl")
    except InputError as error:
        print(f"Error: {plain(error)}", file=sys.stderr)
        sys.exit(2)
    except MemoryError:
        sys.exit("Error: out of memory; fit in tiles, as with --tile 160, or use --gate or --rebin")
