"""From a `Terrain` and a profile to its maps. A long track is fitted in overlapping stretches, side by side."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from lidar_ppl._compute.devices import cores, threads
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.refraction import INDEX, refracted, shifted
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.segments import cut
from lidar_ppl.measurement.track import Profile
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.terrain import kinds, maps
from lidar_ppl.models.terrain.classes import classified, corrected_places
from lidar_ppl.models.terrain.conditions import Conditions, Frame
from lidar_ppl.models.terrain.learning import Learner
from lidar_ppl.models.terrain.misfit import findings_of, misfit_of
from lidar_ppl.models.terrain.model import NO_WATER, Terrain
from lidar_ppl.models.terrain.setting import Setting
from lidar_ppl.models.terrain.stretches import StretchFit, fit_stretch
from lidar_ppl.models.terrain.tables import Tables
from lidar_ppl.models.terrain.usual_maps import fitted_returns, usual_maps
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.posterior import Posterior

Arrays = dict[str, np.ndarray]
Drawn = tuple[Int[np.ndarray, "col draw"], Float[np.ndarray, "col draw"]]

_DRAWS = 96  # from which the maps are made, at least
_STRETCH, _OVERLAP = 1024, 96  # segments that are fitted at once, and of those the ones that each end drops
_MOST_THREADS = 8
_LONGEST = 10.0  # m; a longer segment is fitted in parts, since the ground is not straight within it


class _Part(NamedTuple):
    """What one stretch adds to the result. `photons` are those at `indices` of the track."""

    maps: Arrays
    draws: Arrays
    indices: Int[np.ndarray, "photon"]
    photons: Arrays
    surface: Float[np.ndarray, "col"]
    conditions: Conditions


def solve(model: Terrain, scan: Scan, run: Run, drawn: Drawn | None = None) -> Posterior:
    """The maps are made from the `drawn` kinds and grounds of another engine, if those are given."""
    assert scan.profile
    fine = scan if model.conditions else in_short_segments(scan)
    assert fine.profile
    parts = _TrackFit(model, scan, fine, run, drawn).parts()
    found, draws, photons = (
        {
            name: np.concatenate([getattr(part, kind)[name] for part in parts])
            for name in getattr(parts[0], kind)
        }
        for kind in ("maps", "draws", "photons")
    )
    order = np.argsort(np.concatenate([part.indices for part in parts]))
    photons = {name: x[order] for name, x in photons.items()}
    surface, water = np.concatenate([part.surface for part in parts]), _refracting(model)
    photons |= corrected_places(fine.profile, photons["classification"], surface, water)
    found |= _placed(found, scan.profile, water)

    groups: dict[str, Any] = {"photons": {name: (("photon",), x) for name, x in photons.items()}}
    if model.draws:
        axes = "chain", "draw", *PIXEL
        groups["posterior_fields"] = {name: (axes, x.T[None, :, None]) for name, x in draws.items()}
    lines = []
    if np.isfinite(found["water_depth_m"]).any():
        other = "--water fresh" if water == "sea" else "--water sea"
        how = "the beam's own angle" if scan.profile.pointing is not None else "a vertical beam"
        lines.append(
            ("Optics", f"refraction is corrected for {water} water and {how} ({other} changes that)")
        )
    warnings = findings_of(found["misfit"], scan.profile.along)
    return Posterior(
        {name: x[None] for name, x in found.items()}, model.settings(), (*warnings,), (*lines,), groups
    )


def in_short_segments(scan: Scan) -> Scan:
    """Return the scan, or its photons cut again so that a whole number of short segments make one of its own."""
    assert scan.profile
    bin = (scan.profile.bin - scan.start) // scan.stride
    # A scan that was thinned or simulated has other photons than its track.
    is_of_track = np.sum((bin >= 0) & (bin < scan.bins)) == scan.photons
    if (length := scan.profile.segment) <= _LONGEST or not is_of_track:
        return scan
    short = length / np.ceil(length / kinds.USUAL_SEGMENT)
    fine = cut(scan.profile.track, short, scan.require_bin_width(), scan.profile.heights)
    return fine.replace(response=scan.response)


def with_learned_conditions(model: Terrain, scan: Scan) -> tuple[Terrain, Scan]:
    """Prepare the model for the general engine, which takes the conditions that the solver learns."""
    if model.conditions:
        return model, scan
    parts = _TrackFit(model, scan, scan, Run(jax.random.key(0)), None).parts()
    conditions = jax.tree.map(lambda *x: np.concatenate(x), *(part.conditions for part in parts))
    return model.replace(conditions=conditions), scan


class _TrackFit:
    """`fine` has the segments that are fitted, and `scan` those of the maps."""

    def __init__(self, model: Terrain, scan: Scan, fine: Scan, run: Run, drawn: Drawn | None) -> None:
        assert fine.profile
        self.model, self.fine, self.run, self.drawn, self.profile = model, fine, run, drawn, fine.profile
        self.scan, self.tables, self.setting = scan, Tables.of(fine), Setting.of(fine.profile)
        self.frame, self.long_frame = Frame.of(fine), Frame.of(scan)
        # Each segment of the maps is made of the short ones from its start to the next start.
        edges = self.long_frame.along - self.long_frame.segment / 2
        self.starts = np.r_[0, np.searchsorted(self.frame.along, edges[1:]).clip(0, fine.cols - 1), fine.cols]
        self.order = np.argsort(self.profile.column, kind="stable")
        self.columns = self.profile.column[self.order]

    def parts(self) -> list[_Part]:
        size = self.fine.cols
        # A stretch ends with a whole segment of the maps, for which it needs room.
        core = _STRETCH - 2 * _OVERLAP - min(np.diff(self.starts).max(), _STRETCH // 4)
        number = max(1, -(-(size - 2 * _OVERLAP) // core))
        inner = np.linspace(_OVERLAP, size - _OVERLAP, number + 1)[1:-1]
        ends = np.unique(np.r_[0, np.searchsorted(self.starts, inner), self.scan.cols])
        label, found = f"Fitting {size * self.frame.segment / 1e3:,.0f} km", []
        with progress_bar(label, ends.size - 1, self.run.progress and ends.size > 2) as advance:
            # The first stretch compiles the code that the others share.
            found.append(self._part(slice(*ends[:2])))
            advance(1)
            with threads(min(cores(), _MOST_THREADS)) as pool:
                for part in pool.map(self._part, map(slice, ends[1:-1], ends[2:])):
                    found.append(part)
                    advance(1)
        return found

    def _part(self, long: slice) -> _Part:
        first, stop = self.starts[long.start], self.starts[long.stop]
        span = slice(max(first - _OVERLAP, 0), min(stop + _OVERLAP, self.fine.cols))
        frame, own, key = self.frame.take(span), slice(first - span.start, stop - span.start), self.run.key
        counts = self.fine.replace(profile=None).take(np.r_[span]).counts()[0]
        fit = self._fit(jax.random.fold_in(key, int(first)), counts, span)
        pointing = None if self.profile.pointing is None else self.profile.pointing[span]
        rng = np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), first])
        drawn = maps.drawn_quantities(fit, frame, maps.Water(_refracting(self.model), pointing), rng)
        short = maps.summarised(drawn)

        starts, long_frame = self.starts[long] - first, self.long_frame.take(long)
        if self.fine is self.scan:
            drawn, found = ({name: x[own] for name, x in each.items()} for each in (drawn, short))
        else:
            drawn = maps.joined(drawn, fit, starts, own)
            drawn["cover"][long_frame.dwell == 0] = kinds.UNSEEN
            found = maps.summarised(drawn)
        middles = own.start + (starts + np.r_[starts[1:], stop - first]) // 2
        found["misfit"] = misfit_of(fit, counts.ravel()[fit.occupied], frame)[middles]
        found |= fitted_returns(fit, short["cover"], frame, middles, long_frame, self.scan)
        found |= usual_maps(found, drawn, long_frame, self.scan)

        indices = self.order[slice(*np.searchsorted(self.columns, [first, stop]))]
        bin = (self.profile.bin[indices] - self.fine.start) // self.fine.stride
        photons = classified(fit, short, frame, self.profile.column[indices] - span.start, bin)
        surface = np.where(short["cover"] == kinds.WATER, frame.height(fit.statistics.surface_bin), np.nan)
        draws = {name: x[:, : self.model.draws] for name, x in drawn.items()}
        draws["cover"] = draws["cover"].astype(np.int8)
        return _Part(found, draws, indices, photons, surface[own], fit.learned.conditions.take(own))

    def _fit(self, key: Any, counts: Int[np.ndarray, "col bin"], span: slice) -> StretchFit:
        model, setting = self.model, Setting(*(x[span] for x in self.setting))
        learner = Learner(self.tables, self.frame.take(span), setting, model.water != NO_WATER)
        given = model.conditions and model.conditions_on(self.frame).take(span)
        fit = fit_stretch(key, counts, learner, given, max(model.draws, _DRAWS))
        return fit._replace(kinds=self.drawn[0][span], grounds=self.drawn[1][span]) if self.drawn else fit


def _refracting(model: Terrain) -> str:
    return "sea" if model.water == NO_WATER else model.water


def _placed(found: Arrays, profile: Profile, water: str) -> Arrays:
    """Return the heights above the geoid, and the bed's place after refraction, as far as the file allows."""
    added, places = {}, profile.places()
    if profile.geoid is not None:
        added["geoid_m"] = profile.geoid
        added |= {f"{x}_above_geoid_m": found[f"{x}_height_m"] - profile.geoid for x in ("ground", "water")}
    if profile.pointing is not None and len(places) == 2:
        moved = refracted(INDEX[water] * np.nan_to_num(found["water_depth_m"]), water, profile.pointing)
        moved_places = shifted(places["latitude"], places["longitude"], moved.east, moved.north)
        added |= dict(zip(("ground_latitude", "ground_longitude"), moved_places, strict=True))
    return added


ENGINES = TunedEngine(solve, {}), GeneralEngine(with_learned_conditions)
