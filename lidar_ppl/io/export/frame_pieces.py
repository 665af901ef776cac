"""The pieces of a sequence: each holds a batch of frames, and its name says which."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from lidar_ppl.io.export.pieces import joined
from lidar_ppl.io.result_file import open_result
from lidar_ppl.results.frames import BY_FRAME

_SPARE_BYTES = 256  # a frame, for hyperparameters that the first frames could not learn


def piece_name(places: range) -> str:
    return f"frames_{places.start}-{places.stop}"


def stored_batches(folder: Path) -> list[range]:
    """Return the places of the frames in each of the folder's pieces, in order."""
    names = (re.fullmatch(r"frames_(0|[1-9]\d*)-([1-9]\d*)", x.stem) for x in folder.glob("frames_*.nc"))
    return sorted((range(*map(int, name.groups())) for name in names if name), key=lambda x: x.start)


def without_gaps(batches: list[range]) -> list[range]:
    """Return the batches from the first frame up to any missing one."""
    stop, kept = 0, []
    for batch in batches:
        if batch.start == stop:
            kept.append(batch)
            stop = batch.stop
    return kept


def join_frames(folder: Path, batches: list[range], path: Path) -> None:
    """The last piece gives the attributes, since its totals are those of all the frames."""
    places = {folder / f"{piece_name(x)}.nc": (slice(x.start, x.stop),) for x in batches}
    with open_result(list(places)[-1]) as last:
        groups = {name: node.to_dataset() for name, node in last.children.items()}
        for name in BY_FRAME:  # joining puts the frames' own numbers in place of these
            groups[name] = groups[name].drop_dims("frame").assign_coords(frame=np.arange(batches[-1].stop))
        skeleton = xr.DataTree.from_dict({"/": xr.Dataset(attrs=last.attrs), **groups}).load()
    with joined(skeleton, places, BY_FRAME, ("frame",), path, _SPARE_BYTES):
        pass
