"""What a model's folder says of its tuned solver."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model
from lidar_ppl.priors.capabilities import offers, voided_by
from lidar_ppl.results.posterior import Posterior


class Solver(NamedTuple):
    """A fast path for one model.

    Attributes:
        needs: For each of the model's priors, the capabilities of which it must offer one.
        prepare: Estimates what MMLE cannot learn from the program. The general engine takes those values too.
        limits: For a prior that has the capability, why it still cannot be taken, if it cannot.
    """

    solve: Callable[[Any, Scan, Run], Posterior]
    needs: Mapping[str, tuple[str, ...]]
    prepare: Callable[[Any, Scan], tuple[Any, Scan]] = lambda model, scan: (model, scan)
    limits: Mapping[str, Callable[[Any], str | None]] = {}

    def obstacle(self, model: Model) -> str | None:
        """Why it cannot take this model's priors, if it cannot."""
        for name, wanted in self.needs.items():
            prior = getattr(model, name)
            if prior is not None and not any(offers(prior, x) for x in wanted):
                changed = sorted({method for x in wanted for method in voided_by(prior, x)})
                why = f"overrides {' and '.join(changed)}" if changed else f"is not {' or '.join(wanted)}"
                return f"{type(prior).__name__}, given as {name}, {why}"
            if name in self.limits and (limit := self.limits[name](prior)):
                return f"{type(prior).__name__}, given as {name}, {limit}"
        return None
