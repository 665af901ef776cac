"""The groups that ArviZ's predictive checks need, which are too large or too slow to come with every fit."""

import json
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.checking.predictive import program_of, replicas, thinned
from lidar_ppl.checking.scores import held_out_scores
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.results.arviz_adapter import to_arviz
from lidar_ppl.results.fitted_scan import as_fitted
from lidar_ppl.results.maps import PIXEL
from lidar_ppl.results.pointwise import CONDITIONAL, log_likelihood_variable

_DRAWS = "chain", "draw"
_CUBE, _CUBE_TYPE = "counts", np.int32


def add_predictive(
    result: Any,
    scan: Scan,
    *,
    draws: int = 200,
    megabytes: float = 64.0,
    seed: int = 0,
    model: Model | Callable[[Scan], Any] | None = None,
    progress: bool = True,
) -> Any:
    """The result with `posterior_predictive` and `observed_data`, and with a `log_likelihood` if it had none.

    The first two hold `pixel_photons`, summed over the bins, and `bin_photons`, summed over the pixels. They also hold
    the `counts` of every bin, if those fit into the budget. A `log_likelihood` that is added here is conditional on
    each pixel's own unknowns, as they were drawn, and `arviz.compare` refuses to set it against one of another kind.

    Args:
        result: From `fit` or `load`. It is not changed.
        scan: The one that was fitted.
        draws: Scans to draw over all chains, at most: one from each of so many draws of whole images. A result with
            no draws gives them from its maps.
        megabytes: The most memory for the new groups. Where even the sums would exceed it, fewer scans are drawn.
        seed: The same seed gives the same scans.
        model: The program that was fitted, if it is a user's own, since a result holds no code.
        progress: Show a bar on stderr during long work.
    """
    key, draws = jax.random.key(checks.whole(0)("the seed", seed)), checks.whole(1)("draws", draws)
    budget = 1e6 * checks.number(0, above=True)("megabytes", megabytes)
    tree, scan = as_fitted(result, scan)
    program, scored = program_of(tree, model), "log_likelihood" not in tree
    sums = 8 * (scan.rows * scan.cols * (1 + scored) + scan.bins)
    chosen, labels = thinned(tree, min(draws, int(budget // sums) - 1))
    size = len(labels["chain"]), len(labels["draw"])
    if not (number := math.prod(size)):
        raise InputError(
            f"draws={draws} and megabytes={megabytes:g} leave no draw for each of {size[0]} chains; give at least "
            f"draws={size[0]} and megabytes={math.ceil((size[0] + 1) * sums / 1e3) / 1e3:g}"
        )
    needed = (number + 1) * (sums + math.prod(scan.shape) * _CUBE_TYPE().itemsize)

    observed = _statistics(scan, needed <= budget)
    drawn = {name: np.empty((*size, *x.shape), x.dtype) for name, (_, x) in observed.items()}
    with progress_bar("Drawing scans", number, progress) as advance:
        for place, replica in zip(
            np.ndindex(size), replicas(key, chosen, program, scan, number), strict=True
        ):
            for name, (_, values) in _statistics(replica, needed <= budget).items():
                drawn[name][place] = values
            advance(1)
    groups = {
        "observed_data": xr.Dataset(observed),
        "posterior_predictive": xr.Dataset(
            {x: ((*_DRAWS, *observed[x][0]), drawn[x]) for x in drawn}, labels
        ),
    }
    if scored:
        scores = held_out_scores(key, chosen, program, scan, scan, number)
        scores = np.resize(scores, (*size, scan.rows, scan.cols))
        variable = log_likelihood_variable(scores, CONDITIONAL, scan)
        groups["log_likelihood"] = xr.Dataset({"counts": variable}, labels)

    whole = tree.copy()
    axes = {
        "row": np.arange(scan.rows),
        "col": np.arange(scan.cols),
        "band": np.arange(scan.bands),
        "bin": scan.input_bins(),
    }
    for name, group in groups.items():
        whole[name] = xr.DataTree(group.assign_coords({x: y for x, y in axes.items() if x in group.dims}))
    if needed > budget:
        note = (
            f"add_predictive left out the counts of every bin, which need megabytes={math.ceil(needed / 1e6)}"
        )
        whole.attrs = {**tree.attrs, "notes": json.dumps([*json.loads(tree.attrs["notes"]), note])}
    return to_arviz(whole)


def _statistics(scan: Scan, every_bin: bool) -> dict[str, tuple[tuple[str, ...], Int[np.ndarray, "..."]]]:
    found = {"pixel_photons": (PIXEL, scan.pixel_photons()), "bin_photons": (("bin",), scan.pooled())}
    axes = (*PIXEL, *["band"] * (scan.bands > 1), "bin")
    return found | ({_CUBE: (axes, scan.compact_counts().astype(_CUBE_TYPE))} if every_bin else {})
