"""The result of each frame of a recording. Frames are taken in batches, so that its length costs no memory."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np
import xarray as xr

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.frames import sum_of
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.models.goodness import tested
from lidar_ppl.models.summary import Summary
from lidar_ppl.models.video.filtering import Filtered, check_for_frames
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.tree import build
from lidar_ppl.streaming.stream import Stream

_BATCH = 16  # frames that are given out together. The smoother looks as many further ahead.
_MOST_FLOATS = 2**27  # that the smoother keeps for a batch, which is shortened for large frames


def fit_sequence(
    frames: Iterable[Scan], model: Model, seed: int, times: Sequence[float] | None = None
) -> Iterator[xr.DataTree]:
    """If a frame is refused, those before it are given first."""
    causal, stream, waiting = check_for_frames(model).causal, None, list[tuple[Scan, Filtered]]()
    try:
        for frame, time in zip(frames, times or repeat(None), strict=False):
            if not isinstance(frame, Scan):
                raise InputError(f"a frame is a {type(frame).__name__}; make scans with lp.Scan.from_counts")
            stream = stream or Stream(frame, model)
            waiting.append(stream._advance(frame, time))
            batch = int(np.clip(_MOST_FLOATS // waiting[0][1].prior.size, 2, _BATCH))
            if len(waiting) == batch * (1 if causal else 2):
                yield from _results(stream, waiting, batch, seed)
                del waiting[:batch]
    except InputError:
        yield from _results(stream, waiting, len(waiting), seed) if stream else ()
        raise
    yield from _results(stream, waiting, len(waiting), seed) if stream else ()


def _results(
    stream: Stream, waiting: list[tuple[Scan, Filtered]], number: int, seed: int
) -> Iterator[xr.DataTree]:
    """Of the first so many."""
    if not number:
        return
    model, (scans, filtered) = stream._filter.model, zip(*waiting, strict=True)
    found = (
        [x.found for x in filtered[:number]] if model.causal else stream._filter.smoothed(filtered, number)
    )
    posteriors = [stream._posterior(*pair) for pair in zip(found, scans, strict=False)]
    misfit, warnings = _tested(posteriors, scans[:number])
    notes = stream._like.notes
    for posterior, scan, own, frame in zip(posteriors, scans, found, filtered, strict=False):
        maps = {**posterior.maps, **stream._filter.residuals(own, frame.photons, scan), "misfit": misfit}
        posterior = posterior._replace(maps=maps, warnings=warnings)
        scan = scan.replace(notes=notes)
        yield build(posterior, Summary().example(posterior, scan), scan, model.name, model.settings(), seed)


def _tested(posteriors: list[Posterior], scans: Sequence[Scan]) -> tuple[np.ndarray, tuple[str, ...]]:
    """One frame has too few photons for a test of fit, so the batch is summed, in the pixels where nothing moved."""
    each = {
        name: np.stack([x.maps[name] for x in posteriors])
        for name in posteriors[0].maps
        if name != "radial_speed_bin"
    }
    maps = {
        name: x.sum(0) if name in ("signal", "background") else np.median(x, 0) for name, x in each.items()
    }
    maps["detected"] = each["detected"].all(0)
    width = scans[0].stride * scans[0].require_response().fwhm
    moved = each["detected"].any(0) & (~maps["detected"] | (np.ptp(each["depth_bin"], axis=0) > width))
    found = tested(Posterior(maps, {}), Summary(), sum_of(scans), moved)
    return found.maps["misfit"], found.warnings
