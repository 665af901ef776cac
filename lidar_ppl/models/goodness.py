"""What every fit of one of our models ends with: the test of its own goodness of fit."""

from collections.abc import Mapping

import numpy as np

from lidar_ppl._util.findings import TOO_FEW_PHOTONS, names_in
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.summary import Summary
from lidar_ppl.results.goodness.assessment import Assessment, assess, sample_size, too_few_photons
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.systematic import SHAPE_ERROR


def assessed(summary: Summary, maps: Mapping[str, np.ndarray], scan: Scan, pixels: float) -> Assessment:
    return assess(summary.estimate(maps, scan), scan, pixels, summary.layered, summary.own_fog)


def tested(
    posterior: Posterior, summary: Summary, scan: Scan, skipped: np.ndarray | None = None
) -> Posterior:
    """With the map `misfit`, and with its findings among the warnings. `skipped` marks pixels that are not tested."""
    maps = dict(posterior.maps)
    if skipped is not None:
        maps |= {name: maps[name] * ~skipped for name in ("detected", "signal", "background")}
        scan = without_pixels(scan, skipped)
    found = assessed(summary, maps, scan, sample_size(scan))
    warnings = (*posterior.warnings, *found.findings)
    # A wrong model also leaves doubt, which more photons would not remove.
    if summary.probabilistic and not found.findings and TOO_FEW_PHOTONS not in names_in(warnings):
        warnings += tuple(filter(None, [too_few_photons(maps, scan)]))
    added = {"misfit": found.misfit, SHAPE_ERROR: np.full(found.misfit.shape, found.shape_error)}
    return posterior._replace(maps={**posterior.maps, **added}, warnings=warnings)
