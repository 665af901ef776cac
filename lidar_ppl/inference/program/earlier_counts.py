"""Likelihoods that read the scan's own counts, as one with a dead time or with afterpulses does.

Such a likelihood is a probability of the counts if each bin's term reads only earlier bins:

    p(counts) = Πₜ p(counts[t] | counts[:t]).

Its draws must then be made bin by bin, and the counts of the scan that gives their shape must play no part.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro  # noqa: F401  It must be imported before its modules; tests/test_imports.py says why.
from jax import lax
from jaxtyping import Array, ArrayLike, Int, PRNGKeyArray
from numpyro.ops.provenance import eval_provenance

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.program.density import check_counts, log_terms
from lidar_ppl.inference.program.forward import draw_counts, draw_dense_counts
from lidar_ppl.inference.program.trace import Site
from lidar_ppl.measurement.histograms import Dense, from_array
from lidar_ppl.measurement.scan import Scan

SiteOn = Callable[[Scan], Site]  # It runs the program on a scan, and returns the site `counts`.

_CUTS = 8  # The test that a likelihood reads only earlier bins is made at so many bins.
# A program that hands a traced array to NumPy, writes into it or masks with it raises one of these.
_NOT_TRACEABLE = TypeError, IndexError


class CountsDrawer:
    """Draws scans with the instrument of `like` from a program's likelihood.

    Args:
        site_at: Runs the program at some values of its unknowns and on a scan, and returns the site `counts`.
    """

    def __init__(self, site_at: Callable[[Any, Scan], Site], like: Scan) -> None:
        self._site_at, self._like = site_at, like
        self._in_turn: bool | None = None
        self._bin_by_bin = jax.jit(self._draw_bin_by_bin)

    def draw(self, key: PRNGKeyArray, values: Any) -> Scan:
        like, site_on = self._like, partial(self._site_at, values)
        site, is_first = site_on(like), self._in_turn is None
        check_counts(site, like)
        if is_first:
            self._in_turn = reads_counts(site_on, like)
        if not self._in_turn:
            return draw_counts(key, site, like)
        if _is_traced((key, site.fn, like)):
            raise InputError(
                "the distribution of 'counts' reads the scan's counts, so it cannot be drawn under jit or vmap; "
                "simulate one scan at a time"
            )
        if is_first:
            check_reads_earlier_bins(site_on, _with_one_photon(like))
        try:
            counts = np.asarray(self._bin_by_bin(key, values))
        except _NOT_TRACEABLE as error:
            raise InputError(
                "the distribution of 'counts' reads earlier counts with NumPy, so it cannot be drawn bin by bin; "
                "work on scan.counts() with jax.numpy"
            ) from error
        drawn = like.replace(histograms=from_array(counts), notes=())
        if is_first:
            check_reads_earlier_bins(site_on, drawn)
        return drawn

    def _draw_bin_by_bin(self, key: PRNGKeyArray, values: Any) -> Int[Array, "row col *band bin"]:
        like = self._like

        def fill(time: Array, counts: Array) -> Array:
            site = self._site_at(values, _with_counts(like, counts))
            drawn = draw_dense_counts(jax.random.fold_in(key, time), site, like)
            return counts.at[..., time].set(drawn[..., time].astype(int))

        return lax.fori_loop(0, like.bins, fill, jnp.zeros(like.shape, int))


def reads_counts(site_on: SiteOn, like: Scan) -> bool:
    """Return whether the distribution of the counts depends on the counts of the scan that the program is given."""

    def parameters(counts: ArrayLike) -> list[Any]:
        return jax.tree.leaves(site_on(_with_counts(like, counts)).fn)

    try:
        return any(eval_provenance(parameters, counts=jax.ShapeDtypeStruct(like.shape, jnp.int32)))
    except _NOT_TRACEABLE:
        # The program works on the counts in NumPy, perhaps only for a prior. So it is run on several scans instead.
        blank = parameters(np.zeros(like.shape, np.int32))
        others = [jax.tree.leaves(site_on(scan).fn) for scan in (_with_one_photon(like), like)]
        return _is_traced(blank) or not all(
            np.array_equal(x, y, equal_nan=True) for own in others for x, y in zip(blank, own, strict=True)
        )


def check_reads_earlier_bins(site_on: SiteOn, scan: Scan) -> None:
    """Refuse a likelihood that reads the counts, unless it has a term for each bin that reads only earlier bins."""
    whole = site_on(scan)
    if whole.base.event_dim or not all(_is_unchanged_up_to(x, whole, site_on, scan) for x in _cuts(scan)):
        raise InputError(
            "the distribution of 'counts' reads more than the counts of earlier bins, so it is no probability of the "
            "scan; make what it takes from the counts a site or a numpyro.param. For a free-running detector, use "
            "lp.distributions.Counts"
        )


def _cuts(scan: Scan) -> Int[np.ndarray, "cut"]:
    """Return some bins that hold photons, spread evenly over the photons."""
    running = np.cumsum(scan.pooled())
    return np.unique(np.searchsorted(running, np.linspace(1, running[-1], _CUTS if running[-1] else 0)))


def _is_unchanged_up_to(cut: int, whole: Site, site_on: SiteOn, scan: Scan) -> bool:
    """Return whether the terms up to this bin stay as they are when its photons and all later ones are removed."""
    counts = scan.counts()
    early = site_on(_with_counts(scan, counts * (np.arange(scan.bins) < cut)))
    before, after = (np.asarray(log_terms(x._replace(value=counts)))[..., : cut + 1] for x in (whole, early))
    return np.allclose(before, after, rtol=1e-5, atol=1e-7, equal_nan=True)


def _with_counts(like: Scan, counts: Any) -> Scan:
    return like.replace(histograms=Dense(counts.reshape(-1, like.bins)))


def _with_one_photon(like: Scan) -> Scan:
    """Return a scan that any detector could have recorded, with a photon in the middle of each histogram."""
    return _with_counts(
        like, np.broadcast_to(np.arange(like.bins) == like.bins // 2, like.shape).astype(np.int32)
    )


def _is_traced(values: Any) -> bool:
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))
