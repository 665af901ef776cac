"""Each pixel's exact evidence, by quadrature."""

import jax
import numpy as np
from scipy.special import expit, logit

from lidar_ppl.inference.evidence.marginal import Depth, PixelPosterior, evidence_at
from lidar_ppl.inference.evidence.maximum import matched_filter
from lidar_ppl.inference.evidence.mixtures import mixture_evidence
from lidar_ppl.inference.mcmc.independent_draws import draw_surfaces, uniform_levels
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.needs import differs_by_pixel
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.fast_detection.summary import decision
from lidar_ppl.models.independent_pixels import with_photon_means
from lidar_ppl.models.samplers import SURFACE_NEEDS, with_surface_sampler
from lidar_ppl.priors import capabilities
from lidar_ppl.results.diagnostics import from_draws
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior, depth_maps


def solve(model: FastDetection, scan: Scan, run: Run) -> Posterior:
    model, warnings = with_photon_means(model, scan)
    keys = jax.random.split(run.key)
    found, depth, drawn = _marginalise(model, scan, uniform_levels(keys[0], scan, model.draws), run.progress)
    weights = np.asarray(slots.log_label_weights(model.labels, 2))
    prior_odds = np.float32(logit(model.presence_probability) + weights[..., 1] - weights[..., 0])
    log_odds = found.log_bayes_factor + prior_odds
    presence = expit(log_odds)
    maps = {
        "presence": presence,
        **decision(log_odds, model, scan),
        "log_bayes_factor": found.log_bayes_factor,
        **depth_maps(depth, scan),
        "signal": found.signal,
        "background": presence * found.background + (1 - presence) * found.background_alone,
    }
    posterior = Posterior(maps, model.settings(), warnings)
    if drawn is None:
        return posterior
    priors = model.signal, model.background
    draws = draw_surfaces(keys[1], scan, presence, drawn, found, priors, run.progress)
    posterior, log_prior = from_draws(posterior, draws), np.stack([0 * prior_odds, prior_odds], -1)
    return with_log_likelihood(posterior, scan, model.background, found.log_bayes_factor, None, log_prior)


def _marginalise(
    model: FastDetection, scan: Scan, levels: np.ndarray | None, progress: bool
) -> PixelPosterior:
    if model.known_depth is not None:
        at = scan.from_input_bins(np.broadcast_to(model.known_depth, (scan.rows, scan.cols)))
        depth = Depth(at, 0 * at, at, at, 0 * at + 1)
    elif model.depth == "plug-in":
        depth = matched_filter(scan, model.signal.known_mean, model.background.known_mean, progress).as_depth(
            scan
        )
    else:
        return mixture_evidence(scan, model.signal, model.background, model.depths, progress, levels)
    quantiles = None if levels is None else np.broadcast_to(depth.estimate[..., None], levels.shape)
    return PixelPosterior(evidence_at(scan, model.signal, model.background, depth.estimate), depth, quantiles)


_PHOTONS = capabilities.GAMMA, capabilities.DENSITY
ENGINES = (
    TunedEngine(
        solve,
        {
            "signal": _PHOTONS,
            "background": _PHOTONS,
            "depths": (capabilities.DENSITY,),
            "labels": (capabilities.DENSITY,),
        },
        limits=dict.fromkeys(("signal", "background", "depths"), differs_by_pixel),
    ),
    GibbsEngine(
        lambda model, scan: with_surface_sampler(model, scan, logit(model.presence_probability)),
        SURFACE_NEEDS,
        lambda model: model.known_depth is None,
    ),
    GeneralEngine(),
)
