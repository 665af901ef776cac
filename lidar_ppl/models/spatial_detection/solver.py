"""Reversible-jump chains for presence, and then the depth by quadrature."""

from typing import Any

import numpy as np

from lidar_ppl.inference.evidence.mixtures import mixture_evidence
from lidar_ppl.inference.evidence.photon_means import detectable_signal
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.mcmc.independent_draws import on_input_axis
from lidar_ppl.inference.mcmc.surface_sampler import SurfaceSampler
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.needs import differs_by_pixel
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.samplers import SURFACE_NEEDS, photon_means, surface_sampler
from lidar_ppl.models.spatial_detection.model import SpatialDetection
from lidar_ppl.priors import Gamma, capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.drawn_depths import summarise_depths
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior, depth_maps

_SUMMARY_DRAWS = 200


def solve(model: SpatialDetection, scan: Scan, run: Run) -> Posterior:
    model, tied = _with_means(model, scan), offers(model.depths, capabilities.PAIR_POTENTIAL)
    chains = run_chains(sampler_for(model, scan), model.sampling, run, _SUMMARY_DRAWS * tied)
    model = model.replace(**chains.learned.priors)
    mean = {name: values.mean(0) for name, values in chains.maps.items()}
    detected = (mean["presence"] > 0.5) & (scan.photons > 0)

    # A chain has no depth where it never put a surface, and a noisy mode elsewhere. So depth is integrated
    # out, in each pixel, under the signal's and the background's priors as the chains found them.
    priors, own = _found_priors(model, chains.scalars, mean), offers(model.depths, capabilities.DENSITY)
    found, depth, *_ = mixture_evidence(scan, *priors, model.depths if own else None, run.progress)  # type: ignore[arg-type]
    if tied:  # then every pixel has a depth in every draw
        depth = summarise_depths(np.concatenate(chains.fields["depth"]), scan.require_response().fwhm)
    signal = scan.exposure() * mean["signal"] / mean["presence"].clip(0.5)
    maps = {
        "presence": mean["presence"],
        "detected": detected,
        "log_bayes_factor": found.log_bayes_factor,
        **depth_maps(depth, scan),
        "signal": np.where(detected, signal, found.signal),
        "background": scan.exposure() * mean["background"],
    }
    posterior = Posterior(maps, model.settings())
    chains = chains._replace(fields=on_input_axis(chains.fields, scan))
    posterior = from_chains(posterior, chains.within(model.sampling.field_megabytes), model.option_names())
    return (
        posterior
        if tied
        else with_log_likelihood(posterior, scan, priors[1], found.log_bayes_factor, model.labels)
    )


def sampler_for(model: SpatialDetection, scan: Scan) -> SurfaceSampler:
    return surface_sampler(scan, model.labels, model.depths, model.signal, model.background)


def _with_means(model: SpatialDetection, scan: Scan) -> SpatialDetection:
    means = photon_means(scan, model.signal, model.background)
    found = {"signal_photons": means.signal.mean, "background_photons": means.background.mean}
    model = model.with_options(**{name: x for name, x in found.items() if name in model.settings()})
    if "min_signal_photons" in model.unset_options():
        detectable = detectable_signal(scan, float(np.mean(means.background.known_mean)))
        model = model.with_options(min_signal_photons=min(detectable, model.settings()["signal_photons"]) / 2)
    return model


def _found_priors(
    model: SpatialDetection, scalars: dict[str, np.ndarray], mean: dict[str, np.ndarray]
) -> tuple[Gamma, Gamma]:
    signal: Any = model.signal
    background: Any = model.background
    if offers(signal, capabilities.HIERARCHICAL_GAMMA):
        shape, scale = scalars["signal_shape"], scalars["signal_scale"]
        signal = Gamma(np.median(shape).clip(0.1, 1000), np.median(shape * scale))
    if offers(background, capabilities.GAMMA_CONDITIONAL):
        background = Gamma(background.smoothness, mean["background_prior"])
    return signal, background


def _prepare(model: SpatialDetection, scan: Scan) -> tuple[SpatialDetection, Scan]:
    return _with_means(model, scan), scan


ENGINES = (
    TunedEngine(
        solve,
        {
            "labels": (capabilities.LOG_ODDS,),
            "signal": (capabilities.GAMMA, capabilities.HIERARCHICAL_GAMMA, capabilities.DENSITY),
            "background": (capabilities.GAMMA, capabilities.GAMMA_CONDITIONAL, capabilities.DENSITY),
            "depths": (capabilities.PAIR_POTENTIAL, capabilities.DENSITY),
        },
        dict.fromkeys(("signal", "background", "depths"), differs_by_pixel),
    ),
    GibbsEngine(lambda model, scan: (model, sampler_for(model, scan)), SURFACE_NEEDS, prepare=_prepare),
    GeneralEngine(_prepare),
)
