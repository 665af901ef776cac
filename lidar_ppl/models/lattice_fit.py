"""Between a model's options and the lattice engine: the problem that it is given, and what it has learned."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import LocalGamma
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Priors, Problem, Variant
from lidar_ppl.inference.lattice.engine.refinement import Own
from lidar_ppl.inference.lattice.engine.solution import Solution
from lidar_ppl.inference.lattice.potentials import beyond_reach, varies_by_place
from lidar_ppl.inference.lattice.presence_field import USUAL_COUPLING
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.inference.lattice.trained.weights import read_weights
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.shared_surfaces import SharedSurfaces
from lidar_ppl.models.stray_light import beside_stray_light
from lidar_ppl.priors import capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.priors.guide_image import GuideImage
from lidar_ppl.priors.window_depths import on_window
from lidar_ppl.results.drawn_maps import image_draws, summary_draws
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.precision import with_precision
from lidar_ppl.results.systematic import usual_error

_START = {"guide_weight": 0.3, "slope_spread": 0.1, "signal_spread": 0.5, "background_spread": 0.5}
# A spread is zero if the option that it varies is given without it.
_VARIES = {
    "signal_spread": "signal_photons",
    "background_spread": "background_photons",
    "slope_spread": "depth_smoothness",
}
_NARROWEST = 8  # The network is off for an image with fewer rows or columns than this.
_MOST_PHOTONS = 1e6  # It is also off above this mean count.
_BROADEST = 3.0  # This is the greatest ratio of a response's area to its height times its full width.


def problem_of(
    model: SharedSurfaces, scan: Scan, shared: frozenset[str] = frozenset()
) -> tuple[Problem, Variant]:
    """Return what the engine is given. Its shapes are rounded up, so that nearby sizes share compiled code.

    Args:
        shared: The options that were learned from other pixels, and not given by the user.
    """
    settings, instrument = model.settings(), Instrument.of(scan)
    photons = PhotonList.of(scan) if settings["guide_weight"] == 0 else guided_photons(scan)
    used = slice(int(scan.histograms.sizes().sum()))
    photons, counts = beside_stray_light(photons, scan) if scan.stray else (photons, photons.photons[used])
    pooled = np.bincount(photons.time[used], counts, scan.bins)
    cells = DepthCells.of(scan, instrument, pooled, photons.total.size)
    priors = _priors(model, scan, photons.total.shape, float(np.sum(counts, dtype=float)))
    variant = Variant(
        model.labels.neighbours,
        not priors.is_given["slope_spread"] or bool(priors.given["slope_spread"]),
        scan.background_shape is not None
        and (settings["background_photons"] is None or "background_photons" in shared),
        scan.shape[:2] if varies_by_place(model.depths) else None,
    )
    return Problem(photons, instrument, cells, priors), variant


def guided_photons(scan: Scan) -> PhotonList:
    photons = PhotonList.of(scan)
    if scan.guide is None:
        return photons
    return photons._replace(guide=GuideImage.of(scan.guide_at_pixels(), photons.total.shape))


def _given(model: SharedSurfaces) -> dict[str, Any]:
    """Return each hyperparameter that is not the depth field's own. It is None if it is to be learned."""
    settings = model.settings()
    given = {
        name: settings.get(name) for name in (*_START, "coupling", "signal_photons", "background_photons")
    }
    for spread, varied in _VARIES.items():
        # A user's own depth field has no option depth_smoothness, and has no slope unless one is given.
        if given[spread] is None and settings.get(varied, 0) is not None:
            given[spread] = 0.0
    return given


def _priors(model: SharedSurfaces, scan: Scan, size: tuple[int, ...], photons: float) -> Priors:
    field, settings = on_window(model.depths, scan)[0], model.settings()
    ours = offers(field, capabilities.LAPLACE_STEPS)
    own = [name for name in field.ranges if ours or (getattr(field, name) is None and name != "edge_weight")]
    level = (photons + 1) / max(scan.exposure().sum(), 1e-9)
    start = _START | {"coupling": USUAL_COUPLING * model.labels.ranges["coupling"].high}
    start |= {"signal_photons": level, "background_photons": level}
    if scan.guide is None or settings["guide_weight"] == 0:
        start["guide_weight"] = 0.0
    given = _given(model) | {OF_FIELD + name: getattr(field, name) for name in own}
    start |= {OF_FIELD + name: field.ranges[name].start for name in own}

    def stated(name: str) -> LocalGamma:
        prior, pattern = getattr(model, name), np.ones(size, np.float32)
        if np.ndim(given[f"{name}_photons"]):
            pattern[: scan.rows, : scan.cols], given[f"{name}_photons"] = prior.known_mean, 1.0
        return LocalGamma(np.float32(prior.shape), pattern)  # type: ignore[arg-type]

    return Priors(
        jax.tree.map(np.float32, field.at_start_values()),
        stated("signal"),
        stated("background"),
        {name: np.float32(x) for name, x in start.items()},
        {name: np.float32(start[name] if x is None else x) for name, x in given.items()},
        {name: np.bool_(x is not None) for name, x in given.items()},
    )


def network_for(model: SharedSurfaces, scan: Scan) -> tuple[Weights | None, str]:
    """Return the weights that steer the engine, or None if the network is off, and a sentence that says which."""
    reason = (
        "network=false was given" if model.network is False else _own_prior(model) or _unlike_training(scan)
    )
    if reason and isinstance(model.network, str) and _own_prior(model):
        raise InputError(
            f"the weights {model.network} steer our own priors alone, but {reason}; drop one of the two"
        )
    if reason:
        return None, f"belief propagation on the stated model, with the network off, since {reason}"
    if not isinstance(model.network, str):
        return read_weights(), "belief propagation, steered by the trained network"
    return read_weights(Path(model.network)), f"belief propagation, steered by the network in {model.network}"


def _own_prior(model: SharedSurfaces) -> str | None:
    """The network was trained to steer the default priors. Their hyperparameters may have any values."""
    if not offers(model.depths, capabilities.LAPLACE_STEPS):
        return "depths has a prior of your own"
    if model.labels.neighbours != SharedSurfaces.labels.neighbours:
        return f"presence has {model.labels.neighbours} neighbours"
    for name in ("signal", "background"):
        prior = getattr(model, name)
        if prior.shape != getattr(SharedSurfaces, name).shape or np.ndim(prior.mean):
            return f"{name} has a prior of your own"
    return None


def _unlike_training(scan: Scan) -> str | None:
    response = scan.require_response()
    if min(scan.rows, scan.cols) < _NARROWEST:
        return f"the network was trained on no image that is less than {_NARROWEST} pixels wide"
    if scan.photons > _MOST_PHOTONS * scan.rows * scan.cols:
        return "the network was trained on no scan with so many photons in a pixel"
    if response.equivalent_width > _BROADEST * max(response.fwhm, 1):
        return "the network was trained on no response with so much of its area outside its peak"
    return None


def learned_paths(model: SharedSurfaces, found: Solution) -> dict[str, np.ndarray]:
    """Return each hyperparameter that was unset after each pass, under the name of its option."""
    names, settings = model.option_names(), model.settings()
    paths = {names.get(name, name): np.asarray(x) for name, x in found.path.items()}
    return {
        name: x for name, x in paths.items() if settings.get(name) is None and _given(model).get(name) is None
    }


def learned_options(model: SharedSurfaces, found: Solution, scan: Scan) -> dict[str, float]:
    """Return the value that the fit took for each option that was unset."""
    learned = {name: float(x[-1]) for name, x in learned_paths(model, found).items()}
    if scan.guide is None:
        learned.pop("guide_weight", None)
    given = _given(model)
    return learned | {name: 0.0 for name in _VARIES if model.settings()[name] is None and given[name] == 0}


def cropped(tree: Any, scan: Scan) -> Any:
    """Return the arrays on the host, and the images without their padding."""
    return jax.tree.map(
        lambda x: x[: scan.rows, : scan.cols].copy() if x.ndim > 1 else x, jax.device_get(tree)
    )


ENGINE_NEEDS = {
    "labels": (capabilities.LOG_ODDS,),
    "depths": (capabilities.PAIR_POTENTIAL,),
    "signal": (capabilities.GAMMA,),
    "background": (capabilities.GAMMA,),
}
ENGINE_LIMITS = {"depths": beyond_reach}


def residual_maps(depth: Any, own: Own, scan: Scan) -> dict[str, np.ndarray]:
    """Return how far each pixel's own photons put its surface from this depth, and how surely, in the input's bins."""
    deviation = np.maximum(own.precision, scan.bins**-2.0) ** -0.5
    return {
        "depth_residual_bin": scan.stride * np.asarray(own.depth - depth + own.step),
        "depth_residual_sd_bin": scan.stride * deviation,
    }


def with_draws(
    posterior: Posterior, scan: Scan, key: PRNGKeyArray, draws: int, background_sd: Any = None
) -> Posterior:
    """Add so many joint draws of whole images, or with none the draws of the scene's summaries alone."""
    rng, dwell = np.random.default_rng(np.asarray(jax.random.key_data(key))), scan.exposure()
    if draws:
        maps = {**with_precision(posterior.maps, scan)}
        maps |= {} if background_sd is None else {"background_sd": background_sd}
        width = scan.stride * scan.require_response().fwhm
        groups = image_draws(maps, dwell, width, usual_error(scan, 0.0), draws, rng)
    else:
        groups = summary_draws(posterior.maps, dwell, rng)
    return posterior._replace(groups={**posterior.groups, **groups})
