"""The depth and the signal of piled-up returns, from the detector's exact likelihood.

The engine finds the returns in the Poisson equivalent, which gives the noisy bins behind a bright return's leading edge
too much weight. Here each cell's count y among its n live pulses is Binomial(n, 1 − exp(−flux)), with

    score = y / (exp(flux) − 1) − (n − y),    information = n / (exp(flux) − 1)

for the flux. A brighter and later return has nearly the same leading edge, so depth and signal are fitted together.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy import ndimage
from scipy.special import chdtri, expit, kl_div

from lidar_ppl.inference.shapes.learning import Estimate, Photons, Sharing
from lidar_ppl.inference.shapes.returns import ByPixel, Pixels, Recording, Rest, Returns
from lidar_ppl.likelihood.spread import Shapes
from lidar_ppl.measurement.pile_up import counted_in_cells
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.smooth_image import LEVEL_PIXELS

ByChosen = Float[np.ndarray, "chosen"]
ByCell = Float[np.ndarray, "chosen cell"]

# The cells' edges lie so many of a return's equivalent widths from its depth.
_LAGS = np.r_[-20, -12, -6, -3, -2, np.arange(-1.5, 1.6, 0.125), 2, 2.5, 3, 4, 6]
# So many of the cells hold only background, unless other returns add more than this share to it.
_AHEAD, _CLEAR = 3, 0.1
_NOTICEABLE = 0.9  # While the equivalent keeps this share of the pulses, it is as good as exact.
# A return stays as it is unless it is worth the first number of photons under its prior, or the second by itself.
_FEWEST_PHOTONS, _MANY_PHOTONS = 5, 30
_FEWEST_LIVE = 3  # With fewer pulses left, the equivalent lacks the end of the return.
_CHANCE = 1e-4  # A deviance that is less likely than this shows a wrong shape.
_OWN_STEPS, _SHARED_STEPS = 6, 3
_WIDTH_DOUBT = 0.02  # The width of a response that was learned from the scene is wrong by about this share.
_LONE = 0.01  # These are the prior odds of a return that no neighbour has, and of a hole in one that they all have.
# The signal's logarithm stays within about so much of the engine's, where the photons set no upper bound on it.
_SIGNAL_SPREAD = 2.0


def refitted(
    recording: Recording,
    piled_up: Scan,
    first: Estimate,
    shapes: Shapes,
    others: Sequence[Returns],
    share: Sharing,
) -> tuple[Estimate, Bool[np.ndarray, "pixel"]] | None:
    """Return the new estimate and the pixels in which it holds, or None if pile-up matters in none."""
    pixels = np.flatnonzero(first.probability > 0.5)
    if not pixels.size:
        return None
    returns = Returns(first.probability, first.depth, first.signal.mean, shapes)
    cells = _Cells.of(recording, piled_up, pixels, returns, Rest(recording, first.background.mean, others))
    depth, logs = first.depth[pixels], np.log(first.signal.mean[pixels].clip(1e-9))
    start, width = logs, shapes.equivalent_widths().astype(float)
    worth = cells.scoring(depth, logs, start).of_signal
    # Choosing faint returns by their own photons would bias their level upward, so the prior's must suffice.
    expected = worth * first.signal.prior_mean[pixels] / np.exp(logs)
    changed = cells.piled & ((np.minimum(worth, expected) > _FEWEST_PHOTONS) | (worth > _MANY_PHOTONS))
    if not changed.any():
        return None

    def whole(values: ByChosen, elsewhere: ByPixel) -> ByPixel:
        image = np.array(elsewhere, float)
        image[pixels] = values
        return image

    for _ in range(_OWN_STEPS):
        own = cells.scoring(depth, logs, start)
        step = changed * own.step.clip(-cells.width / 4, cells.width / 4)
        depth, logs = depth + step, logs + changed * own.signal_step(step).clip(-1, 1)
    # The equivalent needs no shape, and so is the better where the shape is wrong, as long as some pulses stay live.
    wrong = (
        changed
        & (cells.deviance(depth, logs) > chdtri((cells.live > 0).sum(1).clip(1), _CHANCE))
        & (cells.live - cells.counts >= _FEWEST_LIVE).all(1, where=cells.live > 0)
    )
    if not (changed := changed & ~wrong).any():
        return None
    trust = whole(first.probability[pixels] * ~wrong, 0 * width)
    for _ in range(_SHARED_STEPS):
        own = cells.scoring(depth, logs, start)
        step = whole(own.step.clip(-cells.width, cells.width), 0 * width)
        precision = whole(own.precision, 1e-9 / width**2)
        mean, variance, _ = share(whole(depth, first.depth), step, precision, trust, width)
        step = changed * (mean[pixels].clip(-0.5, recording.bins - 0.5) - depth)
        depth, logs = depth + step, logs + changed * own.signal_step(step).clip(-1, 1)

    if piled_up.require_response().doubt is not None:
        # The photons that were recorded lead the depth, by a lag that is in proportion to the response's width.
        lead = cells.width**2 / (2 * np.pi) * own.of_both / own.of_signal
        variance[pixels] += (_WIDTH_DOUBT * lead) ** 2
    # What the depth leaves open adds to the doubt about the signal.
    worth = 1 / (1 / own.of_signal + (own.of_both / own.of_signal) ** 2 * variance[pixels])
    estimate = whole(np.exp(logs), first.signal.mean), whole(changed * worth, 0 * width)
    signal = _with_prior(first.signal, *estimate, recording.size)
    found = first._replace(depth=whole(depth, first.depth), variance=variance, signal=signal)
    return found, whole(changed, 0 * width) > 0


def _with_prior(first: Photons, own: ByPixel, worth: ByPixel, size: tuple[int, ...]) -> Photons:
    """Return the signal's posterior, given a pixel's `own` estimate that is as precise as a count of `worth` photons.

    The prior's level was learned from the equivalent, and is first brought to that of the estimates nearby.
    """
    level, shape = first.prior_mean.clip(1e-9), first.prior_shape
    if not first.is_given:
        weight = worth * shape / (worth + shape)
        excess, total = (
            ndimage.gaussian_filter(x.reshape(size), LEVEL_PIXELS).ravel()
            for x in (weight * np.log(own.clip(1e-9) / level), weight)
        )
        level = level * np.exp(excess / (total + 1e-9))
    mean = (shape + worth) / (shape / level + worth / own.clip(1e-9))
    return first._replace(mean=mean, shape=shape + worth)


class _Scoring(NamedTuple):
    """The scores and the Fisher information of the depth and of the signal's logarithm."""

    depth_score: ByChosen
    signal_score: ByChosen
    of_depth: ByChosen
    of_both: ByChosen
    of_signal: ByChosen

    @property
    def precision(self) -> ByChosen:
        """That of the depth, whatever the signal."""
        return (self.of_depth - self.of_both**2 / self.of_signal).clip(1e-12)

    @property
    def step(self) -> ByChosen:
        return (self.depth_score - self.of_both / self.of_signal * self.signal_score) / self.precision

    def signal_step(self, step: ByChosen) -> ByChosen:
        """Return the change that suits this step in depth."""
        return (self.signal_score - self.of_both * step) / self.of_signal


class _Cells(NamedTuple):
    """The recorded photons around each chosen pixel's return.

    Attributes:
        rest: The photons of all other light, at the engine's dwell.
        pulses: Those of that dwell.
        piled: Whether pile-up has cost the pixel a noticeable share of its pulses.
    """

    pixels: Pixels
    shapes: Shapes
    width: ByChosen
    edges: Int[np.ndarray, "chosen cell+1"]
    counts: ByCell
    live: ByCell
    rest: ByCell
    pulses: ByChosen
    piled: Bool[np.ndarray, "chosen"]

    @classmethod
    def of(cls, recording: Recording, scan: Scan, pixels: Pixels, returns: Returns, rest: Rest) -> Self:
        _, depth, _, shapes = returns
        assert scan.detector
        width, place = shapes.equivalent_widths()[pixels].astype(float), np.divmod(pixels, recording.size[1])
        lags = width.clip(2)[:, None] * _LAGS
        edges = np.round(depth[pixels, None] + 0.5 + lags).astype(np.int64).clip(0, scan.bins)
        counts, live = counted_in_cells(scan.take(place[0] * scan.cols + place[1]), edges)
        recorded = np.diff(np.r_[0, np.cumsum(recording.level > 0)][edges])
        live = live * (recorded == np.diff(edges)) * (recorded > 0)
        counts, dwell = counts * (live > 0), recording.dwell[pixels]
        pulses, level = scan.detector.pulses * dwell, np.diff(np.r_[0, np.cumsum(recording.level)][edges])
        known = rest.others_between(pixels, edges)
        # The equivalent may have kept none of a faint background, so the photons ahead of the return count as well.
        clear = (np.arange(_LAGS.size - 1) < _AHEAD) & (
            known <= _CLEAR * rest.background[pixels, None] * level
        )
        exposure = (clear * (live - counts / 2) * level).sum(1) / pulses
        background = (rest.background[pixels] + (clear * counts).sum(1) + 0.5) / (1 + exposure)
        piled = dwell < _NOTICEABLE * scan.exposure()[place]
        return cls(
            pixels, shapes, width, edges, counts, live, known + background[:, None] * level, pulses, piled
        )

    def deviance(self, depth: ByChosen, logs: ByChosen) -> ByChosen:
        flux, missed = self._flux(self._returned(depth, logs)), self.live - self.counts
        deviance = kl_div(self.counts, -self.live * np.expm1(-flux)) + kl_div(
            missed, self.live * np.exp(-flux)
        )
        return 2 * deviance.sum(1)

    def log_ratio(self, returns: Returns) -> ByChosen:
        """Return the log-likelihood ratio of each of these returns against none."""
        depth, logs = returns.depth[self.pixels], np.log(returns.signal[self.pixels].clip(1e-9))
        return (self.deviance(depth, logs - np.inf) - self.deviance(depth, logs)) / 2

    def _returned(self, depth: ByChosen, logs: ByChosen) -> ByCell:
        shares = np.diff(self.shapes.before(self.pixels[:, None], self.edges - depth[:, None])).clip(0)
        return shares * (np.exp(logs) / self.pulses)[:, None]

    def _flux(self, returned: ByCell) -> ByCell:
        return (returned + self.rest / self.pulses[:, None]).clip(1e-15, 30)

    def scoring(self, depth: ByChosen, logs: ByChosen, start: ByChosen) -> _Scoring:
        """`logs` are the signal's logarithms, which a broad prior ties to their `start`."""
        nudge = self.width / 20
        returned, earlier, later = (self._returned(depth + x * nudge, logs) for x in (0, -1, 1))
        odds = np.expm1(self._flux(returned))
        score, information = self.counts / odds - (self.live - self.counts), self.live / odds
        slope, tie = (later - earlier) / (2 * nudge[:, None]), _SIGNAL_SPREAD**-2
        return _Scoring(
            (score * slope).sum(1),
            (score * returned).sum(1) - tie * (logs - start),
            (information * slope**2).sum(1),
            (information * slope * returned).sum(1),
            (information * returned**2).sum(1) + tie,
        )


def most_probability(
    recording: Recording, piled_up: Scan, own: Returns, slopes: Float[np.ndarray, "2 pixel"], rest: Rest
) -> ByPixel:
    """Return the highest probability that the recorded photons allow each of these returns.

    Behind a bright return, one photon may stand for several in the equivalent, and pass for a surface. Such a return
    is judged by its exact likelihood ratio, and by that of the same surface in the eight pixels around it.
    """
    bound, pixels = np.ones(own.depth.size), np.flatnonzero(own.probability > 0.5)
    if pixels.size:
        cells = _Cells.of(recording, piled_up, pixels, own, rest)
        behind = cells.live[:, _AHEAD] < _NOTICEABLE * cells.pulses
        pixels, width, ratio = pixels[behind], cells.width[behind], cells.log_ratio(own)[behind]
    if not pixels.size:
        return bound
    support, places = np.zeros(pixels.size), np.array(np.divmod(pixels, recording.size[1]))
    for offset in (np.array(x) - 1 for x in np.ndindex(3, 3) if x != (1, 1)):
        place = places + offset[:, None]
        beside = np.ravel_multi_index(tuple(place), recording.size, "clip")
        inside = ((place >= 0) & (place < np.c_[list(recording.size)])).all(0) & (recording.dwell[beside] > 0)
        if not inside.any():
            continue
        source, beside, (depth, signal, near) = pixels[inside], beside[inside], np.zeros((3, bound.size))
        depth[beside], near[beside] = own.depth[source] + offset @ slopes[:, source], width[inside] / 2
        signal[beside] = own.signal[source] * recording.dwell[beside] / recording.dwell[source]
        known = [
            x._replace(probability=x.probability * (abs(x.depth - depth) > near)) for x in (own, *rest.others)
        ]
        same = own._replace(depth=depth, signal=signal)
        there = _Cells.of(
            recording, piled_up, beside, same, Rest(recording, rest.background, known)
        ).log_ratio(same)
        support[inside] += np.logaddexp(0, there) - np.log(2)  # The surface reaches a neighbour at even odds.
    log_prior = np.log(_LONE * width / recording.bins) + support.clip(0)
    bound[pixels] = expit(ratio + log_prior.clip(max=-np.log(_LONE)))
    return bound
