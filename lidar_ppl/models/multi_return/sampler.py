"""The sweep of the multi-return model, for the chain runner."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels import depth_proposal, reversible_jump
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.kernels.returns import FAR, Returns
from lidar_ppl.inference.mcmc.given_start import POSITIVE, Domain, GivenStart
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.likelihood.poisson import DARK
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.multi_return.summary import record_returns
from lidar_ppl.priors.capabilities import GAMMA_CONDITIONAL, offers
from lidar_ppl.priors.gamma_field import GammaFieldState

_ACCEPTANCE, _ADAPTATION = 0.33, 0.1
_CAUTION = 1.5  # the learned mean over a photon's mean return; at one, weak returns are often split in two
_CACHED_STEPS = 10  # of the kernel, before its cache is computed afresh
_PIXEL_STEPS = 1280  # a sweep of fewer pixels repeats the kernel, since they are cheap and each one matters


class _GivenCorners(NamedTuple):
    """A gamma field's prior on each pixel, up to a constant."""

    shape: Array
    rate: Array

    @property
    def mean(self) -> Array:
        return self.shape / self.rate

    def log_prob(self, photons: Array) -> Array:
        return (self.shape - 1) * jnp.log(photons / self.mean) - self.rate * (photons - self.mean)


class ReturnSampler(Sampler):
    """Its position is the kernel's, with each pixel's `step`, and the rest of the kernel's state as `cache`.

    Attributes:
        independent: The priors of "signal" and perhaps of "background" and "depth".
        priors: Those of their means that are learned, or the background's gamma field.
        fewest, most: Returns in a pixel.
        log_weights: Of each number of returns, unless those are equally likely.
    """

    photons: Photons
    independent: dict[str, Any]
    priors: dict[str, Any]
    repeats: int
    fewest: int = static()
    most: int = static()
    log_weights: Float[Array, "*pixel number"] | None = None

    @classmethod
    def of(
        cls,
        scan: Scan,
        independent: dict[str, Any],
        priors: dict[str, Any],
        fewest: int,
        most: int,
        log_weights: Any = None,
    ) -> "ReturnSampler":
        repeats = int(np.clip(_PIXEL_STEPS // (scan.rows * scan.cols), 1, most))
        return cls(Photons.of(scan, height=16), independent, priors, repeats, fewest, most, log_weights)

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        """Chains start with up to four returns more than they must have, where some photons are."""
        photons, independent = self.photons, self._filled(priors, {})
        number = self.fewest + jnp.floor(spread * (min(self.most - self.fewest, 4) + 1)).astype(jnp.int32)
        share = (photons.total + 1) / (photons.dwell + 1e-9) / (number + 1)

        def add(turn: Array, returns: Returns) -> Returns:
            depth = depth_proposal.draw(jax.random.fold_in(key, turn), photons).clip(
                0, photons.pulse.bins - 1
            )
            return returns.plus(depth, jnp.minimum(share, independent["signal"].mean))

        returns = lax.fori_loop(0, number, add, Returns.none(self.most, share.shape))
        background = jnp.minimum(
            2 * share, independent["background"].mean if "background" in independent else DARK
        )
        position = returns._asdict() | {"background": background}
        position |= self._corners(jax.random.fold_in(key, self.most), priors, background)
        return self.with_cache(position | {"step": jnp.full_like(share, reversible_jump.STEP)})

    def start_at(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, given: GivenStart
    ) -> Position:
        """Given returns are on (row, col, layer), in any order."""
        unset = np.full((*position["number"].shape, self.most), np.nan)
        depth, signal = given.depth(unset), given.value("signal", unset, POSITIVE)
        number = given.value("n_returns", unset[..., 0], Domain.whole(self.fewest, self.most))
        used, known = np.arange(self.most) < number[..., None], np.isfinite(depth + signal)
        whole = np.isfinite(number) & (known | ~used).all(-1)
        if not given.from_result and np.any(
            ~whole & (np.isfinite(number) | np.isfinite(np.fmax(depth, signal)).any(-1))
        ):
            raise InputError(
                "init gives only a part of some pixel's returns; give n_returns, depth_bin and signal"
            )
        depth = np.where(used, depth, FAR)
        ranked = (np.take_along_axis(x, depth.argsort(-1), -1) for x in (depth, np.where(used, signal, 0)))
        returns = zip(Returns._fields, (number, *(np.moveaxis(x, -1, 0) for x in ranked)), strict=True)
        moved = {name: np.where(whole, x, position[name]) for name, x in returns}
        if "background" in self.independent:
            moved["background"] = given.value("background", position["background"], POSITIVE)
            moved |= self._corners(key, priors, moved["background"])
        return position | moved

    def cache_sweeps(self) -> Any:
        return -(-_CACHED_STEPS // self.repeats)

    def with_cache(self, position: Position) -> Position:
        return position | {
            "cache": reversible_jump.init(jax.tree.map(jnp.asarray, position), self.photons)[1:]
        }

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        independent = self._filled(priors, position)
        target = reversible_jump.Target(
            self.photons,
            independent["signal"],
            independent.get("background"),
            self.fewest,
            log_weights=self.log_weights,
        )
        target = (
            target._replace(depth_excess=independent["depth"].log_excess)
            if "depth" in independent
            else target
        )
        jumps = ("relocate",) if self.fewest == self.most else ("birth-death", "split-merge")[: self.most]
        kernel = jax.jit(
            lambda key, state: reversible_jump.build_kernel(jumps)(key, state, target, position["step"])
        )

        def repeat(turn: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, info = kernel(jax.random.fold_in(key, turn), carry[0])
            return state, jax.tree.map(jnp.add, carry[1], info)

        own = {name: position[name] for name in (*Returns._fields, "background")}
        state = reversible_jump.JumpState(own, *position["cache"])
        nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(kernel, key, state)[1])
        state, info = lax.fori_loop(0, self.repeats, repeat, (state, nothing))
        tried, accepted = info["update"]
        surplus = (accepted - _ACCEPTANCE * tried) / jnp.maximum(tried, 1)
        step = position["step"] * jnp.exp(_ADAPTATION * (1 - jnp.asarray(warmed)) * surplus)
        rates = {
            f"{name}_acceptance_rate": counts[1].sum() / counts[0].sum() for name, counts in info.items()
        }
        corners = self._corners(jax.random.fold_in(key, self.repeats), priors, state.position["background"])
        return state.position | corners | {"step": step, "cache": state[1:]}, rates

    def field_states(self, position: Position) -> dict[str, Any]:
        """A return counts by its photons. Counted alike, faint false ones would lower the mean, and breed more."""
        seen = self.photons.dwell > 0
        signal = seen * position["signal"]
        return {
            "signal": jnp.stack([signal.sum(), _CAUTION * jnp.sum(signal**2)]),
            "background": GammaFieldState(position["background"], position["corners"])
            if "corners" in position
            else jnp.stack([seen.sum(), jnp.sum(seen * position["background"])]),
        }

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        return record_returns(Returns(*(position[x] for x in Returns._fields)), position["background"])

    def _filled(self, priors: Any, position: Position) -> dict[str, Any]:
        filled = {name: self.independent[name].replace(mean=prior.mean) for name, prior in priors.items()}
        if "corners" in position:
            filled["background"] = _GivenCorners(*priors["background"].conditional(position["corners"]))
        return self.independent | filled

    def _corners(self, key: PRNGKeyArray, priors: Any, background: Any) -> Position:
        field = priors.get("background")
        return {"corners": field.draw_corners(key, background)} if offers(field, GAMMA_CONDITIONAL) else {}
