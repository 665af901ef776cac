"""The engine that runs a model's Gibbs sampler, and reads the draws as the general engine reads its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

from jaxtyping import Array, ArrayLike, PRNGKeyArray

from lidar_ppl._util.struct import static
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model, Params
from lidar_ppl.models.engines.needs import Needs, unmet_need
from lidar_ppl.models.engines.protocol import Fitted, Prepare, unchanged
from lidar_ppl.results.diagnostics import from_chains

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest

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


@dataclass(frozen=True)
class GibbsEngine:
    """A model's second fast engine, for priors that its own solver cannot take. The maps come from the draws.

    Attributes:
        build: Takes the prepared model. Returns it with the values that the chains do not learn, and the sampler.
        suits: Says whether the sampler can honour the model's other options.
        params: Converts the sampler's position, with `depth_bin`, to the model's `params`.
    """

    build: Callable[[Any, Scan], tuple[Any, Sampler]]
    needs: Needs
    suits: Callable[[Any], bool] = lambda model: True
    params: Callable[[Position], Params] = dict
    prepare: Prepare = unchanged

    name: ClassVar[str] = "sampler"

    def obstacle(self, model: Model) -> str | None:
        if not self.suits(model):
            return "its Gibbs sampler cannot honour all of its options"
        return unmet_need(model, self.needs, {})

    def fit(self, request: "FitRequest", scan: Scan, run: Run) -> Fitted:
        assert request.family
        assert request.sampling
        summary, plan = request.family.summary, request.sampling
        model, scan = self.prepare(request.model, scan)
        model, sampler = self.build(model, scan)

        def keep(position: Position) -> Record:
            params = self.params(position | {"depth_bin": scan.to_input_bins(position["depth"])})
            return summary.record(model, params, scan)

        chains = run_chains(_Recorded(sampler, keep), plan, run, SUMMARY_DRAWS)
        names = {path: path for path in chains.learned.outcomes} | model.option_names()
        learned = {names[path]: outcome.value for path, outcome in chains.learned.outcomes.items()}
        request = request.replace(model=model).with_options(**model.left_out_options() | learned)
        model = request.model.replace(sampling=plan) if hasattr(model, "sampling") else request.model
        posterior, chains = summary.conclude(model, chains, scan)
        example = summary.example(posterior, scan)
        posterior = posterior._replace(settings=request.settings() | learned)
        chains = chains.within(plan.field_megabytes)
        return Fitted(from_chains(posterior, chains, names, *summary.compared), example)
