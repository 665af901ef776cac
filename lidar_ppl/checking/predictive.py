"""From a result to draws of new photons, and to the probability of photons that the fit was not shown."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.fitting import resolve
from lidar_ppl.likelihood.poisson import DARK, log_likelihood
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.models.request import FitRequest
from lidar_ppl.models.summary import arrays
from lidar_ppl.results.fitted_scan import as_fitted, at_dwell_of, with_shape_of
from lidar_ppl.results.migrations import stored_options

_score = jax.jit(log_likelihood)


def replicate(
    result: Any,
    scan: Scan,
    number: int = 1,
    seed: int = 0,
    model: Model | Callable[[Scan], Any] | None = None,
) -> list[Scan]:
    """Posterior predictive draws: scans like the one that was fitted. `Model.simulate` gives prior ones.

    They carry the posterior's uncertainty if the result has draws, and else come from its maps.

    Args:
        result: From `fit` or `load`.
        scan: The one that was fitted.
        number: Of scans to draw.
        seed: The same seed gives the same scans.
        model: The program that was fitted, if it is a user's own, since a result holds no code.
    """
    key, number = jax.random.key(checks.whole(0)("the seed", seed)), checks.whole(1)("number", number)
    tree, scan = as_fitted(result, scan, piled_up=True)
    return list(replicas(key, tree, program_of(tree, model), scan, number))


def program_of(tree: xr.DataTree, model: Model | Callable[[Scan], Any] | None) -> FitRequest | None:
    """The user's program that the result is of, or None if it is of one of our models."""
    chosen = None if model is None else resolve(model, {})
    if summary_of(tree):
        if chosen and not chosen.family:
            raise InputError(f"the result is of {tree.attrs['model']}, and not of {chosen.name}; drop model")
        return None
    if chosen is None or chosen.on_own_solver:
        raise InputError(f"the result is of the program {tree.attrs['model']}; give that too, as model=")
    return chosen


def replicas(
    key: PRNGKeyArray, tree: xr.DataTree, program: FitRequest | None, scan: Scan, number: int
) -> Iterator[Scan]:
    """One at a time. If the result has fewer draws than that `number`, they are taken again."""
    keys = jax.random.split(key, number + 1)
    if summary := summary_of(tree):
        scenes = cycle(x.scaled(scan.exposure()) for x in summary.scenes(keys[0], tree, scan, number))
        return (draw_photons(own, next(scenes), scan) for own in keys[1:])
    from lidar_ppl.inference.program.forward import draw_counts  # late, since NumPyro is slow to import
    from lidar_ppl.inference.program.trace import COUNTS

    assert program
    statement, draws = _program_draws(tree, program, scan, number)
    sites = (statement.run(values, {})[COUNTS] for values in cycle(draws))
    return (draw_counts(own, next(sites), statement.scan) for own in keys[1:])


def held_out_scores(
    key: PRNGKeyArray, tree: xr.DataTree, request: FitRequest | None, shown: Scan, hidden: Scan, number: int
) -> Float[np.ndarray, "draw row col"]:
    """Each pixel's log-likelihood of `hidden`, at up to so many draws from the fit to `shown`."""
    tree = at_dwell_of(tree, shown)
    shown, hidden = with_shape_of(tree, shown), with_shape_of(tree, hidden)
    if summary := summary_of(tree):
        # A plug-in estimate of no background at all would make a stray photon impossible.
        scenes = (x.replace(background=x.background + DARK) for x in summary.scenes(key, tree, shown, number))
        on_device = jax.device_put(hidden)
        return np.array([_score(x.scaled(hidden.exposure()), on_device) for x in scenes], float)
    assert request
    statement, draws = _program_draws(tree, request, hidden, number)
    score = jax.jit(lambda values, counts: statement.term(statement.run(values, {}, counts)["counts"], True))
    counts = jax.device_put(statement.counts)
    return np.array([score(values, counts) for values in draws], float)


def _program_draws(tree: xr.DataTree, request: FitRequest, scan: Scan, number: int) -> tuple[Any, list[Any]]:
    """The program on this scan under the fit's hyperparameters, and draws of its sites."""
    from lidar_ppl.models import site_summary
    from lidar_ppl.models.engines import general_fit

    given = {name: x for name, x in stored_options(tree.attrs, "options").items() if x is not None}
    given |= {name: x for name, x in arrays(tree["constant_data"]).items() if name in given}
    statement = general_fit.state(request.with_options(**given | stored_options(tree.attrs, "learned")), scan)
    statement.fixed |= statement.starts()
    return statement, list(site_summary.site_draws(tree, statement, number))
