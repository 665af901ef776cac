"""Learns the returns' widths and tails, with their depths and photons, by stochastic EM.

Each round draws the depths, fits a shape to the photons by lag in each part of the image, keeps the shapes that predict
held-out pixels, gives each pixel one of them, and estimates its depth and its photons again under that shape.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.inference.shapes import labels
from lidar_ppl.inference.shapes.lags import LagCounts
from lidar_ppl.inference.shapes.own_depths import OwnDepths
from lidar_ppl.inference.shapes.pooled_fit import Candidates, fit_groups, price
from lidar_ppl.inference.shapes.returns import ByPixel, Listed, Recording, Rest, Returns
from lidar_ppl.inference.shapes.screening import LEAST_WIDTH
from lidar_ppl.likelihood.spread import Spread

_ROUNDS, _SEARCHING = 5, (0, 2)  # In these rounds, new shapes are sought in the parts of the image.
_PARTS, _PART_PHOTONS = 16, 150.0  # These are the most parts, and the fewest photons of signal in each.
# A pixel counts for no more photons of signal than this in the choice of shapes. Beyond it, the steps in which its
# depth is taken would decide.
_MOST_PHOTONS = 2000.0
_SLOPE_WIDTHS = LEAST_WIDTH * 2 ** (
    np.arange(16) / 3
)  # A slope gives one of these, in widths of the response.
_FOOTPRINTS = np.geomspace(0.05, 3, 48)  # These are tried as the footprint's standard deviation, in pixels.
_LIGHT_STEPS = 3


class Photons(NamedTuple):
    """The signal or the background at each pixel's own dwell, with a gamma prior and a gamma posterior.

    Attributes:
        is_given: Whether the prior's mean is the user's, and must stay.
    """

    mean: ByPixel
    shape: ByPixel
    prior_mean: ByPixel
    prior_shape: ByPixel
    is_given: bool

    def times(self, factor: ByPixel) -> "Photons":
        return self._replace(
            mean=self.mean * factor, prior_mean=self.prior_mean * (1 if self.is_given else factor)
        )


class Estimate(NamedTuple):
    """One return in each pixel, and the background. `slope` is the size of the depth's change from pixel to pixel."""

    probability: ByPixel
    depth: ByPixel
    variance: ByPixel
    slope: ByPixel
    signal: Photons
    background: Photons


class Learned(NamedTuple):
    """`estimate` is new in the pixels that are `shaped`. `footprint` is None unless the slope predicts some widths."""

    estimate: Estimate
    spread: Spread
    shaped: Bool[np.ndarray, "pixel"]
    footprint: float | None


# It takes the depths, each pixel's own step from there with its precision, the probability that it takes part, and the
# return's width. It returns the posterior's mean and variance, and the size of the slope.
Sharing = Callable[[ByPixel, ByPixel, ByPixel, ByPixel, ByPixel], tuple[ByPixel, ByPixel, ByPixel]]


def learn_shapes(
    recording: Recording, first: Estimate, others: Sequence[Returns], share: Sharing
) -> Learned | None:
    """Return the shapes, or None if none is needed. `first` was found with the bare response."""
    rng, chosen = np.random.default_rng(0), first.probability > 0.2
    photons, size = recording.photons.of_pixels(chosen), recording.size
    first_draw = first.depth + np.sqrt(first.variance) * rng.standard_normal(chosen.size)
    now, drawn, own = first, first_draw, Candidates.of_widths(np.zeros(chosen.size))
    kind, by_slope = np.zeros(chosen.size, int), False
    for turn in range(_ROUNDS):
        # The shifts and the factors of all shapes refer to the estimates under the bare response.
        rest, signal = Rest(recording, now.background.mean / own.level, others), now.signal.mean / own.gain
        counts = LagCounts.of(recording, photons, (drawn - own.shift)[chosen], signal[chosen], rest)
        weight = first.probability * np.minimum(_MOST_PHOTONS / now.signal.mean.clip(1), 1)
        photon_number = float(weight @ now.signal.mean)
        groups = [kind[chosen] == x for x in np.unique(kind[kind > 0])]
        if turn in _SEARCHING:
            groups += _parts(size, chosen, (weight * now.signal.mean)[chosen])
        found, useful = fit_groups(recording, counts.pooled(np.array(groups) * weight[chosen]))
        kinds = Candidates.of_widths(np.zeros(1)).joined(found.take(useful))
        if not useful.any():
            return None

        logs = np.zeros((len(kinds.width) + 1, chosen.size))
        shapes = kinds.shapes(recording)
        logs[:-1, chosen] = weight[chosen] * counts.log_likelihoods(shapes, kinds.shift, kinds.gain)
        footprint, widths, logs[-1, chosen] = _by_slope(recording, counts, now.slope[chosen], weight[chosen])
        logs = logs.reshape(-1, *size)
        needed = np.array(labels.needed_kinds(logs, 2 * float(price(photon_number))))
        reach = 2 * recording.unit + 2 * now.slope + own.width
        images = (x.reshape(size) for x in (now.depth, reach, first.probability))
        kind = needed[labels.likeliest_kinds(logs[needed], *images).ravel()] * chosen
        sloped = kind == len(kinds.width)
        last, own = own, kinds.take(np.where(sloped, 0, kind))
        own.width[sloped] = widths[sloped[chosen]]
        shaped, by_slope = (own.width > 0) | (own.tail_share > 0), own.width[sloped].any()
        if not shaped.any():
            return None

        kind *= shaped
        moved = now._replace(
            depth=now.depth + own.shift - last.shift,
            signal=now.signal.times(own.gain / last.gain),
            background=now.background.times(own.level / last.level),
        )
        now, drawn = _under_shapes(recording, _merged(shaped, moved, first), own, shaped, others, share, rng)
        now, drawn = _merged(shaped, now, first), np.where(shaped, drawn, first_draw)
    now = now._replace(variance=now.variance + own.doubt)
    return Learned(now, own.spread, shaped, footprint if by_slope else None)


def _parts(size: tuple[int, ...], chosen: np.ndarray, signal: np.ndarray) -> list[Bool[np.ndarray, "chosen"]]:
    """Return all the pixels, and parts of them with about equal signal, by halving each along its longer side."""
    place, parts = np.array(np.unravel_index(np.flatnonzero(chosen), size)), [np.ones(signal.size, bool)]
    whole = parts[0]
    while 2 * len(parts) <= min(_PARTS, signal.sum() / _PART_PHOTONS):
        halves = []
        for part in parts:
            along = place[np.ptp(place[:, part], axis=1).argmax()]
            middle = np.quantile(along[part], 0.5, weights=signal[part] + 1e-9, method="inverted_cdf")
            before = along <= min(middle, along[part].max() - 1)
            halves += [x for x in (part & before, part & ~before) if x.any()]
        if len(halves) == len(parts):
            break
        parts = halves
    return [whole, *parts] if len(parts) > 1 else parts


def _by_slope(
    recording: Recording, counts: LagCounts, slope: np.ndarray, weight: np.ndarray
) -> tuple[float, Float[np.ndarray, "chosen"], Float[np.ndarray, "chosen"]]:
    """Return the likeliest footprint in width = footprint · slope, and each pixel's width and log-likelihood."""
    widths = np.r_[0, recording.unit * _SLOPE_WIDTHS]
    widths = widths[: max(np.searchsorted(widths, _FOOTPRINTS[-1] * np.quantile(slope, 0.99)), 1)]
    each = Candidates.of_widths(widths)
    logs = weight * counts.log_likelihoods(recording.ladder.shapes(each.spread), each.shift, each.gain)
    nearest: Int[np.ndarray, "footprint chosen"] = np.searchsorted(
        np.maximum(np.sqrt(widths[1:] * widths[:-1]), LEAST_WIDTH * recording.unit),
        _FOOTPRINTS[:, None] * slope,
    )
    logs = np.take_along_axis(logs, nearest, 0)
    best = logs.sum(1).argmax()
    return float(_FOOTPRINTS[best]), widths[nearest[best]], logs[best]


def _under_shapes(
    recording: Recording,
    last: Estimate,
    kinds: Candidates,
    shaped: np.ndarray,
    others: Sequence[Returns],
    share: Sharing,
    rng: np.random.Generator,
) -> tuple[Estimate, ByPixel]:
    """Return the new estimate of the `shaped` pixels, and a draw of their depths."""
    photons, shapes = recording.photons.of_pixels(shaped), kinds.shapes(recording)
    rest, returns = (
        Rest(recording, last.background.mean, others),
        Returns(last.probability, last.depth, last.signal.mean, shapes),
    )
    own = OwnDepths.of(recording, photons, returns, rest.at(photons))
    step, precision = np.zeros(shaped.size), np.full(shaped.size, recording.unit**-2)
    step[shaped], precision[shaped] = own.mean - last.depth[shaped], own.precision
    depth, variance, slope = share(
        last.depth, step, precision, last.probability * shaped, shapes.equivalent_widths()
    )
    drawn = depth.copy()
    depth[shaped], variance[shaped], drawn[shaped] = own.corrected(depth[shaped], variance[shaped], rng)
    light = _counted_light(
        recording,
        photons,
        returns._replace(depth=drawn, shapes=recording.shapes(kinds.spread)),
        rest,
        last.signal,
        last.background,
    )
    return Estimate(last.probability, depth, variance, slope, *light), drawn


def _counted_light(
    recording: Recording, photons: Listed, returns: Returns, rest: Rest, signal: Photons, background: Photons
) -> tuple[Photons, Photons]:
    """Return the signal and the background, with those of the listed pixels estimated again by EM."""
    pixels, owner, kind = photons.pixels, photons.owner, returns.shapes.kind[photons.pixels]
    own = returns.shapes.at(pixels[owner], photons.time - returns.depth[pixels][owner])
    shapes, known = np.stack([own, recording.level[photons.time]]), rest.of_others(photons) + 1e-12
    seen = np.stack([recording.recorded(returns.shapes, pixels, returns.depth[pixels]), np.ones(pixels.size)])
    mean, shape, prior_mean, prior_shape = np.stack([signal[:4], background[:4]], 1)
    now, expected, firmness = mean[:, pixels], prior_mean[:, pixels].clip(1e-9), prior_shape[:, pixels]
    for _ in range(_LIGHT_STEPS):
        rates = now[:, owner] * shapes
        chances = rates / (rates.sum(0) + known)
        counted = photons.sums(chances)
        # The priors were learned under the bare response. So the signal's is scaled to the photons of each shape, and
        # neither is firmer than the scatter of these counts allows.
        if not signal.is_given:
            sums = (np.bincount(kind, x)[kind] + 1 for x in (counted[0], expected[0] * seen[0]))
            expected[0] *= np.divide(*sums)
        due = expected * seen + 1e-9
        scatter = (((counted - due) ** 2 - counted) / (due + 1) ** 2).sum(1) / ((due / (due + 1)) ** 2).sum(1)
        firm = np.minimum(firmness, 1 / scatter.clip(1e-9, 1)[:, None])
        now = (firm + counted) / (firm / expected + seen)
    mean[:, pixels], shape[:, pixels] = now, firm + photons.sums(chances**2)
    return signal._replace(mean=mean[0], shape=shape[0]), background._replace(mean=mean[1], shape=shape[1])


def _merged(where: np.ndarray, new: Estimate, old: Estimate) -> Estimate:
    """Return the new estimate in these pixels, and the old one elsewhere."""
    return jax.tree.map(lambda x, y: np.where(where, x, y) if np.ndim(x) else y, new, old)
