"""Each class's evidence by quadrature, and then Gibbs sweeps of the labels alone."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import ndimage
from scipy.special import softmax

from lidar_ppl.inference.evidence.marginal import Depth, Evidence, evidence
from lidar_ppl.inference.evidence.photon_means import rough_background
from lidar_ppl.inference.lattice.label_sampler import LabelSampler, blurred
from lidar_ppl.inference.mcmc.chains import run_chains
from lidar_ppl.inference.run import Run
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.models.classification.class_priors import fit_classes
from lidar_ppl.models.classification.model import Classification, classes_of, count_labels
from lidar_ppl.models.classification.sampler import ClassSampler
from lidar_ppl.models.classification.summary import ClassificationSummary, class_posterior
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.gibbs import GibbsEngine
from lidar_ppl.models.engines.tuned import TunedEngine
from lidar_ppl.models.samplers import SURFACE_NEEDS, sorted_priors
from lidar_ppl.priors import Gamma, GammaField, Potts, capabilities
from lidar_ppl.results.diagnostics import from_chains
from lidar_ppl.results.pointwise import with_log_likelihood
from lidar_ppl.results.posterior import Posterior

_HOPELESS = 7.0  # nats, and a tenth of its lead, behind the best label


class ByClass(NamedTuple):
    """Each pixel's evidence and depth given each class, on (row, col, class)."""

    evidence: Evidence
    depth: Depth


def solve(model: Classification, scan: Scan, run: Run) -> Posterior:
    model, scan = _with_classes(with_background(model, scan), scan)
    return conclude(model, marginalise(model, scan, run.progress), scan, run)


def with_background(model: Classification, scan: Scan) -> Classification:
    unset = model.background.mean is None
    return model.with_options(background_photons=rough_background(scan)) if unset else model


def _with_classes(model: Classification, scan: Scan) -> tuple[Classification, Scan]:
    return model, scan if model.labelled is None else scan.replace(classes=fit_classes(scan, model.labelled))


def marginalise(model: Classification, scan: Scan, progress: bool = False, rough: bool = False) -> ByClass:
    """All classes roughly; then, unless `rough`, exactly wherever a class has a chance."""
    by_band = [
        list(map(Gamma, *priors))
        for priors in zip(classes_of(scan).shape, classes_of(scan).mean, strict=True)
    ]
    by_class = (
        ByClass(*evidence(scan, priors, model.background, progress, rough=True)[:2]) for priors in by_band
    )
    found = jax.tree.map(lambda *maps: np.stack(maps, -1), *by_class)
    own, means = (
        found.evidence.log_bayes_factor,
        np.broadcast_to(model.background.known_mean, scan.shape[:2]),
    )
    score = own + np.asarray(model.log_class_probabilities(scan)[1:] - model.log_class_probabilities(scan)[0])
    best = score.max(-1, keepdims=True).clip(0)
    hopeful = (score > 0.9 * best - _HOPELESS) | (not model.shared_depth)
    for index, priors in enumerate(by_band * (not rough)):
        if (pixels := np.flatnonzero(hopeful[..., index])).size:
            background = model.background.replace(mean=means.ravel()[pixels][None])
            exact = ByClass(*evidence(scan.take(pixels), priors, background, progress)[:2])
            for whole, part in zip(*map(jax.tree.leaves, (found, exact)), strict=True):
                whole[hopeful[..., index], index] = part[0]
        if not model.shared_depth:
            alone = (
                evidence(scan.band(band), x, model.background, progress) for band, x in enumerate(priors)
            )
            own[..., index] = np.sum([x.evidence.log_bayes_factor for x in alone], 0)
    return found


def conclude(model: Classification, found: ByClass, scan: Scan, run: Run) -> Posterior:
    """From the pixels' own evidence to labels."""
    log_prior = np.asarray(model.log_class_probabilities(scan), float)
    own = np.pad(found.evidence.log_bayes_factor, ((0, 0), (0, 0), (1, 0))) + log_prior
    chains, probability = None, softmax(own, -1)
    if model.spatial:
        chains = run_chains(LabelSampler.of(own, model.field(scan)), model.sampling, run)
        model, probability = model.replace(**chains.learned.priors), chains.maps["label"].mean(0)
    label = probability.argmax(-1) * (scan.photons > 0)
    likeliest = np.where(label > 0, label - 1, own[..., 1:].argmax(-1))[..., None]
    given, depth = jax.tree.map(lambda x: np.take_along_axis(x, likeliest, -1)[..., 0], found)
    presence = 1 - probability[..., 0]
    maps = {
        "log_bayes_factor": np.logaddexp.reduce(own[..., 1:], -1) - np.logaddexp.reduce(log_prior[1:]),
        "signal": given.signal,
        "background": presence * given.background + (1 - presence) * given.background_alone,
    }
    posterior = class_posterior(model, probability, depth, maps, scan)
    if chains:
        posterior = from_chains(posterior, chains, model.option_names(), *ClassificationSummary.compared)
    own = found.evidence.log_bayes_factor
    return with_log_likelihood(posterior, scan, model.background, own, model.field(scan), log_prior)


def _with_sampler(model: Classification, scan: Scan) -> tuple[Classification, ClassSampler]:
    """The chains start from each pixel's own evidence, pooled with its neighbours'."""
    model, classes, labels = with_background(model, scan), classes_of(scan), count_labels(scan)
    background: Any = model.background
    field = model.field(scan)
    plain = model.replace(
        background=Gamma(1.0, np.broadcast_to(background.mean, scan.shape[:2])), labels=Potts()
    )
    found = marginalise(plain, scan, rough=True)
    own = np.pad(found.evidence.log_bayes_factor, ((0, 0), (0, 0), (1, 0)))
    depth = np.take_along_axis(found.depth.estimate, own[..., 1:].argmax(-1)[..., None], -1)[..., 0]
    background = background.replace(layers=scan.bands) if isinstance(background, GammaField) else background
    independent, fields = sorted_priors(scan, model.depths, background=background)
    return model, ClassSampler(
        Photons.of(scan),
        independent,
        fields | {"labels": field if isinstance(field, Potts) else Potts(0.0, classes=labels)},
        np.float32(ndimage.median_filter(depth, 3) if "depths" in fields else depth),
        scan.require_response().equivalent_width,
        Photons.of(scan.merge_bands()),
        model.log_class_probabilities(scan) + slots.log_label_weights(model.labels, labels),
        jnp.asarray(classes.shape, float),
        jnp.asarray(classes.rate, float),
        jnp.asarray(blurred(own).argmax(-1)),
    )


ENGINES = (
    TunedEngine(
        solve,
        {"labels": (capabilities.LABEL_CONDITIONAL,), "background": (capabilities.GAMMA,), "depths": ()},
    ),
    GibbsEngine(
        _with_sampler,
        {
            "labels": (capabilities.LABEL_CONDITIONAL, capabilities.DENSITY),
            "background": SURFACE_NEEDS["background"],
            "depths": SURFACE_NEEDS["depths"],
        },
        prepare=_with_classes,
    ),
    GeneralEngine(_with_classes),
)
