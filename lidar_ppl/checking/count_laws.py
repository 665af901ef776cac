"""Reads from a model's program how its counts are distributed, which decides how a scan may be split for it."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.catalogue import engines_for
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.request import FitRequest

if TYPE_CHECKING:
    from lidar_ppl.inference.mcmc.general.statement import Statement
    from lidar_ppl.inference.program.earlier_counts import SiteOn


class CountLaw(NamedTuple):
    """The defaults describe our own models.

    Attributes:
        poisson: The model states the light that arrives, and its counts are Poisson unless the scan has a detector.
        by_bin: The likelihood has a term for each bin.
        reads_earlier: A bin's term reads the counts of earlier bins.
        follows_dwell: The likelihood depends on `scan.exposure()`.
        discrete: The likelihood is a probability, and not a density.
        pulses: Those at unit dwell, if the program states a first-photon detector whose pulses follow the dwell.
    """

    poisson: bool = True
    by_bin: bool = True
    reads_earlier: bool = False
    follows_dwell: bool = True
    discrete: bool = True
    pulses: int | None = None


def statement_of(request: FitRequest, scan: Scan) -> "Statement":
    """Return the request's program on this scan, with the estimates that precede a fit."""
    from lidar_ppl.models.engines import general_fit  # late, since NumPyro is slow to import

    general = next(x for x in engines_for(request.model) if isinstance(x, GeneralEngine))
    model, scan = general.prepare(request.model, scan)
    return general_fit.state(request.replace(model=model), scan)


def count_law(request: FitRequest, scan: Scan) -> CountLaw:
    """Return the law of the model's counts, or refuse a program that no split could score."""
    if request.family:
        return CountLaw()
    from numpyro import distributions as dist

    from lidar_ppl.inference.program.earlier_counts import check_reads_earlier_bins, reads_counts
    from lidar_ppl.models.engines.general_fit import responds_to_dwell

    scan = scan.replace(detector=None)
    statement = statement_of(request, scan)
    site_on = statement.counts_site_on()
    site, blank = site_on(scan), scan.edit(scan.bins, lambda entries: (entries.bin, 0 * entries.photons))
    if scan.photons and _photons_in(site_on(blank).value) == _photons_in(site.value):
        raise InputError(
            "the program does not observe the scan that it is given; end it with obs=scan.counts()"
        )
    if reads := reads_counts(site_on, scan):
        check_reads_earlier_bins(site_on, scan)
    ideal_scene = statement.sparse and not site.base.detector
    return CountLaw(
        poisson=not reads and (ideal_scene or type(site.base) is dist.Poisson),
        by_bin=ideal_scene or statement.by_bin,
        reads_earlier=reads,
        follows_dwell=responds_to_dwell(statement, always=True),
        discrete=site.support.is_discrete,
        pulses=_stated_pulses(site_on, scan),
    )


def _photons_in(observed: object) -> float:
    return float(np.sum(observed.totals() if hasattr(observed, "totals") else np.asarray(observed)))


def _stated_pulses(site_on: "SiteOn", scan: Scan) -> int | None:
    """A first-photon detector has a binomial count in each bin, whose trials are the pulses that have not yet fired."""
    from numpyro import distributions as dist

    base = site_on(scan).base
    if detector := getattr(base, "detector", None):
        return None if detector.dead_time else int(detector.pulses)
    if not isinstance(base, dist.BinomialProbs | dist.BinomialLogits):
        return None
    counts, dwell = scan.counts(), scan.exposure()
    earlier, used = counts.cumsum(-1) - counts, dwell > 0
    trials, of_longer = (
        (np.asarray(x.total_count) + earlier).reshape(*dwell.shape, -1)[used]
        for x in (base, site_on(scan.replace(dwell=2 * dwell)).base)
    )
    pulses = round(trials[:, 0].sum() / dwell.sum())
    expected = pulses * dwell[used][:, None]
    follows = np.allclose(trials, expected, rtol=1e-6, atol=1) and np.allclose(
        of_longer, 2 * expected, 1e-6, 1
    )
    return pulses if follows and not np.ptp(trials, axis=1).any() else None
