"""What an engine needs of a model's priors."""

from collections.abc import Callable, Mapping
from typing import Any

from lidar_ppl.models.base import Model
from lidar_ppl.priors.capabilities import offers, voided_by
from lidar_ppl.priors.numpyro_prior import NumPyroPrior

# For each of the model's priors, the capabilities of which it must offer one.
Needs = Mapping[str, tuple[str, ...]]
# For a prior that offers such a capability, a function that says why it still cannot be taken, or returns None.
Limits = Mapping[str, Callable[[Any], str | None]]


def unmet_need(model: Model, needs: Needs, limits: Limits) -> str | None:
    """Describe the first of the model's priors that falls short, or return None if none does."""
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


def differs_by_pixel(prior: Any) -> str | None:
    """The limit of an engine that takes only one distribution for all pixels."""
    return "differs by pixel" if isinstance(prior, NumPyroPrior) and prior.distribution.batch_shape else None
