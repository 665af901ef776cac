"""How well the chains mixed in the summaries that they keep at every draw."""

from collections.abc import Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from lidar_ppl._util.arviz_import import import_arviz

_MOST_ELEMENTS = 16  # of an array, that are diagnosed
_CERTAIN = 0.95  # of each chain's draws; a summary with one value in so many has no 90% interval to get wrong


class Mixing(NamedTuple):
    """Of the summaries that vary.

    Attributes:
        stuck: Those that are constant in each chain, but differ between them.
        rhat, ess: Rank-normalised split R-hat and bulk effective sample size of the others.
    """

    stuck: list[str]
    rhat: dict[str, float]
    ess: dict[str, float]

    @classmethod
    def of(cls, scalars: Mapping[str, Float[np.ndarray, "chain draw *element"]]) -> "Mixing":
        elements = {
            name + (str(list(index)) if index else ""): np.asarray(values[:, :, *index], float)
            for name, values in scalars.items()
            for index in islice(np.ndindex(values.shape[2:]), _MOST_ELEMENTS)
        }
        varying = {name: x for name, x in elements.items() if np.ptp(x) > 0 and not _is_certain(x)}
        stuck = [name for name, x in varying.items() if not np.ptp(x, 1).any()]
        return cls(stuck, *rhat_and_ess({name: x for name, x in varying.items() if name not in stuck}))

    @property
    def least_ess(self) -> float:
        return 0.0 if self.stuck else min(self.ess.values(), default=np.inf)


def _is_certain(draws: Float[np.ndarray, "chain draw"]) -> bool:
    return bool(np.all(np.mean(draws == np.median(draws), 1) >= _CERTAIN))


def rhat_and_ess(
    draws: Mapping[str, Float[np.ndarray, "chain draw"]],
) -> tuple[dict[str, float], dict[str, float]]:
    """Rank-normalised R-hat and bulk effective sample size. One chain counts as its two halves."""
    if not draws:
        return {}, {}
    halved = {name: x if len(x) > 1 else x[0, x.shape[1] % 2 :].reshape(2, -1) for name, x in draws.items()}
    data, arviz = xr.Dataset({name: (("chain", "draw"), x) for name, x in halved.items()}), import_arviz()
    with np.errstate(all="ignore"):  # a summary with few values may have no variance in some half
        rhat, ess = arviz.rhat(data), arviz.ess(data)
    return {name: float(rhat[name]) for name in draws}, {name: float(ess[name]) for name in draws}
