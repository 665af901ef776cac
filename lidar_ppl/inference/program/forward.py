"""A model's `params` to and from the sites of its program, and draws of its unknowns and photons."""

from collections.abc import Mapping
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray
from numpyro import distributions as dist

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.program.density import check_counts, is_sparse
from lidar_ppl.inference.program.trace import COUNTS, Program, Site, counts_site, run
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.histograms import Dense, from_array
from lidar_ppl.measurement.scan import Scan


def at_params(
    program: Program,
    scan: Scan,
    params: Mapping[str, Any],
    exact: bool,
    hyperparameters: Mapping[str, Any] | None = None,
) -> dict[str, Site]:
    """The sites at these values. With `exact`, deterministic ones take theirs from `params` too."""

    def choose(site: Site) -> Any:
        try:
            return site.infer["from_params"](params) if "from_params" in site.infer else params[site.name]
        except KeyError as error:
            raise InputError(f"params has no {error}; give a value for each site, as simulate does") from None

    return run(program, scan, choose, hyperparameters, deterministic=params if exact else {})


def params_of(sites: Mapping[str, Site]) -> dict[str, Any]:
    """The latent and deterministic values, but for the sites that only restate others."""
    return {
        name: site.value.astype(bool) if site.fn and site.support is dist.constraints.boolean else site.value
        for name, site in sites.items()
        if site.kind in ("latent", "deterministic") and not site.infer.get("restated")
    }


def draw_prior(
    program: Program, key: PRNGKeyArray, like: Scan, hyperparameters: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Each latent site in turn, given those before it."""
    turns, drawn = count(), dict[str, Any]()

    def choose(site: Site) -> Any:
        own = jax.random.fold_in(key, next(turns))
        drawn.update(site.infer["joint_draw"](own) if "joint_draw" in site.infer else {})
        return drawn[site.name] if site.name in drawn else site.fn.sample(own)

    sites = run(program, like, choose, hyperparameters)
    counts_site(sites)
    for name, site in sites.items():
        if site.kind == "observed" and name != COUNTS and name not in drawn:
            raise InputError(
                f"cannot draw from this prior, since a draw would ignore the {'factor' if site.is_factor else 'site'} "
                f"{name!r}; state it as part of a site's distribution, or override draw_prior"
            )
    return params_of(sites)


def draw_counts(key: PRNGKeyArray, site: Site, like: Scan) -> Scan:
    """A scan with the instrument of `like`, from a distribution of `counts` that reads no counts itself.

    Under `jit` or `vmap` no array's size may follow the photons, so every bin is drawn and stored.
    """
    check_counts(site, like)
    traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((key, site.fn, like)))
    if is_sparse(site) and not traced:
        return draw_photons(key, site.base.scene, like)
    counts = draw_dense_counts(key, site, like)
    if isinstance(counts, jax.core.Tracer):
        return like.replace(histograms=Dense(counts.astype(int).reshape(-1, like.bins)), notes=())  # type: ignore[arg-type]
    return like.replace(histograms=from_array(np.asarray(counts)), notes=())


def draw_dense_counts(key: PRNGKeyArray, site: Site, like: Scan) -> Array:
    """Return a draw of every bin, with no photons in the bins and the pixels that `like` does not record."""
    batch = like.shape[: len(like.shape) - site.base.event_dim]
    counts = jnp.asarray(site.base.expand(batch).sample(key))
    counts = counts if like.recorded is None else counts * like.recorded
    return counts * jnp.reshape(like.exposure() > 0, (*like.shape[:2], *[1] * (counts.ndim - 2)))
