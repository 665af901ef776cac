"""ICESat-2's ATL03 granules, by NASA's data dictionary. Only the chosen stretch of one beam is read."""

from pathlib import Path
from typing import Any

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.io.arrays.recordings import Choice
from lidar_ppl.io.arrays.variables import check_memory
from lidar_ppl.io.stores.cf_coding import text_of
from lidar_ppl.measurement.track import Track

BEAMS = "gt1l", "gt1r", "gt2l", "gt2r", "gt3l", "gt3r"
_FWHM = 1.6e-9  # s: about that of ATLAS's pulse
_SLACK = 100.0  # m by which a photon may lie outside its geolocation segment
_BYTES_PER_PHOTON = 200  # while it is read and cut
_ECHO_PATH_QUALITY, _ECHO_PATH_CONFIDENCE = (
    3,
    -2,
)  # flags of light that reaches the detector within the instrument


def is_atl03(path: Path) -> bool:
    import h5py

    with h5py.File(path) as file:
        named = text_of(file.attrs.get("short_name", "")) == "ATL03"
        return named or any(f"{beam}/heights/h_ph" in file for beam in BEAMS)


def read_atl03(path: Path, choice: Choice) -> Track:
    import h5py

    with h5py.File(path) as file:
        beam, note = _chosen_beam(path, file, choice.beam)
        track = _stretch(path, file[beam], choice) if _photons(file, beam) else Track.of([], [])
    notes = note, "heights are above the WGS 84 ellipsoid, and distances count from the equator"
    return track.replace(notes=(*notes, *track.notes), usual_fwhm=_FWHM)


def _photons(file: Any, beam: str) -> int:
    return len(file.get(f"{beam}/heights/h_ph", ()))


def _chosen_beam(path: Path, file: Any, wanted: str | None) -> tuple[str, str]:
    def describe(beam: str) -> str:
        strength = text_of(file[beam].attrs.get("atlas_beam_type", ""))
        return f"{beam} ({f'{strength}, ' if strength else ''}{_photons(file, beam):,} photons)"

    present = [beam for beam in BEAMS if beam in file]
    listing = ", ".join(map(describe, present))
    if not present:
        raise InputError(f"{path} is an ATL03 granule with no beams in it; fetch one that covers your region")
    if wanted is None:
        beam = max(present, key=lambda beam: _photons(file, beam))
        return beam, f"read beam {beam}, which has the most photons (--beam changes that), of: {listing}"
    if (beam := str(wanted).lower()) not in present:
        raise InputError(f"{path} has no beam {wanted!r}; choose from: {listing}")
    return beam, f"read beam {describe(beam)}"


def _stretch(path: Path, beam: Any, choice: Choice) -> Track:
    """A photon's distance counts from the start of its geolocation segment, which lists its photons from 1."""

    def load(name: str, part: slice = slice(None)) -> np.ndarray:
        if name not in beam:
            raise InputError(f"{path} lacks {beam.name[1:]}/{name}; fetch the granule with that variable")
        return beam[name][part]

    start, first, count = (
        load(f"geolocation/{name}") for name in ("segment_dist_x", "ph_index_beg", "segment_ph_cnt")
    )
    used = (count > 0) & (first > 0)
    start, first, count = start[used], first[used].astype(np.int64) - 1, count[used].astype(np.int64)
    # A subset of a granule may keep the whole one's indices, so the counts alone place the photons.
    if count.sum() != len(beam["heights/h_ph"]) or (np.diff(first) <= 0).any():
        raise InputError(
            f"the geolocation segments of {beam.name[1:]} in {path} list {count.sum():,} photons, which are not its "
            f"{len(beam['heights/h_ph']):,} in their order; fetch the granule again, whole"
        )
    first = np.cumsum(count) - count
    low, high = choice.stretch
    wanted = (start > low - _SLACK) & (start < high + _SLACK)
    if choice.latitudes is not None and "geolocation/reference_photon_lat" in beam:
        (south, north), latitude = choice.latitude_span, load("geolocation/reference_photon_lat")[used]
        wanted &= (latitude > south - _SLACK / 1e5) & (latitude < north + _SLACK / 1e5)
    if not wanted.any():
        raise choice.outside(path, start, load("heights/lat_ph", np.s_[:: max(count.sum() // 1000, 1)]))
    own = slice(wanted.argmax(), wanted.size - wanted[::-1].argmax())
    part = slice(int(first[own][0]), int(first[own][0] + count[own].sum()))
    try:
        check_memory(path, _BYTES_PER_PHOTON * (part.stop - part.start))
    except InputError:
        raise InputError(
            f"the {part.stop - part.start:,} photons of {beam.name[1:]} in {path} are too many for this machine's "
            f"memory; choose a stretch with --along-track A:B, within {start[0]:.0f}:{start[-1]:.0f}"
        ) from None
    place = [load(x, part) if x in beam else None for x in ("heights/lat_ph", "heights/lon_ph")]
    track = Track.of(
        np.repeat(start[own].astype(float), count[own]) + load("heights/dist_ph_along", part),
        load("heights/h_ph", part),
        place[0],
        place[1],
        first=part.start,
    )
    internal = np.zeros(part.stop - part.start, bool)
    if "heights/quality_ph" in beam:
        internal |= load("heights/quality_ph", part) == _ECHO_PATH_QUALITY
    if "heights/signal_conf_ph" in beam:
        internal |= (
            load("heights/signal_conf_ph", part).reshape(internal.size, -1) == _ECHO_PATH_CONFIDENCE
        ).any(1)
    internal = internal[track.index - part.start]
    note = f"left out {internal.sum():,} photons that are flagged as the transmitter echo path"
    return track.where(~internal).noting(note) if internal.any() else track
