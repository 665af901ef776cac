"""The log-density of a program's sites, term by term."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpyro import distributions as dist

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.program.trace import COUNTS, Site
from lidar_ppl.likelihood.distributions import Counts
from lidar_ppl.likelihood.poisson import dense_counts, histogram_terms, log_poisson, log_poisson_ratio
from lidar_ppl.measurement.histograms import Histograms
from lidar_ppl.measurement.scan import Scan


def log_terms(site: Site, normalised: bool = True) -> Float[Array, "..."]:
    """The log-probability of each element or event, and −∞ outside the support.

    Unless they are to be `normalised`, Poisson terms lack a constant that depends on the counts alone.
    """
    base, poisson = site.base, log_poisson if normalised else log_poisson_ratio
    if isinstance(site.value, Histograms) and base.detector:
        terms = base.log_prob(dense_counts(site.value).reshape(base.shape()))
    elif isinstance(site.value, Histograms):
        terms = histogram_terms(base.scene, base.pulse, site.value, base.batch_shape, poisson)
    elif site.is_field or site.is_factor:
        terms = base.log_prob(site.value)
    elif site.infer.get("relaxed"):
        terms = base.log_prob(1.0 * jnp.asarray(site.value))
    else:
        value = jnp.asarray(site.value)
        # Unsigned counts would wrap around in a distribution's arithmetic.
        value = value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(int)
        inside = base.support(value)
        if "bounds" in site.infer:
            inside &= (value >= site.infer["bounds"][0]) & (value <= site.infer["bounds"][1])
        if (
            type(base) is dist.Poisson
        ):  # NumPyro's errs from 1e5 counts, and has no gradient at a rate of zero
            inside, terms = inside & (base.rate >= 0), poisson(value, base.rate)
        else:
            valid = jnp.reshape(inside, inside.shape + (1,) * base.support.event_dim)
            feasible = jnp.asarray(base.support.feasible_like(value)).astype(value.dtype)
            terms = base.log_prob(jnp.where(valid, value, feasible))
        terms = jnp.where(inside, terms, -jnp.inf)
    if site.kind == "observed":  # a plate repeats it
        stated = site.fn.shape()[: len(site.fn.shape()) - base.event_dim]
        terms = jnp.broadcast_to(terms, np.broadcast_shapes(jnp.shape(terms), stated))
    return terms if site.scale is None else _scaled(terms, site)


def counts_terms(site: Site, scan: Scan, normalised: bool = True) -> Float[Array, "row col"]:
    """Each pixel's log-likelihood. Where each bin has a term of its own, those that were not recorded are left out."""
    terms = log_terms(site, normalised)
    if terms.shape == scan.shape and scan.recorded is not None:
        terms = jnp.where(scan.recorded, terms, 0)
    return terms.sum(range(2, terms.ndim))


def log_prior(sites: Mapping[str, Site]) -> Float[Array, ""]:
    """Of all sites but `counts`."""
    stated = (x for name, x in sites.items() if x.kind in ("latent", "observed") and name != COUNTS)
    return sum((log_terms(site).sum() for site in stated), jnp.zeros(()))


def is_sparse(site: Site) -> bool:
    """Whether its distribution can take histograms as they are stored."""
    return type(site.base) is Counts


def check_counts(site: Site, scan: Scan) -> None:
    """The site must give a term for each of the scan's pixels, on all of its bins."""
    remedy = "give obs=scan.counts(), and a distribution of that shape, as in dist.Poisson(rate).to_event(1)"
    observed, stated = (
        scan.shape if isinstance(site.value, Histograms) else np.shape(site.value),
        site.fn.shape(),
    )
    if observed != scan.shape:
        raise InputError(
            f"the site 'counts' observes shape {observed} but the scan has {scan.shape}; {remedy}"
        )
    padded = (1,) * (len(observed) - len(stated)) + stated
    fits = len(padded) == len(observed) and all(x in (1, y) for x, y in zip(padded, observed, strict=True))
    if not fits or site.base.event_dim > len(observed) - 2:
        raise InputError(
            f"the distribution of the site 'counts' has shape {stated}, with events of {site.base.event_shape}, but "
            f"the scan has {scan.shape}, and each pixel needs a term of its own; {remedy}"
        )


def _scaled(terms: Array, site: Site) -> Any:
    """`scale` refers to the site's batch, which lacks the axes that `to_event` took."""
    scale = jnp.asarray(site.scale)
    return terms * scale.reshape(scale.shape + (1,) * (site.fn.event_dim - site.base.event_dim))
