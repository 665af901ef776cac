"""The folder of one result. Its files are replaced together, so that they never describe different results."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, Self

import xarray as xr

from lidar_ppl._util.files import Permission, check_writable, claimed, move_into_place, staging
from lidar_ppl._util.ownership import RECORD, ours
from lidar_ppl.io.export.geopackage import missing_package, write_geopackage
from lidar_ppl.io.export.georeference import is_located
from lidar_ppl.io.export.inputs import files_named, permission_for
from lidar_ppl.io.export.profile_csv import write_photons_csv, write_profile_csv
from lidar_ppl.io.result_file import RESULT, open_result
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.results.frames import frame_at, is_sequence
from lidar_ppl.results.heights import is_profile, is_terrain
from lidar_ppl.results.points import has_points

PICTURE, ANIMATION, REPORT, RUN = "overview.png", "animation.gif", "report.html", "run.toml"
CHANGE = "change.png"  # It is drawn beside a result that has the maps of a change.
POINTS, MESH = "points.ply", "mesh.ply"
# A profile has these in place of its points.
SEGMENTS, SURFACES, PHOTONS = "profile_segments.csv", "profile_surfaces.csv", "profile_photons.csv"
GEOPACKAGE = "profile.gpkg"
CLOUDS = "points"  # the folder of the frames' points and meshes
OF_ONE_SCAN = POINTS, MESH, SEGMENTS, SURFACES, PHOTONS, GEOPACKAGE
Writers = dict[str, Callable[[Path], object]]


@dataclass(frozen=True)
class ResultFolder:
    """Where a result goes. It stands for its path, so the command line can pass it to `save` and `fit_large`.

    Attributes:
        path: The folder.
        permission: What may be replaced in it.
        report: Gives the text of report.html from the stored result, if that file is wanted.
        run: The text of run.toml, if that file is wanted.
    """

    path: Path
    permission: Permission
    report: Callable[[xr.DataTree], str] | None = None
    run: str | None = None

    @classmethod
    def of(cls, folder: str | os.PathLike[str], overwrite: bool, *arguments: Any) -> Self:
        """The files that the arguments name are inputs, and so are never replaced."""
        if isinstance(folder, cls):
            return replace(folder, permission=folder.permission.reading(files_named(arguments)))
        return cls(Path(folder).expanduser(), permission_for(overwrite, *arguments))

    def __fspath__(self) -> str:
        return str(self.path)

    def within(self, name: str) -> "ResultFolder":
        return ResultFolder(self.path / name, self.permission)

    def check(self, *names: str) -> None:
        """Refuse, before any work, unless these files and those that every result has may be written."""
        extras = [name for name, wanted in ((REPORT, self.report), (RUN, self.run)) if wanted]
        self.permission.check(self.path, RESULT, PICTURE, *extras, *names)
        if any(name.startswith(f"{CLOUDS}/") for name in names):
            check_writable(self.path / CLOUDS)

    def check_subfolders(self, subfolders: Iterable["ResultFolder"]) -> None:
        """Refuse, before any work, unless a result may be written into each of these, and run.toml beside them."""
        self.permission.check(self.path, *([RUN] if self.run else []))
        for subfolder in subfolders:
            subfolder.check(*OF_ONE_SCAN)

    def holds(self, pattern: str) -> bool:
        """Whether a file of ours matches the pattern."""
        return bool(ours(self.path.glob(pattern)))

    def write(
        self,
        write_result: Callable[[Path], object],
        geometry: Geometry,
        mesh: bool = False,
        clouds: bool = False,
        keep: Sequence[str] = (),
    ) -> list[Path]:
        """Replace the earlier result, once all the new files are finished. Return their paths, result.nc first.

        Args:
            write_result: Writes result.nc. The other files are made from that, which need not fit in memory.
            geometry, mesh, clouds: As in `companions`.
            keep: The names of earlier files that describe this result too.
        """
        with claimed(self.path), staging(self.path) as work:
            write_result(work / RESULT)
            with open_result(work / RESULT) as tree:
                writers = companions(tree, geometry, mesh, clouds)
                if self.report:
                    writers[REPORT] = partial(_write_text, self.report(tree))
                _write_all(work, writers)
            self._replace_files(work, [RESULT, *writers], keep)
        return [self.path / name for name in (RESULT, *dict.fromkeys(Path(x).parts[0] for x in writers))]

    def forget_run(self) -> None:
        """Remove the run.toml of a folder of results, before the first of those is replaced."""
        if not (self.path / RESULT).exists():
            for path in self.permission.removable([self.path / RUN]):
                path.unlink()

    def finish_subfolders(self) -> None:
        """Make it the folder of the results in its subfolders, in place of any result of its own."""
        with claimed(self.path), staging(self.path) as work:
            self._replace_files(work, [], ())

    def _replace_files(self, work: Path, names: list[str], keep: Sequence[str]) -> None:
        """The earlier result's other files go first. So a kill at any moment leaves the files of only one result."""
        if self.run:
            _write_text(self.run, work / RUN)
            names = [*names, RUN]
        earlier = [
            self.path / x for x in (RUN, REPORT, PICTURE, ANIMATION, CHANGE, *OF_ONE_SCAN) if x not in keep
        ]
        earlier += [x for stem in ("frame", "mesh") for x in self.path.glob(f"{CLOUDS}/{stem}_*.ply")]
        had_clouds = any(path.parent != self.path for path in earlier)
        if RESULT not in names:
            earlier.append(self.path / RESULT)
        move_into_place(work, self.path, names, self.permission, outdated=earlier)
        with suppress(OSError):
            if had_clouds and set(os.listdir(self.path / CLOUDS)) <= {RECORD}:
                (self.path / CLOUDS / RECORD).unlink(missing_ok=True)
                (self.path / CLOUDS).rmdir()


def companions(tree: xr.DataTree, geometry: Geometry, mesh: bool, clouds: bool) -> Writers:
    """Return the files that go beside a result.nc, by name, each with the function that writes it.

    Args:
        tree: The result.
        geometry: It places the points.
        mesh: Whether a mesh is wanted. An image with several returns a pixel always has one.
        clouds: Whether each frame's points are wanted.
    """
    from lidar_ppl.io.export.point_cloud import is_image, write_ply
    from lidar_ppl.plotting.frames import animate
    from lidar_ppl.plotting.overview import overview

    def write_frame(place: int, meshed: bool, path: Path) -> None:
        write_ply(frame_at(tree, place), path, geometry, mesh=meshed)

    writers: Writers = {PICTURE: lambda path: overview(tree).savefig(path, dpi=110)}
    if is_sequence(tree):
        writers[ANIMATION] = partial(animate, tree)
        numbers = tree["frames"].to_dataset()["frame"].values
        for name, (place, meshed) in frame_clouds(numbers, clouds, mesh and is_image(tree)).items():
            writers[name] = partial(write_frame, place, meshed)
    elif is_profile(tree):
        writers |= profile_files(tree)
    elif has_points(tree):
        writers[POINTS] = partial(write_ply, tree, geometry=geometry)
        if (mesh or "return_range_m" in tree["maps"]) and is_image(tree):
            writers[MESH] = partial(write_ply, tree, geometry=geometry, mesh=True)
    return writers


def profile_files(tree: xr.DataTree) -> Writers:
    """Return a profile's tables, and its GeoPackage if that can be written."""
    writers: Writers = {SEGMENTS if is_terrain(tree) else SURFACES: partial(write_profile_csv, tree)}
    if "photons" in tree.children:
        writers[PHOTONS] = partial(write_photons_csv, tree)
    if is_located(tree) and not missing_package():
        writers[GEOPACKAGE] = partial(write_geopackage, tree)
    return writers


def frame_clouds(numbers: Iterable[int], clouds: bool, mesh: bool) -> dict[str, tuple[int, bool]]:
    """Return the names of the frames' PLY files, each with its frame's place and whether it is a mesh."""
    numbers = list(numbers)
    digits = len(str(numbers[-1]))
    return {
        f"{CLOUDS}/{stem}_{number:0{digits}}.ply": (place, stem == "mesh")
        for stem, wanted in (("frame", clouds), ("mesh", mesh))
        if wanted
        for place, number in enumerate(numbers)
    }


def _write_all(work: Path, writers: Mapping[str, Callable[[Path], object]]) -> None:
    for name, write in writers.items():
        (work / name).parent.mkdir(exist_ok=True)
        write(work / name)


def _write_text(text: str, path: Path) -> None:
    path.write_text(text, "utf-8", "replace")


def import_writers() -> None:
    """They take over a second, which is why this module imports them late."""
    for name in ("io.export.point_cloud", "plotting.overview", "plotting.report.page"):
        import_module(f"lidar_ppl.{name}")
    for name in ("h5netcdf", "matplotlib.backends.backend_agg"):
        import_module(name)
