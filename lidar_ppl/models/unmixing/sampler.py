"""The sweep of the unmixing model, for the chain runner."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma, draw_uniform
from lidar_ppl._compute.xla import add_layers, mix
from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels import (
    anomalies,
    depth_lines,
    depth_metropolis,
    depth_patches,
    mixture_hmc,
    mixture_metropolis,
)
from lidar_ppl.inference.kernels.base import AcceptanceInfo, Position, State
from lidar_ppl.inference.kernels.depth_target import DepthTarget
from lidar_ppl.inference.kernels.mixture import Abundances, Mixture, Spectra
from lidar_ppl.inference.kernels.mixture_metropolis import Link
from lidar_ppl.inference.mcmc.given_start import GivenStart
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.likelihood.photons import Image, Photons
from lidar_ppl.models.unmixing import levels, profiles, regions
from lidar_ppl.models.unmixing.material_swaps import swap_materials
from lidar_ppl.models.unmixing.model import abundance_of, background_of, signal_of
from lidar_ppl.models.unmixing.summary import record_materials
from lidar_ppl.priors import Gamma
from lidar_ppl.priors.capabilities import LAPLACE_STEPS, offers
from lidar_ppl.priors.gamma_field import GammaFieldState

Rates = dict[str, Array]

_JUMPS = 0.1  # of the depth's proposals; the start has found most peaks
_LABEL_SWEEPS = 32  # in a round; together they cost about as much as scoring the regions
_EXCHANGE = 0.1  # of the rounds, which also try to split and merge regions
_POOLED_STEPS, _STEPS_PER_MATERIAL = 24, 2  # of the profiles in a round
_LOOSE = 0.2  # of warm-up, in which gamma proposals are always taken
# Warm-up begins with a search, of so many rounds for each of its sweeps. Every round then tries to split and merge, and
# the labels' field is so much stronger, so that lone pixels leave the spare labels free for splits. The search is
# short, and the labels make one sweep a round, since that field also erases faint regions, which form again slowly.
_SEARCH, _SEARCH_COUPLING = 0.4, 1.75
_PRIOR_SWEEPS = 4  # in which the anomalies' field forgets an empty start
_NO_SIGNAL = 1e-30  # under which a depth follows its prior; at zero it would stay


class UnmixingSampler(Sampler):
    """Its position is the model's `params`, with `depth` in the scan's own bins.

    Attributes:
        guide: The photons of all bands merged.
        priors: The model's `fields`, and the mean "anomaly_signal".
        independent: The model's `gamma_priors`.
        first: The starts' depth, presence, region, profile and anomalous excess, each on (start, ...).
        shares: A guess at each material's share of each pixel's photons. It affects mixing alone.
        unit: Of the depth field, in bins.
        depth_steps: In an update. With few photons they are cheap, and neighbours slow the depths down.
        rounds: In an update, the moves of all that sets the spectra. These mix more slowly than the depths, and cost
            less, since they need only the count in each band.
        thinning: Updates of every unknown in a sweep.
    """

    photons: Photons
    guide: Photons
    endmembers: Float[Array, "band material"]
    priors: dict[str, Any]
    independent: dict[str, Gamma]
    first: dict[str, Any]
    shares: Abundances
    unit: float
    kernel: str = static()
    depth_steps: int = 1
    rounds: int = 1
    thinning: int = 1

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        """Chains differ in their regions, in the level of their depths, and twofold in abundance and background."""
        given: Any = priors
        first = {name: x[jnp.int32(spread * len(x))] for name, x in self.first.items()}
        shape, factor, excess = self.photons.total.shape, 2 ** (spread - 0.5), first["excess"]
        depth = first["depth"] + (spread - 0.5) * self.unit / jnp.sqrt(1 + self.guide.total)
        position = {
            "depth": depth.clip(-0.49, self.photons.pulse.bins - 0.51),
            "anomaly": excess > 0,
            "anomaly_signal": jnp.where(excess > 0, excess, given["anomaly_signal"].mean),
        }
        if "regions" in given:
            texture, corners = given["texture"].start(key, shape[1:])
            position |= {"region": first["region"], "profile": first["profile"] / given["texture"].mean}
            position |= {"texture": factor * texture, "corners": factor * corners}
        else:
            usual = first["profile"][:, first["region"]]
            position["abundance"] = factor * (usual + 0.1 * usual.mean(0))
            if "abundances" in given:
                position["corners"] = given["abundances"].draw_corners(key, position["abundance"])
        if "sun_spectrum" in self.independent:
            position["sunlight"] = jnp.ones(shape[1:])
            position["sun_spectrum"] = jnp.full(
                shape[0], self.independent["sun_spectrum"].known_mean / factor
            )
        if "background" in given:
            position["sunlight_corners"] = given["background"].start(key, shape[1:]).corners
        return position | ({"presence": first["presence"]} if "presence" in given else {})

    def start_at(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, given: GivenStart
    ) -> Position:
        if given.from_result and "abundance" in given.values:  # a result has its materials last
            given.values["abundance"] = np.moveaxis(given.values["abundance"], -1, 0)
        return super().start_at(key, priors, position, given)

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, Rates]:
        update = partial(self._update, priors, warmed)
        position, rates = _repeat(update, key, position, self.thinning, ("depth", *_spectral_moves(priors)))
        return position, {f"{name}_acceptance_rate": x for name, x in rates.items()}

    def field_states(self, position: Position) -> dict[str, Any]:
        flag, get = position["anomaly"], position.get
        return {
            "regions": get("region"),
            "texture": GammaFieldState(get("texture"), get("corners")),  # type: ignore[arg-type]
            "abundances": GammaFieldState(get("abundance"), get("corners")),  # type: ignore[arg-type]
            "background": GammaFieldState(get("sunlight"), get("sunlight_corners")),  # type: ignore[arg-type]
            "presence": get("presence"),
            "anomalies": flag,
            "anomaly_signal": jnp.stack([flag.sum(), jnp.sum(flag * position["anomaly_signal"])]),
            "depths": (position["depth"] + 0.5) / self.unit,
        }

    def objective(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position
    ) -> Callable[[mmle.Priors], Array]:
        """The anomalies' prior is drawn afresh, from no anomaly.

        A sweep from the chain's own flags would keep a cluster's outline, which would so pass for a draw of the prior.
        The couplings would then grow until they had squeezed out any faint anomaly.
        """
        states, (for_others, for_flags) = self.field_states(position), jax.random.split(key)
        wanted = {label: states[label] for label, prior in self.learnable.items() if prior.unset_ranges()}
        flags = wanted.pop("anomalies", None)
        others = mmle.contrast(for_others, priors, wanted)
        if flags is None:
            return others
        drawn = priors["anomalies"].sample(for_flags, flags.shape, _PRIOR_SWEEPS)

        def objective(filled: mmle.Priors) -> Array:
            density = filled["anomalies"].log_density
            return others(filled) + (density(flags) - density(drawn)) / flags.size

        return objective

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        return record_materials(position, self.endmembers, self.photons.dwell)

    def _update(
        self, priors: Any, warmed: ArrayLike, key: PRNGKeyArray, x: Position
    ) -> tuple[Position, Rates]:
        keys, photons = iter(jax.random.split(key, 5)), self.photons
        signal, background = signal_of(x, self.endmembers), background_of(x)
        if "presence" in priors:
            x = x | {"presence": self._draw_presence(next(keys), priors["presence"], x, signal, background)}
            signal = jnp.where(x["presence"], signal, _NO_SIGNAL)
        depth, accepted = self._move_depths(next(keys), priors.get("depths"), x["depth"], signal, background)
        x, counts = x | {"depth": depth}, photons.total
        # With no ambient light the photons of an empty pixel are still strays.
        if "sunlight" in x or "presence" in priors:
            counts = photons.assign(next(keys), depth, signal * photons.pulse.bins / background)
        if "sunlight" in x:
            x |= self._draw_background(next(keys), priors, x, jnp.maximum(photons.total - counts, 0))

        seen = photons.seen(depth) * (x["presence"] if "presence" in priors else 1)
        move = partial(self._move_spectra, priors, warmed, counts, seen)
        x, rates = _repeat(move, next(keys), x, self.rounds, _spectral_moves(priors))
        return x, rates | {"depth": accepted}

    def _move_spectra(
        self, priors: Any, warmed: ArrayLike, counts: Spectra, seen: Spectra, key: PRNGKeyArray, x: Position
    ) -> tuple[Position, Rates]:
        """Make one round of moves of the anomalies and the abundances, given the returned photons."""
        keys, rates = iter(jax.random.split(key, 3)), {}
        given = counts, seen, mix(self.endmembers, abundance_of(x)), priors["anomalies"]
        kernel = anomalies.as_top_level_api(*given, priors["anomaly_signal"].mean)
        x = x | kernel.step(next(keys), State(x))[0].position
        mixture = Mixture(self.endmembers, counts, seen, x["anomaly"] * x["anomaly_signal"])
        name = "texture" if "regions" in priors else "abundance"
        moved, rates[name] = self._move_pixels(next(keys), priors, mixture, x, jnp.asarray(warmed) > _LOOSE)
        x |= moved
        if "regions" in priors:
            searching = jnp.asarray(warmed) < _SEARCH / (self.rounds * self.thinning)
            moved, rates["profile"] = self._move_regions(next(keys), priors, mixture, x, searching)
            x |= moved
        return x, rates

    def _draw_presence(
        self, key: PRNGKeyArray, field: Any, x: Position, signal: Spectra, background: Spectra
    ) -> Array:
        by_band, _ = self.photons.log_likelihood_ratio(x["depth"], signal, background)
        return field.sweep_with_odds(key, x["presence"], add_layers(by_band))

    def _move_depths(
        self, key: PRNGKeyArray, field: Any, depth: Image, signal: Spectra, background: Spectra
    ) -> tuple[Image, Float[Array, ""]]:
        keys, target = (
            jax.random.split(key, 4),
            DepthTarget(self.photons, signal, background, field, self.unit, self.guide),
        )
        prior = None if field is None else target.log_conditional
        step = depth_metropolis.as_top_level_api(
            self.photons, signal, background, self.guide, prior, _JUMPS
        ).step
        state, info = lax.fori_loop(
            0,
            self.depth_steps,
            lambda turn, last: step(jax.random.fold_in(keys[0], turn), last[0]),
            (State({"depth": depth}), AcceptanceInfo(jnp.zeros(()))),
        )
        # The start and the steps suit Laplace steps with jumps. Any other prior may pull far from both.
        if field is not None and not offers(field, LAPLACE_STEPS):
            for own, kernel in zip(keys[1:3], (depth_lines, depth_patches), strict=True):
                state, _ = kernel.as_top_level_api(target).step(own, state)
        return levels.shift_depths(keys[3], target, state.position["depth"]), info.acceptance_rate

    def _draw_background(self, key: PRNGKeyArray, priors: Any, x: Position, stray: Spectra) -> Position:
        keys, dwell, field = jax.random.split(key, 3), self.photons.dwell, priors.get("background")
        shape, rate = (
            field.conditional(x["sunlight_corners"])
            if field
            else self.independent["sunlight"].shape_and_rate()
        )
        light = draw_gamma(keys[0], shape + add_layers(stray), rate + dwell * x["sun_spectrum"].sum())
        shape, rate = self.independent["sun_spectrum"].shape_and_rate()
        spectrum = draw_gamma(keys[1], shape + stray.sum((1, 2)), rate + jnp.sum(dwell * light))
        corners = {"sunlight_corners": field.draw_corners(keys[2], light)} if field else {}
        return {"sunlight": light, "sun_spectrum": spectrum} | corners

    def _move_pixels(
        self, key: PRNGKeyArray, priors: Any, mixture: Mixture, x: Position, exact: Array
    ) -> tuple[Position, Float[Array, ""]]:
        """The texture, or with no regions the abundances themselves."""
        name, field = (
            ("texture", priors["texture"]) if "regions" in priors else ("abundance", priors.get("abundances"))
        )
        weight = x["profile"][:, x["region"]] if "regions" in priors else jnp.ones(x[name].shape)
        prior: Any = field.conditional(x["corners"]) if field else self.independent[name].shape_and_rate()
        if self.kernel == "hmc":
            kernel = mixture_hmc.as_top_level_api(mixture, weight, prior)
        else:
            kernel = mixture_metropolis.as_top_level_api(
                mixture, Link(partial(jnp.multiply, weight)), prior, exact
            )
        for_values, for_corners = jax.random.split(key)
        state, info = kernel.step(for_values, State({"texture": x[name]}))
        values = state.position["texture"]
        corners = {"corners": field.draw_corners(for_corners, values)} if field else {}
        return {name: values} | corners, info.acceptance_rate

    def _move_regions(
        self, key: PRNGKeyArray, priors: Any, mixture: Mixture, x: Position, searching: Array
    ) -> tuple[Position, Float[Array, ""]]:
        keys, field, texture = jax.random.split(key, 5), priors["regions"], x["texture"]
        prior, (materials, number) = self.independent["profile"].shape_and_rate(), x["profile"].shape
        exchange, steps = (
            draw_uniform(keys[0], ()) < _EXCHANGE,
            _POOLED_STEPS + _STEPS_PER_MATERIAL * materials,
        )

        def move(turn: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """The last turn moves the profiles alone. One before it exchanges labels too, by the same compiled code."""
            (profile, old, _), own = state, jax.random.split(jax.random.fold_in(keys[1], turn), 3)
            partner, new = lax.cond(
                turn == 0,
                lambda: regions.propose_exchange(own[0], mixture, old, number),
                lambda: (jnp.arange(number), old),
            )
            tried, log_ratio = profiles.propose(
                own[1], mixture, texture, self.shares, prior, profile, (old, new), steps
            )
            accept = lax.cond(
                turn == 0,
                lambda: regions.accept_exchange(own[2], field, (old, new), partner, log_ratio),
                lambda: jnp.log(draw_uniform(own[2], (number,))) < log_ratio,
            )
            return jnp.where(accept, tried, profile), jnp.where(accept[old], new, old), accept[old].mean()

        profile, region, accepted = lax.fori_loop(
            jnp.int32(~(exchange | searching)), 2, move, (x["profile"], x["region"], jnp.zeros(()))
        )
        if number > 1:
            stiffened = field.replace(coupling=field.coupling * jnp.where(searching, _SEARCH_COUPLING, 1))
            sweeps = jnp.where(searching, 1, _LABEL_SWEEPS)
            region = regions.relabel(keys[2], stiffened, mixture, texture, profile, region, sweeps)
        state, profile = swap_materials(
            keys[4],
            priors["texture"],
            prior,
            mixture,
            GammaFieldState(texture, x["corners"]),
            profile,
            region,
        )
        (texture, corners), profile = levels.interweave(
            keys[3], priors["texture"], prior, state, profile, region
        )
        return {"region": region, "profile": profile, "texture": texture, "corners": corners}, accepted


def _spectral_moves(priors: Any) -> tuple[str, ...]:
    """Return the names of the moves of a round that report an acceptance rate."""
    return ("texture", "profile") if "regions" in priors else ("abundance",)


def _repeat(
    move: Callable[[PRNGKeyArray, Position], tuple[Position, Rates]],
    key: PRNGKeyArray,
    position: Position,
    times: int,
    names: tuple[str, ...],
) -> tuple[Position, Rates]:
    """Repeat a move, and return the last position with the means of the acceptance rates of these names."""

    def once(turn: Array, state: tuple[Position, Rates]) -> tuple[Position, Rates]:
        moved, rates = move(jax.random.fold_in(key, turn), state[0])
        return moved, {name: x + rates[name] / times for name, x in state[1].items()}

    return lax.fori_loop(0, times, once, (position, dict.fromkeys(names, jnp.zeros(()))))
