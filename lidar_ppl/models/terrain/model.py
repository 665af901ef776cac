"""Ground, canopy and water along a track."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.options import setting
from lidar_ppl.models.terrain import conditions as usual
from lidar_ppl.models.terrain import kinds
from lidar_ppl.models.terrain.conditions import Conditions, Frame
from lidar_ppl.models.terrain.returns import Unknowns, column_rate, scene_of
from lidar_ppl.models.terrain.tables import Tables

NO_WATER = "none"


class Terrain(Model):
    """Ground, canopy and water from photons along a track, such as ICESat-2's. It is the default for a profile.

    Each segment is bare, vegetated, water or unseen, and each of these covers has several kinds:

        kind[i]   ~ a Markov chain
        ground[i] ~ ground[i − 1] + drift + StudentT(4, step_scale), or a jump; under water it is the bed
        bare      : signal[i] photons at the ground, with a width and a tail
        vegetated : a share of them at the ground, and the rest in a canopy of the kind's height and form
        water     : surface_signal[i] photons at level + wave[i], and afterpulses below them; an exponential column
                    down to the bed; and the bed, as bright as the kind says
        unseen    : background alone, or a cloud
        counts[t] ~ Poisson(these returns + background)

    Its `params` are `kind`, `depth_bin` (the ground), `signal`, `wave`, `surface_signal` and `afterpulses`. All that is
    smooth along the track is in `conditions`, which a fit learns unless they are given. A simulation takes usual ones.
    models/terrain/README.md says how its maps are found, and how far they err.
    """

    water: str = setting(
        checks.choice("sea", "fresh", NO_WATER),
        "sea",
        "sea or fresh, for the refraction; none takes every flat surface for ground",
        static=True,
    )
    draws: int = setting(checks.whole(0), 0, "joint draws of the whole profile, for ArviZ", static=True)
    conditions: Conditions | None = None

    name: ClassVar = "terrain"
    needs_profile: ClassVar = True
    takes_bands: ClassVar = False
    takes_pixel_responses: ClassVar = False

    def check(self, scan: Scan) -> None:
        if scan.profile is None:
            raise InputError(
                "terrain fits photons along a track, and this scan is an image; read an ATL03 granule or a table of "
                "distances and heights, or choose another model"
            )
        if scan.recorded is not None or scan.background_shape is not None:
            raise InputError(
                "terrain takes a flat background and no excluded bins; choose the window with --heights A:B"
            )
        if self.conditions is not None and np.shape(self.conditions.level) != (scan.cols,):
            raise InputError(
                f"the conditions are those of {np.size(self.conditions.level):,} segments, but the profile has "
                f"{scan.cols:,}; drop them, so that they are learned"
            )
        super().check(scan)

    def conditions_on(self, frame: Frame) -> Conditions:
        """Return the given conditions, or else usual ones.

        Args:
            frame: The heights of the profile's bins.
        """
        found = self.conditions or Conditions.usual(frame)
        dry = found._replace(water_log_odds=np.full(frame.along.size, slots.IMPOSSIBLE))
        return dry if self.water == NO_WATER else found

    def program(self, scan: Scan) -> None:
        import numpyro
        import numpyro.distributions as dist

        from lidar_ppl.likelihood.distributions import Counts

        self.check(scan)
        frame, size = Frame.of(scan), scan.shape[:2]
        known = self.conditions_on(frame)
        ends = scan.to_input_bins(-0.5), scan.to_input_bins(scan.bins - 0.5)
        with numpyro.plate_stack("pixel", size):
            kind = numpyro.sample("kind", dist.DiscreteUniform(0, len(kinds.usual_kinds()) - 1))
            ground = numpyro.sample("depth_bin", dist.Uniform(*ends))
            wave = numpyro.sample("wave", dist.Normal(0.0, known.wave_sd))
            own = {
                name: numpyro.sample(name, dist.Gamma(shape, shape / mean).to_event(np.ndim(mean) - 2))
                for name, (shape, mean) in _gamma_priors(kind, known, scan).items()
            }
        unknowns = self._unknowns({"kind": kind, "depth_bin": ground, "wave": wave, **own}, scan)
        numpyro.factor("chains", _log_chains(unknowns, known, frame))
        rate = Counts(scene_of(unknowns, known, frame), scan).mean + column_rate(unknowns, known, frame)
        bins = np.arange(scan.bins)
        recorded = (bins + 1 > frame.first[:, None]) & (bins < frame.stop[:, None])
        numpyro.sample("counts", dist.Poisson(rate * recorded).to_event(1), obs=scan.counts())

    def scene(self, params: Params, scan: Scan) -> Scene:
        frame = Frame.of(scan)
        return scene_of(self._unknowns(params, scan), self.conditions_on(frame), frame, with_column=True)

    def draw_prior(self, key: PRNGKeyArray, like: Scan) -> Params:
        from lidar_ppl.models.terrain.posterior import prior_draw

        self.check(like)
        frame, keys = Frame.of(like), iter(jax.random.split(key, 5))
        known = self.conditions_on(frame)
        kind, ground = prior_draw(next(keys), Tables.of(like), known, frame)
        params = {"kind": kind[None], "depth_bin": like.to_input_bins(ground)[None]}
        params["wave"] = known.wave_sd * jax.random.normal(next(keys), like.shape[:2])
        for name, (shape, mean) in _gamma_priors(params["kind"], known, like).items():
            params[name] = mean / shape * jax.random.gamma(next(keys), shape, mean.shape)
        return params

    def _unknowns(self, params: Params, scan: Scan) -> Unknowns:
        own = {**params, "ground": scan.from_input_bins(jnp.asarray(params["depth_bin"]))}
        return Unknowns(*(jnp.asarray(own[name])[0] for name in Unknowns._fields))


def _gamma_priors(kind: Any, known: Conditions, scan: Scan) -> dict[str, tuple[float, Any]]:
    """Return the shape and the mean of each."""
    land = Tables.of(scan).land_means(known)
    own = jnp.take_along_axis(land, jnp.asarray(kind).reshape(-1, 1).clip(0, land.shape[1] - 1), 1).T
    return {
        "signal": (usual.SIGNAL_SHAPE, own),
        "surface_signal": (usual.SIGNAL_SHAPE, known.surface_photons[None]),
        "afterpulses": (usual.AFTERPULSE_SHAPE, known.afterpulse_photons[None]),
    }


def _log_chains(unknowns: Unknowns, known: Conditions, frame: Frame) -> Float[Array, ""]:
    """Return the log-prior of the kinds and the ground, given that a bed lies below its water."""
    kind, ground = unknowns.kind, unknowns.ground
    cover = jnp.asarray(kinds.all_kinds().cover)[kind]
    switches = jnp.log(kinds.switches(frame.segment) + 1e-30)[kind[:-1], kind[1:]]
    step = jax.scipy.stats.t.pdf(
        jnp.diff(ground), usual.STEP_DEGREES, known.drift[:-1], known.step_scale[:-1]
    )
    steps = jnp.log((1 - known.jump[:-1]) * step + known.jump[:-1] / frame.bins)
    submerged = ground > known.level + usual.SHALLOWEST / frame.step
    water = jnp.where(submerged, known.water_log_odds, slots.IMPOSSIBLE) * (cover == kinds.WATER)
    unmeasured = slots.IMPOSSIBLE * ((frame.dwell == 0) & (kind != kinds.NOTHING))
    return jnp.log(kinds.usual_kinds())[kind[0]] + switches.sum() + steps.sum() + (water + unmeasured).sum()
