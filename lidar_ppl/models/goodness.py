"""What every fit of one of our models ends with: the test of its own goodness of fit."""

from collections.abc import Mapping

import numpy as np

from lidar_ppl._util.findings import TOO_FEW_PHOTONS, names_in
from lidar_ppl.measurement.corrections import without_pixels
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.stray_light import without_stray_photons
from lidar_ppl.models.summary import Summary
from lidar_ppl.results.goodness.assessment import Assessment, assess, sample_size, too_few_photons
from lidar_ppl.results.goodness.totals import wrong_total
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.systematic import SHAPE_ERROR


def assessed(
    summary: Summary, maps: Mapping[str, np.ndarray], scan: Scan, pixels: float, layers_tried: bool = False
) -> Assessment:
    scene = summary.estimate(maps, scan)
    scan = without_stray_photons(scan, scene)
    found = assess(scene, scan, pixels, summary.layered, summary.own_fog, layers_tried)
    # The estimate has all of a detected return and none of any other, while the background allows for the doubt.
    doubt = abs(maps["presence"] - maps["detected"]) if summary.probabilistic else ~maps["detected"]
    total = wrong_total(found.tallies, found.patches, np.nan_to_num(doubt * maps["signal"]))
    return found._replace(findings=(*found.findings, total)) if total else found


def tested(
    posterior: Posterior,
    summary: Summary,
    scan: Scan,
    skipped: np.ndarray | None = None,
    layers_tried: bool = False,
) -> Posterior:
    """With the map `misfit`, and with its findings among the warnings. `skipped` marks pixels that are not tested."""
    maps = dict(posterior.maps)
    if skipped is not None:
        maps |= {name: maps[name] * ~skipped for name in ("detected", "signal", "background")}
        scan = without_pixels(scan, skipped)
    found = assessed(summary, maps, scan, sample_size(scan), layers_tried)
    warnings = (*posterior.warnings, *found.findings)
    # A wrong model also leaves doubt, which more photons would not remove.
    if summary.probabilistic and not found.findings and TOO_FEW_PHOTONS not in names_in(warnings):
        warnings += tuple(filter(None, [too_few_photons(maps, scan)]))
    added = {"misfit": found.misfit, SHAPE_ERROR: np.full(found.misfit.shape, found.shape_error)}
    return posterior._replace(maps={**posterior.maps, **added}, warnings=warnings)
