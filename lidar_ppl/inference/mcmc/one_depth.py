"""What the tuned samplers of one depth a pixel share: their moves of the depth, the signal and the background."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl.inference.kernels import depth_lines, depth_metropolis, depth_patches, gibbs, levels
from lidar_ppl.inference.kernels.base import LogExcess, Position, ShapeAndRate
from lidar_ppl.inference.kernels.depth_target import DepthTarget
from lidar_ppl.inference.mcmc.sampler import Sampler
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.priors.capabilities import DENSITY, GAMMA_CONDITIONAL, HIERARCHICAL_GAMMA, offers
from lidar_ppl.priors.gamma_field import GammaFieldState, corners_name

_LEAST_EXCESS = -1e3  # lets a chain leave a start that the depths' prior rules out


class OneDepthSampler(Sampler):
    """Its position has `depth` in the scan's own bins, `signal` and `background`, and any gamma fields' corners.

    Attributes:
        independent: The priors of "signal" and "background", and of "depth" if it is independent but not uniform.
        priors: The fields "labels", and perhaps "depths". Also "signal" and "background", where one is a gamma field
            or has an `UnknownMean`.
        first_depth: Where chains start under a depth field, whose unit is `unit` bins.
        guide: For several bands, their photons merged into one.
    """

    photons: Photons
    independent: dict[str, Any]
    priors: dict[str, Any]
    first_depth: Float[ArrayLike, "row col"] | None
    unit: float
    guide: Photons | None

    def returned_signal(self, position: Position) -> Array:
        """Zero where there is no surface."""
        raise NotImplementedError

    def gamma_prior(self, name: str, priors: Any, position: Position) -> ShapeAndRate:
        """Of each pixel's signal or background, given the rest. `excess` corrects one that only stands in."""
        prior = self.independent[name]
        if offers(prior, HIERARCHICAL_GAMMA):
            return position[f"{name}_shape"], 1 / position[f"{name}_scale"]
        if offers(prior, GAMMA_CONDITIONAL):
            return priors[name].conditional(position[corners_name(name)])
        return (prior.replace(mean=priors[name].mean) if name in priors else prior).shape_and_rate()

    def excess(self, *names: str) -> dict[str, LogExcess]:
        return {x: self.independent[x].log_excess for x in names if offers(self.independent.get(x), DENSITY)}

    def depth_blocks(self, priors: Any) -> dict[str, gibbs.Block]:
        field, excess = priors.get("depths"), self.excess("depth")

        def target(x: Position) -> DepthTarget:
            return DepthTarget(
                self.photons, self.returned_signal(x), x["background"], field, self.unit, self.guide
            )

        def independently(depth: Image, others: Image) -> Image:
            return jnp.maximum(excess["depth"](depth), _LEAST_EXCESS)

        def singly(x: Position) -> Any:
            prior = target(x).log_conditional if field else independently if excess else None
            return depth_metropolis.as_top_level_api(*target(x)[:3], self.guide, prior)

        moves = {"depth": singly}
        if field:
            moves["line"] = lambda x: depth_lines.as_top_level_api(target(x))
            moves["patch"] = lambda x: depth_patches.as_top_level_api(target(x))
        return {name: gibbs.Block(("depth",), given) for name, given in moves.items()}

    def move_gamma_fields(
        self, key: PRNGKeyArray, priors: Any, position: Position, returned: Array, with_levels: Any = True
    ) -> Position:
        """Their levels and their corners, given the photons that are assigned to each pixel's return."""
        photons, moved = self.photons, dict(position)
        for turn, name in enumerate(self._gamma_fields):
            counts, exposure = jnp.maximum(photons.total - returned, 0), photons.dwell
            if name == "signal":
                counts, exposure = returned, position["presence"] * photons.seen(position["depth"])
            keys, corners = jax.random.split(jax.random.fold_in(key, turn)), corners_name(name)
            state = GammaFieldState(position[name], position[corners])
            scaled = partial(levels.scale_squares, keys[0], priors[name], state, counts, exposure)
            state = either(with_levels, scaled, partial(GammaFieldState, *state))
            moved[name], moved[corners] = priors[name].draw_auxiliary(keys[1], state)
        return moved

    def with_corners(self, key: PRNGKeyArray, priors: Any, position: Position) -> Position:
        """For a start."""
        keys = jax.random.split(key, 2)
        return position | {
            corners_name(name): priors[name].draw_corners(own, position[name])
            for name, own in zip(self._gamma_fields, keys, strict=False)
        }

    def field_states(self, position: Position) -> dict[str, Any]:
        """But for the labels'."""
        seen, signal = self.photons.dwell > 0, self.returned_signal(position)
        states: dict[str, Any] = {
            name: jnp.stack([jnp.sum(seen * (x > 0)), jnp.sum(seen * x)])
            for name, x in (("signal", signal), ("background", position["background"]))
        }
        states |= {x: GammaFieldState(position[x], position[corners_name(x)]) for x in self._gamma_fields}
        return states | {"depths": (position["depth"] + 0.5) / self.unit}

    @property
    def _gamma_fields(self) -> list[str]:
        return [x for x in ("signal", "background") if offers(self.independent.get(x), GAMMA_CONDITIONAL)]


def either(first: Any, *options: Callable[[], Any]) -> Any:
    """`lax.cond`, which compiles only the first option if that is certain."""
    return options[0]() if first is True else lax.cond(first, *options)


def acceptance_rates(info: dict[str, Any]) -> dict[str, Array]:
    return {
        f"{name}_acceptance_rate": x.acceptance_rate
        for name, x in info.items()
        if hasattr(x, "acceptance_rate")
    }
