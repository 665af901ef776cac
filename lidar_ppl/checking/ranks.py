"""The ranks of true values among posterior draws, and a test of whether they are uniform.

If a scene is drawn from the prior and its counts from the likelihood, the scene is itself a draw from the posterior.
Its rank among independent draws of a right sampler is therefore uniform, for any function of the unknowns.

S. Talts, M. Betancourt, D. Simpson, A. Vehtari and A. Gelman, "Validating Bayesian inference algorithms with
simulation-based calibration" (2018).
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import stats

from lidar_ppl.results.arviz_adapter import plot_rank_ecdfs

Ranks = Float[np.ndarray, "scene element"]

_LEVEL = 0.01  # A right sampler fails about this share of the checks, over all quantities and tests together.
_UNCORRELATED = 0.1  # Draws are kept at twice the lag at which their autocorrelation falls below this.
_TIED = 1e-6  # Values this close in relative terms are tied, since float32 may round one formula in two ways.
_FEW_DRAWS = 10
_MOST_PLOTTED = 1000
_DEPENDENCE = 0.2  # The ranks that are plotted may vary this much more than independent ones would.


class RankCheck(NamedTuple):
    """What `sbc` gives. Printing it shows the verdict and the table.

    Attributes:
        passed: Whether the ranks of every quantity are as uniform as a right sampler's would be.
        verdict: The same in words, with the way in which any quantity is wrong.
        table: For each quantity, the percentage that the central 90% intervals cover and its standard error, the mean
            rank, the median number of draws left after thinning, the p-value of uniform ranks, and any fault.
        ranks: Each true value's rank, from 0 to 1, on (scene, row, col, ...). It is NaN where there is no such value.
    """

    passed: bool
    verdict: str
    table: Any
    ranks: xr.Dataset

    def plot(self) -> Any:
        """Return ArviZ's plot of each quantity's ECDF of ranks, less the uniform one, as a Matplotlib figure."""
        rng = np.random.default_rng(0)
        ranks = {
            name: self.ranks[name].values.reshape(self.ranks.sizes["scene"], -1) for name in self.table.index
        }
        return plot_rank_ecdfs({name: _nearly_independent(x, rng) for name, x in ranks.items()})

    def __repr__(self) -> str:
        return f"{self.verdict}\n\n{self.table.to_string(float_format='{:.3g}'.format)}"


def rank_among(
    truth: Float[np.ndarray, "*element"],
    draws: Float[np.ndarray, "chain draw *element"],
    rng: np.random.Generator,
) -> tuple[Float[np.ndarray, "*element"], int]:
    """Return each true value's rank from 0 to 1, and the number of draws that were left after thinning.

    With b of the n draws below the truth and t tied with it, the rank is uniform between b and b + t + 1, over n + 1.
    NaN stands for a quantity that does not exist, such as the depth of an absent surface. Such draws are not counted.
    """
    truth, draws = np.asarray(truth, float), np.asarray(draws, float)
    draws = draws[:, :: -2 * _correlation_length(draws)]
    tied = np.isclose(draws, truth, rtol=_TIED, atol=0)
    below, ties, number = (x.sum((0, 1)) for x in ((draws < truth) & ~tied, tied, ~np.isnan(draws)))
    rank = (below + rng.random(truth.shape) * (ties + 1)) / (number + 1)
    return np.where(np.isnan(truth), np.nan, rank), draws.shape[0] * draws.shape[1]


def judged(ranks: xr.Dataset, draws: dict[str, float], remark: str = "") -> RankCheck:
    """Return the verdict on these ranks, each of which rests on about so many `draws`."""
    scenes, rng = ranks.sizes["scene"], np.random.default_rng(0)
    by_scene = {str(name): x.values.reshape(scenes, -1) for name, x in ranks.items()}
    by_scene = {name: x for name, x in by_scene.items() if np.isfinite(x).any(1).sum() > 1}
    table = pd.DataFrame.from_dict(
        {name: _row(x, draws[name], _LEVEL / len(by_scene), rng) for name, x in by_scene.items()},
        orient="index",
    )
    faults = [f"the posterior of {name} {fault}" for name, fault in table["fault"].items() if fault]
    if faults:
        verdict = f"Failed in {scenes} scenes: {'; '.join(faults)}."
    else:
        verdict = (
            f"Passed in {scenes} scenes: the ranks show no fault. An error in coverage of under about "
            f"{3 * table['coverage_se'].max():.0f} points could have been missed."
        )
    if slow := list(table.index[table["draws"] < _FEW_DRAWS]):
        verdict += (
            f" Few independent draws of {', '.join(slow)} are left, which weakens the check; raise draws."
        )
    return RankCheck(not faults, f"{verdict} {remark}".strip(), table, ranks)


def _correlation_length(draws: Float[np.ndarray, "chain draw *element"]) -> int:
    """Return the first lag at which the draws' own ranks are nearly uncorrelated, on average over the elements.

    The ranks are taken over all chains, so chains that disagree stay correlated at every lag.
    """
    chains, length = draws.shape[:2]
    ranks = stats.rankdata(np.nan_to_num(draws.reshape(chains * length, -1), nan=np.inf), axis=0)
    centred = (ranks - ranks.mean(0)).reshape(chains, length, -1)
    power = (abs(np.fft.rfft(centred, 2 * length, axis=1)) ** 2).sum((0, 2))
    covariance = np.fft.irfft(power)[:length] / np.arange(length, 0, -1)
    return 1 + int(np.argmax(np.r_[covariance[1:] <= _UNCORRELATED * covariance[0], True]))


def _row(ranks: Ranks, draws: float, level: float, rng: np.random.Generator) -> dict[str, Any]:
    """The pixels of a scene may be right or wrong together, so every test takes the scenes as its independent units."""
    ranks = ranks[np.isfinite(ranks).any(1)]
    there = np.isfinite(ranks)
    inside, number = np.sum(abs(ranks - 0.5) < 0.45, 1), there.sum(1)
    coverage = inside.sum() / number.sum()
    shift, spread = (np.nansum(x, 1) for x in _shift_and_spread(ranks))
    chances = {
        "lies too low" if shift.sum() > 0 else "lies too high": stats.ttest_1samp(shift, 0).pvalue,
        "is too narrow" if spread.sum() > 0 else "is too wide": stats.ttest_1samp(spread, 0).pvalue,
        "has a wrong shape": stats.kstest(_some_of_each(ranks, 1, rng), "uniform").pvalue,
    }
    fault = min(chances, key=chances.__getitem__)
    chance = min(len(chances) * chances[fault], 1.0)
    error = max(stats.sem(inside - coverage * number) / number.mean(), np.sqrt(0.9 * 0.1 / number.sum()))
    return {
        "coverage": 100 * coverage,
        "coverage_se": 100 * error,
        "mean_rank": ranks[there].mean(),
        "draws": round(draws),
        "p_value": chance,
        "fault": fault if chance < level else "",
    }


def _shift_and_spread(ranks: Ranks) -> tuple[Ranks, Ranks]:
    """Return two functions of the ranks, each of which is uniform from −½ to ½ if they are uniform."""
    return ranks - 0.5, abs(2 * ranks - 1) - 0.5


def _some_of_each(ranks: Ranks, number: int, rng: np.random.Generator) -> Float[np.ndarray, "rank"]:
    return np.concatenate([rng.permutation(own[np.isfinite(own)])[:number] for own in ranks])


def _nearly_independent(ranks: Ranks, rng: np.random.Generator) -> Float[np.ndarray, "rank"]:
    """Return as many ranks of each scene as their correlation allows, since a plot's band assumes independent ones."""
    number = np.isfinite(ranks).sum(1)
    centred = (x - np.nanmean(x) for x in _shift_and_spread(ranks))
    products = max(np.sum(np.nansum(x, 1) ** 2) - np.nansum(x**2) for x in centred)
    correlation = 12 * products / max(np.sum(number * (number - 1)), 1)
    each = min(_DEPENDENCE / max(correlation, 1e-9), _MOST_PLOTTED / len(ranks))
    return _some_of_each(ranks, max(int(each), 1), rng)
