"""A program as one function of each pixel's unknowns, and the compiled loops that evaluate it."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist

from lidar_ppl._compute.xla import tuned, unfused
from lidar_ppl.inference.laplace.occupied_bins import counts_term
from lidar_ppl.inference.laplace.roles import DEPTH, Roles, free_shape
from lidar_ppl.inference.mcmc.general.layout import Layout
from lidar_ppl.inference.mcmc.general.statement import Statement, Values
from lidar_ppl.inference.mmle import Search
from lidar_ppl.inference.program.trace import COUNTS, Site

IMPOSSIBLE = -1e9  # It stands for a density of zero, which has no differences.
BATCH = 8  # So many points are evaluated in one call.


class Point(NamedTuple):
    """A value for each pixel's unknowns. `depth` counts the input's bins, and `free` is unconstrained."""

    depth: Float[Any, "*point pixel"]
    combination: Int[Any, "*point pixel"]
    free: Float[Any, "*point pixel dimension"]


class Evaluation(NamedTuple):
    """All that the engine reads from the program. Compiled code computes only the parts that it uses.

    Attributes:
        log_density: The sum of each pixel's terms, with the Jacobian of `free`, and without the fields.
        of_depth: The part of it that is the depth's own prior.
        of_shared: The terms that belong to no pixel.
        centre, spread: The unconstrained value of each prior's mean, and a rough measure of its width.
        shared_centres: The same means for the shared sites.
        depth_prior: The two ends of its support, its mean and its standard deviation. NaN is unknown.
        sites: The latent and deterministic values, with any pixel axes first.
        expected: The mean of the counts, if their distribution has one.
    """

    log_density: Float[Array, "pixel"]
    of_depth: Float[Array, "pixel"]
    of_shared: Float[Array, ""]
    centre: Float[Array, "pixel dimension"]
    spread: Float[Array, "pixel dimension"]
    shared_centres: Values
    depth_prior: Float[Array, "4 pixel"]
    sites: Values
    expected: Float[Array, "pixel band bin"] | None


# It takes the unconstrained values of the params and the shared sites, and is a pytree.
PixelTerms = Callable[[Values, Point], Evaluation]


def evaluation(statement: Statement, roles: Roles, slots: int, shared: Values, point: Point) -> Evaluation:
    """Run the program at a point. `slots` is the room for each histogram's occupied bins."""
    size, scan, layouts = statement.size, statement.scan, statement.layouts
    log_jacobians: dict[str, Array] = {}

    def choose(site: Site) -> Array:
        name, layout = site.name, layouts[site.name]
        if name == DEPTH:
            return _as_site(point.depth, layout, site.fn.shape())
        if name in roles.discrete:
            values = jnp.asarray(roles.discrete[name], statement.latent[name].dtype)[point.combination]
            return _as_site(values, layout, site.fn.shape())
        free = shared[name] if name in shared else point.free[:, roles.continuous[name]]
        free = free if name in shared else _as_site(free, layout, free_shape(site))
        transform = dist.biject_to(site.support)
        value = transform(free)
        log_jacobians[name] = transform.log_abs_det_jacobian(free, value)
        return unfused(value)

    params = {name: Search.of(statement.searches[name]).constrain(shared[name]) for name in roles.params}
    sites = statement.run_choosing(choose, statement.starts() | params)
    terms = {
        name: counts_term(statement, site, slots) if name == COUNTS else statement.term(site)
        for name, site in sites.items()
        if site.kind in ("latent", "observed") and not site.is_field
    }
    for name, logs in log_jacobians.items():
        terms[name] += logs.sum() if name in shared else layouts[name].total(logs, size)
    nothing = jnp.zeros(size)
    centre, spread = (
        jnp.concatenate(
            [
                jnp.zeros((nothing.size, 0)),
                *(_by_pixel(read(sites[x]), layouts[x]) for x in roles.continuous),
            ],
            1,
        )
        for read in (_centre, _spread)
    )
    try:
        expected = jnp.broadcast_to(sites[COUNTS].base.mean, scan.shape).reshape(nothing.size, -1, scan.bins)
    except NotImplementedError:
        expected = None
    return Evaluation(
        _finite(sum((x for x in terms.values() if x.ndim), nothing)),
        _finite(terms.get(DEPTH, nothing)),
        sum((x for x in terms.values() if not x.ndim), jnp.zeros(())),
        centre,
        spread,
        {name: _centre(sites[name]) for name in roles.shared_sites},
        _depth_prior(sites[DEPTH]),
        {
            name: layouts[name].pixels_first(jnp.asarray(site.value))
            for name, site in sites.items()
            if site.kind in ("latent", "deterministic")
        },
        expected,
    )


@tuned
def at_point(terms: PixelTerms, shared: Values, point: Point) -> Evaluation:
    return terms(shared, point)._replace(expected=None)


@tuned
def log_densities(terms: PixelTerms, shared: Values, points: Point) -> tuple[Array, Array]:
    """Return `log_density` and `of_depth` at each point."""
    return lax.map(lambda point: terms(shared, point)[:2], points)


@tuned
def site_values(terms: PixelTerms, shared: Values, points: Point) -> Values:
    return lax.map(lambda point: terms(shared, point).sites, points)


@partial(jax.jit, static_argnums=1)
def shared_values(terms: PixelTerms, names: tuple[str, ...], shared: Values, point: Point) -> Values:
    sites = terms(shared, point).sites
    return {name: sites[name] for name in names}


@tuned
def expected_counts(terms: PixelTerms, shared: Values, points: Point, pixel: int) -> Array | None:
    """Return one pixel's mean histogram at each point, with its bands summed."""

    def one(point: Point) -> Array | None:
        expected = terms(shared, point).expected
        return None if expected is None else expected[pixel].sum(0)

    return lax.map(one, points)


def in_batches(function: Callable[[Point], Any], points: Point) -> Any:
    """Apply one of those loops to any number of points, always at the one size for which it is compiled."""
    number = len(points.depth)
    chosen = (np.arange(first, first + BATCH).clip(0, number - 1) for first in range(0, number, BATCH))
    found = [function(jax.tree.map(lambda x, own=own: x[own], points)) for own in chosen]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:number], *found)


def _finite(logs: Float[Array, "row col"]) -> Float[Array, "pixel"]:
    """A density is infinite only where a value has underflowed, and that counts as impossible too."""
    return jnp.where(jnp.isfinite(logs), jnp.maximum(logs, IMPOSSIBLE), IMPOSSIBLE).ravel()


def _as_site(values: Float[Array, "pixel *element"], layout: Layout, shape: tuple[int, ...]) -> Array:
    assert layout.axis is not None
    first, stop = layout.axis, layout.axis + 2
    image = values.reshape(*shape[first:stop], *shape[:first], *shape[stop:])
    return jnp.moveaxis(image, (0, 1), (first, first + 1))


def _by_pixel(values: Array, layout: Layout) -> Float[Array, "pixel element"]:
    image = layout.pixels_first(values)
    return image.reshape(image.shape[0] * image.shape[1], -1)


def _moment(site: Site, name: str) -> Array:
    """Return the prior's mean or variance, or NaN if NumPyro does not know it."""
    try:
        return jnp.broadcast_to(jnp.asarray(getattr(site.base, name), float), site.fn.shape())
    except NotImplementedError:
        return jnp.full(site.fn.shape(), jnp.nan)


def _centre(site: Site) -> Array:
    free = dist.biject_to(site.support).inv(_moment(site, "mean"))
    return jnp.where(jnp.isfinite(free), free, 0)


def _spread(site: Site) -> Array:
    """A logarithm or a log-odds has a natural unit, but a real number has only its prior's."""
    if site.support is not dist.constraints.real:
        return jnp.ones(free_shape(site))
    deviation = jnp.sqrt(_moment(site, "variance"))
    return jnp.where(jnp.isfinite(deviation), deviation, 1)


def _depth_prior(site: Site) -> Float[Array, "4 pixel"]:
    ends = getattr(site.support, "lower_bound", -jnp.inf), getattr(site.support, "upper_bound", jnp.inf)
    parts = *ends, _moment(site, "mean"), jnp.sqrt(_moment(site, "variance"))
    return jnp.stack([jnp.broadcast_to(jnp.asarray(x, float), site.fn.shape()).ravel() for x in parts])
