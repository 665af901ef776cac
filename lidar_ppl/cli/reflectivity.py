"""The flags that ask for reflectivity."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lidar_ppl.cli.options import option

if TYPE_CHECKING:
    import xarray as xr

Wanted = Annotated[bool, typer.Option("--reflectivity", help="Add it: signal x distance squared / dwell.")]
Panel = Annotated[str | None, option("--panel", "A:B,C:D", "The rows and columns of a reference panel.")]
Known = Annotated[float | None, option("--panel-reflectivity", "R", "That panel's. The default is 1.")]
Addition = Callable[["xr.DataTree"], "xr.DataTree"]


def addition(
    wanted: bool, panel: str | None, known: float | None, range_offset: float | None
) -> Addition | None:
    """What adds it to a result, if a flag asks for it. A `range_offset` replaces the result's."""
    if not wanted and panel is known is None:
        return None
    from lidar_ppl.results.reflectivity import check_panel, with_reflectivity

    check_panel(panel, known)
    return partial(with_reflectivity, panel=panel, known=known, range_offset=range_offset)
