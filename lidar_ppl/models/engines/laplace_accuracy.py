"""Says in which pixels the Laplace engine's approximation is poor, and why."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool

from lidar_ppl._util.findings import POOR_APPROXIMATION, finding
from lidar_ppl.inference.laplace.continuous_draws import Accuracy
from lidar_ppl.inference.laplace.roles import Roles

_LEAST_EFFICIENCY = 0.1
_MOST_LOG_ERROR = 0.7  # A pixel's evidence may be wrong by a factor of two.
_MOST_UNRESOLVED = 0.2
# The finding needs this share of poor pixels. The search for other modes finds only a part of them, and needs fewer.
_POOR_PIXELS, _POOR_BY_SEARCH = 0.05, 0.02


class Assessment(NamedTuple):
    maps: dict[str, np.ndarray]
    line: str
    warnings: list[str]


def assess(accuracy: Accuracy, roles: Roles, measured: Bool[np.ndarray, "row col"]) -> Assessment:
    sites = " and ".join(roles.continuous)
    uneven = (accuracy.efficiency < _LEAST_EFFICIENCY) | (abs(accuracy.log_mean_weight) > _MOST_LOG_ERROR)
    causes = {
        f"the posterior of {sites} is far from a Gaussian"
        if sites
        else "the likelihood is rough in depth": uneven,
        "the posterior of depth_bin has a peak that its cells do not resolve": accuracy.unresolved
        > _MOST_UNRESOLVED,
    }
    modes = {
        f"{name} has another mode": accuracy.other_mode[..., x].any(-1)
        for name, x in roles.continuous.items()
    }
    poor, found = np.any([*causes.values(), *modes.values()], 0), accuracy.other_mode.any(-1)

    def share(pixels: Any) -> float:
        return float(np.sum(pixels & measured) / max(measured.sum(), 1))

    line = (
        f"the importance weights have a median efficiency of {np.median(accuracy.efficiency):.0%}, and "
        f"{share(poor):.1%} of the pixels are poorly approximated"
    )
    maps = {"importance_efficiency": accuracy.efficiency.astype(np.float32), "poorly_approximated": poor}
    if share(poor) <= _POOR_PIXELS and share(found) <= _POOR_BY_SEARCH:
        return Assessment(maps, line, [])
    reasons = ", ".join(
        f"in {share(x):.1%} {text}" for text, x in (causes | modes).items() if share(x) > 0.002
    )
    text = (
        f"{share(poor):.1%} of the pixels may be surer than they should be ({reasons}); the map poorly_approximated "
        'marks those found. Narrow any vague prior, or go on with engine="general" and this result as init'
    )
    return Assessment(maps, line, [finding(POOR_APPROXIMATION, text)])
