"""What the network reads after each pass.

No feature is a depth's absolute value or the number of cells, so the same weights serve any window. Depths are in
widths of the response. Every feature is compressed or clipped to a few units.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import top_index, unfused, window_around
from lidar_ppl.inference.evidence.plug_in import Evidence
from lidar_ppl.inference.lattice import transitions
from lidar_ppl.inference.lattice.depth_posterior import Peak
from lidar_ppl.inference.lattice.engine.brightness import Measured, usual_dwell
from lidar_ppl.inference.lattice.engine.depths import BLOCK, Details, Shared, Surroundings
from lidar_ppl.inference.lattice.engine.problem import OF_FIELD, Hyperparameters, Problem
from lidar_ppl.inference.lattice.engine.state import State
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, by_pixel, neighbours
from lidar_ppl.likelihood.photons import Image

NUMBER = 97
_LINE = 7  # Evidence is also summed along lines that reach so many pixels to either side.
_SCALES = 1.2, 3.0, 7.0  # Evidence is summed under Gaussians of so many pixels.


def of_pass(
    problem: Problem,
    values: Hyperparameters,
    last: State,
    around: Surroundings,
    evidence: Evidence,
    details: Details,
    shared: Shared,
    peak: Peak,
    counted: Sequence[Measured],
) -> Stack:
    groups = (
        _of_scan(problem.photons, values),
        _of_evidence(problem.photons, last, evidence, details, shared),
        _of_depth(problem, last, around, details, shared, peak),
        _of_brightness(problem, last, *counted),
        _of_surprise(problem, last, *counted),
    )
    return unfused(_joined(*groups).clip(-5, 5) * problem.photons.inside)


def _joined(*parts: Stack) -> Stack:
    """XLA does not vectorise a computation that is fused into a concatenation, so each part is stored first."""
    return jnp.concatenate(unfused(parts))


def _of_scan(photons: PhotonList, values: Hyperparameters) -> Stack:
    """The dwell, the edges in the counts and in a camera's image, and the odds of a jump."""
    dwell, zero = photons.dwell, jnp.zeros_like(photons.dwell)
    contrasts = transitions.contrasts(photons) * transitions.present(photons.inside) / 2
    back = [jnp.roll(contrasts[axis], 1, axis) for axis in (0, 1)]
    weight = values["guide_weight"] if photons.guide else 0
    guide = weight * photons.guide.contrasts / 2 if photons.guide else [zero] * 8
    usual = usual_dwell(dwell)
    odds, power = jnp.log(values[f"{OF_FIELD}jump_odds"] + 1e-4) / 2 + 2, values[f"{OF_FIELD}edge_weight"]
    return jnp.stack(
        [
            1.0 * (dwell == 0),
            jnp.log(dwell / usual + 0.1),
            *contrasts,
            *back,
            *guide,
            zero + weight,
            zero + odds,
            zero + power - 1,
            zero + jnp.log(values[f"{OF_FIELD}smoothness"] / 5),
            zero + 5 * values["coupling"] - 1.5,
        ]
    )


def _of_evidence(
    photons: PhotonList, last: State, evidence: Evidence, details: Details, shared: Shared
) -> Stack:
    """Log Bayes factors under each part of the prior, for each pixel and summed over regions of several sizes."""
    measured = photons.dwell > 0
    means = jnp.concatenate([details.mean_likelihoods, shared.mean_likelihood[None]])
    logs = measured * (evidence.of_times + jnp.log(means + 1e-20))
    of_count = measured * (evidence.level - evidence.of_times)
    summed = jnp.stack([logs[0], logs[2], logs[0] + of_count]).clip(-3, 3)
    regions = jnp.concatenate([blur(summed, scale) / (2 * scale) for scale in _SCALES])
    pooled = jnp.moveaxis(by_pixel(jnp.moveaxis(details.pooled_evidence, 0, -1), measured.shape), -1, 0)
    own = jnp.stack([evidence.of_times, of_count, last.log_odds, logs[3] - logs[0], logs[1] - logs[0]])
    return 0.7 * jnp.arcsinh(
        jnp.concatenate([logs, regions, pooled / 3, own, _along_lines(summed[2], measured)])
    )


def _along_lines(logs: Image, measured: Image) -> Stack:
    """Return the mean along each of four lines through a pixel, less that around it. It shows slits and wires."""
    (rows, cols), terms = logs.shape, jnp.stack([logs, 1.0 * measured])
    wide, around = unfused(jnp.pad(terms, ((0, 0), (_LINE, _LINE), (_LINE, _LINE)))), blur(terms, _SCALES[1])
    lines = []
    for down, across in ((0, 1), (1, 0), (1, 1), (1, -1)):
        corners = _LINE + np.outer(np.arange(-_LINE, _LINE + 1), (down, across))
        lines.append(sum((wide[:, i : i + rows, j : j + cols] for i, j in corners), jnp.zeros(())))
    totals, pixels = jnp.stack(unfused(lines), 1)
    means = 2 * (totals - pixels * around[0] / (around[1] + 1e-6)) / jnp.sqrt(pixels + 1)
    return jnp.concatenate([means, totals.min(0, keepdims=True)])


def _of_depth(
    problem: Problem, last: State, around: Surroundings, details: Details, shared: Shared, peak: Peak
) -> Stack:
    """How sure the depth is, how the other pixels support it, and how it differs from the neighbours'."""
    cells, inside, fwhm = problem.cells, problem.photons.inside, problem.instrument.fwhm
    best = top_index(shared.posterior)
    row, col = jnp.indices(best.shape) // BLOCK
    propagated = window_around(details.propagated, best, 1).sum(-1) / details.total
    supports = (
        propagated,
        *details.pooled[:, row, col, best],
        around.nearby[row, col, best],
        around.scene[best],
    )
    chances = unfused(
        jnp.stack([*supports, cells.excess[best], around.occupied[best], 1 - peak.mass, peak.mass])
    )
    depth = peak.mean / fwhm
    steps = [
        there * (other - depth) for other, there in zip(neighbours(depth), neighbours(inside), strict=True)
    ]
    bends = steps[0] + steps[2], steps[1] + steps[3]
    lengths = abs(unfused(jnp.stack([*steps, *bends, depth - last.peak.mean / fwhm])))
    widths = jnp.stack([peak.variance / fwhm**2 * 10, peak.width / fwhm * 2])
    return _joined(
        0.4 * jnp.log(chances + 1e-3) + 1,
        jnp.arcsinh(2 * lengths.clip(0, 15)) - 1,
        0.7 * jnp.log(widths),
        abs(shared.slopes),
    )


def _of_brightness(problem: Problem, last: State, signal: Measured, background: Measured) -> Stack:
    """The signal and background that were assumed, and how far the photons depart from them at several scales."""
    (photons, instrument, *_), light = problem, last.light
    dwell, inside = photons.dwell, photons.inside
    usual = usual_dwell(dwell)
    expected = jnp.stack(
        [light.signal.prior.mean * signal.exposure, light.background.prior.mean * background.exposure]
    )
    terms = jnp.concatenate([jnp.stack([signal.counts, background.counts]), expected])
    sums = unfused(jnp.stack([terms, *(blur(terms, scale) for scale in _SCALES)]))
    surplus = jnp.arcsinh((sums[:, :2] - sums[:, 2:]) / jnp.sqrt(sums[:, 2:] + 0.3)).reshape(-1, *dwell.shape)
    ratio = jnp.log((sums[:2, 0].clip(0) + 0.5) / (sums[:2, 2] + 0.5))

    grey = photons.guide.grey if photons.guide else jnp.ones_like(inside)
    logs = jnp.log(
        jnp.stack(
            [light.signal.mean, light.background.mean, grey, (photons.total + 1) / (dwell + 1e-3 * usual)]
        )
    )
    weight = 1.0 * (dwell > 0)
    relief = weight * (logs - blur(logs * weight, _SCALES[1]) / (blur(weight, _SCALES[1]) + 1e-6))
    # These show whether the signal follows the background or the camera's grey.
    products = blur(jnp.concatenate([relief[1:3] * (relief[0] + ratio[0]), relief[1:3] ** 2]), _SCALES[2])
    follows = products[:2] / (products[2:] + 1)
    levels = jnp.stack(
        [
            light.expected_log_bayes_factor(instrument, usual),
            light.signal.prior.mean * usual,
            light.background.mean * usual / 10,
            light.odds(instrument) * instrument.height / 10,
            light.signal.prior.shape / 5,
        ]
    )
    return _joined(0.7 * surplus, ratio, relief, follows, 0.4 * jnp.log(unfused(levels) + 1e-9))


def _of_surprise(problem: Problem, last: State, signal: Measured, background: Measured) -> Stack:
    """How far each return stands above the background's noise, and how badly the priors on brightness fit.

    A Bayes factor speaks against a return that is much darker than its prior, however clear it is. The first does not.
    """
    (photons, instrument, *_), light = problem, last.light
    covered = instrument.information(light.odds(instrument)).covered / instrument.bins
    terms = jnp.stack([signal.counts, covered * light.background.mean * photons.dwell])
    sums = unfused(jnp.stack([terms, *(blur(terms, scale) for scale in _SCALES)]))
    presence = jax.nn.sigmoid(last.log_odds) * photons.inside
    misfits = (
        0.4 * jnp.log(signal.excess_variance(light.signal.prior.mean, presence) + 0.01) + 1,
        0.7 * jnp.arcsinh(signal.deviance(light.signal.prior)),
        jnp.arcsinh(10 * background.local_bias(light.background.prior.mean)),
    )
    return _joined(0.7 * jnp.arcsinh(sums[:, 0] / jnp.sqrt(sums[:, 1] + 0.3)) - 1, jnp.stack(misfits))
