"""Compares models by how well they predict photons that they were not shown."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy.special import logsumexp

from lidar_ppl._util import checks
from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl.checking.predictive import held_out_scores
from lidar_ppl.fitting import fit_tree, resolve
from lidar_ppl.measurement.calibration.preparing import screened
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.request import FitRequest
from lidar_ppl.results.arviz_adapter import rank_models

_BYTES = 80  # of a draw of one pixel, at most about


def compare(
    scan: Scan,
    models: Mapping[str, str | Model | FitRequest | Callable[[Scan], Any]] | Sequence[str],
    *,
    held_out: float = 0.2,
    draws: int = 100,
    seed: int = 0,
    progress: bool = True,
) -> Any:
    """Split the photons by binomial thinning into two scans, fit each model to one, and score it on the other.

    Args:
        scan: The photons to split.
        models: Names, or a dictionary of names, objects or NumPyro programs. A program must multiply its rate by
            `scan.exposure()`.
        held_out: The share of the photons to score on.
        draws: Of the scene, over which each pixel's likelihood is averaged.
        seed: Of the split, and of the fits.
        progress: Show a bar on stderr during long work.

    Returns:
        A table from `arviz.compare`, best first: `elpd`, the log predictive density summed over the pixels, its `se`,
        `elpd_diff` behind the best and its `dse`, and the `weight` of each model in the best mixture.
    """
    given = models if isinstance(models, Mapping) else {str(name): name for name in np.ravel(models)}
    if len(given) < 2 or not isinstance(scan, Scan):
        raise InputError("compare takes a scan and two or more different models")
    chosen = {label: resolve(model, {}) for label, model in given.items()}
    held_out, draws = (
        checks.number(0.01, 0.99)("held_out", held_out),
        checks.whole(1, 100_000)("draws", draws),
    )
    for request in chosen.values():
        request.check(scan)
    scan = screened(scan)  # before the split, so that all models are scored on the same pixels
    shown, hidden = scan.split(1 - held_out, checks.whole(0)("the seed", seed))
    for request in chosen.values():
        if not request.family and isinstance(engine := request.engine, GeneralEngine):
            engine.check_scorable(request, shown, hidden)
    pointwise = {}
    for label, request in chosen.items():
        tree = fit_tree(shown, _with_draws(request, draws, scan), seed, progress)
        for warning in json.loads(tree.attrs["warnings"]):
            warnings.warn(f"{label}: {warning}", FitWarning, stacklevel=2)
        scores = held_out_scores(jax.random.key(seed), tree, request, shown, hidden, draws)
        pointwise[label] = logsumexp(scores, 0) - np.log(len(scores))
        if impossible := np.sum(~np.isfinite(pointwise[label])):
            raise InputError(
                f"{label} gives the held-out photons of {impossible:,} pixels no probability at all, and so cannot be "
                "ranked; give its rate a background"
            )
    return rank_models(pointwise)


def _with_draws(request: FitRequest, draws: int, scan: Scan) -> FitRequest:
    settings = request.settings()
    if "field_megabytes" in settings:
        needed = draws * scan.rows * scan.cols * _BYTES / 1e6
        return request.with_options(field_megabytes=max(settings["field_megabytes"], needed))
    return request.with_options(draws=draws) if "draws" in settings else request
