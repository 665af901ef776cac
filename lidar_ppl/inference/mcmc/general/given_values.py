"""Puts the starting values that a user gave into a program's sites."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lidar_ppl._compute.reuse import Reusable
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.mcmc.general.layout import image_of, with_image
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.mcmc.given_start import POSITIVE, Domain, GivenStart
from lidar_ppl.inference.program.trace import Site


def with_given_values(key: PRNGKeyArray, statement: Statement, own: Values, given: GivenStart) -> Values:
    """`own` are the sites' values at the chain's usual start."""

    def choose(site: Site) -> Any:
        value, known = jnp.asarray(own[site.name]), len(given.taken)
        value = with_image(site, value, jnp.asarray(_image(site, image_of(site, value), statement, given)))
        if not site.is_field:
            return value
        field, state = site.fn.field, site.fn.split(value)
        state = field.draw_auxiliary(key, state) if len(given.taken) > known else state
        if corners := site.infer.get("corners"):
            state = state._replace(corners=jnp.asarray(given.value(corners, state.corners, POSITIVE)))
        return field.flatten_state(state)

    hyperparameters = statement.starts()
    sites = statement.run_choosing(choose, hyperparameters)
    values = {name: sites[name].value for name in own}
    terms = Reusable(lambda *x: statement.terms(statement.run(*x)))(values, hyperparameters, statement.counts)
    if broken := [name for name, x in terms.items() if not np.isfinite(x).all()]:
        raise InputError(
            f"the log-density of the site {broken[0]!r} is not finite at init; give values that the program allows, "
            "and also those of the sites on which their support depends"
        )
    return values


def _image(site: Site, own: Any, statement: Statement, given: GivenStart) -> np.ndarray:
    """A site that restates one of a model's `params` takes that one's values."""
    if "depth_scale" in site.infer:
        origin, unit = site.infer["depth_scale"]
        return origin + unit * given.depth((own - origin) / unit)
    name = site.name.removesuffix("_field") if site.infer.get("restated") else site.name
    layout = statement.layouts[site.name]

    def allowed(values: np.ndarray) -> Any:
        inside = site.support(values)
        return np.reshape(inside, np.shape(inside) + (1,) * site.support.event_dim)

    words = "values within the support of its distribution"
    if not given.from_result:
        return given.value(name, own, Domain(allowed, words))

    def allowed_pixels_first(values: np.ndarray) -> Any:
        inside = allowed(layout.restored(values, own.shape))
        return layout.pixels_first(jnp.broadcast_to(inside, own.shape))

    found = given.value(name.replace("/", "."), layout.pixels_first(own), Domain(allowed_pixels_first, words))
    return layout.restored(found, own.shape)
