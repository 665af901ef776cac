"""From a large file, or a folder of frames, to result files."""

import json
import os
import warnings
from collections.abc import Mapping
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

from lidar_ppl._util import checks, defaults
from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl._util.files import check_writable, claimed
from lidar_ppl._util.findings import gathered
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.fitting import identity, is_video, requested
from lidar_ppl.inference.lattice.potentials import varies_by_place
from lidar_ppl.inference.mcmc.checkpoint import differences
from lidar_ppl.io.auxiliary.geometry_files import read_geometry
from lidar_ppl.io.export.folder import save
from lidar_ppl.io.export.pieces import UNFINISHED, Pieces, run_of
from lidar_ppl.io.export.result_folder import OF_ONE_SCAN, ResultFolder
from lidar_ppl.io.result_file import RESULT, open_result
from lidar_ppl.measurement.geometry import Geometry, Length
from lidar_ppl.measurement.pixel_grid import cut_maps
from lidar_ppl.models import Model
from lidar_ppl.models.engines.laplace import LaplaceEngine
from lidar_ppl.models.request import FitRequest
from lidar_ppl.priors import GraphField, PairField
from lidar_ppl.tiling import sources, tasks, tiles, video
from lidar_ppl.tiling.cluster import Runner, runner
from lidar_ppl.tiling.sequence import read_frames
from lidar_ppl.tiling.sources import Flags, Loader
from lidar_ppl.tiling.stitching import stitch

SAMPLE = "sample"  # the piece that holds what was learned
_MOST_PIXELS = 2**32


def fit_large(
    path: str | os.PathLike[str],
    folder: str | os.PathLike[str],
    model: str | Model | FitRequest = defaults.MODEL,
    *,
    reading: Mapping[str, Any] | None = None,
    tile: int = defaults.TILE,
    workers: int | None = None,
    scheduler: Any = None,
    seed: int = 0,
    progress: bool = True,
    pixel_pitch: Any = None,
    field_of_view: Any = None,
    range_offset: Length = None,
    intrinsics: Any = None,
    directions: Any = None,
    scan_angles: Any = None,
    pose: Any = None,
    mesh: bool = False,
    frames_per_step: int | None = None,
    frame_period: str | float | None = None,
    clouds: bool = False,
    overwrite: bool = False,
    **options: Any,
) -> list[Path]:
    """Fit a file tile by tile, or a folder frame by frame, with hyperparameters that are learned once.

    It writes what `save` writes into `folder`, or for each frame into a folder within it. After an interruption, the
    same call fits only what is left. The other keywords, and the warnings, are those of `fit` and `save`.

    Args:
        reading: Keywords of `read`.
        tile: The side of a tile in pixels, at most, with its halo. It sets the memory that a worker needs.
        workers: Start a Dask cluster of so many processes on this machine.
        scheduler: Or use this one: its address, or a `distributed.Client`. With neither, this process does the work.
        frames_per_step, frame_period: See `read_frames`. They are for `video`, which fits a folder or a file as one
            sequence, from its start, into one result file.
        clouds: For `video`, write each frame's points.
        overwrite: As in `save`. It also discards the unfinished tiles of another run.
        path: The file, or the folder of frames.
        model, seed, progress, options: As in `fit`.
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose, mesh: As in `save`.

    Returns:
        The paths of the result files, which `load` opens.
    """
    path, flags = Path(path).expanduser().resolve(), sources.anchored(reading or {})
    target = ResultFolder.of(folder, overwrite, path, flags, intrinsics, directions, scan_angles, pose)
    chosen, seed = requested(model, options), checks.whole(0)("the seed", seed)
    tile, workers = (
        checks.whole(3 * tiles.HALO)("tile", tile),
        checks.optional(checks.whole(1))("workers", workers),
    )
    if workers and scheduler is not None:
        raise InputError("--workers starts a cluster and --scheduler uses yours; drop one")
    sources.check_keywords(flags)
    timing: dict[str, Any] = {"frames_per_step": frames_per_step, "frame_period": frame_period}
    spread = {"tile": None if tile == defaults.TILE else tile, "workers": workers, "scheduler": scheduler}
    video.refuse_flags(chosen, {**timing, "clouds": clouds or None}, spread)
    check_writable(target.path)
    geometry = read_geometry(
        pixel_pitch, field_of_view, range_offset, intrinsics, directions, scan_angles, pose
    )
    job = _Job(target, flags, chosen, seed, progress, geometry, mesh)
    if is_video(chosen):
        sequence = read_frames(path, **{name: x for name, x in timing.items() if x is not None}, **flags)
        what = (
            job.identity(path) | timing | {"geometry": geometry.identity(), "release": version("lidar-ppl")}
        )
        return _warned(
            [video.fit_video(sequence, target, what, chosen, seed, progress, geometry, clouds, mesh)]
        )

    if sources.is_folder_of_frames(path):
        frames, notes = sources.list_frames(path, flags)
        with claimed(target.path), runner(workers, scheduler) as run:
            return _warned(job.fit_frames(frames, notes, run))
    target.check(*OF_ONE_SCAN)
    check_writable(target.path / UNFINISHED)
    image = sources.open_image(path, flags)
    job = job._replace(request=chosen.with_options(**cut_maps(image.grid, chosen.settings())))
    job.check_tiled(image.size)
    job = job._replace(program=None if chosen.family else job.check_program(image))
    geometry.check_size(image.grid.input_size)
    with claimed(target.path), runner(workers, scheduler) as run:
        return _warned([job.fit_tiles(path, image, tile, run)])


def _warned(results: list[Path]) -> list[Path]:
    each = []
    for path in results:
        with open_result(path) as tree:
            each.append(json.loads(tree.attrs["warnings"]))
    for warning in (
        gathered(each, "frames", names=[x.parent.name for x in results]) if len(each) > 1 else each[0]
    ):
        warnings.warn(warning, FitWarning, stacklevel=3)
    return results


class _Job(NamedTuple):
    folder: ResultFolder
    flags: Flags
    request: FitRequest
    seed: int
    progress: bool
    geometry: Geometry
    mesh: bool
    program: Any = None  # the fingerprint of a user's program

    def check_tiled(self, size: tuple[int, int]) -> None:
        settings = self.request.settings()
        self.request.check_maps(size)
        if not self.request.family and not isinstance(self.request.engine, LaplaceEngine):
            raise InputError(
                f"the program {self.request.name} may read a pixel's place, so it cannot be cut into tiles; "
                'fit it with lp.fit, or give engine="laplace", which tests that'
            )
        depths = getattr(self.request.model, "depths", None)
        if isinstance(depths, GraphField) or (isinstance(depths, PairField) and varies_by_place(depths)):
            raise InputError(
                f"{type(depths).__name__}, given as depths, differs from place to place, so it cannot be cut into "
                "tiles; fit it with lp.fit"
            )
        if size[0] * size[1] > _MOST_PIXELS:
            raise InputError(
                f"the scan claims {size[0]:,} x {size[1]:,} pixels, over the limit of {_MOST_PIXELS:,}; if it is not "
                "damaged, cut it into parts"
            )
        if settings.get("upsample"):
            raise InputError(
                "upsampled tiles cannot be joined; fit parts of the image with --crop, or drop upsample"
            )
        if settings.get("labelled") is not None:
            raise InputError(
                "tiles cannot share labelled pixels; fit the class priors first, and give --classes FILE"
            )
        if settings.get("draws") and "chains" not in settings:
            raise InputError("a tiled result holds maps and no draws; drop draws")

    def check_program(self, image: sources.Image) -> list[dict[str, str]]:
        """Refuse a program that reads a pixel's place, and return its fingerprints on the parts that were tried."""
        engine = self.request.engine
        assert isinstance(engine, LaplaceEngine)
        return [
            engine.check_tileable(self.request, image.loader(x)(None)) for x in tiles.trial_parts(image.size)
        ]

    def fit_tiles(self, path: Path, image: sources.Image, side: int, run: Runner) -> Path:
        store = Pieces(self.folder.path / UNFINISHED, self.identity(path) | {"tile": side})
        if (begun := self.request.as_begun(run_of(store.path(SAMPLE)))) is not self.request:
            return self._replace(request=begun).fit_tiles(path, image, side, run)
        every, left = dict(enumerate(tiles.cut(image.size, side), 1)), {}
        if self.folder.permission.overwrite:
            names = [x.stem for x in store.folder.glob("*.nc") if x.stem == SAMPLE or x.stem.isdecimal()]
            store.remove(*(x for x in names if run_of(store.path(x)) and store.differences(x)))
        finished = {name for name in (SAMPLE, *every) if store.has(name)}
        if SAMPLE not in finished:
            window = tiles.sample(image.size)
            learn = partial(
                tasks.learn, image.loader(window), tasks.on_window(self.request, window), self.seed
            )
            store.put(*next(run({SAMPLE: learn})))
        shared = tasks.Shared.of(store.get(SAMPLE))
        for number, tile in every.items():
            if number not in finished:
                own = image.loader(tile.window), tasks.on_window(self.request, tile.window)
                left[number] = partial(tasks.fit_tile, *own, shared, self.seed, number, tile)
        with progress_bar(f"Fitting {len(left)} of {len(every)} tiles", len(left), self.progress) as advance:
            for number, tree in run(left):
                store.put(number, tree)
                advance(1)
        whole = partial(stitch, store.get(SAMPLE), list(map(store.path, every)), image.size, self.geometry)
        written = self.folder.write(whole, self.geometry, self.mesh)
        store.remove(SAMPLE, *every)
        return written[0]

    def fit_frames(self, frames: dict[Path, Loader], notes: list[str], run: Runner) -> list[Path]:
        first = next(iter(frames))
        distinct = len({frame.stem for frame in frames}) == len(frames)  # a.tif and a.tiff are not
        folders = {frame: self.folder.within(frame.stem if distinct else frame.name) for frame in frames}
        common, notes = self.identity(first), [*notes, f"the hyperparameters were learned from {first.name}"]
        common["geometry"] = self.geometry.identity()
        runs = {x: {**common, "frame": sources.fingerprint(x, {})} for x in frames}
        outdated = {x for x in frames if differences(runs[x], run_of(folders[x].path / RESULT))}
        self.folder.check_subfolders(folders[x] for x in frames if x in outdated)
        # Nothing is kept of the learning: it costs one frame, and lets a folder grow between runs.
        ((_, sample),) = run({SAMPLE: partial(tasks.learn, frames[first], self.request, self.seed)})
        shared = tasks.Shared.of(sample)
        left = {
            frame: partial(tasks.fit_frame, load, self.request, shared, self.seed, number, frame.name)
            for number, (frame, load) in enumerate(frames.items(), 1)
            if frame in outdated
        }
        with progress_bar(
            f"Fitting {len(left)} of {len(frames)} frames", len(left), self.progress
        ) as advance:
            for frame, tree in run(left):
                own = json.loads(tree.attrs["notes"])
                tree.attrs.update(run=json.dumps(runs[frame]), notes=json.dumps([*own, *notes]))
                self.folder.forget_run()
                save(tree, folders[frame], mesh=self.mesh, **self.geometry.given)
                advance(1)
        if left or self.folder.run:
            self.folder.finish_subfolders()
        return [folder.path / RESULT for folder in folders.values()]

    def identity(self, path: Path) -> dict[str, Any]:
        program = {"program": self.program} if self.program else {}
        return {"data": sources.fingerprint(path, self.flags), **identity(self.request, self.seed), **program}
