"""What a prior offers to a tuned solver, beyond its density.

A class lists what it offers in `capabilities`, each with the methods that it rests on. A subclass that overrides one
of these is another prior, and loses that capability unless it lists it again.
"""

from collections.abc import Mapping
from typing import Any

GAMMA = "a gamma prior in each pixel"
HIERARCHICAL_GAMMA = "a gamma prior with a conjugate scale"
GAMMA_CONDITIONAL = "a gamma distribution given its corners"
DENSITY = "a density in each pixel"
LABEL_CONDITIONAL = "a Potts conditional"
EQUAL_COUPLINGS = "equal couplings between neighbours"
LOG_ODDS = "an Ising conditional"
ANOMALY_CONDITIONAL = "an Ising conditional over space and bands"
PAIR_POTENTIAL = "a sum of log_pair over neighbours"
LAPLACE_STEPS = "Laplace steps with jumps"
BLOCK_MOVES = "moves of whole blocks of pixels"

Capabilities = Mapping[str, tuple[str, ...]]


def offers(prior: Any, capability: str) -> bool:
    return _declared_by(prior, capability) is not None and not voided_by(prior, capability)


def voided_by(prior: Any, capability: str) -> list[str]:
    """The overridden methods for which the prior has lost a capability."""
    kind: Any = _declared_by(prior, capability)
    return [] if kind is None else overridden(prior, kind, kind.capabilities[capability])


def overridden(record: Any, base: type, methods: tuple[str, ...]) -> list[str]:
    """Those of `methods` that the record's class does not inherit from `base`."""
    return [name for name in methods if getattr(type(record), name, None) is not getattr(base, name, None)]


def _declared_by(prior: Any, capability: str) -> type | None:
    return next((x for x in type(prior).__mro__ if capability in vars(x).get("capabilities", ())), None)
