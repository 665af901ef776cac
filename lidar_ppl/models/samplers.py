"""From the priors in a model's slots to the tuned samplers of one depth a pixel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import ndimage

from lidar_ppl._util.findings import TOO_FEW_PHOTONS, finding
from lidar_ppl.inference.evidence.marginal import Map, evidence
from lidar_ppl.inference.evidence.photon_means import PhotonMeans, detectable_signal, learn_photon_means
from lidar_ppl.inference.mcmc.surface_sampler import SurfaceSampler
from lidar_ppl.likelihood.photons import Photons
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.priors import DepthField, Gamma, Ising
from lidar_ppl.priors.capabilities import (
    DENSITY,
    GAMMA,
    GAMMA_CONDITIONAL,
    HIERARCHICAL_GAMMA,
    LOG_ODDS,
    PAIR_POTENTIAL,
    offers,
)
from lidar_ppl.priors.consistency import check_conditionals
from lidar_ppl.priors.field import Field
from lidar_ppl.priors.unknown_mean import UnknownMean
from lidar_ppl.priors.window_depths import WindowDepths, on_window

SURFACE_NEEDS = {
    "labels": (LOG_ODDS, DENSITY),
    "signal": (GAMMA, HIERARCHICAL_GAMMA, GAMMA_CONDITIONAL, DENSITY),
    "background": (GAMMA, GAMMA_CONDITIONAL, DENSITY),
    "depths": (PAIR_POTENTIAL, DENSITY),
}
FAINTEST = (
    0.15  # of the signal that one pixel can detect; below it, returns fit pure background as well as any
)
TOO_FAINT = finding(
    TOO_FEW_PHOTONS, "the returns are too faint to tell their mean; set it, or record more photons"
)


def photon_means(scan: Scan, signal: Any, background: Any) -> PhotonMeans:
    """Gamma priors with the means of these, which are learned pixel by pixel where they have none."""
    return learn_photon_means(
        scan, Gamma(2.0, getattr(signal, "mean", None)), Gamma(1.0, getattr(background, "mean", None))
    )


def sorted_priors(scan: Scan, depths: Any, **photons: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A `OneDepthSampler`'s `independent` and `priors`, but for the labels."""
    independent, fields = (
        dict(photons),
        {name: x for name, x in photons.items() if offers(x, GAMMA_CONDITIONAL)},
    )
    if offers(depths, DENSITY):
        independent["depth"] = WindowDepths.of(depths, scan)
    elif depths:
        unguided = (
            {"edge_weight": 0.0} if isinstance(depths, DepthField) and depths.edge_weight is None else {}
        )
        fields["depths"] = on_window(depths.replace(**unguided), scan)[0]
        check_conditionals("depths", fields["depths"], scan.shape[:2])
    return independent, fields


def first_depth(scan: Scan, signal: Any, background: Any) -> Map:
    """Under a depth field: the median of the nearest pixels' own best depths."""
    means = photon_means(scan, signal, background)
    return ndimage.median_filter(np.float32(evidence(scan, *means[:2]).depth.estimate), 3)


def surface_sampler(
    scan: Scan,
    labels: Any,
    depths: Any,
    signal: Any,
    background: Any,
    log_odds: Any = 0.0,
    unknown: Mapping[str, UnknownMean] = {},
) -> SurfaceSampler:
    """The photons' priors have their means, but those that are `unknown` are learned further."""
    independent, fields = sorted_priors(scan, depths, signal=signal, background=background)
    weights = slots.log_label_weights(labels, 2)
    return SurfaceSampler(
        Photons.of(scan),
        independent,
        fields | {**unknown} | {"labels": labels if isinstance(labels, Field) else Ising(0.0)},
        first_depth(scan, signal, background) if "depths" in fields else None,
        scan.require_response().equivalent_width,
        None,
        np.float32(log_odds + weights[..., 1] - weights[..., 0]),
    )


def with_surface_sampler(model: Any, scan: Scan, log_odds: Any = 0.0) -> tuple[Any, SurfaceSampler]:
    """The model gains the means that the chains do not learn."""
    priors = {name: getattr(model, name) for name in SURFACE_NEEDS}
    means, unknown = photon_means(scan, priors["signal"], priors["background"]), {}
    for name, found in (("signal", means.signal), ("background", means.background)):
        if priors[name].mean is None:
            priors[name] = priors[name].replace(mean=found.mean)
            if not offers(priors[name], GAMMA):
                model = model.replace(**{name: priors[name]})
            elif name == "signal":
                least = FAINTEST * detectable_signal(scan, float(np.mean(means.background.known_mean)))
                unknown[name] = UnknownMean(least, float(found.known_mean), TOO_FAINT)
            else:
                unknown[name] = UnknownMean(min(float(found.known_mean), 0.1), float(found.known_mean))
    priors["signal"] = slots.with_least_mean(priors["signal"])
    return model, surface_sampler(scan, **priors, log_odds=log_odds, unknown=unknown)
