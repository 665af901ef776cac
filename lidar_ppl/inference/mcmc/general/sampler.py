"""The general engine's sweep, for the chain runner."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.general import block_moves, hamiltonian, metropolis
from lidar_ppl.inference.mcmc.general.given_values import with_given_values
from lidar_ppl.inference.mcmc.general.layout import Guides, depth_scale, image_of
from lidar_ppl.inference.mcmc.general.moves import MOST_DISCRETE, choose_moves
from lidar_ppl.inference.mcmc.general.start import Starter
from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.mcmc.given_start import GivenStart
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.priors.consistency import check_conditionals
from lidar_ppl.priors.field import Field

MOST_DRAWN = (
    64  # elements in a pixel of a deterministic site that is kept by draw, and not only by its moments
)


class Hyperparameter(Field):
    """One of a program's hyperparameters, in the form that MMLE takes. `search` gives its `Range` or `Search`."""

    search: Callable[[], Any] = static()
    value: Any = None

    @property
    def ranges(self) -> dict[str, Any]:
        return {"value": self.search()}


class GeneralSampler(Sampler):
    """Its position has the sites' `values`, the kernels' tuning, and the `centres` about which moments are summed.

    It records the latent and deterministic sites, with their pixel axes first: shared ones as scalars, and the others
    as fields. Its maps "site/NAME" and "square/NAME" are moments about the centres, for the sake of float32.

    Attributes:
        starts: Each chain's values.
        local: The sites that move in all pixels at once.
        extra: Whatever else is to be recorded of the sites. With `own_draws`, its draws replace theirs.
    """

    counts: Any
    guide: Guides
    starts: Values
    priors: dict[str, Hyperparameter]
    statement: Statement = static()
    local: frozenset[str] = static()
    extra: Callable[[Sites], Record] = static()
    own_draws: bool = static()

    single_use: ClassVar = True

    @classmethod
    def of(
        cls,
        key: PRNGKeyArray,
        statement: Statement,
        chains: int,
        extra: Callable[[Sites], Record] = lambda _: Record({}, {}, {}),
        own_draws: bool = False,
    ) -> "GeneralSampler":
        scan, depths = statement.scan, list[str]()

        def fields(values: Values) -> dict[str, Any]:
            sites = statement.run(values, statement.starts())
            depths.extend(name for name in statement.latent if depth_scale(sites[name], scan))
            return {name: sites[name].fn for name in statement.fields if name in values}

        zeros = {name: np.zeros(x.shape, x.dtype) for name, x in statement.latent.items()}
        for name, fn in Reusable(fields)(zeros).items():
            check_conditionals(f"the site {name!r}", fn.field, fn.size)
        guide = Guides.of(scan, [statement.layouts[name] for name in depths])
        starter, (for_test, *keys) = Starter(statement, guide), jax.random.split(key, chains + 1)
        starts = jax.device_get([starter.start(key) for key in keys])
        local = frozenset(starter.local_sites(for_test, starts[0]))
        for name in statement.discrete - local:
            if math.prod(statement.latent[name].shape) > MOST_DISCRETE:
                raise InputError(
                    f"the discrete site {name!r} has over {MOST_DISCRETE} elements, and they reach other terms than "
                    "one pixel's each; make it continuous, or keep each pixel's terms to its own values, with any "
                    "numpyro.factor inside the pixels' plates and not summed"
                )
        priors = {name: Hyperparameter(partial(statement.searches.get, name)) for name in statement.searches}
        stacked = jax.tree.map(lambda *x: np.stack(x), *starts)
        return cls(statement.counts, guide, stacked, priors, statement, local, extra, own_draws)

    @property
    def by_nuts(self) -> list[str]:
        return [x for x in self.statement.latent if x not in self.local | self.statement.discrete]

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        values = {name: x[jnp.int32(spread * len(x))] for name, x in self.starts.items()}
        sites = self._run(priors, values)
        walks = metropolis.count_walks(choose_moves(self.statement, sites, self.local, self.guide))
        position = {"values": values, "log_steps": jnp.full((walks, *self.statement.size), -1.0, float)}
        position["centres"] = jax.tree.map(lambda x: x.astype(float), self._reported(sites))
        position["log_block_steps"] = block_moves.init(sites, self.local & self.statement.fields)
        return position | ({"tuning": hamiltonian.init(sites, self.by_nuts)} if self.by_nuts else {})

    def start_at(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, given: GivenStart
    ) -> Position:
        return position | {"values": with_given_values(key, self.statement, position["values"], given)}

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        statement, keys, run = self.statement, jax.random.split(key, 4), partial(self._run, priors)
        warming = jnp.asarray(warmed) < 1
        # Steps may have to shrink by many decades at first, and must hardly be noisy at the end.
        adaptation = jnp.where(warming, 0.1 + 1.5 * (1 - jnp.asarray(warmed)) ** 3, 0)
        moves = choose_moves(statement, run(position["values"]), self.local, self.guide)
        values, log_steps, statistics = metropolis.sweep(
            keys[0], statement, run, moves, self.local, position["values"], position["log_steps"], adaptation
        )
        moved = dict[str, Any](log_steps=log_steps, log_block_steps={})
        for turn, (name, steps) in enumerate(sorted(position["log_block_steps"].items())):
            values[name], moved["log_block_steps"][name], statistics[f"{name}_block_acceptance_rate"] = (
                block_moves.sweep(
                    jax.random.fold_in(keys[3], turn),
                    statement,
                    run,
                    self.guide,
                    name,
                    values,
                    steps,
                    adaptation,
                )
            )
        sites = run(values)
        for turn, name in enumerate(sorted(statement.fields & self.local)):
            fn, own = sites[name].fn, jax.random.fold_in(keys[1], turn)
            values[name] = fn.field.flatten_state(fn.field.draw_auxiliary(own, fn.split(values[name])))
        if self.by_nuts:
            values, moved["tuning"], more = hamiltonian.step(
                keys[2], statement, self._data(priors), self.by_nuts, values, position["tuning"], adaptation
            )
            statistics |= more
        centres = jax.tree.map(partial(jnp.where, warming), self._reported(run(values)), position["centres"])
        return moved | {"values": values, "centres": centres}, statistics

    def objective(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position
    ) -> Callable[[mmle.Priors], Array]:
        """By Fisher's identity, the log joint; less, for each field, its density after a sweep of its prior."""
        statement, values = self.statement, position["values"]
        reached = [name for name, read in statement.reads.items() if read & set(priors)]
        now = self._run(priors, values)
        swept = {
            name: now[name].fn.sweep(jax.random.fold_in(key, turn), jnp.asarray(now[name].value))
            for turn, name in enumerate(reached)
            if name in statement.fields
        }

        def objective(filled: mmle.Priors) -> Array:
            sites = self._run(filled, values)
            total: Any = sum(statement.term(sites[name]).sum() for name in reached)
            total -= sum(sites[name].fn.log_prob(value) for name, value in swept.items())
            return jnp.asarray(total) / math.prod(statement.size)

        return objective

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        sites = self._run(priors, position["values"])
        scalars, maps, fields, watched = map(dict, self.extra(sites))
        for name, value in self._reported(sites).items():
            offset = value - position["centres"][name]
            maps |= {f"site/{name}": offset, f"square/{name}": offset**2}
            if self.own_draws:
                continue
            site = sites[name]
            if self.statement.layouts[name].axis is None:
                if site.kind == "latent" or value.size <= MOST_DRAWN:
                    scalars[name] = value
            elif site.kind == "latent" or math.prod(value.shape[2:]) <= MOST_DRAWN:
                fields[name] = value
                watched.setdefault(name, value)
                scalars |= {} if f"mean_{name}" in sites else {f"mean_{name}": value.mean()}
            if site.is_field and image_of(site).shape != site.value.shape:
                fields[f"{name}_state"] = site.value
        return Record(scalars, maps, fields, watched)

    def _reported(self, sites: Sites) -> Values:
        return {
            name: self.statement.layouts[name].pixels_first(jnp.asarray(image_of(site)))
            for name, site in sites.items()
            if site.kind in ("latent", "deterministic")
        }

    def _data(self, priors: Any) -> tuple[Values, Any]:
        return {name: prior.value for name, prior in priors.items()}, self.counts

    def _run(self, priors: mmle.Priors, values: Values) -> Sites:
        return self.statement.run(values, *self._data(priors))
