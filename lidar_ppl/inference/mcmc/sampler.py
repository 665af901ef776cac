"""What a sampled model gives the chain runner, and how one chain of it moves."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util import checks
from lidar_ppl._util.struct import Struct, static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.given_start import POSITIVE, Domain, GivenStart
from lidar_ppl.inference.mcmc.moments import Moments

if TYPE_CHECKING:
    from optax import GradientTransformation

LONGEST_RUN = 16  # times `draws`, under a `target_ess`


class Sampling(Struct):
    """How a sampled model's chains are run.

    Attributes:
        chains: Their number. They start far apart.
        warmup, draws: Sweeps of each chain. Hyperparameters are learned during the first, then frozen.
        field_megabytes: Whole images are kept at as many evenly spaced draws as fit in this.
        optimiser: Any optax optimiser, for MMLE.
        target_ess: The draws are doubled, to at most 16 times `draws`, until every summary in the result's
            `posterior` has this bulk effective sample size. None stops at `draws`.
    """

    chains: int = static(checks.whole(1, 1024), default=2)
    warmup: int = static(checks.whole(20), default=300)
    draws: int = static(checks.whole(20), default=700)
    field_megabytes: float = static(checks.number(0), default=32.0)
    optimiser: "GradientTransformation | None" = static(checks.optional(mmle.check_optimiser), default=None)
    target_ess: int | None = static(checks.optional(checks.whole(1)), default=None)

    @property
    def most_draws(self) -> int:
        return self.draws * (LONGEST_RUN if self.target_ess else 1)


class Record(NamedTuple):
    """What is kept of one draw.

    Attributes:
        scalars: Kept at every draw.
        maps: Averaged over all draws.
        fields: Kept at some draws.
        watched: Images on (row, col, ...) whose R-hat is wanted in each pixel. NaN is no value, as for the depth of
            a surface that is absent.
    """

    scalars: dict[str, Array]
    maps: dict[str, Array]
    fields: dict[str, Array]
    watched: Mapping[str, Array] = {}


class Sampler(Struct):
    """A model with its data. A subclass has a field `priors`: those whose hyperparameters MMLE may learn.

    Attributes:
        single_use: It holds closures over one fit's data, so it is traced anew for each fit; see `_compute.reuse`.
    """

    single_use: ClassVar[bool] = False

    @property
    def learnable(self) -> mmle.Priors:
        return vars(self)["priors"]

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Float[Array, ""]) -> Position:
        """`spread` lies in (0, 1) and differs between chains, so that they start far apart."""
        raise NotImplementedError

    def start_at(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, given: GivenStart
    ) -> Position:
        """The position from `start`, with the values that a user gave. It runs on the host, and is not compiled.

        Here each array is an unknown of that name: "depth", a flag, a field's labels, or positive numbers. A sampler
        whose position holds anything else overrides this.
        """
        fields = {id(x): priors[label] for label, x in self.field_states(position).items() if label in priors}

        def taken(name: str, own: Array) -> Any:
            if name == "depth":
                return given.depth(own)
            if jnp.issubdtype(own.dtype, jnp.floating):
                return given.value(name, own, POSITIVE)
            return given.value(
                name, own, Domain.whole(*fields[id(own)].value_range() if id(own) in fields else (0, 1))
            )

        moved = position | {name: taken(name, x) for name, x in position.items() if isinstance(x, jax.Array)}
        for label, state in self.field_states(moved).items():
            # Those of the usual start would pull a gamma field straight back.
            corners = [name for name, x in moved.items() if x is getattr(state, "corners", False)]
            if corners and label in priors and corners[0] not in given.taken:
                moved[corners[0]] = priors[label].draw_auxiliary(key, state).corners
        return moved

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        """The next position, and the kernels' statistics.

        `warmed` is the share of warm-up that is done. Only while it is below one may the kernels adapt.
        """
        raise NotImplementedError

    def field_states(self, position: Position) -> dict[str, Any]:
        """The state of each of `priors`."""
        raise NotImplementedError

    def objective(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position
    ) -> Callable[[mmle.Priors], Array]:
        """For `mmle.gradient`, from one posterior draw."""
        wanted = {label for label, prior in self.learnable.items() if prior.unset_ranges()}
        return mmle.contrast(
            key, priors, {x: y for x, y in self.field_states(position).items() if x in wanted}
        )

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        raise NotImplementedError

    def cache_sweeps(self) -> Any:
        """A position's entry "cache", if it has one, is computed afresh at each multiple of so many sweeps.

        Checkpoints fall there, and so need not hold it.
        """
        return 1

    def with_cache(self, position: Position) -> Position:
        """With the cache computed afresh."""
        return position


class Chain(NamedTuple):
    """`scalars` and `statistics` have a place for each draw, and `maps` sum the draws so far.

    `moments` are those of the watched images, in the half of the chain that it has reached.
    """

    position: Position
    scalars: dict[str, Array]
    statistics: dict[str, Array]
    maps: dict[str, Array]
    moments: dict[str, Moments]


@jax.jit
def start(
    sampler: Sampler, plan: Sampling, key: PRNGKeyArray, log_values: mmle.Values, spread: float
) -> Chain:
    priors = mmle.current(sampler.learnable, log_values)
    position = sampler.start(key, priors, jnp.asarray(spread))
    record = jax.eval_shape(sampler.record, priors, position)
    _, statistics = jax.eval_shape(sampler.sweep, key, priors, position)
    traces = jax.tree.map(lambda x: jnp.zeros((plan.most_draws, *x.shape)), (record.scalars, statistics))
    moments = {name: Moments.empty(x.shape) for name, x in record.watched.items()}
    return Chain(position, *traces, jax.tree.map(lambda x: jnp.zeros(x.shape), record.maps), moments)  # type: ignore[call-arg]


@jax.jit
def advance(
    sampler: Sampler,
    plan: Sampling,
    key: PRNGKeyArray,
    log_values: mmle.Values,
    chain: Chain,
    first: int,
    stop: int,
) -> tuple[Chain, mmle.Values]:
    """The sweeps from `first` up to `stop`; and, during warm-up, MMLE's gradient after the last."""
    priors, (for_sweeps, for_learning) = mmle.current(sampler.learnable, log_values), jax.random.split(key)

    def sweep(turn: Array, chain: Chain) -> Chain:
        warmed, draw = jnp.where(turn < plan.warmup, turn / plan.warmup, 1), turn - plan.warmup
        position = chain.position
        if "cache" in position:
            position = lax.cond(turn % sampler.cache_sweeps() == 0, sampler.with_cache, dict, position)
        position, statistics = sampler.sweep(jax.random.fold_in(for_sweeps, turn), priors, position, warmed)

        def keep() -> tuple[Any, ...]:
            record = sampler.record(priors, position)
            traces = jax.tree.map(
                lambda trace, x: trace.at[draw].set(x), chain[1:3], (record.scalars, statistics)
            )
            moments = {name: x.with_draw(record.watched[name]) for name, x in chain.moments.items()}
            return *traces, jax.tree.map(jnp.add, chain.maps, record.maps), moments

        return Chain(position, *lax.cond(draw < 0, lambda: chain[1:], keep))

    def gradient(position: Position) -> mmle.Values:
        if not log_values:
            return {}
        objective = sampler.objective(jax.random.fold_in(for_learning, stop), priors, position)
        return mmle.gradient(log_values, sampler.learnable, objective)

    chain = lax.fori_loop(first, stop, sweep, chain)
    return chain, lax.cond(stop <= plan.warmup, partial(gradient, chain.position), lambda: log_values)


@jax.jit
def fields(sampler: Sampler, log_values: mmle.Values, position: Position) -> dict[str, Array]:
    return sampler.record(mmle.current(sampler.learnable, log_values), position).fields


@jax.jit
def learn(
    priors: mmle.Priors, plan: Sampling, learning: mmle.State, gradients: tuple[mmle.Values]
) -> mmle.State:
    """A step of MMLE, on the mean of the chains' gradients."""
    assert plan.optimiser
    mean = jax.tree.map(lambda *x: jnp.stack(x).mean(0), *gradients)
    return mmle.descend(learning, priors, mean, plan.optimiser)


class Compiled(NamedTuple):
    """This module's functions for one run."""

    start: Any
    advance: Any
    fields: Any
    learn: Any

    @classmethod
    def of(cls, sampler: Sampler) -> "Compiled":
        shared: tuple[Any, ...] = start, advance, fields, learn
        return cls(*(Reusable(x.__wrapped__) if sampler.single_use else x for x in shared))

    def advance_for(self, *arguments: Any) -> Callable[..., Any]:
        """Return `advance`, compiled now for arguments of these shapes on these devices."""
        if isinstance(self.advance, Reusable):
            return self.advance.compile(*arguments)
        return self.advance.lower(*arguments).compile()
