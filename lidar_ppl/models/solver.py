"""What a model's folder says of its tuned solver."""

from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.mcmc.sampler import Sampler
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.base import Model, Params
from lidar_ppl.priors.capabilities import offers, voided_by
from lidar_ppl.priors.numpyro_prior import NumPyroPrior
from lidar_ppl.results.posterior import Posterior

Needs = Mapping[str, tuple[str, ...]]
Limits = Mapping[str, Callable[[Any], str | None]]


class TunedSampler(NamedTuple):
    """A model's second fast path: Gibbs moves, for priors that its solver cannot take. The maps come from the draws.

    Attributes:
        build: From the prepared model, gives it with all filled in that the chains do not learn, and the sampler.
        needs: As in `Solver`.
        suits: Whether it can honour the model's other options.
        params: The model's `params` from the sampler's position with `depth_bin`.
    """

    build: Callable[[Any, Scan], tuple[Any, Sampler]]
    needs: Needs
    suits: Callable[[Any], bool] = lambda model: True
    params: Callable[[Position], Params] = dict

    def takes(self, model: Model) -> bool:
        return self.suits(model) and not _obstacle(model, self.needs, {})


class Solver(NamedTuple):
    """A fast path for one model.

    Attributes:
        needs: For each of the model's priors, the capabilities of which it must offer one.
        prepare: Estimates what MMLE cannot learn from the program. The general engine takes those values too.
        limits: For a prior that has the capability, why it still cannot be taken, if it cannot.
    """

    solve: Callable[[Any, Scan, Run], Posterior]
    needs: Needs
    prepare: Callable[[Any, Scan], tuple[Any, Scan]] = lambda model, scan: (model, scan)
    limits: Limits = MappingProxyType({})
    sampler: TunedSampler | None = None

    def obstacle(self, model: Model) -> str | None:
        """Why it cannot take this model's priors, if it cannot."""
        return _obstacle(model, self.needs, self.limits)


def differs_by_pixel(prior: Any) -> str | None:
    """A limit."""
    return "differs by pixel" if isinstance(prior, NumPyroPrior) and prior.distribution.batch_shape else None


def _obstacle(model: Model, needs: Needs, limits: Limits) -> str | None:
    for name, wanted in needs.items():
        prior = getattr(model, name)
        given = f"{type(getattr(prior, 'distribution', prior)).__name__}, given as {name},"
        if prior is not None and not any(offers(prior, x) for x in wanted):
            if not wanted:
                return f"{given} cannot be integrated out"
            changed = sorted({method for x in wanted for method in voided_by(prior, x)})
            return (
                f"{given} overrides {' and '.join(changed)}"
                if changed
                else f"{given} is not {' or '.join(wanted)}"
            )
        if name in limits and (limit := limits[name](prior)):
            return f"{given} {limit}"
    return None
