"""From a model's options to the arguments of `solve_surface`, and from its solution back to options."""

from operator import attrgetter
from typing import Any

import jax
import numpy as np

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.surface.brightness import Given
from lidar_ppl.models.surface.potentials import varies_by_place
from lidar_ppl.models.surface.problem import Settings, Variant
from lidar_ppl.models.surface.shared_surfaces import SharedSurfaces
from lidar_ppl.models.surface.stages import Solution
from lidar_ppl.priors import capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.priors.guide_image import GuideImage
from lidar_ppl.priors.window_depths import on_window

_FIRST_COUPLING = 0.6  # of the greatest
_USUAL_JUMPS = 0.03  # odds, below which those that a user gives make the looser priors rarer too
_FEW_PIXELS = 64  # in which they are then halved, since they are made from the other pixels
_FIRST_GUIDE = 0.3
_NODES = 8  # of the evidence under a user's prior, which may be wide; one that is learned locally needs one


def arguments(model: SharedSurfaces, scan: Scan, shared: frozenset[str] = frozenset()) -> tuple[Any, ...]:
    """Of `solve_surface`. Their shapes are buckets.

    An option that the user gave stands as it is. One that is `shared`, as learned from other pixels, may vary.
    """
    photons, instrument = guided_photons(scan), Instrument.of(scan)
    used = slice(int(scan.histograms.sizes().sum()))
    pooled = np.bincount(photons.time[used], photons.photons[used], scan.bins)
    cells = DepthCells.of(scan, instrument, pooled, photons.total.size)
    given = {name: x for name, x in model.settings().items() if x is not None and name not in shared}
    planar = offers(model.depths, capabilities.LAPLACE_STEPS) and "depth_smoothness" not in given
    settings = _settings(model, scan, given, planar, photons)
    foggy = scan.background_shape is not None and "background_photons" not in given
    size = scan.shape[:2] if varies_by_place(model.depths) else None
    return photons, instrument, cells, settings, Variant(model.labels.neighbours, planar, foggy, size)


def guided_photons(scan: Scan) -> PhotonList:
    photons = PhotonList.of(scan)
    if scan.guide is None:
        return photons
    return photons._replace(guide=GuideImage.of(scan.guide_at_pixels(), photons.total.shape))


def _settings(
    model: SharedSurfaces, scan: Scan, given: dict[str, Any], planar: bool, photons: PhotonList
) -> Settings:
    def gamma(name: str) -> Given:
        prior, mean = getattr(model, name), given.get(f"{name}_photons")
        shape = prior.shape if mean is not None or prior.shape != getattr(SharedSurfaces, name).shape else -1
        means = np.broadcast_to(-1 if mean is None else prior.known_mean, scan.shape[:2])
        means = np.pad(means, [(0, x) for x in np.subtract(photons.total.shape, means.shape)], "edge")
        return Given(*map(np.float32, (shape, means, given.get(f"{name}_spread", -(mean is None)))))  # type: ignore[arg-type]

    field, ours = on_window(model.depths, scan)[0], offers(model.depths, capabilities.LAPLACE_STEPS)
    free = {name: getattr(field, name) is None for name in field.ranges}
    free = free if ours else {name: x for name, x in free.items() if x and name != "edge_weight"}
    weight = model.settings()["guide_weight"]
    free |= {"guide_weight": weight is None} if photons.guide else {}
    looseness = 1.0 * ours
    if "jump_odds" in given:
        pixels = scan.rows * scan.cols
        looseness *= min(given["jump_odds"] / _USUAL_JUMPS, 1) * pixels / (pixels + _FEW_PIXELS)
    signal, background, coupling = gamma("signal"), gamma("background"), model.labels.coupling
    return Settings(
        np.float32(_FIRST_COUPLING * model.labels.ranges["coupling"].high if coupling is None else coupling),
        jax.tree.map(np.float32, field.at_start_values()),
        jax.tree.map(np.bool_, {"coupling": coupling is None, **free}),
        signal,
        background,
        np.float32(looseness),
        np.float32(given.get("slope_spread", np.inf if planar else 0)),
        np.bool_(given.get("estimate") == "mean"),
        np.int32(_NODES if max(signal.shape, background.shape) > 0 else 1),
        np.float32(_FIRST_GUIDE if weight is None else weight),
    )


def learned_paths(model: SharedSurfaces, found: Solution) -> dict[str, np.ndarray]:
    """The fields' unset hyperparameters after each pass, by option."""
    names, owners = model.option_names(), {"coupling": "labels.", "guide_weight": ""}
    paths = {owners.get(name, "depths.") + name: x for name, x in found.path.items()}
    return {
        names.get(path, path): np.asarray(x) for path, x in paths.items() if attrgetter(path)(model) is None
    }


def learned_options(model: SharedSurfaces, found: Solution, scan: Scan) -> dict[str, float]:
    """All that were unset."""
    settings = model.settings()
    summed_up = {name: x for name, x in _whole_scene(found, scan).items() if settings.get(name, 0) is None}
    return {name: float(x[-1]) for name, x in learned_paths(model, found).items()} | summed_up


def cropped(tree: Any, scan: Scan) -> Any:
    """On the host, and without the padding of its images."""
    return jax.tree.map(
        lambda x: x[: scan.rows, : scan.cols].copy() if x.ndim > 1 else x, jax.device_get(tree)
    )


def _whole_scene(found: Solution, scan: Scan) -> dict[str, float]:
    """The options that sum up what was learned pixel by pixel."""
    there, means = found.presence + 1e-9, found.light.overall.clip(1e-9, 1e12)
    signal, background = (
        np.log(prior.mean + 1e-30) for prior in (found.light.signal, found.light.background)
    )
    slopes = np.hypot(*found.surface[1:]) / scan.require_response().equivalent_width
    spreads = {
        "signal_spread": np.average((signal - np.average(signal, weights=there)) ** 2, weights=there),
        "background_spread": background.var(),
        "slope_spread": np.average(slopes**2, weights=there) / 2,
    }
    return {
        "signal_photons": float(means[0]),
        "background_photons": float(means[1]),
        **{name: min(float(np.sqrt(x)), 100) for name, x in spreads.items()},
    }
