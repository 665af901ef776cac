"""Fits one stretch of a track: it alternates between the posterior of the chain and the conditions."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from lidar_ppl._compute.buckets import grown
from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl.models.terrain import cells, kinds
from lidar_ppl.models.terrain.conditions import Conditions
from lidar_ppl.models.terrain.entries import Entries
from lidar_ppl.models.terrain.evidence import Edges, Guess, Stretch
from lidar_ppl.models.terrain.learning import Learned, Learner
from lidar_ppl.models.terrain.posterior import Inferred, infer
from lidar_ppl.models.terrain.statistics import Rates, Statistics, rates_at, statistics_of
from lidar_ppl.models.terrain.tables import Tables

_PASSES, _PASSES_IF_GIVEN = 10, 3
_LEAST_SEGMENTS = 256
_KEPT_PASSES = 4  # The draws come from so many last passes, and so carry the doubt about the conditions.
_BATCH_DRAWS = 8  # that are made at once. Each photon's sources are averaged over the last batch.


class StretchFit(NamedTuple):
    """
    Attributes:
        kinds, grounds: Joint draws. The ground is in bins.
        occupied: The bins that hold photons, numbered through all the segments.
        sources: The probability that a photon in each of those came from each of the sources in `Rates`.
    """

    learned: Learned
    statistics: Statistics
    land_photons: Float[np.ndarray, "col kind"]
    kinds: Int[np.ndarray, "col draw"]
    grounds: Float[np.ndarray, "col draw"]
    occupied: Int[np.ndarray, "entry"]
    sources: Float[np.ndarray, "entry source"]


def fit_stretch(
    key: PRNGKeyArray,
    counts: Int[np.ndarray, "col bin"],
    learner: Learner,
    given: Conditions | None,
    draws: int,
) -> StretchFit:
    """Learn the conditions, unless they are `given`, and return the posterior with at least so many draws."""
    frame, size = learner.frame, len(counts)
    room = grown(size, _LEAST_SEGMENTS, 2)

    def on_device(arrays: Any, mode: Any = "edge") -> Any:
        """The padding is a stretch that was not measured."""

        def padded(x: np.ndarray) -> np.ndarray:
            x = np.asarray(x, np.float32 if x.dtype.kind == "f" else np.int32)
            return np.pad(x, [(0, room - size)] + [(0, 0)] * (x.ndim - 1), mode)

        return jax.tree.map(padded, arrays)

    def on_host(arrays: Any) -> Any:
        return jax.tree.map(lambda x: x[:size], jax.device_get(arrays))

    entries, span = Entries.of(counts), (np.floor(frame.first).astype(int), np.ceil(frame.stop).astype(int))
    stretch = jax.device_put(Stretch(entries, on_device(frame.dwell, "constant"), *on_device(span)))
    tables, switches = jax.device_put((learner.tables, np.float32(kinds.switches(frame.segment))))
    learned, guess = learner.start(counts.astype(np.float32))
    passes, kept = (_PASSES_IF_GIVEN, 1) if given else (_PASSES, _KEPT_PASSES)
    photons, last, drawn = cells.near_photons(counts, frame.step), None, []
    for turn in range(passes):
        learned = learned._replace(conditions=given, level_sd=0 * given.level) if given else learned
        edges, known = cells.cell_edges(photons, frame.step, last), on_device(learned.conditions)
        own = stretch, known, *on_device((guess, edges))
        found, statistics = tuned_jit(_one_pass)(jax.random.fold_in(key, turn), tables, switches, size, *own)
        if turn >= passes - kept:
            batches = -(-draws // (kept * _BATCH_DRAWS))
            keys = jax.random.split(jax.random.fold_in(key, passes + turn), (batches, _BATCH_DRAWS))
            drawn += [tuned_jit(_draws)(x, found) for x in keys]
        statistics = on_host(statistics)
        guess, seen = statistics.guess, statistics.cells
        last = edges, (seen / (seen.sum(2, keepdims=True) + 0.1)).sum(1)
        if turn < passes - 1 and not given:
            learned = learner.step(learned, statistics, edges)

    sources = np.asarray(tuned_jit(_sources)(tables, stretch, known, found, drawn[-1]))
    kind, ground = on_host([np.stack(x, 1).reshape(-1, room).T for x in zip(*drawn, strict=True)])
    land = on_host(found.own.land.mean)
    return StretchFit(
        learned, statistics, land, kind, ground, np.flatnonzero(counts), sources[entries.photons > 0]
    )


def _one_pass(
    key: PRNGKeyArray,
    tables: Tables,
    switches: Array,
    size: int,
    stretch: Stretch,
    known: Conditions,
    guess: Guess,
    edges: Edges,
) -> tuple[Inferred, Statistics]:
    found = infer(tables, switches, stretch, known, guess, edges, size)
    return found, statistics_of(key, tables, stretch, known, found)


def _draws(keys: PRNGKeyArray, found: Inferred) -> tuple[Int[Array, "draw col"], Float[Array, "draw col"]]:
    return jax.vmap(found.draw)(keys)


def _sources(
    tables: Tables, stretch: Stretch, known: Conditions, found: Inferred, states: tuple[Array, Array]
) -> Float[Array, "row entry source"]:
    def shares(state: tuple[Array, Array]) -> Array:
        rates: Rates = rates_at(tables, stretch.dwell, known, found.own, state, *stretch.entries[:2])
        return jnp.stack(rates, -1) / rates.total[..., None]

    return jax.lax.map(shares, states).mean(0)
