"""Runs the chains of any sampled model: warm-up with MMLE, then draws, with progress and checkpoints.

Each sweep's randomness follows from the seed, the chain and the sweep's number alone. So the result is the same
however the run is cut into pieces, spread over cores and devices, or interrupted.
"""

import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lidar_ppl._compute.devices import cores, devices, threads
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.given_start import GivenStart, Init
from lidar_ppl.inference.mcmc.mixing import Mixing
from lidar_ppl.inference.mcmc.moments import Moments, split_rhat
from lidar_ppl.inference.mcmc.sampler import Chain, Compiled, Sampler, Sampling
from lidar_ppl.inference.run import Run

PIECE_SECONDS = 1.0  # between chances to show progress and to be interrupted
CHECKPOINT_SECONDS = 30.0
_MOST_FIELDS = 1000  # of each chain, since each costs a return to the host


class Chains(NamedTuple):
    """`scalars`, `statistics` and `fields` are on (chain, draw, ...), and `maps` on (chain, ...).

    Attributes:
        positions: Where the chains ended.
        rhat: Each watched image's split R-hat, on (row, col).
        target_ess: As in `Sampling`.
        given: The unknowns that started from the run's `init`.
    """

    scalars: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    maps: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]
    field_draws: np.ndarray
    learned: mmle.Learned
    positions: list[Position]
    rhat: dict[str, np.ndarray]
    target_ess: int | None
    given: list[str]

    def within(self, megabytes: float) -> "Chains":
        """With the fields thinned to this budget."""
        number, size = self.field_draws.size, sum(field.nbytes for field in self.fields.values())
        chosen = _evenly(min(number, int(1e6 * megabytes * number // max(size, 1))), number)
        return self._replace(
            fields={name: x[:, chosen] for name, x in self.fields.items()},
            field_draws=self.field_draws[chosen],
        )


class _State(NamedTuple):
    sweeps: int
    chains: list[Chain]
    learning: mmle.State
    log_paths: dict[str, np.ndarray]
    first_halves: list[dict[str, Moments]]

    def log_values(self, plan: Sampling) -> dict[str, Any]:
        if self.sweeps < plan.warmup:
            return self.learning.log_values
        return {name: mmle.late_mean(path) for name, path in self.log_paths.items()}


def run_chains(sampler: Sampler, plan: Sampling, run: Run, fewest_fields: int = 0) -> Chains:
    """`fewest_fields`, over all chains, overrides the memory budget, for a model whose maps come from these draws."""
    step, checkpoint = max(0.05, min(10 / plan.warmup, 0.2)), run.checkpoint
    plan = plan.replace(optimiser=plan.optimiser or mmle.default_optimiser(step))
    for_start, for_sweeps = jax.random.split(run.key, (2, plan.chains))
    compiled = Compiled.of(sampler)
    state = _start(compiled, sampler, plan, for_start)
    state, given = _at_init(sampler, state, run.init, for_start) if run.init else (state, [])

    images = jax.eval_shape(compiled.fields, sampler, state.log_values(plan), state.chains[0].position)
    size = plan.chains * sum(x.size * x.dtype.itemsize for x in images.values())
    fitting = max(int(1e6 * plan.field_megabytes // max(size, 1)), -(-fewest_fields // plan.chains))
    kept = min(plan.draws, fitting, _MOST_FIELDS)
    fields = {name: np.zeros((plan.chains, kept, *x.shape), x.dtype) for name, x in images.items()}
    if checkpoint and (loaded := checkpoint.load((_stored(state), fields))):
        state, fields = loaded
        state = _with_positions(state, (sampler.with_cache(chain.position) for chain in state.chains))

    draws, over = plan.draws, devices()
    while plan.warmup + draws < state.sweeps:
        draws *= 2
    movers = _movers(compiled, sampler, plan, for_sweeps, state, over)
    with threads(max(cores(), len(over))) as pool:
        move = partial(_advance, movers, pool, partial(compiled.learn, sampler.learnable, plan), plan)
        runner = _Runner(sampler, plan, run, compiled, move, state, fields)
        try:
            runner.run_to(draws, _field_draws(kept, draws, plan))
            while draws < plan.most_draws and runner.least_ess(draws) < (plan.target_ess or 0):
                draws, runner.fields = 2 * draws, jax.tree.map(_with_room, runner.fields)
                runner.run_to(draws, _field_draws(kept, draws, plan))
        except KeyboardInterrupt:
            runner.save()
            raise

    state = runner.state
    return Chains(
        *_traces(state, draws),
        jax.tree.map(lambda *x: np.stack(x) / draws, *(chain.maps for chain in state.chains)),
        runner.fields,
        _field_draws(kept, draws, plan),
        mmle.conclude(sampler.learnable, state.log_paths),
        [chain.position for chain in state.chains],
        split_rhat([*state.first_halves, *jax.device_get([chain.moments for chain in state.chains])]),
        plan.target_ess,
        given,
    )


class _Runner:
    """Cuts a run into pieces, between which it keeps fields, shows progress and saves checkpoints."""

    def __init__(
        self,
        sampler: Sampler,
        plan: Sampling,
        run: Run,
        compiled: Compiled,
        move: Callable[[_State, int], _State],
        state: _State,
        fields: dict[str, np.ndarray],
    ) -> None:
        self.sampler, self.plan, self.run, self.compiled, self.move = sampler, plan, run, compiled, move
        self.state, self.fields = state, fields
        self._resumable, self._saved = (state, fields), time.monotonic()

    def run_to(self, draws: int, field_draws: np.ndarray) -> None:
        """Until each chain has so many draws."""
        warmup, period, piece = self.plan.warmup, int(self.sampler.cache_sweeps()), 1
        slots = {int(warmup + draw + 1): slot for slot, draw in enumerate(field_draws)}
        middle, total = warmup + draws // 2, warmup + draws
        stops = np.unique([*slots, middle, total])
        label = "Sampling" if draws == self.plan.draws else f"Sampling on to {draws:,} draws"
        with progress_bar(label, total - self.state.sweeps, self.run.progress) as advance:
            while (done := int(self.state.sweeps)) < total:
                began = time.monotonic()
                stop = min(done + piece, int(stops[np.searchsorted(stops, done, "right")]))
                if stop - stop % period > done:
                    stop -= stop % period
                self.state = self.move(_at_middle(self.state) if done == middle else self.state, stop)
                if stop in slots:
                    self._keep_fields(slots[stop])
                if not stop % period:
                    self._resumable = self.state, self.fields
                seconds = time.monotonic() - began + 1e-9
                piece = int(np.clip((stop - done) * PIECE_SECONDS / seconds, 1, min(4 * piece, total)))
                advance(stop - done)
                if time.monotonic() - self._saved > CHECKPOINT_SECONDS:
                    self.save()

    def least_ess(self, draws: int) -> float:
        return Mixing.of(_traces(self.state, draws)[0]).least_ess

    def save(self) -> None:
        if self.run.checkpoint:
            self.run.checkpoint.save((_stored(self._resumable[0]), self._resumable[1]))
        self._saved = time.monotonic()

    def _keep_fields(self, slot: int) -> None:
        log_values = self.state.log_values(self.plan)
        for index, chain in enumerate(self.state.chains):
            for name, image in self.compiled.fields(self.sampler, log_values, chain.position).items():
                self.fields[name][index, slot] = image


def _start(compiled: Compiled, sampler: Sampler, plan: Sampling, keys: PRNGKeyArray) -> _State:
    assert plan.optimiser
    learning = jax.device_get(mmle.init(sampler.learnable, plan.optimiser))
    chains = [
        compiled.start(sampler, plan, key, learning.log_values, (index + 0.5) / plan.chains)
        for index, key in enumerate(keys)
    ]
    paths = {name: np.zeros((plan.warmup, *x.shape), x.dtype) for name, x in learning.log_values.items()}
    return _State(0, chains, learning, paths, jax.device_get([chain.moments for chain in chains]))


def _at_init(sampler: Sampler, state: _State, init: Init, keys: PRNGKeyArray) -> tuple[_State, list[str]]:
    """Also gives the names that were taken."""
    priors, positions, taken = mmle.current(sampler.learnable, state.learning.log_values), [], []
    for index, (key, chain) in enumerate(zip(keys, state.chains, strict=True)):
        given = GivenStart(init, index)
        moved = sampler.start_at(jax.random.fold_in(key, 1), priors, chain.position, given)
        given.check_taken()
        moved = jax.tree.map(lambda new, own: np.asarray(new, own.dtype), moved, chain.position)
        positions.append(sampler.with_cache(moved))
        taken += given.taken
    return _with_positions(state, positions), list(dict.fromkeys(taken))


def _movers(
    compiled: Compiled,
    sampler: Sampler,
    plan: Sampling,
    keys: PRNGKeyArray,
    state: _State,
    over: tuple[Any, ...],
) -> list[Callable[..., Any]]:
    """For each chain, `sampler.advance` on its own device."""
    copies = [jax.device_put(sampler, device) for device in over[: plan.chains]]

    def mover(index: int) -> Callable[..., Any]:
        device = over[index % len(over)]
        own = copies[index % len(over)], plan, jax.device_put(keys[index], device)
        chain = jax.device_put(state.chains[index], device)
        ready = compiled.advance_for(*own, state.log_values(plan), chain, 0, 0)
        return lambda *changing: jax.block_until_ready(ready(*own, *changing))

    return [mover(index) for index in range(plan.chains)]


def _advance(
    movers: list[Callable[..., Any]],
    pool: Executor,
    learn: Callable[..., mmle.State],
    plan: Sampling,
    state: _State,
    stop: int,
) -> _State:
    """Until `stop` sweeps are done. While anything is learned, the chains meet after every sweep."""
    while (first := int(state.sweeps)) < stop:
        learns = first < plan.warmup and bool(state.log_paths)
        until, log_values = first + 1 if learns else stop, state.log_values(plan)
        work = [
            pool.submit(move, log_values, x, first, until)
            for move, x in zip(movers, state.chains, strict=True)
        ]
        chains, gradients = zip(*(future.result() for future in work), strict=True)
        state = state._replace(sweeps=until, chains=list(chains))
        if learns:
            learning = jax.device_get(learn(state.learning, jax.device_get(gradients)))
            for name, path in state.log_paths.items():
                path[first] = learning.log_values[name]
            state = state._replace(learning=learning)
    return state


def _at_middle(state: _State) -> _State:
    """All draws so far become the chains' first halves."""
    latest = jax.device_get([chain.moments for chain in state.chains])
    pairs = zip(state.first_halves, latest, strict=True)
    return state._replace(
        first_halves=[{name: x.merged(more[name]) for name, x in first.items()} for first, more in pairs],
        chains=[x._replace(moments=jax.tree.map(np.zeros_like, latest[0])) for x in state.chains],
    )


def _traces(state: _State, draws: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The scalars and the statistics."""
    return jax.tree.map(lambda *x: np.stack(x)[:, :draws], *(chain[1:3] for chain in state.chains))


def _field_draws(number: int, draws: int, plan: Sampling) -> np.ndarray:
    """When the draws are doubled, every second field stays, and the new half fills the other places."""
    if draws == plan.draws:
        return _evenly(number, draws)
    half = draws // 2
    return np.r_[_field_draws(number, half, plan)[1::2], half + _evenly(number - number // 2, half)]


def _with_room(field: np.ndarray) -> np.ndarray:
    """As `_field_draws` thins it. It is a copy, since the last checkpoint may still lie in the first half."""
    return np.concatenate([field[:, 1::2], np.zeros_like(field[:, ::2])], 1)


def _stored(state: _State) -> _State:
    """Without the kernels' caches."""
    positions = ({x: y for x, y in chain.position.items() if x != "cache"} for chain in state.chains)
    return _with_positions(state, positions)


def _with_positions(state: _State, positions: Iterable[Position]) -> _State:
    return state._replace(
        chains=[x._replace(position=y) for x, y in zip(state.chains, positions, strict=True)]
    )


def _evenly(number: int, among: int) -> np.ndarray:
    return (np.arange(1, number + 1) * among) // max(number, 1) - 1
