"""The incremental writer of tiles and frames. docs/results.md has the format.

An HDF5 file that is killed while it grows can become unreadable. So each finished piece is a result file of its own,
which appears whole or not at all, and the pieces are joined at the end.
"""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl._util.locks import clear_abandoned
from lidar_ppl.inference.mcmc.checkpoint import differences
from lidar_ppl.io.export.netcdf import appending, write_netcdf
from lidar_ppl.io.result_file import open_result

UNFINISHED = "unfinished"  # the folder, within the output's, that holds the finished pieces until all are
Place = tuple[slice, ...]


class Pieces(NamedTuple):
    """The pieces of the run with this `identity`, which each of them holds in its attribute `run`."""

    folder: Path
    identity: dict[str, Any]

    def path(self, name: object) -> Path:
        return self.folder / f"{name}.nc"

    def differences(self, name: object) -> list[str]:
        """Return the entries in which a stored piece's run differs from this one. Any other file is refused."""
        if not (stored := run_of(path := self.path(name))):
            raise InputError(f"{path} is in the way, and is not ours; move it, or choose another folder")
        return differences(self.identity, stored)

    def has(self, name: object) -> bool:
        """A piece of another run is refused, and left alone."""
        if not self.path(name).exists():
            return False
        if differing := self.differences(name):
            raise InputError(
                f"{self.folder} is from an unfinished run with other {', '.join(differing)}; repeat that run to "
                "resume it. To start afresh, give --overwrite or write elsewhere"
            )
        return True

    def put(self, name: object, tree: xr.DataTree) -> None:
        tree.attrs["run"] = json.dumps(self.identity)
        file = self.path(name).name
        with whole_files(self.folder, file, unrecorded=[file]) as (unfinished,):
            write_netcdf(tree, unfinished)

    def get(self, name: object) -> xr.DataTree:
        with open_result(self.path(name), whole=False) as tree:
            return tree.load()

    def remove(self, *names: object) -> None:
        """The last goes first, so that a kill leaves what an earlier kill could have left."""
        for name in reversed(names):
            self.path(name).unlink()
        clear_abandoned(self.folder)
        with suppress(OSError):  # it holds something else too
            self.folder.rmdir()


def run_of(path: Path) -> dict[str, Any]:
    """Return the identity of the run that made a result file, which is empty for any other file or for none."""
    with suppress(InputError), open_result(path, whole=False) as tree:
        return json.loads(tree.attrs.get("run", "{}"))
    return {}


@contextmanager
def joined(
    skeleton: xr.DataTree,
    places: Mapping[Path, Place],
    groups: Sequence[str],
    axes: tuple[str, ...],
    path: Path,
    spare_bytes: int,
) -> Iterator[Any]:
    """Join pieces into one file, with no more than a piece in memory. Yield that file as an `h5netcdf.File`.

    Args:
        skeleton: The whole result, without the variables that begin with the `axes`, but with their coordinates.
        places: Where each piece lies along the `axes`. A variable that a piece lacks is NaN there.
        groups: Those that hold such variables.
        axes: Those along which the result was cut.
        path: The file to write.
        spare_bytes: Room to reserve for each element of the axes, beyond what the first piece needs.
    """
    import h5netcdf

    def variables(piece: Any) -> list[tuple[str, str, Any]]:
        return [
            (group, name, variable)
            for group in groups
            for name, variable in piece[group].variables.items()
            if variable.dimensions[: len(axes)] == axes
        ]

    with h5netcdf.File(next(iter(places))) as piece:
        each = sum(math.prod(x.shape[len(axes) :]) * x.dtype.itemsize for _, _, x in variables(piece))
    elements = math.prod(skeleton[groups[0]].sizes[axis] for axis in axes)
    write_netcdf(skeleton, path)
    with appending(path, (each + spare_bytes) * elements) as whole:
        for file, place in places.items():
            with h5netcdf.File(file) as piece:
                for group, name, part in variables(piece):
                    variable_like(part, whole[group], name)[place] = part[...]
        yield whole


def variable_like(like: Any, group: Any, name: str, dtype: Any = None) -> Any:
    """Return this variable of an open group. If there is none, it is made with the axes and attributes of `like`."""
    if name not in group.variables:
        for axis, size in zip(like.dimensions, like.shape, strict=True):
            if axis not in group.dimensions:  # it has no coordinate, and so is not in the skeleton
                group.dimensions[axis] = size
        attributes = dict(like.attrs)
        blank = attributes.pop("_FillValue", None)
        made = group.create_variable(name, like.dimensions, dtype or like.dtype, fillvalue=blank)
        made.attrs.update(attributes)
    return group.variables[name]
