"""Compares models by how well they predict photons that they were not shown."""

import json
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from lidar_ppl._util import checks
from lidar_ppl._util.errors import FitWarning, InputError, unknown
from lidar_ppl.checking.count_laws import count_law
from lidar_ppl.checking.predictive import keeping_draws
from lidar_ppl.checking.scores import held_out_scores
from lidar_ppl.checking.splits import SPLITS, Split, settled_for_all
from lidar_ppl.fitting import fit_tree, resolve
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.models.request import FitRequest
from lidar_ppl.results.arviz_adapter import rank_models, to_arviz

Models = Mapping[str, str | Model | FitRequest | Callable[[Scan], Any]] | Sequence[str]

_DOUBLINGS = (
    3  # Unlimited draws are taken to add up to so many times what the last doubling of the draws added.
)


def compare(
    scan: Scan,
    models: Models,
    *,
    held_out: float = 0.2,
    draws: int = 100,
    seed: int = 0,
    progress: bool = True,
    split: str = "auto",
    options: Mapping[str, Mapping[str, Any]] | None = None,
    return_fits: bool = False,
) -> Any:
    """Split the scan in two, fit each model to one part, and score it on the other.

    Args:
        scan: The photons to split.
        models: Names, or a dictionary from labels to names, objects or NumPyro programs.
        held_out: The share of the scan to score on.
        draws: The number of draws of the scene, over which each pixel's likelihood is averaged.
        seed: The seed of the split and of the fits.
        progress: Show a bar on stderr during long work.
        split: What to hold out: "photons", "pulses", "bins" or "pixels". "auto" takes the first of these that is valid
            for the scan and for every model. One that is not valid is refused.
        options: For a model's label, the keywords that `fit` would take, as in `{"own": {"warmup": 100}}`. They may
            include `engine`.
        return_fits: Also return a dictionary with each model's result, which is of the part that it was shown.

    Returns:
        A table from `arviz.compare`, best first: `elpd`, the log predictive density summed over the pixels, its `se`,
        `elpd_diff` behind the best and its `dse`, and the `weight` of each model in the best mixture. Its
        `attrs["split"]` says what was held out, and `attrs["reason"]` why.
    """
    held_out, draws = (
        checks.number(0.01, 0.99)("held_out", held_out),
        checks.whole(1, 100_000)("draws", draws),
    )
    seed, split = checks.whole(0)("the seed", seed), checks.choice("auto", *SPLITS)("split", split)
    requests = _requests(scan, models, {} if options is None else options)
    scan, laws = settled_for_all(scan), {}
    for label, request in requests.items():
        with _naming(label):
            laws[label] = count_law(request, scan)
    chosen = Split.choose(scan, laws, split)

    fits, pointwise, unsettled = {}, {}, {}
    for label, request in requests.items():
        shown, hidden, bins = chosen.parts(laws[label], bool(request.family), held_out, seed)
        tree = fit_tree(shown, keeping_draws(request, draws, scan), seed, progress)
        for warning in json.loads(tree.attrs["warnings"]):
            warnings.warn(f"{label}: {warning}", FitWarning, stacklevel=2)
        scores = held_out_scores(jax.random.key(seed), tree, request, shown, hidden, draws, bins)
        scores = scores[:, hidden.exposure() > 0]
        pointwise[label] = _log_mean(scores)
        if impossible := np.sum(~np.isfinite(pointwise[label])):
            raise InputError(
                f"{label} gives the held-out photons of {impossible:,} pixels no probability at all, and so cannot be "
                "ranked; give its rate a background, and check any limit that it sets on the counts"
            )
        unsettled[label] = _gain_from_doubling(scores)
        if return_fits:
            fits[label] = to_arviz(tree)

    table = rank_models(pointwise).rename_axis(columns=f"held-out {chosen.name}")
    table.attrs = {"split": chosen.name, "reason": chosen.reason}
    _warn_of_few_draws(table, unsettled)
    return (table, fits) if return_fits else table


def _requests(scan: Scan, models: Models, options: Mapping[str, Mapping[str, Any]]) -> dict[str, FitRequest]:
    """Return each model with its options, all checked before any is fitted."""
    given = models if isinstance(models, Mapping) else {str(name): name for name in np.ravel(models)}
    if len(given) < 2 or not isinstance(scan, Scan):
        raise InputError("compare takes a scan and two or more different models")
    if not isinstance(options, Mapping) or not all(isinstance(x, Mapping) for x in options.values()):
        example = {next(iter(given)): {"warmup": 100}}
        raise InputError(f"options holds a dictionary for each model that has any; write it as in {example}")
    for label in options:
        if label not in given:
            raise unknown("model in options", str(label), map(str, given))
    requests = {}
    for label, model in given.items():
        with _naming(label):
            requests[label] = resolve(model, dict(options.get(label, {})))
            requests[label].check(scan)
    return requests


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Begin any refusal with the label of the model that it concerns."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{label}: {error}") from error.__cause__


def _log_mean(scores: Float[np.ndarray, "draw pixel"]) -> Float[np.ndarray, "pixel"]:
    return logsumexp(scores, 0) - np.log(len(scores))


def _gain_from_doubling(scores: Float[np.ndarray, "draw pixel"]) -> float:
    """Return how much higher the score is than with half the draws. The logarithm of a noisy mean is too low."""
    if len(scores) < 2:
        return 0.0
    gain = _log_mean(scores) - (_log_mean(scores[::2]) + _log_mean(scores[1::2])) / 2
    return float(gain[np.isfinite(gain)].sum())


def _warn_of_few_draws(table: Any, unsettled: Mapping[str, float]) -> None:
    """Warn of each model that seems to be behind, but that more draws might bring level."""
    best = table.index[0]
    for label, row in table.iloc[1:].iterrows():
        gain = unsettled[label] - unsettled[best]
        if row["dse"] < row["elpd_diff"] < _DOUBLINGS * gain:
            warnings.warn(
                f"{label} is {row['elpd_diff']:.1f} behind {best}, but the last doubling of the draws gained it "
                f"{gain:.1f}, so the ranking is not settled; raise draws",
                FitWarning,
                stacklevel=3,
            )
