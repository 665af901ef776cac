"""From a track's photons and the reading flags to a scan."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice, Curve
from lidar_ppl.io.auxiliary.responses import read_response
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.segments import BINS_PER_FWHM, cut
from lidar_ppl.measurement.track import Track
from lidar_ppl.measurement.units import format_time, parse_width

TRACK_FLAGS = "segment", "beam", "along_track", "latitudes", "heights"
_USUAL_BIN = 4e-10  # s, where nothing says how wide the response is


def refuse_flags(path: Path, flags: Mapping[str, Any], reason: str) -> None:
    for name, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no meaning for {path}, {reason}; drop it")


def from_track(path: Path, track: Track, choice: Choice, irf: Any, irf_fwhm: Any, irf_bin_width: Any) -> Scan:
    """Its bins are a quarter of the response wide, unless `choice` says otherwise."""
    choice.refuse(path, "channel", "frames", "axes", "pixels")
    fwhm = _fwhm(irf, irf_fwhm, irf_bin_width, choice)
    usual = track.usual_fwhm if irf is None and irf_fwhm is None else None
    if usual:
        track = track.noting(
            f"the response taken as a Gaussian of {format_time(usual)} (--irf-fwhm changes that)"
        )
    if choice.bin_width is not None:
        width = parse_width(choice.bin_width, "the bin width")
    else:
        width = (fwhm or usual or BINS_PER_FWHM * _USUAL_BIN) / BINS_PER_FWHM
    return cut(_chosen(path, track, choice), choice.segment, width, choice.heights).with_instrument(
        irf_fwhm=usual
    )


def _fwhm(irf: Any, irf_fwhm: Any, irf_bin_width: Any, choice: Choice) -> float | None:
    """In seconds, if it is known."""
    if irf_fwhm is not None:
        return parse_width(irf_fwhm, "the response's width")
    if irf is None or (isinstance(irf, str) and irf == "auto") or choice.bin_width is not None:
        return None
    if not isinstance(irf, Response):
        raw = read_response(irf) if isinstance(irf, str | os.PathLike) else Curve(np.asarray(irf))
        if own := raw.bin_width if irf_bin_width is None else parse_width(irf_bin_width, "--irf-bin-width"):
            return own * Response.from_histogram(raw.values).fwhm
    raise InputError(
        "a track has no bins, so the response must say how wide its own are; add --irf-bin-width TIME, or "
        "--bin-width TIME to give the profile the same"
    )


def _chosen(path: Path, track: Track, choice: Choice) -> Track:
    low, high = choice.stretch
    kept = (track.along >= low) & (track.along < high)
    if choice.latitudes is not None and kept.size:
        if track.latitude is None:
            raise InputError(f"{path} gives no latitudes; choose a stretch with --along-track A:B")
        south, north = choice.latitude_span
        kept &= (track.latitude >= south) & (track.latitude <= north)
    if kept.all():
        return track
    if not kept.any():
        raise choice.outside(path, track.along, track.latitude)
    track = track.where(kept)
    return track.noting(f"kept the stretch from {track.along.min():,.0f} to {track.along.max():,.0f} m")
