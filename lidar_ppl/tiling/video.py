"""From a sequence to one result file. Frames are stored in pieces as they are fitted, and joined at the end."""

import time
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import check_writable, claimed
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.fitting import fitted_frames, is_video
from lidar_ppl.io.export.frame_pieces import join_frames, piece_name, stored_batches, without_gaps
from lidar_ppl.io.export.pieces import UNFINISHED, Pieces
from lidar_ppl.io.export.result_folder import ANIMATION, ResultFolder, frame_clouds
from lidar_ppl.io.result_file import RESULT
from lidar_ppl.measurement.frames import Frames
from lidar_ppl.measurement.geometry import Geometry
from lidar_ppl.models.request import FitRequest
from lidar_ppl.results.distances import with_distances
from lidar_ppl.results.frames import Stacker
from lidar_ppl.results.stored_geometry import with_geometry
from lidar_ppl.tiling.tasks import on_scan

# A batch is written when it reaches any of these, which is therefore all that a killed run can lose.
_MOST_FRAMES, _MOST_BYTES, _MOST_SECONDS = 128, 2**25, 2.0


def fit_video(
    frames: Frames,
    folder: ResultFolder,
    identity: dict[str, Any],
    request: FitRequest,
    seed: int,
    progress: bool,
    geometry: Geometry,
    clouds: bool,
    mesh: bool,
) -> Path:
    """Return the path of result.nc.

    A frame that is refused ends the run, and those before it are kept. They never replace an earlier result.
    """
    pieces = Pieces(folder.path / UNFINISHED, identity)
    folder.check(ANIMATION, *frame_clouds(frames.numbers, clouds, mesh))
    check_writable(pieces.folder)
    geometry.check_size(frames[0].pixel_grid().input_size)
    with claimed(folder.path):
        fitted = fitted_frames(frames, on_scan(request, frames[0]), seed)
        kept, refusal = write_frames(fitted, frames, pieces, geometry, progress)
        if refusal and (folder.path / RESULT).exists():
            where = f"{pieces.folder}, and the earlier result is unchanged"
        else:
            batches = stored_batches(pieces.folder)
            where = str(folder.write(partial(join_frames, pieces.folder, batches), geometry, mesh, clouds)[0])
            pieces.remove(*map(piece_name, batches))
    if refusal:
        before = "frame before it is" if kept == 1 else f"{kept:,} frames before it are"
        raise InputError(f"{refusal}. The {before} in {where}") from refusal
    return folder.path / RESULT


def refuse_flags(request: FitRequest, for_video: dict[str, object], for_others: dict[str, object]) -> None:
    """Each of the two gives flags' values by their keywords, with None for those that were not given."""
    unfit = for_others if is_video(request) else for_video
    if name := next((name.replace("_", "-") for name, value in unfit.items() if value is not None), None):
        raise InputError(
            f"--{name} has no meaning for video, which fits whole frames one after another; drop it"
            if is_video(request)
            else f"--{name} is for sequences; add --model video, or drop it"
        )


def write_frames(
    results: Iterable[xr.DataTree], frames: Frames, pieces: Pieces, geometry: Geometry, progress: bool
) -> tuple[int, InputError | None]:
    """Return the number of frames that were fitted, and what refused the next one.

    The pieces of an earlier attempt at the same run stay. Their frames are fitted again, since the filter needs them,
    but are not written. The pieces of any other run are removed when the first new one is ready.
    """
    earlier = stored_batches(pieces.folder)
    reused = without_gaps([x for x in earlier if not pieces.differences(piece_name(x))])
    outdated, stored = [x for x in earlier if x not in reused], sum(map(len, reused))
    if stored == len(frames) and not outdated:
        return stored, None
    stacker, due, results = Stacker(frames), 0.0, iter(results)

    def write() -> None:
        places, batch = range(stacker.added - stacker.waiting, stacker.added), stacker.batch()
        if outdated:
            pieces.remove(*map(piece_name, outdated))
            outdated.clear()
        if places.stop > stored:
            batch = with_distances(with_geometry(batch, geometry))
            batch.attrs["frames_in_input"] = len(frames)
            pieces.put(piece_name(places), batch)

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
                    stacker.added == stored
                    or stacker.waiting >= _MOST_FRAMES
                    or stacker.waiting_bytes >= _MOST_BYTES
                    or time.monotonic() > due
                ):
                    write()
                    due = time.monotonic() + _MOST_SECONDS
    finally:
        if stacker.waiting:
            write()
    return stacker.added, None
