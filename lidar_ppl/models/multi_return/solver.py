"""Reversible-jump chains among any number of returns, with the photon means learned on the way."""

from typing import Any

import numpy as np

from lidar_ppl._util.findings import TOO_FEW_PHOTONS, finding
from lidar_ppl.inference.evidence.photon_means import detectable_signal, rough_background
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.mcmc.sampler import Sampler
from lidar_ppl.inference.run import Run
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.multi_return.model import MultiReturn
from lidar_ppl.models.multi_return.sampler import ReturnSampler
from lidar_ppl.models.multi_return.summary import MultiReturnSummary
from lidar_ppl.models.samplers import SURFACE_NEEDS, photon_means, with_surface_sampler
from lidar_ppl.priors import capabilities
from lidar_ppl.priors.capabilities import offers
from lidar_ppl.priors.unknown_mean import UnknownMean
from lidar_ppl.priors.window_depths import WindowDepths
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.posterior import Posterior

_SUMMARY_DRAWS = 200
_COUNTABLE = 3  # times the detectable signal; under a fainter prior, background alone is counted as returns
_FAINT = finding(
    TOO_FEW_PHOTONS,
    "the returns are too faint to count pixel by pixel; use the surface model, or record more photons",
)


def solve(model: MultiReturn, scan: Scan, run: Run) -> Posterior:
    model, scan = _with_papers_bounds(model, scan)
    priors = model.photon_priors() | ({"depth": WindowDepths.of(model.depths, scan)} if model.depths else {})
    fields: dict[str, Any] = _unknown_means(model, scan)
    if offers(model.background, capabilities.GAMMA_CONDITIONAL):
        means = photon_means(scan, None, model.background)
        model = model.with_options(background_photons=means.background.mean)
        fields["background"] = priors["background"] = model.background
    fewest, most = model.limits(scan)
    weights = None if model.labels is None else slots.log_label_weights(model.labels, most + 1)
    sampler = ReturnSampler.of(scan, priors, fields, fewest, most, weights)
    chains, summary = run_chains(sampler, model.sampling, run, _SUMMARY_DRAWS), MultiReturnSummary()
    model = model.with_options(
        **{model.option_names().get(path, path): x.value for path, x in chains.learned.outcomes.items()}
    )
    return from_chains(*summary.conclude(model, chains, scan), model.option_names(), *summary.compared)


def _unknown_means(model: MultiReturn, scan: Scan) -> dict[str, UnknownMean]:
    level, stray = scan.photons / max(scan.exposure().sum(), 1e-9), rough_background(scan)
    least = _COUNTABLE * detectable_signal(scan, stray)
    searches = {
        "signal": UnknownMean(least, max((level - stray) / (model.returns or 3), least), _FAINT),
        "background": UnknownMean(min(stray, 0.1), stray),
    }
    return {name: searches[name] for name, prior in model.photon_priors().items() if prior.mean is None}


def _with_papers_bounds(model: MultiReturn, scan: Scan) -> tuple[MultiReturn, Scan]:
    """No return is higher than the highest count, and the background has no more than all photons."""
    if model.law != "uniform":
        return model, scan
    dwell = scan.exposure().ravel().clip(1e-9)
    owner, _, counts = scan.histograms.entries(np.arange(dwell.size))
    bounds = {
        "signal": np.max(counts / dwell[owner], initial=1) * scan.require_response().equivalent_width,
        "background": np.max(scan.histograms.totals() / dwell, initial=1),
    }
    unset = [
        name for name in ("signal", "background")[: 1 + model.ambient] if getattr(model, name).mean is None
    ]
    return model.with_options(**{f"{name}_photons": bounds[name] / 2 for name in unset}), scan


def _with_one_return(model: MultiReturn, scan: Scan) -> tuple[MultiReturn, Sampler]:
    return with_surface_sampler(model, scan, -slots.IMPOSSIBLE * model.limits(scan)[0])


_PHOTONS = capabilities.GAMMA, capabilities.DENSITY
ENGINES = (
    TunedEngine(
        solve,
        {
            "signal": _PHOTONS,
            "background": (*_PHOTONS, capabilities.GAMMA_CONDITIONAL),
            "depths": (capabilities.DENSITY,),
            "labels": (capabilities.DENSITY,),
        },
    ),
    GibbsEngine(
        _with_one_return,
        SURFACE_NEEDS,
        lambda model: (model.returns or model.max_returns) == 1 and model.law == "gamma" and model.ambient,
        lambda x: (
            x
            | {
                "n_returns": 1 * x["presence"],
                **{name: x[name][..., None] for name in ("depth_bin", "signal")},
            }
        ),
    ),
    GeneralEngine(_with_papers_bounds),
)
