"""Writes simulated tracks as tables, and as ATL03 granules by NASA's data dictionary."""

import h5py
import numpy as np
import pandas as pd

import lidar_ppl as lp

EQUATOR = 6_800_000.0  # m from there to the start of a granule's track


def write_table(path, track):
    header = "along_track (m),height (m),latitude,longitude"
    np.savetxt(path, np.column_stack(list(track.values())), "%.8f", ",", header=header, comments="")


def flat_track(length=600.0, span=(-20, 20), background=1.0, start=0.0, seed=0):
    """A level surface at 100 m. Each pulse has two photons from it, and `background` over `span` about it."""
    rng = np.random.default_rng(seed)
    pulses = start + np.arange(0.1, length, 0.7)
    surface, noise = (np.repeat(pulses, rng.poisson(mean, pulses.size)) for mean in (2, background))
    along = np.r_[surface, noise]
    height = 100 + np.r_[rng.normal(0, 0.1, surface.size), rng.uniform(*span, noise.size)]
    order = np.argsort(along, kind="stable")
    along, height = along[order], height[order]
    return {
        "along_track": along,
        "height": height,
        "latitude": 61 + along / 111_400,
        "longitude": 8 + 0 * along,
    }


def joined(*tracks):
    return {name: np.concatenate([track[name] for track in tracks]) for name in tracks[0]}


def amend(path, values):
    """Add or replace variables of a granule. One that is None is deleted."""
    with h5py.File(path, "a") as file:
        for name, value in values.items():
            file.pop(name, None)
            if value is not None:
                file[name] = value


def write_granule(path, beams, echo_path=()):
    """A beam that is None has no photons. Those at the places `echo_path` of each beam are flagged."""
    with h5py.File(path, "w") as file:
        file.attrs["short_name"] = np.bytes_("ATL03")
        for name, track in beams.items():
            beam = file.create_group(name)
            beam.attrs["atlas_beam_type"] = np.bytes_("strong" if name.endswith("l") else "weak")
            if track is None:
                continue
            own = {key: x[np.argsort(track["along_track"], kind="stable")] for key, x in track.items()}
            segment = (own["along_track"] // 20).astype(int)
            count = np.bincount(segment)
            first = np.cumsum(count) - count
            quality = np.zeros(segment.size, np.int8)
            quality[list(echo_path)] = 3
            for key, values in {
                "geolocation/segment_dist_x": EQUATOR + 20.0 * np.arange(count.size),
                "geolocation/segment_ph_cnt": np.int32(count),
                "geolocation/ph_index_beg": np.where(count > 0, first + 1, 0),
                "geolocation/reference_photon_lat": own["latitude"][first],
                "geolocation/reference_photon_lon": own["longitude"][first],
                "heights/dist_ph_along": np.float32(own["along_track"] - 20 * segment),
                "heights/h_ph": np.float32(own["height"]),
                "heights/lat_ph": own["latitude"],
                "heights/lon_ph": own["longitude"],
                "heights/quality_ph": quality,
                "heights/signal_conf_ph": np.zeros((segment.size, 5), np.int8),
            }.items():
                beam[key] = values


def short_profile(segments):
    """Return a level profile whose window is 5 m high."""
    along = np.arange(0.1, 5 * segments, 0.7)
    return lp.read(pd.DataFrame({"along_track": along, "height": 100 + 0 * along}), heights="-2.5m:2.5m")
