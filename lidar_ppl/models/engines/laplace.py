"""The fast approximate engine for a user's program."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.protocol import Fitted

if TYPE_CHECKING:
    from lidar_ppl.models.request import FitRequest


@dataclass(frozen=True)
class LaplaceEngine(GeneralEngine):
    """It reads a program as the general engine does. Its work is in `laplace_fit`, which is imported late.

    Attributes:
        sampling: Its chains start near the posterior and have no continuous sites to move, so they need fewer sweeps.
    """

    name: ClassVar[str] = "laplace"
    sampling: ClassVar[Sampling] = Sampling(warmup=100, draws=150)

    def fit(self, request: "FitRequest", scan: Scan, run: Run) -> Fitted:
        from lidar_ppl.models.engines import laplace_fit

        return laplace_fit.solve(request, scan, run)

    def check_tileable(self, request: "FitRequest", part: Scan) -> dict[str, str]:
        """Refuse a program whose terms change when this part of a scan is cut up, and return its fingerprint."""
        from lidar_ppl.models.engines import laplace_fit

        return laplace_fit.check_tileable(request, part)
