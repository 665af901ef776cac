"""The Laplace engine's steps in order: evidence on cells, sharing between pixels, draws, and learning."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.memory import require_memory
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.inference.laplace.continuous_draws import Accuracy, completed
from lidar_ppl.inference.laplace.evidence import Evidence, Screen, refined, screened, table_of
from lidar_ppl.inference.laplace.integrand import Integrand
from lidar_ppl.inference.laplace.learning import MarginalLikelihood
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE, Point
from lidar_ppl.inference.laplace.roles import DEPTH
from lidar_ppl.inference.laplace.sharing import (
    COMBINATION,
    SharingSampler,
    TiedDepths,
    fields_of,
    neighbours_of,
)
from lidar_ppl.inference.laplace.table import Cells, Intervals, Table, intervals_of
from lidar_ppl.inference.laplace.table_target import OwnDepths
from lidar_ppl.inference.laplace.tiles import Tile, Tiling, response_width
from lidar_ppl.inference.lattice.potentials import varies_by_place
from lidar_ppl.inference.mcmc.chains import Chains, run_chains
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.inference.mmle import default_optimiser
from lidar_ppl.inference.run import Run
from lidar_ppl.priors.consistency import check_conditionals
from lidar_ppl.priors.distributions import FieldPrior

_MOST_ROUNDS, _MOST_FIRST_ROUNDS = 8, 20  # of learning, on the whole image and on the sample
_FIRST_STEP = 0.2  # The steps of the fields' hyperparameters start at this size, and halve four times.
_SAMPLE_PIXELS, _SAMPLE_DRAWS = 2048, 64
_SETTLED = (
    0.5  # The values have settled if a round gains less than this in the log-likelihood, for each of them.
)
# Belief propagation counts evidence repeatedly, and its hyperparameters are only those at which learning starts. So its
# messages guide the integration with this power, and rule out no cell by more than this.
_TRUST, _MOST_RULED_OUT = 0.5, 10.0


class Draws(NamedTuple):
    """The posterior at some values of the params and the shared sites. `points` has each tile's draws."""

    chains: Chains
    points: list[Point]
    accuracy: Accuracy


class Solution(NamedTuple):
    """
    Attributes:
        path: The unconstrained values of the params and the shared sites, from their start to their estimate.
        shared_draws: Draws of those values, in which only the shared sites vary.
        cells: Each tile's cells, for each combination.
        is_cut: Whether they leave out a part of the depth's prior.
    """

    draws: Draws
    path: list[Values]
    has_settled: bool
    shared_draws: Values
    cells: list[list[Cells]]
    is_cut: bool


def solve(tiling: Tiling, plan: Sampling, run: Run) -> Solution:
    statement, (cells, is_cut) = tiling.statement, tiling.cells()
    _check_memory(tiling, cells[0][0].number, plan)
    plan = plan.replace(optimiser=plan.optimiser or default_optimiser(_FIRST_STEP, plan.warmup / 4))
    fields = Reusable(lambda: fields_of(statement, {}))()
    for name, prior in fields.items():
        check_conditionals(f"the site {name!r}", prior.field, prior.size)
    # Every round takes the same random numbers, so that the values come to rest.
    seed = np.random.SeedSequence(np.asarray(jax.random.key_data(run.key)).tolist())
    path = _first_path(tiling, cells, seed, run.progress) if tiling.start else [tiling.start]
    has_settled, shared_draws = not tiling.start, {}
    for _ in range(_MOST_ROUNDS):
        draws = _posterior(tiling, cells, fields, path[-1], plan, run, seed)
        if not tiling.start:
            break
        likelihood = MarginalLikelihood(tiling, path[-1], draws.points)
        shared, gain = likelihood.maximum()
        path.append(shared)
        if has_settled := gain < _SETTLED * _count(shared):
            break
    if tiling.roles.shared_sites:
        shared_draws = likelihood.draws_of_sites(path[-1], len(draws.points[0].depth), _generator(seed, 0))
    return Solution(draws, path, has_settled, shared_draws, cells, is_cut)


def has_field_of_place(statement: Statement) -> bool:
    """Return whether a field differs from place to place."""
    return any(
        np.ndim(x.log_weights) > 1 or (name == DEPTH and varies_by_place(x.field))
        for name, x in Reusable(lambda: fields_of(statement, {}))().items()
    )


def _first_path(
    tiling: Tiling, cells: list[list[Cells]], seed: np.random.SeedSequence, progress: bool
) -> list[Values]:
    """Bring the values near their estimate cheaply: on a few tiles, whose pixels are taken as independent."""
    number = min(-(-_SAMPLE_PIXELS // tiling.tiles[0].own.size), len(tiling.tiles))
    chosen = ((np.arange(number) + 0.5) * len(tiling.tiles) / number).astype(int)
    sample, path = tiling._replace(tiles=[tiling.tiles[x] for x in chosen]), [tiling.start]

    def drawn(tile: Tile, own: list[Cells]) -> Point:
        integrands, rng = _integrands(tiling, tile, own, path[-1]), _generator(seed, 0)
        tabulated = _Tabulated.of(integrands, list(map(screened, integrands)), None)
        logs = tabulated.log_evidence + rng.gumbel(size=(_SAMPLE_DRAWS, *tabulated.log_evidence.shape))
        return tabulated.completed(None, logs.argmax(1), rng)[0]

    with progress_bar("Learning from a sample", _MOST_FIRST_ROUNDS, progress) as advance:
        for _ in range(_MOST_FIRST_ROUNDS):
            points = sample.map(drawn, [cells[x] for x in chosen])
            shared, gain = MarginalLikelihood(sample, path[-1], points).maximum()
            path.append(shared)
            advance(1)
            if gain < 4 * _SETTLED * _count(shared):
                break
    return path


class _Tabulated(NamedTuple):
    """One tile's evidence. The lists have an entry for each combination."""

    integrands: list[Integrand]
    evidence: list[Evidence]
    log_evidence: Float[np.ndarray, "combination pixel"]

    @classmethod
    def of(
        cls, integrands: list[Integrand], screens: list[Screen], neighbours: np.ndarray | None
    ) -> "_Tabulated":
        evidence = [refined(*both, neighbours) for both in zip(integrands, screens, strict=True)]
        tabulated = cls(integrands, evidence, np.empty(0))
        log_evidence, tile = logsumexp(tabulated.intervals().log_mass, 2), integrands[0].tile
        if (impossible := log_evidence.max(0) < IMPOSSIBLE / 2).any():
            first = np.argwhere(impossible.reshape(tile.own.shape))[0] + [x.start for x in tile.place]
            raise InputError(
                f"the program's log-density is not finite at any depth in pixel {tuple(first.tolist())}, near the "
                "means of its priors; check that the parameters of the site 'counts' are valid there and allow its "
                "value, as a rate with no background may not"
            )
        return tabulated._replace(log_evidence=log_evidence)

    def table(self) -> Table:
        return table_of(self.evidence)

    def intervals(self) -> Intervals:
        return jax.device_get(intervals_of(self.table()))

    def completed(
        self, depth: np.ndarray | None, combination: np.ndarray, rng: np.random.Generator
    ) -> tuple[Point, Accuracy]:
        """Complete the draws. Depths that are not given are drawn from each pixel's own evidence."""
        combination, table = combination.astype(np.int32), jax.device_put(self.table())
        drawn = self.intervals().draw(combination, rng) if depth is None else depth
        return completed(self.integrands, self.evidence, table, drawn, combination, depth is not None, rng)


def _posterior(
    tiling: Tiling,
    cells: list[list[Cells]],
    fields: dict[str, FieldPrior],
    shared: Values,
    plan: Sampling,
    run: Run,
    seed: np.random.SeedSequence,
) -> Draws:
    def screen(tile: Tile, own: list[Cells]) -> tuple[list[Integrand], list[Screen]]:
        integrands = _integrands(tiling, tile, own, shared)
        return integrands, list(map(screened, integrands))

    screens, neighbours = tiling.map(screen, cells, label="Screening depths", progress=run.progress), None
    if DEPTH in fields:
        first = tiling.joined(logsumexp([x.log_evidence for x in own], 0) for _, own in screens)
        neighbours = neighbours_of(fields[DEPTH].field, first, float(cells[0][0].step[0]))

    def tabulate(tile: Tile, own: tuple[list[Integrand], list[Screen]]) -> _Tabulated:
        guide = None if neighbours is None else (_TRUST * tile.of(neighbours)).clip(-_MOST_RULED_OUT)
        return _Tabulated.of(*own, guide)

    tabulated = tiling.map(tabulate, screens, label="Integrating", progress=run.progress)
    del screens
    depths = None if neighbours is None else _tied(tiling, tabulated, neighbours, plan, _generator(seed, 0))
    log_evidence = tiling.joined((x.log_evidence for x in tabulated), 1)
    sampler = SharingSampler.of(tiling.statement, tiling.roles, log_evidence, depths)
    chains = run_chains(sampler, plan, run, plan.chains * plan.draws)
    pooled = {name: x.reshape(-1, *x.shape[2:]) for name, x in chains.fields.items()}

    def complete(tile: Tile, own: _Tabulated, number: int) -> tuple[Point, Accuracy]:
        depth = tile.of(pooled["depth"], 1) if depths else None
        return own.completed(depth, tile.of(pooled[COMBINATION], 1), _generator(seed, 1 + number))

    found = tiling.map(complete, tabulated, range(len(tabulated)), label="Drawing", progress=run.progress)
    points, accuracy = zip(*found, strict=True)
    return Draws(chains, list(points), Accuracy(*map(tiling.joined, zip(*accuracy, strict=True))))


def _integrands(tiling: Tiling, tile: Tile, cells: list[Cells], shared: Values) -> list[Integrand]:
    priors = [tiling.at_prior_means(tile, index, shared) for index in range(len(cells))]
    return [
        Integrand(tile, shared, k, cells[k], np.asarray(x.centre), np.asarray(x.spread))
        for k, x in enumerate(priors)
    ]


def _tied(
    tiling: Tiling,
    tabulated: list[_Tabulated],
    neighbours: np.ndarray,
    plan: Sampling,
    rng: np.random.Generator,
) -> TiedDepths:
    """Join the tiles' tables. Each chain starts from its own draw of each pixel's belief."""

    def joined(parts: tuple[np.ndarray, ...], axis: int) -> np.ndarray:
        image = tiling.joined(parts, axis)
        return image.reshape(*image.shape[:axis], -1, *image.shape[axis + 2 :])

    tables = [x.table() for x in tabulated]
    proposals = tiling.map(lambda _, table, own: OwnDepths.of(table, own.intervals()), tables, tabulated)
    table = Table(*(joined(x, 1) for x in zip(*tables, strict=True)))
    own = OwnDepths(*(joined(x, 0) for x in zip(*proposals, strict=True)))
    belief = logsumexp(table.at_cells, 0) + neighbours.reshape(own.running.shape)
    cell = np.array([(belief + rng.gumbel(size=belief.shape)).argmax(1) for _ in range(plan.chains)])
    depth = own.low + (cell + 0.5) * own.step
    starts = np.where(abs(depth - own.mean) < own.step, own.mean, depth).reshape(-1, *tiling.statement.size)
    return TiedDepths(
        table, own, starts.astype(np.float32), np.float32(response_width(tiling.statement.scan))
    )


def _check_memory(tiling: Tiling, cells: int, plan: Sampling) -> None:
    """A pixel holds its tables and their frames, any messages, and its draws with the copies for the result."""
    roles, (rows, cols) = tiling.roles, tiling.statement.size
    floats = roles.combinations * (4 * cells + 40 * roles.dimensions * (roles.dimensions + 1))
    floats += 8 * cells * roles.has_depth_field + 3 * plan.chains * plan.draws * (roles.dimensions + 2)
    require_memory(
        4 * rows * cols * floats,
        f"the Laplace engine, with {cells:,} cells of depth in each of {rows:,} x {cols:,} pixels,",
        "fit the file in tiles with lp.fit_large, or narrow the depth's prior",
    )


def _generator(seed: np.random.SeedSequence, stream: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed.entropy, spawn_key=(stream,)))


def _count(shared: Values) -> int:
    return sum(x.size for x in shared.values())
