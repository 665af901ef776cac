"""BlackJAX's NUTS on the continuous sites that are not local, given all others.

BlackJAX's own warm-up assumes a fixed target. Here the other sites move between steps, so each element's precision
given them is learned from how its gradient changes along a step.
"""

import math
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import distributions as dist

from lidar_ppl.inference.mcmc.general.statement import Sites, Statement, Values
from lidar_ppl.inference.program.trace import COUNTS, Site

_ACCEPTANCE = 0.8
_FIRST_STEP = 0.3  # in posterior deviations


class Tuning(NamedTuple):
    """`travel` and `bend` are running means of the squared change in each element, and in its gradient."""

    log_step: Float[Array, ""]
    travel: Float[Array, "element"]
    bend: Float[Array, "element"]


def init(sites: Sites, names: list[str]) -> Tuning:
    zeros = jnp.zeros_like(ravel_pytree(_unconstrained(sites, names))[0])
    return Tuning(jnp.float32(math.log(_FIRST_STEP)), zeros, zeros)


def step(
    key: PRNGKeyArray,
    statement: Statement,
    data: tuple[Values, Any],
    names: list[str],
    values: Values,
    tuning: Tuning,
    adaptation: Array,
) -> tuple[Values, Tuning, dict[str, Array]]:
    """`data` are the hyperparameters and the counts. With `adaptation` zero the tuning stays."""
    sites = statement.run(values, *data)
    reached = [name for name, read in statement.reads.items() if read & set(names)]
    # Taken off pixel by pixel, so that the sum is small enough for float32.
    level = {name: jnp.nan_to_num(statement.term(sites[name]), neginf=0) for name in reached}
    start, unravel = ravel_pytree(_unconstrained(sites, names))

    def constrained(flat: Array) -> tuple[Sites, Array]:
        free, jacobians = unravel(flat), []

        def choose(site: Site) -> Array:
            if site.name not in free:
                return values[site.name]
            transform = dist.biject_to(site.support)
            value = transform(free[site.name])
            jacobians.append(transform.log_abs_det_jacobian(free[site.name], value).sum())
            return value

        return statement.run_choosing(choose, *data), jnp.stack(jacobians).sum()

    @jax.jit
    def log_density(flat: Array) -> Array:
        sites, jacobian = constrained(flat)
        return jacobian + sum((statement.term(sites[name]) - level[name]).sum() for name in reached)

    known = (tuning.travel > 0) & (tuning.bend > 0)
    variance = jnp.where(known, jnp.sqrt(tuning.travel / tuning.bend), 1.0)
    # A few elements need no long path, which is dear where each of its steps evaluates the likelihood.
    doublings = 3 if COUNTS in reached and start.size < 10 else 6
    kernel = blackjax.nuts(log_density, jnp.exp(tuning.log_step), variance, max_num_doublings=doublings)
    before = kernel.init(start)
    after, info = kernel.step(key, before)

    rate, moved = jnp.nan_to_num(info.acceptance_rate), jnp.any(after.position != start) & (adaptation > 0)
    squares = (after.position - start) ** 2, (after.logdensity_grad - before.logdensity_grad) ** 2
    travel, bend = (
        jnp.where(moved & jnp.isfinite(new), old + adaptation / 4 * (new - old), old)
        for old, new in zip(tuning[1:], squares, strict=True)
    )
    log_step = jnp.clip(tuning.log_step + adaptation * (rate - _ACCEPTANCE), -30, 1)
    log_step = jnp.where(moved & ~known.any(), math.log(_FIRST_STEP), log_step)
    found, changed = (
        constrained(after.position)[0],
        jnp.any(after.position != start) & jnp.isfinite(start).all(),
    )
    values = values | {name: jnp.where(changed, found[name].value, values[name]) for name in names}
    return (
        values,
        Tuning(log_step, travel, bend),
        {"nuts_acceptance_rate": rate, "diverging": info.is_divergent},
    )


def _unconstrained(sites: Sites, names: list[str]) -> Values:
    return {name: dist.biject_to(sites[name].support).inv(sites[name].value) for name in names}
