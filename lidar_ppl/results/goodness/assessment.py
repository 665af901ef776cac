"""Runs the tests of fit, and words what they find. docs/trust.md gives their thresholds."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.findings import BACKGROUND, PILE_UP, RESPONSE, SECOND_SURFACE, TOO_FEW_PHOTONS, finding
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.results.goodness import background, remedies, returns
from lidar_ppl.results.goodness.counted import Counted
from lidar_ppl.results.goodness.echoes import find_echoes
from lidar_ppl.results.goodness.edges import hidden_surface
from lidar_ppl.results.goodness.faint_surfaces import faint_surface
from lidar_ppl.results.goodness.patches import Patches
from lidar_ppl.results.goodness.see_through import OneReturn, surface_seen_through
from lidar_ppl.results.goodness.shape_error import shape_error
from lidar_ppl.results.goodness.tallies import Tallies, cell_width
from lidar_ppl.results.systematic import usual_error

# The sample: its pixels, and the most that it may have of occupied bins and of cells.
_FEWEST_PIXELS, _MOST_PIXELS, _SHARE = 576, 4096, 0.125
_ENTRIES, _CELLS = 150_000, 400_000
_OF_SIGNAL, _WRONG_TAIL = 0.01, 0.1  # shares of the signal, beside which an error in the background is slight
_SHOWN = 2.0  # standard deviations, beyond which a residual enters the map
_UNDECIDED = 0.3  # the mean probability of the other decision on presence
_RIGHT = 0.5  # the share of detections that are right by the model's own account


class Assessment(NamedTuple):
    """
    Attributes:
        findings: The warnings.
        misfit: The share of the photons that the fit misplaces, beyond chance, in the nearest tested patch.
        by_time, by_lag: The photons away from the returns and around them, in the scan's bins.
        shape_error: The systematic error of a depth from the returns' misfit, in the input's bins.
    """

    findings: tuple[str, ...]
    misfit: Float[np.ndarray, "row col"]
    by_time: Counted
    by_lag: Counted
    patches: Patches
    tallies: Tallies
    shape_error: float


def sample_size(scan: Scan) -> float:
    """The pixels that a fit can afford to test."""
    pixels, response = scan.rows * scan.cols, scan.require_response()
    entries = scan.histograms.select(
        np.arange(0, len(scan.histograms), 1 + len(scan.histograms) // 200)
    ).sizes()
    cells = scan.bins / cell_width(scan) + response.values.shape[1] * (len(response.values) > 1)
    affordable = min(_ENTRIES / max(entries.mean() * scan.bands, 1), _CELLS / cells)
    return min(np.clip(_SHARE * pixels, _FEWEST_PIXELS, _MOST_PIXELS), max(affordable, 81))


def assess(
    scene: Scene, scan: Scan, pixels: float, layered: bool, own_fog: bool, layers_tried: bool = False
) -> Assessment:
    """
    Args:
        scene: The fit's estimate.
        pixels: How many to test.
        layered: The model has several returns in a pixel already.
        own_fog: It lets the share of the background that has the scan's shape differ over the image.
        layers_tried: The model `layers` was fitted too, and found no further surfaces.
    """
    patches = Patches.covering(scan.rows, scan.cols, pixels)
    tallies, members = Tallies.of(scene, scan, patches), patches.pixels.shape[1]
    foggy = own_fog and scan.background_shape is not None
    expected = background.in_own_fog(tallies, members) if foggy else tallies.expected()

    def by_patch(values: np.ndarray) -> np.ndarray:
        return values.reshape(*patches.pixels.shape, -1).sum(1)

    echoes = find_echoes(tallies, patches)
    apart = tallies._replace(free=tallies.free & ~echoes.cells)
    second = returns.second_surface(apart, patches, expected * ~echoes.cells)
    # The finer tests serve to say that `layers` would find more.
    layers_would_help = not (layered or layers_tried or scan.bands > 1)
    if layers_would_help and not second:
        second = faint_surface(tallies, patches, echoes.cells) or hidden_surface(scene, scan, patches)
        fit = (np.reshape(x, scan.shape[:2]) for x in (scene.depth, scene.signal, scene.background))
        second = second or surface_seen_through(OneReturn(*map(np.asarray, fit)), scan)
    # A surface that the fit missed is no fault of the background, nor part of its level.
    piles = returns.Piles.of(by_patch(tallies.counts * tallies.free), by_patch(expected))
    taken = piles.likely()[:, None] & (abs(np.arange(tallies.shape.size) - piles.cell[:, None] - 0.5) < 3)
    rest = tallies._replace(free=apart.free & ~taken.repeat(members, 0))

    broad, by_lag = background.Broad.of(rest), returns.around_returns(rest, patches)
    dwell = scan.exposure().ravel()[patches.pixels] * patches.inside
    piled = background.first_photon_pile_up(rest, broad, dwell.ravel()) or background.dead_time_pile_up(rest)
    region = patches.regions().repeat(members)
    by_region = broad.summed(region).counted(own_fog)
    # Only a cause is named. Pile-up bends the returns too, a second surface enters a learned background, and a wrong
    # response has a wrong tail.
    of_shape = scan.stride * shape_error(tallies, scene, patches)
    systematic, fwhm = usual_error(scan, of_shape) / scan.stride, scan.require_response().fwhm
    misshapen = None if piled else returns.wrong_response(rest, by_lag.pooled(), fwhm, systematic)
    misshapen = misshapen or echoes.evidence
    harmless = (_WRONG_TAIL if misshapen else _OF_SIGNAL) * np.bincount(region, tallies.signal)
    uneven = None if piled or second else background.wrong_background(by_region, harmless)

    said = (
        (SECOND_SURFACE, second, f"; {remedies.for_second_surface(scene, layered, layers_would_help)}"),
        (RESPONSE, misshapen, f"; {remedies.for_response(scan)}"),
        (
            PILE_UP,
            piled,
            f", so depths come early and empty pixels may be filled; {remedies.for_pile_up(scan)}",
        ),
        (BACKGROUND, uneven, f", and may pass for a surface; {remedies.for_background(scan)}"),
    )
    by_part = background.Broad(broad.middles, *map(by_patch, broad[1:])).counted(own_fog)
    misplaced = piles.likely() * piles.excess + sum(x.beyond(_SHOWN).sum(1) / 2 for x in (by_part, by_lag))
    misfit = (misplaced / by_patch(tallies.counts).sum(1).clip(1)).clip(0, 1).astype(np.float32)
    return Assessment(
        tuple(finding(name, evidence + remedy) for name, evidence, remedy in said if evidence),
        patches.as_image(misfit),
        by_region.pooled(),
        by_lag.pooled(),
        patches,
        tallies,
        of_shape,
    )


def chance_right(maps: Mapping[str, np.ndarray]) -> Float[np.ndarray, "row col"]:
    """That a pixel holds a surface, and within the response's width of its depth."""
    return maps["presence"] * maps["depth_confidence"]


def too_few_photons(maps: Mapping[str, np.ndarray], scan: Scan) -> str | None:
    """The warning, if the posterior itself leaves most of the measured pixels open."""
    measured = scan.exposure() > 0
    if not measured.any():
        return None
    presence, right = maps["presence"][measured], chance_right(maps)[measured & maps["detected"]]
    if np.minimum(presence, 1 - presence).mean() > _UNDECIDED:
        evidence = "the photons do not decide which pixels hold a surface"
    elif right.size > _UNDECIDED * presence.size and right.mean() < _RIGHT:
        evidence = f"only about {right.mean():.0%} of the detected depths are right"
    else:
        return None
    return finding(TOO_FEW_PHOTONS, f"{evidence}; {remedies.for_too_few_photons(scan)}")
