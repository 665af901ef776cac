"""Belief propagation for a `DepthField`, with all that it learns between rounds."""

from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logit
from jaxtyping import Array, Bool, Float, Int

from lidar_ppl.inference import belief_propagation as bp
from lidar_ppl.inference import mmle
from lidar_ppl.inference.belief_propagation import Image, Volume
from lidar_ppl.likelihood.depth_states import DepthPrior, DepthStates
from lidar_ppl.likelihood.evidence import ByState
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.depth_field import DepthField, directions

POWERS = bp.Powers(across=0.3, belief=0.6)
LEAST_PRESENCE = 0.2  # a pixel that its neighbours take for empty still passes on a clear return

# The depths that jumps land on: those of the surfaces nearby, then of the whole scene, then any.
_NEARBY_PIXELS = 4.0
_NEARBY_SHARE = 0.9
_ANY_SHARE = 0.02
_BLUR = 0.6  # of the response's width

# Hyperparameters are learned from short runs of pixels, and lean toward their starts where those say little.
_RUNS, _RUN_PIXELS, _STEPS = 320, 20, 40
_LEANING = 2.0  # one over the variance of their logarithms


class Beliefs(NamedTuple):
    """Each pixel's depth among some states.

    Attributes:
        level, relative: The pixel's own evidence, as in `ByState`.
        places, width: The states' positions in whole states, and a state's width in the field's unit.
        contrasts: For each axis, log(1 + z²) of the difference between a pixel's count and the next one's.
        landing: Where a jump lands.
        columns, cavity: As in `belief_propagation.propagate`.
    """

    level: Image
    relative: Volume
    places: Float[Array, "state"]
    width: float
    contrasts: tuple[Image, Image]
    landing: Volume
    columns: Volume
    cavity: Volume

    @classmethod
    def start(cls, own: ByState, states: DepthStates, width: float, scan: Scan) -> Self:
        even = jnp.full(own.relative.shape, 1 / states.number, jnp.float32)
        given = own.level, own.relative, np.float32(states.first // states.size), width, _contrasts(scan)
        return cls(*jax.device_put(given), even, even, even)  # type: ignore[call-arg]

    def propagate(self, field: DepthField, by_neighbours: Image | None, powers: bp.Powers = POWERS) -> Self:
        """One round. `by_neighbours` is each pixel's prior probability of a surface, or None for certainty."""
        if directions(self.level.shape) == 1:
            powers = bp.Powers()
        grid = _grid(self, field, jnp.ones_like(self.level) if by_neighbours is None else by_neighbours)
        columns, cavity = bp.propagate(grid._replace(relative=self.relative, prior=self.landing), self.columns, powers)
        return self._replace(columns=columns, cavity=cavity)

    def log_odds(self) -> Image:
        """Each pixel's log Bayes factor of a surface, with its depth's prior from the other pixels."""
        return _log_odds(self)

    def with_landing(self, presence: Image, nearby: bool) -> Self:
        """Learn where jumps land from the present beliefs: a step of EM."""
        return self._replace(landing=_landing(self, presence, _NEARBY_SHARE * nearby))

    def learn(self, field: DepthField, by_neighbours: Image) -> mmle.Values:
        """The paths of the field's unknown hyperparameters, in logarithms.

        They maximise the likelihood of rows and columns taken as separate chains. That is exact, whereas loopy
        beliefs are too smooth, and would teach the field to be smoother still.
        """
        rng, runs, weight = np.random.default_rng(0), [], np.asarray(by_neighbours, float) + 1e-3
        for lines in (weight, weight.T):
            length = min(_RUN_PIXELS, len(lines))
            pieces = np.minimum(np.arange(0, len(lines), length), len(lines) - length)[:, None] + np.arange(length)
            chance = lines[pieces].sum(1)
            picked = rng.choice(chance.size, min(chance.size, _RUNS // 2), replace=False, p=chance.ravel() / chance.sum())
            piece, line = np.divmod(picked, lines.shape[1])
            runs.append((pieces[piece].T, line[None]))
        return _learn(self, field, by_neighbours, (runs[0], runs[1][::-1]))

    def as_prior(self, states: DepthStates, presence: Image) -> DepthPrior:
        """The cavities. Depths outside the states keep the chance of something not seen in any surface so far."""
        return DepthPrior(states, np.asarray(self.cavity * (1 - 1 / (presence.sum() + 2))))

    def occupied(self, presence: Image) -> Bool[np.ndarray, "state"]:
        """The states that hold a fair share of the surfaces, or that two pixels believe in: a small object."""
        return np.asarray(_occupied(self, presence))


def _contrasts(scan: Scan) -> tuple[np.ndarray, ...]:
    """Given their sum, two pixels' counts are binomial if they are equally bright."""
    photons, dwell = scan.pixel_photons(), scan.exposure()

    def along(axis: int) -> np.ndarray:
        other, its_dwell = np.roll(photons, -1, axis), np.roll(dwell, -1, axis)
        variance = (photons + other + 1) * dwell * its_dwell + 1e-30
        return np.log1p((photons * its_dwell - other * dwell) ** 2 / variance).astype(np.float32)

    return along(0), along(1)


@jax.jit
def _grid(beliefs: Beliefs, field: DepthField, by_neighbours: Image) -> bp.Grid:
    """All but the two volumes, which `jit` would copy."""
    jumps = field.jump(beliefs.contrasts[0]), field.jump(beliefs.contrasts[1])
    log_odds = jnp.minimum(logit(jnp.clip(by_neighbours, LEAST_PRESENCE, 1)), 30)
    return bp.Grid(beliefs.level, None, None, field.steps(beliefs.places, beliefs.width), jumps, log_odds)  # type: ignore[arg-type]


def _posterior(beliefs: Beliefs, presence: Image) -> Volume:
    """Of a surface in each state."""
    joint = beliefs.cavity * beliefs.relative
    return joint * (presence / (joint.sum(-1) + 1e-30))[..., None]


@jax.jit
def _log_odds(beliefs: Beliefs) -> Image:
    return beliefs.level + jnp.log((beliefs.cavity * beliefs.relative).sum(-1) + 1e-12)


@jax.jit
def _occupied(beliefs: Beliefs, presence: Image) -> Bool[Array, "state"]:
    posterior = _posterior(beliefs, presence).reshape(presence.size, -1)
    mass = jnp.ones(presence.size) @ posterior
    return (mass > 0.3 * mass.mean()) | (jnp.ones(presence.size) @ (posterior > 0.25) >= min(2, presence.size))


@jax.jit
def _landing(beliefs: Beliefs, presence: Image, nearby_share: float) -> Volume:
    def gaussian(places: Array, deviation: Array | float) -> Array:
        distance = jnp.subtract.outer(places, places) / deviation
        return jnp.where(abs(distance) < 4, jnp.exp(-0.5 * distance**2), 0)

    blur = gaussian(beliefs.places, _BLUR / beliefs.width)
    own = (_posterior(beliefs, presence) + 1e-12) @ (blur / blur.sum(1, keepdims=True))
    scene = jnp.ones(presence.size) @ own.reshape(presence.size, -1) + 1 / len(blur)
    scene = (1 - _ANY_SHARE) * scene / scene.sum() + _ANY_SHARE / len(blur)
    down, across = (gaussian(jnp.arange(length) * 1.0, _NEARBY_PIXELS) for length in presence.shape)
    # A pixel is left out of its own surroundings, and two pixels' worth of the scene fills an empty one's.
    nearby = jnp.maximum(across @ jnp.tensordot(down, own, 1) - own, 0) + 2 * scene
    return nearby_share * nearby / nearby.sum(-1, keepdims=True) + (1 - nearby_share) * scene


@jax.jit
def _learn(
    beliefs: Beliefs, field: DepthField, by_neighbours: Image, runs: tuple[tuple[Int[Array, "..."], ...], ...]
) -> mmle.Values:
    priors, optimiser = {"depths": field}, mmle.default_optimiser(0.15)
    volumes = [(beliefs.relative[run], beliefs.landing[run]) for run in runs]

    def objective(filled: mmle.Priors) -> Array:
        grid, total = _grid(beliefs, filled["depths"], by_neighbours), jnp.zeros(())
        for axis, (run, (relative, landing)) in enumerate(zip(runs, volumes, strict=True)):
            jumps = (grid.jumps[axis][run],) * 2
            total += bp.line_log_likelihood(bp.Grid(grid.level[run], relative, landing, grid.steps, jumps, grid.log_odds[run]))
        for name, limits in field.ranges.items():
            if getattr(field, name) is None:
                total -= _LEANING / 2 * jnp.log(getattr(filled["depths"], name) / limits.start) ** 2
        return total / (_RUNS * _RUN_PIXELS)

    def step(state: mmle.State, _: None) -> tuple[mmle.State, mmle.Values]:
        state = mmle.step(state, priors, objective, optimiser)
        return state, state.log_values

    return lax.scan(step, mmle.init(priors, optimiser), length=_STEPS)[1]
