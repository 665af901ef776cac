"""Fits a model by its tuned sampler, and reads the draws as it would the general engine's."""

from collections.abc import Callable
from typing import Any, ClassVar

import xarray as xr
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines import OnGeneralEngine
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.posterior import Posterior

SUMMARY_DRAWS = 400  # of whole images, over all chains, from which the depths are summarised


class _Recorded(Sampler):
    """A sampler, with what its model keeps of a draw."""

    inner: Sampler
    keep: Callable[[Position], Record] = static()

    single_use: ClassVar = True

    @property
    def learnable(self) -> mmle.Priors:
        return self.inner.learnable

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        return self.inner.start(key, priors, spread)

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        return self.inner.sweep(key, priors, position, warmed)

    def field_states(self, position: Position) -> dict[str, Any]:
        return self.inner.field_states(position)

    def record(self, priors: mmle.Priors, position: Position) -> Record:
        return self.keep(position)


def solve(chosen: OnGeneralEngine, scan: Scan, run: Run) -> tuple[Posterior, xr.Dataset]:
    """The posterior, and the example."""
    assert chosen.family
    (_, solver, summary), plan, tuned = chosen.family, chosen.sampling, chosen.family.solver.sampler
    assert tuned
    model, scan = solver.prepare(chosen.model, scan)
    model, sampler = tuned.build(model, scan)

    def keep(position: Position) -> Record:
        return summary.record(
            model, tuned.params(position | {"depth_bin": scan.to_input_bins(position["depth"])}), scan
        )

    chains = run_chains(_Recorded(sampler, keep), plan, run, SUMMARY_DRAWS)
    names = {path: path for path in chains.learned.outcomes} | model.option_names()
    learned = {names[path]: outcome.value for path, outcome in chains.learned.outcomes.items()}
    chosen = chosen.replace(model=model).with_options(**model.left_out_options() | learned)
    model = chosen.model.replace(sampling=plan) if hasattr(model, "sampling") else chosen.model
    posterior, chains = summary.conclude(model, chains, scan)
    shown, posterior = (
        summary.example(posterior, scan),
        posterior._replace(settings=chosen.settings() | learned),
    )
    return from_chains(posterior, chains.within(plan.field_megabytes), names, *summary.compared), shown
