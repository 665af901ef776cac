"""Runs the chains of any sampled model: warm-up with MMLE, then draws, with progress and checkpoints.

Each sweep's randomness follows from the seed and the sweep's number alone. So the result is the same however the
run is cut into pieces, and whether or not it was interrupted.
"""

import time
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl import checks
from lidar_ppl.inference import mmle
from lidar_ppl.inference.checkpoint import Checkpoint
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.progress import progress_bar
from lidar_ppl.struct import Struct, static

if TYPE_CHECKING:
    from optax import GradientTransformation

PIECE_SECONDS = 1.0  # between chances to show progress and to be interrupted
CHECKPOINT_SECONDS = 30.0
_MOST_FIELDS = 1000  # of each chain, since each costs a return to the host


class Sampling(Struct):
    """
    Attributes:
        warmup, draws: Sweeps of each chain. Hyperparameters are learned during the first, then frozen.
        field_megabytes: Whole images are kept at as many evenly spaced draws as fit in this.
        optimiser: Any optax optimiser, for MMLE.
    """

    chains: int = static(checks.whole(1, 1024), default=2)
    warmup: int = static(checks.whole(20), default=300)
    draws: int = static(checks.whole(20), default=700)
    field_megabytes: float = static(checks.number(0), default=32.0)
    optimiser: "GradientTransformation | None" = static(default=None)


class Record(NamedTuple):
    """What is kept of one draw.

    Attributes:
        scalars: Kept at every draw.
        maps: Averaged over all draws.
        fields: Kept at some draws.
    """

    scalars: dict[str, Array]
    maps: dict[str, Array]
    fields: dict[str, Array]


class Sampler(Protocol):
    """A model with its data, as a pytree. `priors` are those whose hyperparameters MMLE may learn."""

    @property
    def priors(self) -> mmle.Priors: ...

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Float[Array, ""]) -> Position:
        """`spread` lies in (0, 1) and differs between chains, so that they start far apart."""

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        """The next position, and the kernels' statistics.

        `warmed` is the share of warm-up that is done. Only while it is below one may the kernels adapt.
        """

    def field_states(self, position: Position) -> dict[str, Any]:
        """The state of each of `priors`."""

    def record(self, priors: mmle.Priors, position: Position) -> Record: ...


class Chains(NamedTuple):
    """`scalars`, `statistics` and `fields` are on (chain, draw, ...), and `maps` on (chain, ...)."""

    scalars: dict[str, np.ndarray]
    statistics: dict[str, np.ndarray]
    maps: dict[str, np.ndarray]
    fields: dict[str, np.ndarray]
    field_draws: np.ndarray
    learned: mmle.Learned

    def within(self, megabytes: float) -> "Chains":
        """With the fields thinned to this budget."""
        number, size = self.field_draws.size, sum(field.nbytes for field in self.fields.values())
        chosen = _evenly(min(number, int(1e6 * megabytes * number // max(size, 1))), number)
        return self._replace(
            fields={name: x[:, chosen] for name, x in self.fields.items()},
            field_draws=self.field_draws[chosen],
        )


class _State(NamedTuple):
    sweeps: Array
    positions: Position
    learning: mmle.State
    log_paths: mmle.Values
    scalars: dict[str, Array]
    statistics: dict[str, Array]
    maps: dict[str, Array]


def run_chains(
    sampler: Sampler,
    plan: Sampling,
    key: PRNGKeyArray,
    progress: bool = False,
    checkpoint: Checkpoint | None = None,
    fewest_fields: int = 0,
) -> Chains:
    """`fewest_fields`, over all chains, overrides the memory budget, for a model whose maps come from these draws."""
    plan = plan.replace(
        optimiser=plan.optimiser or mmle.default_optimiser(max(0.05, min(10 / plan.warmup, 0.2)))
    )
    for_start, for_sweeps = jax.random.split(key)
    state, images = _start(sampler, plan, for_start)
    fitting = int(1e6 * plan.field_megabytes // sum(image.nbytes for image in images.values()))
    kept = min(plan.draws, max(fitting, -(-fewest_fields // plan.chains)), _MOST_FIELDS)
    field_draws = _evenly(kept, plan.draws)
    fields = {name: np.zeros((plan.chains, kept, *x.shape[1:]), x.dtype) for name, x in images.items()}
    if checkpoint:
        state, fields = checkpoint.load((state, fields)) or (state, fields)

    total, stops = plan.warmup + plan.draws, plan.warmup + field_draws + 1
    piece, saved = 1, time.monotonic()
    with progress_bar("Sampling", total - int(state.sweeps), progress) as advance:
        try:
            while (done := int(state.sweeps)) < total:
                slot, began = int(np.searchsorted(stops, done, "right")), time.monotonic()
                stop = min(done + piece, int(stops[slot]) if slot < kept else total)
                moved, images = jax.block_until_ready(_advance(sampler, plan, for_sweeps, state, stop))
                if slot < kept and stop == stops[slot]:
                    for name, image in images.items():
                        fields[name][:, slot] = image
                state, now = moved, time.monotonic()
                piece = int(np.clip((stop - done) * PIECE_SECONDS / (now - began + 1e-9), 1, 4 * piece))
                piece = min(piece, total)
                advance(stop - done)
                if checkpoint and now - saved > CHECKPOINT_SECONDS:
                    checkpoint.save((state, fields))
                    saved = now
        except KeyboardInterrupt:
            if checkpoint:
                checkpoint.save((state, fields))
            raise

    state = jax.device_get(state)
    return Chains(
        scalars={name: np.asarray(x).T for name, x in state.scalars.items()},
        statistics={name: np.asarray(x).T for name, x in state.statistics.items()},
        maps={name: np.asarray(x) / plan.draws for name, x in state.maps.items()},
        fields=fields,
        field_draws=field_draws,
        learned=mmle.conclude(sampler.priors, state.log_paths),
    )


@jax.jit
def _start(sampler: Sampler, plan: Sampling, key: PRNGKeyArray) -> tuple[_State, dict[str, Array]]:
    assert plan.optimiser
    learning = mmle.init(sampler.priors, plan.optimiser)
    priors = mmle.current(sampler.priors, learning.log_values)
    spread = (jnp.arange(plan.chains) + 0.5) / plan.chains
    positions = lax.map(
        lambda own: sampler.start(own[0], priors, own[1]), (jax.random.split(key, plan.chains), spread)
    )
    record = jax.vmap(partial(sampler.record, priors))(positions)
    _, statistics = jax.eval_shape(
        partial(sampler.sweep, key, priors), jax.tree.map(lambda x: x[0], positions)
    )
    traces = jax.tree.map(lambda _: jnp.zeros((plan.draws, plan.chains)), (record.scalars, statistics))
    paths = jax.tree.map(lambda x: jnp.zeros((plan.warmup, *x.shape)), learning.log_values)
    maps = jax.tree.map(lambda x: jnp.zeros(x.shape), record.maps)
    return _State(jnp.int32(0), positions, learning, paths, *traces, maps), record.fields  # type: ignore[call-arg]


@jax.jit
def _advance(
    sampler: Sampler, plan: Sampling, key: PRNGKeyArray, state: _State, stop: int
) -> tuple[_State, dict[str, Array]]:
    """Sweep until `stop` sweeps are done; also gives the fields there."""

    def priors_at(state: _State) -> mmle.Priors:
        frozen = jax.tree.map(mmle.late_mean, state.log_paths)
        chosen = jax.tree.map(
            partial(jnp.where, state.sweeps < plan.warmup), state.learning.log_values, frozen
        )
        return mmle.current(sampler.priors, chosen)

    def sweep(state: _State) -> _State:
        keys, priors = (
            jax.random.split(jax.random.fold_in(key, state.sweeps), plan.chains + 1),
            priors_at(state),
        )
        warmed = jnp.where(state.sweeps < plan.warmup, state.sweeps / plan.warmup, 1)
        positions, statistics = lax.map(
            lambda own: sampler.sweep(own[0], priors, own[1], warmed), (keys[1:], state.positions)
        )

        def learn() -> _State:
            assert plan.optimiser
            wanted = {path.split(".")[0] for path in state.log_paths}
            draws = {
                label: x for label, x in jax.vmap(sampler.field_states)(positions).items() if label in wanted
            }
            learning = mmle.step(
                state.learning, sampler.priors, mmle.contrast(keys[0], priors, draws), plan.optimiser
            )
            return state._replace(
                learning=learning, log_paths=_put(state.log_paths, state.sweeps, learning.log_values)
            )

        def keep() -> _State:
            record, draw = jax.vmap(partial(sampler.record, priors))(positions), state.sweeps - plan.warmup
            return state._replace(
                scalars=_put(state.scalars, draw, record.scalars),
                statistics=_put(state.statistics, draw, statistics),
                maps=jax.tree.map(jnp.add, state.maps, record.maps),
            )

        return lax.cond(state.sweeps < plan.warmup, learn, keep)._replace(
            sweeps=state.sweeps + 1, positions=positions
        )

    state = lax.while_loop(lambda state: state.sweeps < stop, sweep, state)
    return state, jax.vmap(partial(sampler.record, priors_at(state)))(state.positions).fields


def _evenly(number: int, among: int) -> np.ndarray:
    return (np.arange(1, number + 1) * among) // max(number, 1) - 1


def _put(traces: dict[str, Array], index: Array, values: dict[str, Array]) -> dict[str, Array]:
    return {name: trace.at[index].set(values[name]) for name, trace in traces.items()}
