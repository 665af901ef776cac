"""What every engine offers."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import xarray as xr

from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.results.posterior import Posterior

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest

# Such a function estimates what MMLE cannot learn from the program, and returns the model and the scan with it.
Prepare = Callable[[Any, Scan], tuple[Any, Scan]]


class Fitted(NamedTuple):
    """The posterior, and the example, which shows the fit to one pixel's histogram."""

    posterior: Posterior
    example: xr.Dataset


class Engine(Protocol):
    """A way to fit a model. An engine holds no model, and a model holds no engine."""

    @property
    def name(self) -> str:
        """Its name in the manual's table of priors, which no other engine of the same model has."""

    def obstacle(self, model: Model) -> str | None:
        """Return the reason why this engine cannot fit the model, or None if it can."""

    def fit(self, request: "FitRequest", scan: Scan, run: Run) -> Fitted:
        """Fit the request's model, to which there is no obstacle."""


def unchanged(model: Any, scan: Scan) -> tuple[Any, Scan]:
    """Prepare a model that needs no estimate before its chains start."""
    return model, scan
