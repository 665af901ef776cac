"""The pieces that a run has finished, from which it goes on after an interruption. docs/results.md has the format."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.inference.mcmc.checkpoint import differences
from lidar_ppl.io.export.netcdf import write_netcdf
from lidar_ppl.io.result_file import open_result

SAMPLE = "sample"


class Store(NamedTuple):
    """Each piece is a result file, whose attribute `run` says what it is of."""

    folder: Path
    identity: dict[str, Any]

    def path(self, name: object) -> Path:
        return self.folder / f"{name}.nc"

    def stored_identity(self) -> dict[str, Any]:
        """Empty if nothing is stored."""
        return run_of(self.path(SAMPLE)) if self.path(SAMPLE).exists() else {}

    def has(self, name: object) -> bool:
        """A piece of another run is refused, and left alone."""
        if not self.path(name).exists():
            return False
        if differing := differences(self.identity, run_of(self.path(name))):
            raise InputError(
                f"{self.folder} is from an unfinished run with other {', '.join(differing)}; repeat that run to "
                "resume it. To start afresh, delete it or write elsewhere"
            )
        return True

    def put(self, name: object, tree: xr.DataTree) -> None:
        tree.attrs["run"] = json.dumps(self.identity)
        with whole_files(self.folder, self.path(name).name) as (unfinished,):
            write_netcdf(tree, unfinished)

    def get(self, name: object) -> xr.DataTree:
        with open_result(self.path(name), whole=False) as tree:
            return tree.load()

    def remove(self, *names: object) -> None:
        for name in names:
            self.path(name).unlink()
        with suppress(OSError):  # it holds something else too
            self.folder.rmdir()


def run_of(path: Path) -> dict[str, Any]:
    with open_result(path, whole=False) as tree:
        return json.loads(tree.attrs.get("run", "{}"))
