"""From a sequence to one result file, which is written as the frames are fitted."""

import time
from collections.abc import Iterable
from pathlib import Path

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import check_writable, claimed
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.fitting import fitted_frames, is_video
from lidar_ppl.io.export.frame_files import ANIMATION, PICTURE, RESULT, remove_stale, write_beside
from lidar_ppl.io.export.growing_file import begin_file, extend_file
from lidar_ppl.measurement.frames import Frames
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.models import Model
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.frames import Stacker
from lidar_ppl.results.stored_geometry import with_geometry
from lidar_ppl.tiling.tasks import on_scan

# A batch is written when it reaches any of these, which is therefore all that a killed run can lose.
_MOST_FRAMES, _MOST_BYTES, _MOST_SECONDS = 128, 2**25, 2.0


def fit_video(
    frames: Frames,
    folder: Path,
    model: Model,
    seed: int,
    progress: bool,
    geometry: Geometry,
    clouds: bool,
    mesh: bool,
) -> list[Path]:
    """Returns the paths of all that was written. A frame that is refused ends the run, and those before it are kept."""
    check_writable(folder, RESULT, PICTURE, ANIMATION)
    geometry.check_size(frames[0].pixel_grid().input_size)
    with claimed(folder):
        fitted = fitted_frames(frames, on_scan(model, frames[0]), seed)
        kept, refusal = write_frames(fitted, frames, folder, geometry, progress)
        written = write_beside(folder, geometry, clouds, mesh)
    if refusal:
        before = "frame before it is" if kept == 1 else f"{kept:,} frames before it are"
        raise InputError(f"{refusal}. The {before} in {written[0]}") from refusal
    return written


def refuse_flags(model: Model, for_video: dict[str, object], for_others: dict[str, object]) -> None:
    """Each of the two gives flags' values by their keywords, with None for those that were not given."""
    unfit = for_others if is_video(model) else for_video
    if name := next((name.replace("_", "-") for name, value in unfit.items() if value is not None), None):
        raise InputError(
            f"--{name} has no meaning for video, which fits whole frames one after another; drop it"
            if is_video(model)
            else f"--{name} is for sequences; add --model video, or drop it"
        )


def write_frames(
    results: Iterable[xr.DataTree], frames: Frames, folder: Path, geometry: Geometry, progress: bool
) -> tuple[int, InputError | None]:
    """Returns the number of frames that were written, and what refused the next one."""
    stacker, due, results = Stacker(frames), 0.0, iter(results)

    def write() -> None:
        begun, batch = stacker.added > stacker.waiting, stacker.batch()
        batch = with_distances(with_geometry(batch, geometry))
        batch.attrs["frames_in_input"] = len(frames)
        if begun:
            extend_file(batch, folder / RESULT)
        else:
            begin_file(batch, folder / RESULT)
            remove_stale(folder)

    try:
        with progress_bar(f"Fitting {len(frames):,} frames", len(frames), progress) as advance:
            while stacker.added < len(frames):
                try:
                    stacker.add(next(results))
                except InputError as error:
                    if not stacker.added:
                        raise
                    return stacker.added, error
                advance(1)
                if (
                    stacker.waiting >= _MOST_FRAMES
                    or stacker.waiting_bytes >= _MOST_BYTES
                    or time.monotonic() > due
                ):
                    write()
                    due = time.monotonic() + _MOST_SECONDS
    finally:
        if stacker.waiting:
            write()
    return stacker.added, None
