"""The sweep for one surface or none in each pixel of one band, for the chain runner."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels import birth_death, gibbs, levels, photon_assignment, shape_metropolis
from lidar_ppl.inference.kernels.base import Position, ShapeAndRate, State
from lidar_ppl.inference.mcmc.independent_draws import record_surfaces
from lidar_ppl.inference.mcmc.one_depth import OneDepthSampler, acceptance_rates, either
from lidar_ppl.inference.mcmc.sampler import Record
from lidar_ppl.priors.capabilities import HIERARCHICAL_GAMMA, offers

_TRIES = 4  # with one, the noise in a pixel's odds holds an outline in place; sixteen gain little more
_THOROUGH_PIXELS, _LEAST_EFFORT = 5000, 1 / 8  # pixels that get block moves in a sweep, and their least share


class SurfaceSampler(OneDepthSampler):
    """Its position also has `presence`, whose prior is the field "labels" with these `log_odds` added."""

    log_odds: Float[ArrayLike, "*pixel"] = 0.0

    def returned_signal(self, position: Position) -> Array:
        return position["presence"] * position["signal"]

    def blocks(self, priors: Any) -> dict[str, gibbs.Block]:
        """All but births and deaths."""
        signal, blocks = self.independent["signal"], self.depth_blocks(priors)
        blocks["photons"] = gibbs.Block(
            ("signal", "background"),
            lambda x: photon_assignment.as_top_level_api(
                self.photons,
                x["presence"],
                x["depth"],
                self._gamma_priors(priors, x),
                self.excess("signal", "background"),
            ),
        )
        if offers(signal, HIERARCHICAL_GAMMA):
            blocks["shape"] = gibbs.Block(
                ("signal_shape", "signal_scale"),
                lambda x: shape_metropolis.as_top_level_api(x["presence"], x["signal"], signal),
            )
        return blocks

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        """Chains differ in their share of surfaces, and by up to a factor of two in signal and background.

        Both start low, so that dim surfaces appear before the coupling grows.
        """
        keys, photons = jax.random.split(key, 3), self.photons
        size, factor = photons.total.shape, 2 ** (spread - 1)
        signal = factor * jnp.asarray(self.independent["signal"].mean)
        level = (photons.total + 1) / (photons.dwell + 1 / jnp.asarray(self.independent["background"].mean))
        position = {
            "presence": jax.random.bernoulli(keys[0], spread, size),
            "depth": jax.random.uniform(keys[1], size) * photons.pulse.bins - 0.5,
            "signal": jnp.broadcast_to(signal, size),
            "background": level * factor / 3,
        }
        if self.first_depth is not None:
            position["depth"] = jnp.asarray(self.first_depth)
        if offers(self.independent["signal"], HIERARCHICAL_GAMMA):
            signal = jnp.maximum(signal, 1.1 * jnp.asarray(self.independent["signal"].min_mean))
            position |= {"signal_shape": 4 * factor, "signal_scale": signal / (4 * factor)}
        return self.with_corners(keys[2], priors, position)

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        """A large image affords the block moves only in some sweeps."""
        keys, signal, x = jax.random.split(key, 5), self.independent["signal"], position
        effort = _THOROUGH_PIXELS / self.photons.dwell.size
        thorough = effort >= 1 or jax.random.bernoulli(keys[4], max(effort, _LEAST_EFFORT))
        given = (
            self.gamma_prior("signal", priors, x),
            priors["labels"],
            self.excess("signal", "depth"),
            "depths" in priors,
        )

        def jump(tries: int, in_blocks: bool) -> Any:
            kernel = birth_death.build_kernel(tries, in_blocks)
            return kernel(keys[0], State(x), self.photons, x["background"], *given, self.log_odds)

        (born,), jumps = either(thorough, partial(jump, _TRIES, True), partial(jump, 1, False))
        (x,), info = gibbs.build_kernel()(keys[1], State(x | born), self.blocks(priors))
        returned = info["photons"].returned
        x = self.move_gamma_fields(keys[2], priors, x, returned, thorough)
        if offers(signal, HIERARCHICAL_GAMMA):
            x |= levels.stretch_signals(
                keys[3], signal, x, x["presence"], returned, self.photons.seen(x["depth"])
            )
        return x, jumps._asdict() | acceptance_rates(info)

    def field_states(self, position: Position) -> dict[str, Any]:
        return {"labels": position["presence"], **super().field_states(position)}

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        depth = position["depth"]
        record = record_surfaces(position["presence"], depth, position["signal"], position["background"])
        shape, rate = self.gamma_prior("background", priors, position)
        shared = {name: position[name] for name in ("signal_shape", "signal_scale") if name in position}
        return record._replace(
            fields=record.fields | ({"depth": depth} if "depths" in priors else {}),
            scalars=record.scalars | shared,
            maps=record.maps | {"background_prior": jnp.broadcast_to(jnp.divide(shape, rate), depth.shape)},
        )

    def _gamma_priors(self, priors: mmle.Priors, position: Position) -> tuple[ShapeAndRate, ShapeAndRate]:
        return self.gamma_prior("signal", priors, position), self.gamma_prior("background", priors, position)
