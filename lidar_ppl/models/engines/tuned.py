"""The engine that runs a model's own solver."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar

from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.models.engines.needs import Limits, Needs, unmet_need
from lidar_ppl.models.engines.protocol import Fitted
from lidar_ppl.models.guidance import solve_registered
from lidar_ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest


@dataclass(frozen=True)
class TunedEngine:
    """The fastest engine of one model. `solve` computes the maps from the model and a scan."""

    solve: Callable[[Any, Scan, Run], Posterior]
    needs: Needs
    limits: Limits = field(default_factory=dict)

    name: ClassVar[str] = "solver"

    def obstacle(self, model: Model) -> str | None:
        return unmet_need(model, self.needs, self.limits)

    def fit(self, request: "FitRequest", scan: Scan, run: Run) -> Fitted:
        assert request.family
        model = request.model
        posterior = solve_registered(lambda moved: self.solve(model, moved, run), model, scan)
        return Fitted(posterior, request.family.summary.example(posterior, scan))
