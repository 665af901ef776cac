"""The likelihood of Poisson counts, with a logarithm only for the bins that hold photons.

    log p = Σ over the occupied bins of (y log λ − log y!) − Σ over all bins of λ

For `Counts` the second sum has a closed form, so an empty bin costs nothing at all.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro import distributions as dist

from lidar_ppl._compute.buckets import grown
from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.mcmc.general.statement import Statement
from lidar_ppl.inference.program.density import is_sparse
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.likelihood.poisson import expected_counts, expected_photons, log_poisson_ratio
from lidar_ppl.measurement.histograms import Dense, Histograms, to_array

_FEWEST_SLOTS = 32
_MOST_PHOTONS = 2**14  # In a brighter histogram, float32 could not take the difference of the two sums.


def slots_for(statement: Statement) -> int:
    """Return the room for each histogram's occupied bins, or zero if every bin is to be evaluated."""
    stored, bins = statement.scan.histograms, statement.scan.bins
    occupied = int(stored.sizes().max())
    slots = grown(occupied, _FEWEST_SLOTS, 2) if statement.sparse else bins // 4
    return slots if occupied <= slots < bins and stored.totals().max() <= _MOST_PHOTONS else 0


def counts_term(statement: Statement, site: Site, slots: int) -> Float[Array, "row col"]:
    """Return each pixel's log-likelihood, less a constant that depends on its counts alone."""
    scan, base, observed = statement.scan, site.base, site.value
    observed = to_array(observed, np.int32) if isinstance(observed, Histograms) else observed
    if not isinstance(observed, np.ndarray):
        return statement.term(site)
    counts = observed.reshape(-1, scan.bins)
    is_poisson = type(base) is dist.Poisson or (is_sparse(site) and not base.detector)
    if not (is_poisson and site.scale is None and 0 < slots >= np.count_nonzero(counts, axis=1).max()):
        return statement.term(site._replace(value=Dense(counts)) if is_sparse(site) else site)
    time, photons = _listed(counts, slots)
    if is_sparse(site):
        rate = expected_counts(base.scene, base.pulse, jnp.arange(len(counts))[:, None], time)
        expected = expected_photons(base.scene, base.pulse).ravel()
    else:
        every = jnp.broadcast_to(base.rate, scan.shape).reshape(counts.shape)
        every = jnp.where(every >= 0, every, jnp.inf)
        every = unfused(every if scan.recorded is None else jnp.where(scan.recorded, every, 0))
        rate, expected = jnp.take_along_axis(every, time, 1, mode="promise_in_bounds"), _row_sums(every)
    rate = unfused(rate)
    total = (
        (_row_sums(log_poisson_ratio(photons, rate) + rate) - expected).reshape(*statement.size, -1).sum(-1)
    )
    return jnp.where(scan.exposure() > 0, jnp.where(jnp.isnan(total), -jnp.inf, total), 0)


def _listed(
    counts: Int[np.ndarray, "histogram bin"], slots: int
) -> tuple[Int[np.ndarray, "histogram slot"], Float[np.ndarray, "histogram slot"]]:
    """Return the occupied bins and their photons. The slots that are left over hold none."""
    owner, occupied = np.nonzero(counts)
    place = owner, np.arange(owner.size) - np.searchsorted(owner, owner)
    time, photons = (np.zeros((len(counts), slots), kind) for kind in (np.int32, np.float32))
    time[place], photons[place] = occupied, counts[owner, occupied]
    return time, photons


def _row_sums(values: Float[Array, "histogram entry"]) -> Float[Array, "histogram"]:
    """On a CPU, a product is faster than a sum."""
    return jnp.matmul(values, jnp.ones(values.shape[1]), precision="highest")
