"""The engine that fits any model from its program."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.models.engines.protocol import Fitted, Prepare, unchanged

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest


@dataclass(frozen=True)
class GeneralEngine:
    """The last engine of every model. Its work is in `general_fit`, which is imported late since NumPyro is slow to."""

    prepare: Prepare = unchanged

    name: ClassVar[str] = "general"

    def obstacle(self, model: Model) -> None:
        return None

    def fit(self, request: "FitRequest", scan: Scan, run: Run) -> Fitted:
        from lidar_ppl.models.engines import general_fit

        model, scan = self.prepare(request.model, scan)
        return general_fit.solve(request.replace(model=model), scan, run)
