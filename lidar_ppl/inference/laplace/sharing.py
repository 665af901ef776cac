"""Shares depths and labels between the pixels, on their tables of evidence, with the lattice's own methods.

Belief propagation finds where the depths lie. From there, chains learn the fields' hyperparameters and
give joint draws. They read the tables alone, and so never evaluate the program.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gumbel
from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._compute.xla import tuned
from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels import depth_patches
from lidar_ppl.inference.kernels.base import Position, State
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE
from lidar_ppl.inference.laplace.roles import DEPTH, Roles
from lidar_ppl.inference.laplace.table import Table
from lidar_ppl.inference.laplace.table_target import OwnDepths, TableTarget
from lidar_ppl.inference.lattice import belief_propagation, potentials, transitions
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.inference.mcmc.general.sampler import Hyperparameter
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.priors import Potts
from lidar_ppl.priors.distributions import FieldPrior

Volume = Float[np.ndarray, "row col cell"]

COMBINATION = "combination"
_ROUNDS = 4  # of belief propagation
# Up to so many pixels, moves cost little beside compiling, and a sweep repeats them. In a larger image, patches
# are shifted in a share of the rounds, which is at least this.
_SMALL_IMAGE, _FEWEST_PATCHES = 4096, 1 / 4
_RATES = "pixels_acceptance_rate", "patches_acceptance_rate"


def fields_of(statement: Statement, hyperparameters: Values) -> dict[str, FieldPrior]:
    """Return the prior of each site that is a field. Hyperparameters that are not given take their starting values."""
    zeros = {name: jnp.zeros(x.shape, x.dtype) for name, x in statement.latent.items()}
    sites = statement.run(zeros, statement.starts() | hyperparameters)
    return {name: sites[name].fn for name in statement.latent if name in statement.fields}


def neighbours_of(field: Any, log_evidence: Volume, step: float) -> Volume:
    """Return the logarithm of what the other pixels say of each pixel's cell, which is zero at the likeliest one."""
    size = log_evidence.shape[:2]

    def edges(width: Array) -> tuple[Array, Array]:
        steps, odds = transitions.of_field(field, size, width, place)
        return steps, transitions.jump_probabilities(jnp.log(odds + 1e-30), jnp.ones(size))

    place = size if potentials.varies_by_place(field) else None
    return np.asarray(_propagated(log_evidence, *Reusable(edges)(np.float32(step))))


@tuned
def _propagated(log_evidence: Array, steps: Array, jumps: Array) -> Array:
    *size, cells = log_evidence.shape
    steps, even = jnp.broadcast_to(steps, (*steps.shape[:2], *size)), jnp.full(log_evidence.shape, 1 / cells)
    grid = belief_propagation.Grid(log_evidence, even, jnp.ones(cells, bool), steps, jumps)
    nothing = jnp.zeros_like(log_evidence)
    rows, columns = lax.fori_loop(
        0, _ROUNDS, lambda _, last: belief_propagation.propagate(grid, last[1]), (nothing, nothing)
    )
    return rows + columns - (rows + columns).max(2, keepdims=True)


class TiedDepths(NamedTuple):
    """What the chains need if the depths are a field. `width` is the response's, in the input's bins."""

    table: Table
    own: OwnDepths
    starts: Float[Any, "chain row col"]
    width: Float[Any, ""]


class SharingSampler(Sampler):
    """Its position has the combination of each pixel's discrete values, and its depth if the depths are a field.

    Attributes:
        log_evidence: That of each combination, with the depth integrated out under the pixel's own prior.
        labels: The value of the field of labels in each combination, or zeros if there is no such field.
        is_present: False for the combinations that have no surface, in which a depth is not compared between chains.
        fields: It gives the fields' priors, from their hyperparameters.
    """

    log_evidence: Float[Array, "combination row col"]
    depths: TiedDepths | None
    priors: dict[str, Hyperparameter]
    labels: tuple[int, ...] = static()
    is_present: tuple[bool, ...] = static()
    label_field: str | None = static()
    fields: Callable[[Values], dict[str, FieldPrior]] = static()

    single_use: ClassVar = True

    @classmethod
    def of(
        cls, statement: Statement, roles: Roles, log_evidence: np.ndarray, depths: TiedDepths | None
    ) -> "SharingSampler":
        priors = {name: Hyperparameter(partial(statement.searches.get, name)) for name in roles.of_fields}
        zeros = np.zeros((roles.combinations, 1), int)
        labels = tuple(roles.discrete.get(roles.label_field or "", zeros)[:, 0].tolist())
        is_present = tuple(bool(x.any()) for x in roles.discrete.get("presence", zeros + 1))
        fields = partial(fields_of, statement)
        return cls(log_evidence, depths, priors, labels, is_present, roles.label_field, fields)  # type: ignore[arg-type]

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        position, logs = {}, self.log_evidence
        if self.depths:
            position["depth"] = self.depths.starts[jnp.int32(spread * len(self.depths.starts))].astype(float)
            logs = self._at(position["depth"])
        return position | {COMBINATION: _drawn(key, logs)}

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        """Make one round of the moves, or several in a small image."""

        def moved(turn: Array, last: tuple[Position, dict[str, Array]]) -> tuple[Position, dict[str, Array]]:
            position, rates = self._round(jax.random.fold_in(key, turn), priors, last[0])
            return position, {name: jnp.where(jnp.isnan(x), last[1][name], x) for name, x in rates.items()}

        is_small = position[COMBINATION].size <= _SMALL_IMAGE
        rounds = jnp.where(jnp.asarray(warmed) < 1, 2, 4) if is_small else 1
        untried = dict.fromkeys(_RATES if self.depths else (), jnp.full((), jnp.nan, float))
        return lax.fori_loop(0, rounds, moved, (position, untried))

    def _round(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position
    ) -> tuple[Position, dict[str, Array]]:
        (for_depths, for_labels, for_rest), fields = jax.random.split(key, 3), self._fields(priors)
        label, logs, moved, statistics = self._label(position), self.log_evidence, {}, dict[str, Array]()
        if self.depths:
            moved["depth"], statistics = self._moved(for_depths, fields[DEPTH], position["depth"], label)
            logs = self._at(moved["depth"])
        if self.label_field:
            prior = fields[self.label_field]
            assert isinstance(prior.field, Potts)
            own = jnp.stack([logsumexp(self._given(x, logs), 0) for x in range(prior.field.classes)], -1)
            own += 0 if prior.log_weights is None else prior.log_weights
            label = block_sweep(for_labels, prior.field, label.astype(prior.dtype), own)
        return moved | {COMBINATION: _drawn(for_rest, self._given(label, logs))}, statistics

    def objective(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position
    ) -> Callable[[mmle.Priors], Array]:
        """Return each field's density, less its density after a sweep of its prior."""
        fields, keys = self._fields(priors), jax.random.split(key)
        drawn = {
            name: position["depth"] if name == DEPTH else self._label(position).astype(prior.dtype)
            for name, prior in fields.items()
        }
        swept = {
            name: fields[name].sweep(own, x) for own, (name, x) in zip(keys, drawn.items(), strict=False)
        }

        def objective(filled: mmle.Priors) -> Array:
            excess = [
                x.log_prob(drawn[name]) - x.log_prob(swept[name]) for name, x in self._fields(filled).items()
            ]
            return jnp.stack(excess).sum() / position[COMBINATION].size

        return objective

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        fields, watched = {COMBINATION: position[COMBINATION].astype(jnp.int8)}, {}
        if self.depths:
            fields["depth"] = position["depth"]
            watched[DEPTH] = jnp.where(
                jnp.array(self.is_present)[position[COMBINATION]], position["depth"], jnp.nan
            )
        if self.label_field:
            watched[self.label_field] = self._label(position)
        scalars = {f"mean_{name}": jnp.nanmean(1.0 * image) for name, image in watched.items()}
        return Record(scalars, {}, fields, watched)

    def _moved(
        self, key: PRNGKeyArray, prior: FieldPrior, depth: Array, label: Array
    ) -> tuple[Array, dict[str, Array]]:
        assert self.depths

        def log_likelihood(depth: Array) -> Array:
            return logsumexp(self._given(label, self._at(depth)), 0)

        target = TableTarget(log_likelihood, self.depths.own, prior.field, self.depths.width, depth.shape)  # type: ignore[arg-type]
        for_pixels, for_turn, for_patches = jax.random.split(key, 3)
        depth, of_pixels = target.pixel_moves(for_pixels, depth - 0.5)

        def shifted() -> tuple[Array, Array]:
            state, (rate,) = depth_patches.build_kernel()(for_patches, State({"depth": depth}), target)
            return state.position["depth"], rate

        share = np.clip(_SMALL_IMAGE / depth.size, _FEWEST_PATCHES, 1)
        depth, of_patches = lax.cond(jax.random.bernoulli(for_turn, share), shifted, lambda: (depth, jnp.nan))
        return depth + 0.5, dict(zip(_RATES, (of_pixels, of_patches), strict=True))

    def _fields(self, priors: Any) -> dict[str, FieldPrior]:
        return self.fields({name: prior.value for name, prior in priors.items()})

    def _at(self, depth: Float[Array, "row col"]) -> Float[Array, "combination row col"]:
        assert self.depths
        return self.depths.table.at(depth.ravel()).reshape(self.log_evidence.shape)

    def _label(self, position: Position) -> Int[Array, "row col"]:
        return jnp.array(self.labels)[position[COMBINATION]]

    def _given(self, label: ArrayLike, logs: Array) -> Float[Array, "combination row col"]:
        """Rule out the combinations that have another label."""
        return jnp.where(jnp.array(self.labels)[:, None, None] == label, logs, 2 * IMPOSSIBLE)


def _drawn(key: PRNGKeyArray, logs: Float[Array, "combination row col"]) -> Int[Array, "row col"]:
    return (logs - logs.max(0) + draw_gumbel(key, logs.shape)).argmax(0)
