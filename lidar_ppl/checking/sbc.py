"""Simulation-based calibration: whether a fit's draws are those of the posterior that its model states."""

import json
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import NOT_CONVERGED
from lidar_ppl._util.progress import progress_bar
from lidar_ppl.checking.predictive import keeping_draws, thinned
from lidar_ppl.checking.ranks import RankCheck, judged, rank_among
from lidar_ppl.fitting import fit_tree, resolve
from lidar_ppl.measurement.scan import IDEAL, Scan
from lidar_ppl.models import Model
from lidar_ppl.results.maps import PIXEL

Quantities = Callable[[dict[str, np.ndarray]], Mapping[str, Any]]

_DRAWS = 200  # At most so many evenly spaced draws of a fit are read, over all its chains.
_FEWEST_SCENES = 5
# A fit must take the instrument as it was simulated, and learn nothing of it from the photons.
_SETTLED = "mask", "response", "flat background", IDEAL


def sbc(
    model: str | Model | Callable[[Scan], Any],
    like: Scan,
    *,
    scenes: int = 30,
    quantities: Quantities | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Any,
) -> RankCheck:
    """Check a sampler by simulation-based calibration.

    Scenes are drawn from the model's prior, and each is fitted under that prior. The rank of each true value among its
    draws is uniform if the fit is right. The result has a `verdict`, a `table` and a `plot`.

    Args:
        model: A name, an object or a NumPyro program, as in `fit`. Our models need a value for every hyperparameter.
            A program's are fixed at their starting values, unless `options` set them.
        like: It gives the shape and the instrument, as from `Scan.blank`. About 8 x 8 pixels will do.
        scenes: The number of scenes to draw and to fit.
        quantities: A function from a dictionary of the unknowns to a dictionary of what is to be ranked in their place.
            Each array has the draws on its first axis. Use it to put exchangeable parts of a model in order.
        seed: The same seed gives the same result.
        progress: Show a bar on stderr during long work.
        options: The keywords that `fit` would take, such as `engine`, `warmup` or the model's options.
    """
    from lidar_ppl.checking.simulations import (
        joint_draws,
        simulation_of,
    )  # late, since NumPyro is slow to import

    scenes, seed = checks.whole(_FEWEST_SCENES)("scenes", scenes), checks.whole(0)("the seed", seed)
    if not isinstance(like, Scan):
        raise InputError(f"like is a {type(like).__name__}; give a scan, such as one from lp.Scan.blank")
    request = resolve(model, options)
    request.check(like)
    like = like.replace(settled=_SETTLED)
    simulation = simulation_of(keeping_draws(request, _DRAWS, like), like)

    rng, found, unconverged = np.random.default_rng(seed), [], 0
    with progress_bar(f"Fitting {scenes} scenes", scenes, progress) as advance:
        for key in jax.random.split(jax.random.key(seed), scenes):
            for_scene, for_draws = jax.random.split(key)
            params, scan = simulation.draw(for_scene)
            tree = thinned(fit_tree(scan, simulation.request, int(rng.integers(2**31)), False), _DRAWS)[0]
            if request.family and "posterior_fields" not in tree:
                raise InputError(
                    f"with these options {request.name} gives no draws to rank; drop any that stops them"
                )
            stacks, chains = (
                simulation.stacks(for_draws, params, scan, tree),
                joint_draws(tree).sizes["chain"],
            )
            stacks = _derived(quantities, stacks) if quantities else stacks
            found.append(
                {x: rank_among(y[0], y[1:].reshape(chains, -1, *y.shape[1:]), rng) for x, y in stacks.items()}
            )
            unconverged += NOT_CONVERGED in json.loads(tree.attrs["findings"])
            advance(1)

    ranks = {name: _labelled(name, np.stack([x[name][0] for x in found]), like) for name in found[0]}
    draws = {name: float(np.median([x[name][1] for x in found])) for name in found[0]}
    remark = (
        f"In {unconverged} of the scenes the fit warned that it had not converged." if unconverged else ""
    )
    return judged(xr.Dataset(ranks), draws, remark)


def _derived(quantities: Quantities, stacks: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    derived, number = quantities(stacks), len(next(iter(stacks.values())))
    if not isinstance(derived, Mapping) or {np.shape(x)[:1] for x in derived.values()} != {(number,)}:
        raise InputError(
            "quantities did not return a dictionary of arrays with one entry for each draw; keep the first axis of "
            "the arrays that it is given"
        )
    return {name: np.asarray(x, float) for name, x in derived.items()}


def _labelled(name: str, ranks: np.ndarray, like: Scan) -> xr.DataArray:
    image = PIXEL if ranks.shape[1:3] == like.shape[:2] else ()
    further = (f"{name}_dim_{axis}" for axis in range(ranks.ndim - 1 - len(image)))
    return xr.DataArray(ranks, dims=("scene", *image, *further))
