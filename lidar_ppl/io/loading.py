"""Opens a stored result: a result.nc, its folder, or the finished frames of a run that did not end."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import writing
from lidar_ppl.io.arrays.variables import reading
from lidar_ppl.io.export.frame_pieces import join_frames, stored_batches, without_gaps
from lidar_ppl.io.export.pieces import UNFINISHED
from lidar_ppl.io.result_file import RESULT, open_result
from lidar_ppl.results.arviz_adapter import to_arviz


def load(path: str | os.PathLike[str]) -> Any:
    """A result as `fit` returned it, from its result.nc or the folder that holds that.

    Args:
        path: That file or folder. For a run of `video` that did not end, its folder `unfinished` gives the frames that
            were finished, as does the output's folder if that has no result.nc.
    """
    with open_stored(path) as tree, reading(Path(path)):
        loaded = tree.load()
    return to_arviz(loaded)


@contextmanager
def open_stored(source: str | os.PathLike[str]) -> Iterator[xr.DataTree]:
    """Open what `load` takes, and read arrays only when they are used."""
    path = Path(source).expanduser()
    if path.name == RESULT and not os.path.exists(path) and stored_batches(path.with_name(UNFINISHED)):
        raise InputError(
            f"{path} does not exist, since its run has not ended; give {path.with_name(UNFINISHED)} for the frames "
            "that are finished"
        )
    folder = path / UNFINISHED if os.path.isdir(path / UNFINISHED) else path
    if (
        os.path.isdir(path)
        and not os.path.exists(path / RESULT)
        and (batches := without_gaps(stored_batches(folder)))
    ):
        with tempfile.TemporaryDirectory() as work:
            with writing(Path(work)):
                join_frames(folder, batches, Path(work, RESULT))
            with open_result(work) as tree:
                yield tree
    else:
        with open_result(path) as tree:
            yield tree
