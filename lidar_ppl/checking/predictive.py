"""From a result to draws of its unknowns, and of new photons."""

from collections.abc import Callable, Iterator
from itertools import cycle
from typing import Any

import jax
import numpy as np
import xarray as xr
from jaxtyping import Int, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.fitting import resolve
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import Model
from lidar_ppl.models.catalogue import summary_of
from lidar_ppl.models.request import FitRequest
from lidar_ppl.models.summary import arrays
from lidar_ppl.results.fitted_scan import as_fitted
from lidar_ppl.results.migrations import stored_options

_BYTES = 80  # A draw of one pixel takes at most about so many.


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
    # These are imported late, since NumPyro is slow to import.
    from lidar_ppl.inference.program.earlier_counts import CountsDrawer
    from lidar_ppl.inference.program.trace import COUNTS

    assert program
    statement, draws = program_draws(tree, program, scan, number)
    drawer = CountsDrawer(lambda values, like: statement.on(like).run(values, {})[COUNTS], statement.scan)
    return map(drawer.draw, keys[1:], cycle(draws))


def keeping_draws(request: FitRequest, draws: int, scan: Scan) -> FitRequest:
    """Return the request with room for so many draws of whole images. Chains are not lengthened."""
    settings = request.settings()
    if "field_megabytes" in settings:
        needed = draws * scan.rows * scan.cols * _BYTES / 1e6
        return request.with_options(field_megabytes=max(settings["field_megabytes"], needed))
    return request.with_options(draws=draws) if "draws" in settings and not settings["draws"] else request


def thinned(tree: xr.DataTree, most: int) -> tuple[xr.DataTree, dict[str, Int[np.ndarray, "label"]]]:
    """Return the result with at most so many draws of whole images, as many from each chain, and their coordinates."""
    if "posterior_fields" not in tree:
        return tree, {"chain": np.arange(1), "draw": np.arange(most)}
    fields, tree = tree["posterior_fields"].to_dataset(), tree.copy()
    each = np.clip(most // fields.sizes["chain"], 0, fields.sizes["draw"])
    fields = fields.isel(draw=np.linspace(0, fields.sizes["draw"] - 1, each).astype(int))
    tree["posterior_fields"] = xr.DataTree(fields)
    return tree, {axis: fields[axis].values for axis in ("chain", "draw")}


def program_draws(tree: xr.DataTree, request: FitRequest, scan: Scan, number: int) -> tuple[Any, list[Any]]:
    """The program on this scan under the fit's hyperparameters, and draws of its sites."""
    from lidar_ppl.models import site_summary
    from lidar_ppl.models.engines import general_fit

    given = {name: x for name, x in stored_options(tree.attrs, "options").items() if x is not None}
    given |= {name: x for name, x in arrays(tree["constant_data"]).items() if name in given}
    statement = general_fit.state(request.with_options(**given | stored_options(tree.attrs, "learned")), scan)
    statement.fixed |= statement.starts()
    return statement, list(site_summary.site_draws(tree, statement, number))
