"""Gibbs and Metropolis sweeps, from regions that are found beforehand for each chain."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from lidar_ppl._util.struct import static
from lidar_ppl.inference.evidence.photon_means import rough_background
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.run import Run
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.unmixing.given_priors import is_changed
from lidar_ppl.models.unmixing.model import MIXTURES, Unmixing, endmembers_of
from lidar_ppl.models.unmixing.sampler import UnmixingSampler
from lidar_ppl.models.unmixing.start import InitialEstimate, first_regions, from_nearest, initial_estimate
from lidar_ppl.models.unmixing.summary import UnmixingSummary
from lidar_ppl.priors import AnomalyField, GammaField, Range, capabilities
from lidar_ppl.priors.consistency import check_conditionals
from lidar_ppl.priors.unknown_mean import UnknownMean
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.posterior import Posterior

_FAINTEST = 0.75  # the least mean anomaly, over a band's mean signal; fainter ones would soak up any misfit
_SUMMARY_DRAWS = 100
_SLOTS = {"regions": "labels"}  # of the fields that the sampler names otherwise
_MOST_STARTS = 8  # clusterings; further chains share them
# A smaller scan gets more rounds in a sweep, which are divided among its updates.
_HISTOGRAMS_A_SWEEP, _MOST_ROUNDS_A_SWEEP, _MOST_ROUNDS_AN_UPDATE = 2**18, 24, 7


class _AbundanceField(GammaField):
    """Its search starts loose, since a stiff field would leave the scene's edges to the anomalies."""

    @property
    def ranges(self) -> dict[str, Range]:
        return {"smoothness": super().ranges["smoothness"]._replace(start=np.full(self.layers, 2.0))}


class _SensitiveAnomalyField(AnomalyField):
    """Its bounds keep the field just ordered, with weak ties in space and strong ties across bands.

    Most of an image has no anomaly, so within wider bounds MMLE stiffens the field until it erases a thin or faint one.
    """

    bands: int = static(default=1)

    @property
    def ranges(self) -> dict[str, Range]:
        # The bands of a pixel hold together, so the fewer they are, the more strongly each must be tied in space.
        coupling = max(0.1, 1 / self.bands)
        bounds = {"coupling": (0.9 * coupling, coupling), "band_coupling": (1.3, 1.4), "rarity": (0.5, 0.505)}
        return {name: Range(low, high, high, ample=high, when_low="") for name, (low, high) in bounds.items()}


def solve(model: Unmixing, scan: Scan, run: Run) -> Posterior:
    for name, field in model.fields(scan).items():
        if name in ("depths", "regions", "presence"):
            check_conditionals(_SLOTS.get(name, name), field, scan.shape[:2])
    model, sampler = sampler_for(model, scan)
    chains, summary = run_chains(sampler, model.sampling, run, _SUMMARY_DRAWS), UnmixingSummary()
    found = {_SLOTS.get(name, name): prior for name, prior in chains.learned.priors.items()}
    found["anomaly_signal"] = model.anomaly_signal.replace(mean=found["anomaly_signal"].mean)
    learned = found["anomalies"]
    found["anomalies"] = model.anomalies.replace(**{name: getattr(learned, name) for name in learned.ranges})
    if "abundances" in found:
        found["abundances"] = GammaField(**vars(found["abundances"]))
    if "background" in found:  # the sunlight's own mean is one
        found["background"] = found["background"].replace(mean=model.background.mean)
    model = model.replace(**found)
    names = model.option_names() | {"regions.coupling": "coupling"}
    posterior, chains = summary.conclude(model, chains, scan)
    return from_chains(posterior, chains, names, *summary.compared, listed="material")


def sampler_for(model: Unmixing, scan: Scan) -> tuple[Unmixing, UnmixingSampler]:
    """The model with its gain and background filled in, and its sweep on this scan."""
    merged, level = scan.merge_bands(), scan.photons / len(scan.histograms)
    photons, guide = Photons.of(scan, height=2), Photons.of(merged)
    initial = initial_estimate(merged, guide, photons)
    model = _scaled(model, scan, initial)
    if model.ambient and model.background.mean is None:
        model = model.with_options(background_photons=rough_background(scan))
    fields, spectra = model.fields(scan), model.in_photons(scan)
    if "abundances" in fields:
        fields["abundances"] = _AbundanceField(**vars(fields["abundances"]))
    if not is_changed(model.anomalies, AnomalyField()):
        fields["anomalies"] = _SensitiveAnomalyField(bands=scan.bands)
    regions = model.count_regions(scan)
    starts = [
        first_regions(initial, spectra, regions, seed)
        | {"depth": initial.depth, "presence": initial.presence}
        for seed in range(min(model.sampling.chains, _MOST_STARTS))
    ]
    for start in starts if model.sky else ():  # so that a surface can grow into the sky
        start["region"] = from_nearest(start["region"], initial.presence)
    # A false anomaly soon vanishes but a missed one hardly forms, so each chain gets all that any clustering found.
    excess = np.max([start["excess"] for start in starts], 0)
    starts, signal = (
        [x | {"excess": excess} for x in starts],
        (initial.counts.sum() + 1) / (initial.seen.sum() + 1),
    )
    guess = (excess.sum() + signal) / (np.count_nonzero(excess) + 1)
    returned = jnp.asarray(spectra.sum(0)[:, None] * starts[0]["profile"])[:, starts[0]["region"]]
    mean: Any = model.anomaly_signal.mean
    rounds = int(np.clip(_HISTOGRAMS_A_SWEEP // len(scan.histograms), 1, _MOST_ROUNDS_A_SWEEP))
    updates = math.ceil(rounds / _MOST_ROUNDS_AN_UPDATE)
    return model, UnmixingSampler(
        photons,
        guide,
        jnp.asarray(spectra),
        fields | {"anomaly_signal": UnknownMean(_FAINTEST * signal, guess, mean=mean)},
        model.gamma_priors(scan),
        {name: np.stack([x[name] for x in starts]) for name in starts[0]},
        returned / returned.sum(0),
        scan.require_response().equivalent_width,
        model.kernel,
        depth_steps=2 if level < 4 else 1,
        rounds=rounds // updates,
        thinning=model.thinning or updates,
    )


def _scaled(model: Unmixing, scan: Scan, initial: InitialEstimate) -> Unmixing:
    """With the gain and the abundances' mean that suit the mean surface, where they are unset.

    For reflectances, that gain makes its abundances sum to one.
    """
    weights, spectra = scan.exposure() * initial.presence, model.replace(gain=1.0).in_photons(scan)
    gain, total = model.gain or (1.0 if endmembers_of(scan).in_photons else None), None
    if (gain is None or _lacks_mean(model)) and initial.counts.any() and weights.any():
        first = first_regions(initial, spectra, spectra.shape[1] + MIXTURES)
        total = float(np.average(first["profile"].sum(0)[first["region"]], weights=weights))
    gain = gain or total or 1.0
    model = model.replace(gain=gain)
    return (
        model.with_options(abundance_mean=(total or gain) / gain / spectra.shape[1])
        if _lacks_mean(model)
        else model
    )


def _lacks_mean(model: Unmixing) -> bool:
    return "abundance_mean" in model.unset_options()


def _with_scale(model: Unmixing, scan: Scan) -> tuple[Unmixing, Scan]:
    """The photons fix only the gain's product with the abundances, so MMLE cannot learn it."""
    if model.gain is None or _lacks_mean(model):
        merged = scan.merge_bands()
        model = _scaled(model, scan, initial_estimate(merged, Photons.of(merged), Photons.of(scan, height=2)))
    return model, scan


ENGINES = (
    TunedEngine(
        solve,
        {
            "labels": (capabilities.LABEL_CONDITIONAL,),
            "texture": (capabilities.GAMMA_CONDITIONAL,),
            "anomalies": (capabilities.ANOMALY_CONDITIONAL,),
            "anomaly_signal": (capabilities.GAMMA,),
            "depths": (capabilities.PAIR_POTENTIAL,),
            "background": (capabilities.GAMMA, capabilities.GAMMA_CONDITIONAL),
            "abundances": (capabilities.GAMMA, capabilities.GAMMA_CONDITIONAL),
            "presence": (capabilities.LOG_ODDS,),
        },
    ),
    GeneralEngine(_with_scale),
)
