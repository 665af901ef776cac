"""ICESat-2's ATL03 granules, of versions 6 and 7. Only the chosen stretch of one beam is read."""

from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import check_memory
from lidar_ppl.io.stores.cf_coding import text_of
from lidar_ppl.io.tracks import flags
from lidar_ppl.io.tracks.beams import BEAMS, choose_beam
from lidar_ppl.io.tracks.distances import line_on_ellipsoid
from lidar_ppl.io.tracks.echo_path import measured_pulse
from lidar_ppl.io.tracks.geolocation import Geolocation, values_of_photons
from lidar_ppl.measurement.track import Track

_SLACK = 100.0  # m by which a photon may lie outside its geolocation segment
_METRES_PER_DEGREE = 1e5  # at least
_BYTES_PER_PHOTON = 200  # while it is read and cut
_BAND_SLACK, _MOST_STRAYS = (
    5.0,
    0.2,
)  # m beyond its bands, and the share of the photons that may lie so far out
_OF_SEGMENTS = (
    "geolocation/podppd_flag",
    "geolocation/ref_elev",
    "geolocation/ref_azimuth",
    "geolocation/full_sat_fract",
    "geophys_corr/geoid",
)
_STRONG_SIDE = {0: "l", 1: "r"}  # for sc_orient backward and forward


def is_atl03(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        named = text_of(file.attrs.get("short_name", "")) == "ATL03"
        return named or any(f"{beam}/heights/h_ph" in file for beam in BEAMS)


def read_atl03(path: Path, choice: Choice) -> Track:
    import h5py

    with h5py.File(path) as file:
        if not (present := [beam for beam in BEAMS if beam in file]):
            raise InputError(
                f"{path} is an ATL03 granule with no beams in it; fetch one that covers your region"
            )
        photons = [len(file.get(f"{beam}/heights/h_ph", ())) for beam in present]
        labels = [{"beam": beam, "strength": _strength(file, beam)} for beam in present]
        at, (name, is_weak), notes = choose_beam(path, labels, photons, choice.beam)
        if not photons[at]:
            track = Track.of([], [])
        elif segments := Geolocation.of(file[name]):
            track = _stretch(path, segments, choice)
        else:
            track = _without_segments(path, file[name])
        pulse = measured_pulse(file, name)
    notes.append("heights are above the WGS 84 ellipsoid")
    return track.replace(
        notes=(*notes, *track.notes), pulse=pulse, datum="ellipsoid", beam=name, is_weak=is_weak
    )


def _strength(file: Any, beam: str) -> str:
    """A subset may have lost the beam's attributes, but the satellite's orientation also says which side is strong."""
    if stated := text_of(file[beam].attrs.get("atlas_beam_type", "")):
        return stated
    orientation = np.unique(file.get("orbit_info/sc_orient", ()))
    if orientation.size != 1 or orientation.item() not in _STRONG_SIDE:
        return ""
    return "strong" if beam.endswith(_STRONG_SIDE[orientation.item()]) else "weak"


def _stretch(path: Path, segments: Geolocation, choice: Choice) -> Track:
    """A photon's distance counts from the start of its geolocation segment."""
    beam, notes = segments.beam, ["distances count from the equator"]
    listed, held = int(segments.photons.sum()), len(beam["heights/h_ph"])
    if listed != held:
        mismatch = f"the geolocation segments of {beam.name[1:]} list {listed:,} photons, but it has {held:,}"
        segments = segments.recounted(held - listed)
        notes.append(f"{mismatch}, as in some subsets; the count at one end of the track was mended")
    own = _wanted_segments(path, segments, choice)
    first = int(segments.photons[: own.start].sum())
    part = slice(first, first + int(segments.photons[own].sum()))
    start = segments.start[segments.photons > 0]
    _check_size(
        path, beam, part, f"choose a stretch with --along-track A:B, within {start[0]:.0f}:{start[-1]:.0f}"
    )
    segment = np.repeat(np.arange(own.start, own.stop), segments.photons[own])
    track = _photons(beam, part, segments.start[segment] + beam["heights/dist_ph_along"][part])
    given = _photon_flags(beam, part, track)
    for name in _OF_SEGMENTS:
        if (values := segments.values(name)) is not None:
            given[name.partition("/")[2]] = values.astype(np.float32)[segment[track.index - part.start]]
    track = track.replace(coverage=segments.coverage(own), notes=(*notes, *track.notes))
    return _with_checked_bands(flags.applied(track, given))


def _wanted_segments(path: Path, segments: Geolocation, choice: Choice) -> slice:
    low, high = choice.stretch
    lit = segments.photons > 0
    wanted = lit & (segments.start > low - _SLACK) & (segments.start < high + _SLACK)
    latitude, longitude = (segments.values(f"geolocation/reference_photon_{x}") for x in ("lat", "lon"))
    if latitude is not None and np.isfinite(latitude[lit]).all():
        known = longitude is not None and np.isfinite(longitude[lit]).all()
        wanted &= choice.holds(latitude, longitude if known else None, _SLACK / _METRES_PER_DEGREE)
    if not wanted.any():
        places = (None if x is None else x[lit] for x in (latitude, longitude))
        raise choice.outside(path, segments.start[lit], *places)
    return slice(int(wanted.argmax()), wanted.size - int(wanted[::-1].argmax()))


def _without_segments(path: Path, beam: Any) -> Track:
    """Read a subset whose geolocation segments do not give the photons' distances."""
    if "heights/lat_ph" not in beam or "heights/lon_ph" not in beam:
        raise InputError(
            f"{path} gives no position of the photons of {beam.name[1:]}; fetch the granule with lat_ph and lon_ph, "
            "or with dist_ph_along, segment_dist_x and a segment_ph_cnt that adds up to its photons"
        )
    part = slice(0, len(beam["heights/h_ph"]))
    _check_size(path, beam, part, "fetch a smaller region, or the granule with its group geolocation")
    track = _photons(
        beam, part, line_on_ellipsoid(beam["heights/lat_ph"][()], beam["heights/lon_ph"][()]).along
    )
    given = _photon_flags(beam, part, track)
    for name in _OF_SEGMENTS:
        if (values := values_of_photons(beam, name)) is not None:
            given[name.partition("/")[2]] = values[track.index]
        elif name in beam:
            raise InputError(
                f"the photons of {beam.name[1:]} in {path} cannot be matched to its {name}, since segment_ph_cnt is "
                "missing or does not add up; fetch the granule again, whole or with delta_time"
            )
    return flags.applied(track, given).noting(
        "distances computed from latitude and longitude, since dist_ph_along, segment_dist_x or segment_ph_cnt is "
        "missing or does not match the photons"
    )


def _check_size(path: Path, beam: Any, part: slice, remedy: str) -> None:
    try:
        check_memory(path, _BYTES_PER_PHOTON * (part.stop - part.start))
    except InputError:
        raise InputError(
            f"the {part.stop - part.start:,} photons of {beam.name[1:]} in {path} are too many for this machine's "
            f"memory; {remedy}"
        ) from None


def _photons(beam: Any, part: slice, along: np.ndarray) -> Track:
    latitude, longitude = (beam[x][part] if x in beam else None for x in ("heights/lat_ph", "heights/lon_ph"))
    return Track.of(along, beam["heights/h_ph"][part], latitude, longitude, first=part.start)


def _photon_flags(beam: Any, part: slice, track: Track) -> dict[str, np.ndarray]:
    """The confidence has a value for each kind of surface. The lowest is taken, as the echo path has the lowest."""
    return {
        name: beam[f"heights/{name}"][part]
        .reshape(part.stop - part.start, -1)
        .min(1)[track.index - part.start]
        for name in ("quality_ph", "signal_conf_ph")
        if f"heights/{name}" in beam
    }


def _with_checked_bands(track: Track) -> Track:
    """Bands that do not hold the photons would make the window miss them, so they are then not used."""
    sample = slice(None, None, max(track.along.size // 10_000, 1))
    if not track.coverage or (bands := track.coverage.bands_at(track.along[sample])) is None:
        return track
    height = track.height[sample, None]
    inside = ((height > bands[..., 0] - _BAND_SLACK) & (height < bands[..., 1] + _BAND_SLACK)).any(1)
    if np.count_nonzero(~inside) <= _MOST_STRAYS * inside.size:
        return track
    return track.replace(coverage=track.coverage.replace(bands=None)).noting(
        f"the telemetry bands were not used, because {np.mean(~inside):.0%} of the photons lie outside them"
    )
