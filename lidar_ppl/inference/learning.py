"""Maximum marginal likelihood around a user's own kernel."""

import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Float, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import FitWarning, InputError
from lidar_ppl.inference import mmle as search
from lidar_ppl.priors.field import Field

if TYPE_CHECKING:
    from optax import GradientTransformation

States = dict[str, Any]


class Estimate(NamedTuple):
    """What `mmle` gives. A hyperparameter is named PRIOR.NAME.

    Attributes:
        priors: With their hyperparameters filled in.
        values: Each hyperparameter's mean over the last quarter of the steps, on the logarithm.
        paths: Its value at every step.
        status: "settled", "moving", "low" or "high" at that bound, or "ample" beyond that value of its `Range`.
        states: After the last sweep.
    """

    priors: dict[str, Field]
    values: dict[str, Any]
    paths: dict[str, Float[np.ndarray, "step *entry"]]
    status: dict[str, str]
    states: States


def mmle(
    key: PRNGKeyArray,
    priors: Mapping[str, Field],
    states: Mapping[str, Any],
    sweep: Callable[[PRNGKeyArray, dict[str, Any], States], States] | None = None,
    *,
    optimiser: "GradientTransformation | None" = None,
    steps: int = 300,
) -> Estimate:
    """Learn the hyperparameters of spatial priors by maximum marginal likelihood estimation (MMLE).

    Each step sweeps the posterior once, and follows the gradient of each field's log-density at that state, less the
    same after one sweep of its prior. A hyperparameter that is still moving, or held by a bound, raises a `FitWarning`.

    Args:
        key: Of all sweeps.
        priors: Fields by name. The hyperparameters that are None are learned within their `ranges`.
        states: Where each field starts, by the same names, with anything else that `sweep` needs.
        sweep: `sweep(key, priors, states)` gives the next states, and leaves the posterior under those filled priors
            invariant. It is compiled. With None, the states are observed images and stay as they are.
        optimiser: Any optax optimiser that needs only gradients. It works on the logarithms, with the gradient for one
            pixel. By default Adam, with a step of 0.05.
        steps: Of the optimiser, and sweeps.

    Returns:
        The filled `priors`, the learned `values` with their `paths` and `status`, and the last `states`.
    """
    steps = checks.whole(20)("steps", steps)
    chosen = search.check_optimiser(
        "optimiser", search.default_optimiser() if optimiser is None else optimiser
    )
    learned = _to_learn(priors, states)

    def step(last: tuple[search.State, States], key: PRNGKeyArray) -> tuple[Any, search.Values]:
        (for_posterior, for_prior), (learning, states) = jax.random.split(key), last
        filled = search.current(priors, learning.log_values)
        states = sweep(for_posterior, filled, states) if sweep else states
        objective = search.contrast(for_prior, filled, {name: states[name] for name in learned})
        learning = search.step(learning, priors, objective, chosen)
        return (learning, states), learning.log_values

    start = search.init(priors, chosen), dict(states)
    (_, last), log_paths = lax.scan(step, start, jax.random.split(key, steps))
    if broken := [name for name, path in log_paths.items() if not np.isfinite(path).all()]:
        raise InputError(
            f"the log-density has no finite gradient in {broken[0]!r}; check that the states lie within the field's "
            "support, and that the sweep keeps them there"
        )
    filled, paths, outcomes = search.conclude(priors, log_paths)
    for warning in search.cautions(outcomes, "raise steps"):
        warnings.warn(warning, FitWarning, stacklevel=2)
    values, status = (
        {name: getattr(x, part) for name, x in outcomes.items()} for part in ("value", "status")
    )
    return Estimate(filled, values, paths, status, last)


def _to_learn(priors: Mapping[str, Field], states: Mapping[str, Any]) -> list[str]:
    """The names of the priors that have a hyperparameter unset."""
    if not isinstance(priors, Mapping) or not all(isinstance(x, Field) for x in priors.values()):
        raise InputError('priors is no dictionary of fields; give one, as in {"labels": lp.priors.Ising()}')
    if not (names := [name for name, prior in priors.items() if prior.unset_ranges()]):
        raise InputError(
            "the priors have nothing to learn; leave a hyperparameter None, and list it in ranges"
        )
    if missing := [name for name in names if not isinstance(states, Mapping) or name not in states]:
        raise InputError(
            f"states has no {missing[0]!r}; give a dictionary with a state for each of the priors"
        )
    return names
