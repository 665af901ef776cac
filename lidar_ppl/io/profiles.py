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
from lidar_ppl.measurement.track import Pulse, Track
from lidar_ppl.measurement.units import format_time, parse_width

TRACK_FLAGS = "segment", "beam", "along_track", "latitudes", "heights", "bbox"
_USUAL_FWHM = 1.6e-9  # s: about that of ICESat-2's response


def refuse_flags(path: Path, flags: Mapping[str, Any], reason: str) -> None:
    for name, value in flags.items():
        if value is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} has no meaning for {path}, {reason}; drop it")


def from_track(path: Path, track: Track, choice: Choice, irf: Any, irf_fwhm: Any, irf_bin_width: Any) -> Scan:
    """Its bins are a quarter of the response wide, unless `choice` says otherwise."""
    choice.refuse(path, "channel", "frames", "axes", "pixels")
    fwhm = _fwhm(irf, irf_fwhm, irf_bin_width, choice)
    if choice.bin_width is not None:
        width = parse_width(choice.bin_width, "the bin width")
    else:
        width = (fwhm or _USUAL_FWHM) / BINS_PER_FWHM
    scan = cut(_chosen(path, track, choice), choice.segment, width, choice.heights)
    if irf is not None or irf_fwhm is not None:
        return scan
    if track.pulse is None:
        return scan.with_instrument(irf_fwhm=_USUAL_FWHM).noting(
            f"the response taken as ICESat-2's, a Gaussian of {format_time(_USUAL_FWHM)} (--irf-fwhm changes that)"
        )
    response = _on_bins(track.pulse, width)
    return scan.with_instrument(irf=response).noting(
        f"the response is the one measured through the transmitter echo path, {format_time(response.fwhm * width)} "
        "wide (--irf-fwhm changes that)"
    )


def _on_bins(pulse: Pulse, width: float) -> Response:
    """ATL03's heights refer to the centroid of the pulse, so that is where a return's depth is marked."""
    time = pulse.time - np.average(pulse.time, weights=pulse.share)
    half_step = (time[1] - time[0]) / 2
    before, after = (int(np.ceil(abs(end) / width)) for end in time[[0, -1]])
    edges = width * (np.arange(-before, after + 2) - 0.5)
    cumulative = np.interp(
        edges, np.r_[time[0] - half_step, time + half_step], np.r_[0, pulse.share.cumsum()]
    )
    values = np.diff(cumulative).clip(0)
    return Response((values / values.sum())[None], before)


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
    if (choice.latitudes is not None or choice.bbox is not None) and kept.size:
        if track.latitude is None or (choice.bbox is not None and track.longitude is None):
            missing = "latitudes" if track.latitude is None else "longitudes"
            raise InputError(f"{path} gives no {missing}; choose a stretch with --along-track A:B")
        kept &= choice.holds(track.latitude, track.longitude)
    if kept.all():
        return track
    if not kept.any():
        raise choice.outside(path, track.along, track.latitude, track.longitude)
    track = track.where(kept)
    return track.noting(f"kept the stretch from {track.along.min():,.0f} to {track.along.max():,.0f} m")
