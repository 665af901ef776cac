"""Maximum marginal likelihood for the hyperparameters θ of spatial priors, by stochastic gradients.

    ∇ log p(y | θ) = E_posterior[∇ log p̃(x; θ)] − E_prior[∇ log p̃(x; θ)]

A chain's state stands for the first mean, and one sweep of the prior from that state for the second. At the true θ
a posterior draw is, over all data, a prior draw, which the sweep leaves one: the difference then has mean zero.
"""

from collections.abc import Callable, Mapping
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lidar_ppl._compute.reuse import as_argument
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.findings import NOT_CONVERGED, finding, name_and_text
from lidar_ppl.priors.field import Field, Range

if TYPE_CHECKING:
    from optax import GradientTransformation

Priors = Mapping[str, Field]
Values = dict[str, Array]  # by "prior.hyperparameter"

_AVERAGED = 0.25  # the last share of the path, whose mean is the estimate
_DRIFT = 0.25  # in the logarithm, between that share and the one before
_AT_BOUND = 0.1  # in the logarithm
_CLIPPED = (
    0.25  # of the late steps; a noisy path that ends on a bound so often is held there, whatever its mean
)


class State(NamedTuple):
    """`log_values` are on the scale of each `Search`."""

    log_values: Values
    optimiser: Any


@cache
def default_optimiser(step: float = 0.05, half_life: float = np.inf) -> "GradientTransformation":
    """Adam with a short memory: gradients shrink a hundredfold as the chain settles, and its steps must not."""
    import optax  # late, since models with no field need not wait for it

    return optax.adam(lambda turn: step * 0.5 ** (turn / half_life), b1=0.7, b2=0.95, eps=1e-12)


class Search(NamedTuple):
    """How a hyperparameter is looked for: on an unconstrained scale, which `constrain` turns into its own.

    The other fields are those of `Range`, on that scale.
    """

    constrain: Callable[[Array], Array]
    start: Any
    low: Any = -np.inf
    high: Any = np.inf
    ample: Any = np.inf
    when_low: str = ""

    @classmethod
    def of(cls, limits: "Range | Search") -> "Search":
        """A `Range` is searched on the logarithm."""
        if isinstance(limits, Search):
            return limits
        logs = (jnp.log(as_argument(x)) for x in (limits.start, limits.low, limits.high, limits.ample))
        return cls(jnp.exp, *logs, limits.when_low)  # type: ignore[call-arg, arg-type]


def unknowns(priors: Priors) -> dict[str, Range]:
    """The hyperparameters that are None."""
    return {
        f"{label}.{name}": limits
        for label, prior in priors.items()
        for name, limits in prior.unset_ranges().items()
    }


def fill(priors: Priors, values: Mapping[str, Any]) -> dict[str, Any]:
    """The priors with these hyperparameters set."""
    filled = dict(priors)
    for path, value in values.items():
        label, _, name = path.rpartition(".")
        filled[label] = filled[label].replace(**{name: value})
    return filled


def _searches(priors: Priors) -> dict[str, Search]:
    return {path: Search.of(limits) for path, limits in unknowns(priors).items()}


def init(priors: Priors, optimiser: "GradientTransformation") -> State:
    start = {path: jnp.asarray(search.start, float) for path, search in _searches(priors).items()}
    return State(start, optimiser.init(start))


def current(priors: Priors, log_values: Values) -> dict[str, Any]:
    searches = _searches(priors)
    return fill(priors, {path: searches[path].constrain(x) for path, x in log_values.items()})


def step(
    state: State, priors: Priors, objective: Callable[[Priors], Array], optimiser: "GradientTransformation"
) -> State:
    """One step uphill, on the logarithms and within the bounds.

    Args:
        objective: Of the filled priors. Its gradient estimates that of the log marginal likelihood, for each site.
    """
    return descend(state, priors, gradient(state.log_values, priors, objective), optimiser)


def gradient(log_values: Values, priors: Priors, objective: Callable[[Priors], Array]) -> Values:
    """Of minus the objective."""
    return jax.grad(lambda log_values: -objective(current(priors, log_values)))(log_values)


def descend(state: State, priors: Priors, gradient: Values, optimiser: "GradientTransformation") -> State:
    updates, memory = optimiser.update(gradient, state.optimiser, state.log_values)
    moved = {
        path: jnp.clip(state.log_values[path] + updates[path], search.low, search.high)
        for path, search in _searches(priors).items()
    }
    return State(moved, memory)


def contrast(key: PRNGKeyArray, priors: Priors, draws: Mapping[str, Any]) -> Callable[[Priors], Array]:
    """The objective for one posterior draw of some of the fields."""
    swept = {
        label: priors[label].sweep(own, state)
        for own, (label, state) in zip(jax.random.split(key, len(draws)), draws.items(), strict=True)
        if not priors[label].normalised
    }

    def objective(filled: Priors) -> Array:
        total = jnp.zeros(())
        for label, state in draws.items():
            density = filled[label].log_density
            excess = density(state) - (density(swept[label]) if label in swept else 0)
            total += excess / jax.tree.leaves(state)[0].size
        return total

    return objective


class Outcome(NamedTuple):
    """Of a list of hyperparameters, `value` is a list, and it has not settled while any entry is at a bound.

    Attributes:
        status: "settled", "moving", "low" or "high" at that bound, or "ample" beyond that value of its `Range`.
        advice: What to do about the bound that it reached. It is empty where that does no harm.
        harmless: It is moving, but the rest of its way cannot change the maps.
    """

    value: Any
    status: str
    advice: str
    harmless: bool = False

    def in_words(self) -> str:
        if self.status in ("low", "high"):
            side, extreme = ("lower", np.min) if self.status == "low" else ("upper", np.max)
            return f"reached its {side} bound, at {extreme(self.value):.2g}"
        words = {"moving": "was still moving", "ample": "is so high that its value hardly matters"}
        return words.get(self.status, self.status)


def cautions(outcomes: Mapping[str, Outcome], remedy: str) -> list[str]:
    """The warnings about hyperparameters of these names. `remedy` says how to give them more time."""
    moving = [
        finding(
            NOT_CONVERGED,
            f"{name} was still moving at {np.median(x.value):.3g} when its learning ended, so the maps may yet "
            f"change; {remedy}, or set it",
        )
        for name, x in outcomes.items()
        if x.status == "moving" and not x.harmless
    ]
    # Advice that is a finding says in plain words what the bound means.
    return moving + [
        x.advice if name_and_text(x.advice)[0] else f"{name} {x.in_words()}; {x.advice}"
        for name, x in outcomes.items()
        if x.advice
    ]


def late_mean(log_path: Float[Array | np.ndarray, "step"]) -> Any:
    return log_path[-_late(log_path) :].mean(0)


def _late(log_path: Float[Array | np.ndarray, "step"]) -> int:
    return max(1, int(_AVERAGED * len(log_path)))


class Learned(NamedTuple):
    """The priors with their hyperparameters filled in, and each one's path and outcome."""

    priors: dict[str, Any]
    paths: dict[str, Float[np.ndarray, "step"]]
    outcomes: dict[str, Outcome]


def conclude(priors: Priors, log_paths: Mapping[str, Any]) -> Learned:
    searches = _searches(priors)
    outcomes = {path: _outcome(np.asarray(log_paths[path]), search) for path, search in searches.items()}
    for path, limits in unknowns(priors).items():
        if isinstance(limits, Range):  # rounding may have carried it past a bound
            outcomes[path] = outcomes[path]._replace(
                value=np.clip(outcomes[path].value, limits.low, limits.high).tolist()
            )
    filled = fill(priors, {path: outcome.value for path, outcome in outcomes.items()})
    paths = {path: np.asarray(search.constrain(log_paths[path])) for path, search in searches.items()}
    return Learned(filled, paths, outcomes)


def check_optimiser(name: str, optimiser: Any) -> Any:
    """Refuses what cannot step on gradients alone."""
    if not all(callable(getattr(optimiser, part, None)) for part in ("init", "update")):
        raise InputError(
            f"{name} is a {type(optimiser).__name__}; give an optax optimiser, as in optax.adam(0.05)"
        )
    try:
        jax.eval_shape(
            lambda x: optimiser.update(x, optimiser.init(x), x), {"probe": np.ones((), np.float32)}
        )
    except TypeError as error:
        raise InputError(
            f"{name} needs more than gradients ({error}), but the marginal likelihood's value is unknown; give one "
            "with no line search, as in optax.adam(0.05)"
        ) from None
    return optimiser


def fingerprint(optimiser: "GradientTransformation") -> list[float]:
    """Its first steps on made-up gradients, since an optimiser is two functions and cannot be compared."""
    memory, steps = optimiser.init(values := {"probe": jnp.ones(())}), []
    for gradient in (1.0, -30.0, 0.01, 2.0):
        update, memory = optimiser.update({"probe": jnp.asarray(gradient)}, memory, values)
        steps.append(float(f"{update['probe']:.4g}"))
    return steps


def _outcome(log_path: Float[np.ndarray, "step"], search: Search) -> Outcome:
    """The mean of the late iterates, and whether to trust it."""
    late, found = _late(log_path), late_mean(log_path)
    low, high, ample = float(search.low), float(search.high), float(search.ample)
    at_low = (found < low + _AT_BOUND) | (np.mean(log_path[-late:] <= low, 0) > _CLIPPED)
    at_high = (found > high - _AT_BOUND) | (np.mean(log_path[-late:] >= high, 0) > _CLIPPED)
    if at_low.mean() > 0.5:
        status, advice = "low", search.when_low
    elif at_high.mean() > 0.5:
        status, advice = "high", "set it, if a higher value may fit better" * (ample > high)
    elif found.mean() > ample:
        status, advice = "ample", ""
    elif _is_moving(log_path, np.isfinite(high)):
        status, advice = "moving", ""
    else:
        status, advice = "low" if at_low.any() else "high" if at_high.any() else "settled", ""
    harmless = status == "moving" and late > 2 and _is_arriving(log_path, search)
    return Outcome(np.asarray(search.constrain(found)).tolist(), status, advice, harmless)


def _is_arriving(log_path: Float[np.ndarray, "step"], search: Search) -> bool:
    """Whether the estimate is within a tolerable drift of an end at which it may rest, and is heading there."""
    found, rising = late_mean(log_path).mean(), _drift(log_path).mean() > 0
    if rising:
        return bool(found + _DRIFT > float(search.ample))
    return bool(not search.when_low and found - _DRIFT < float(search.low))


def _drift(log_path: Float[np.ndarray, "step"]) -> Any:
    late = _late(log_path)
    return late_mean(log_path) - log_path[-2 * late : -late].mean(0)


def _is_moving(log_path: Float[np.ndarray, "step"], bounded: bool) -> bool:
    if _late(log_path) <= 2:
        return True
    drift = _drift(log_path)
    # A bounded list is of like things. The entries of an unbounded array may be anything, and must not cancel.
    return not (abs(drift.mean()) if bounded else abs(drift).mean()) < _DRIFT
