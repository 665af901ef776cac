"""Learns the number of pulses of a first-photon detector from the pile-up that the photons show.

Two things depend on it. The totals of neighbouring pixels are binomial, and so differ less than Poisson counts would.
And each histogram leans early and its return is narrow, by as much as the share of the pulses that fired.

A response that is too wide, or fog, would imitate the second. So pile-up is accepted only with a witness that neither
can give: totals that vary too little, or returns that are the narrower the brighter they are. The detector must then
also explain the histograms' shapes.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial import chebyshev
from scipy.special import ndtr, xlogy

from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.pile_up import strongest_bins, with_detector
from lidar_ppl.measurement.scan import IDEAL, Scan

_SIGMAS = 5.0  # Evidence counts from this many standard deviations.
_FEWEST_PHOTONS, _FEWEST_PIXELS = 20, 16
_PIXELS, _PAIRS = 128, 1500  # The samples hold at most so many.
_LEAST_FLUX, _MOST_FLUX = 0.05, 12.0  # The brightest pixel's photons for each pulse are sought in this range.
_CANDIDATES, _STEPS = 200, 3
_ROUGH_NODES, _NODES = 9, 25  # The likelihood is computed at so many fluxes, to screen a scan and to fit it.
_LAGS, _FAR = (
    np.arange(-10, 15),
    6,
)  # Cells are a quarter of a response wide near the return, with a few on each side.
_EDGE_SHARES = 0, 0.02, 0.1, 0.3  # These shares of the pairs of pixels may lie across an edge in brightness.
_TEXTURE = (
    3.0  # This is the log-likelihood that it costs to ascribe a part of the totals' variance to the scene.
)
_UNEXPLAINED = 0.1  # Pile-up may leave this share of the chi-square that it removes.

Candidates = Float[np.ndarray, "candidate"]


def with_learned_pulses(scan: Scan) -> Scan:
    """Return the scan with a first-photon detector if its photons show one, and else as it is."""
    if (pulses := learn_pulses(scan)) is None:
        return scan
    return with_detector(scan.replace(learned_pulses=pulses), Detector(pulses)).noting(
        f"the photons show pile-up, and the {pulses:,} pulses in a pixel were learned from them; the flux and the "
        "depths of bright returns depend on that number, so give it with --pulses N if you know it"
    )


def with_shared_pulses(scan: Scan, pulses: int | None) -> Scan:
    """Return a tile or a frame with the detector that was learned from another part of its recording, or with none.

    A few of its pixels may have fired more often than any there did. They count as having fired on every pulse.
    """
    scan = scan.replace(settled=(*scan.settled, IDEAL))
    return scan.replace(detector=Detector(int(pulses)), learned_pulses=int(pulses)) if pulses else scan


def learn_pulses(scan: Scan) -> int | None:
    """Return the pulses in a pixel of unit dwell, or None if the photons show no pile-up."""
    as_recorded = not (scan.detector or scan.corrected or scan.period) and scan.recorded is None
    if not as_recorded or scan.bands > 1 or scan.require_response().pixels:
        return None
    totals, dwell = scan.pixel_photons(), scan.exposure()
    bright = np.flatnonzero(totals >= _FEWEST_PHOTONS)
    if bright.size < _FEWEST_PIXELS:
        return None
    rate = totals / dwell.clip(1e-300)
    fluxes = np.geomspace(_LEAST_FLUX, _MOST_FLUX, _CANDIDATES)
    pulses = np.r_[
        np.unique(np.ceil(rate.max() / -np.expm1(-fluxes) - 0.5).clip(np.ceil(rate.max()))), np.inf
    ]
    whole = _Sample.of(scan, bright[_mostly_high(rate.ravel()[bright], _PIXELS)])

    of_totals = _log_likelihood_of_totals(totals, dwell, pulses)
    if of_totals.max() - of_totals[-1] > _SIGMAS**2 / 2:
        # Texture adds variance, so the totals may point to too many pulses but never to too few.
        best = of_totals.argmax()
        of_totals[:best] = of_totals[:best].clip(of_totals[best] - _TEXTURE)
    elif not _narrower_when_brighter(whole.near(), pulses):
        return None
    else:
        of_totals = np.zeros_like(pulses)
    # A window or a second surface is no part of the whole histogram's model, and leaves the strongest return to tell.
    found = pulses[np.argmax(of_totals + whole.by_pulses(whole.profiles(_NODES), pulses))]
    is_explained = np.isfinite(found) and any(x.is_explained_by(found) for x in (whole, whole.near()))
    return int(found) if is_explained else None


def _mostly_high(values: Float[np.ndarray, "item"], number: int) -> Int[np.ndarray, "chosen"]:
    """Choose up to so many items from the whole range of the values, and most densely among the highest."""
    if values.size <= number:
        return np.argsort(-values, kind="stable")
    ranks = np.arange(number) + (np.linspace(0, 1, number) ** 2 * (values.size - number)).astype(int)
    return np.argsort(-values, kind="stable")[ranks]


def _log_likelihood_of_totals(totals: np.ndarray, dwell: np.ndarray, pulses: Candidates) -> Candidates:
    """Given the sum S of two equally bright pixels, their difference has the variance S · (1 − S / 2N)."""

    def pairs(image: np.ndarray) -> np.ndarray:
        return np.hstack([x[: len(x) // 2 * 2].T.reshape(-1, 2).T for x in (image, image.T)])

    (one, other), (own, beside) = pairs(totals), pairs(dwell)
    used = np.flatnonzero((one + other >= 2 * _FEWEST_PHOTONS) & np.isclose(own, beside, 1e-3, 0))
    used = used[_mostly_high((one + other)[used] / own[used], _PAIRS)]
    total, apart = (one + other)[used], abs(one - other)[used]

    def chance(variance: np.ndarray) -> np.ndarray:
        """The difference moves in steps of two, which by itself gives a variance of a third."""
        deviation = np.sqrt((variance - 1 / 3).clip(0.1))
        return ndtr((1 - apart) / deviation) - ndtr((-1 - apart) / deviation)

    alike = chance(total * (1 - total / (2 * pulses[:, None] * own[used]))).astype(np.float32)
    unlike = np.float32(chance(_SIGMAS**2 * total))
    logs = [np.log((1 - x) * alike + x * unlike + np.float32(1e-30)).sum(1, float) for x in _EDGE_SHARES]
    # A pixel is in two pairs, one along each axis, which makes the variance of this sum half as large again.
    return np.max(logs, 0) / 1.5


def _narrower_when_brighter(near: "_Sample", pulses: Candidates) -> bool:
    """Return whether pile-up fits the returns clearly better than any one distortion that is the same in all."""
    profiles = near.profiles(_ROUGH_NODES)
    of_pulses = near.by_pulses(profiles, pulses)
    common = chebyshev.chebval(np.linspace(-1, 1, _CANDIDATES), profiles.sum(1)).max()
    return bool(of_pulses.max() - common > _SIGMAS**2 / 2) and near.is_explained_by(
        pulses[of_pulses.argmax()]
    )


class _Sample(NamedTuple):
    """Some pixels' photons in cells, from the brightest pixel down.

    Attributes:
        earlier: The photons before the first cell.
        running, lags: The response's running sum, and the lags at which it is given.
    """

    edges: Int[np.ndarray, "pixel cell+1"]
    counts: Float[np.ndarray, "pixel cell"]
    earlier: Float[np.ndarray, "pixel"]
    dwell: Float[np.ndarray, "pixel"]
    peak: Float[np.ndarray, "pixel"]
    running: Float[np.ndarray, "lag"]
    lags: Float[np.ndarray, "lag"]
    width: float

    @classmethod
    def of(cls, scan: Scan, pixels: Int[np.ndarray, "pixel"]) -> Self:
        entries, response = scan.histograms.entries(pixels), scan.require_response()
        width = max(response.fwhm, 1.0)
        peak = strongest_bins(entries, pixels.size, scan.bins, width)
        near = (peak[:, None] + max(1, round(width / 4)) * _LAGS).clip(0, scan.bins)
        ahead = np.linspace(0, near[:, 0], _FAR + 1, axis=1)
        behind = np.linspace(near[:, -1], scan.bins, _FAR + 1, axis=1)
        edges = np.c_[ahead[:, :-1], near, behind[:, 1:]].astype(np.int64)
        first = np.arange(pixels.size)[:, None] * scan.bins
        places = np.searchsorted(entries.histogram * scan.bins + entries.bin, first + edges)
        counts, running = (
            np.diff(np.r_[0.0, np.cumsum(entries.photons)][places]),
            np.r_[0, response.values[0].cumsum()],
        )
        lags = np.arange(running.size) - response.peak
        return cls(edges, counts, 0 * peak, scan.exposure().ravel()[pixels], peak, running, lags, width)

    def near(self) -> "_Sample":
        """Return the cells around the returns alone, where fog is nearly flat."""
        inner = np.s_[:, _FAR:-_FAR]
        return self._replace(
            edges=self.edges[inner], counts=self.counts[inner], earlier=self.counts[:, :_FAR].sum(1)
        )

    def flux(self, pulses: Float[np.ndarray, "*candidate"] | float) -> Float[np.ndarray, "*candidate pixel"]:
        """Return the photons for each pulse that arrive in all the cells. Half a pulse is taken never to fire."""
        live = np.multiply.outer(pulses, self.dwell) - self.earlier + 0.5
        return (-np.log1p(-self.counts.sum(1) / live)).clip(0, _MOST_FLUX)

    def profiles(self, number: int) -> Float[np.ndarray, "coefficient pixel"]:
        """Return each pixel's log-likelihood as a Chebyshev series in log(1 + flux)."""
        nodes, logs, state = chebyshev.chebpts2(number), [], self._start()
        for node in nodes:
            state, expected = self._fitted(state, np.expm1((node + 1) / 2 * np.log1p(_MOST_FLUX)))
            logs.append(xlogy(self.counts, expected).sum(1))
        return chebyshev.chebfit(nodes, np.array(logs) - logs[0], number - 1)

    def by_pulses(self, profiles: Float[np.ndarray, "coefficient pixel"], pulses: Candidates) -> Candidates:
        """Return the log-likelihood of all the photons' times, given their numbers."""
        place = 2 * np.log1p(self.flux(pulses)) / np.log1p(_MOST_FLUX) - 1
        return chebyshev.chebval(place, profiles, tensor=False).sum(1)

    def is_explained_by(self, pulses: float) -> bool:
        """Return whether the residuals, pooled in four groups by brightness, are little more than chance."""
        groups, state, misfits = (
            np.linspace(0, len(self.counts), 4, endpoint=False).astype(int),
            self._start(),
            [],
        )
        for share in (0, 0.3, 0.6, 1, 1):
            state, expected = self._fitted(state, share * self.flux(pulses))
            roots = (np.sqrt(np.add.reduceat(x, groups) + 3 / 8) for x in (self.counts, expected))
            misfits.append(4 * np.sum(np.subtract(*roots) ** 2))
        cells = np.sum(np.add.reduceat(expected, groups) > 1)
        return misfits[-1] < cells + _SIGMAS * np.sqrt(2 * cells) + _UNEXPLAINED * (misfits[0] - misfits[-1])

    def _start(self) -> Float[np.ndarray, "2 pixel"]:
        """Return each return's depth, and the log-odds that a photon is one of its."""
        core = abs(self.edges[:, 1:] - 0.5 - self.peak[:, None]) < self.width
        inside, outside = ((self.counts * x).sum(1) + 1 for x in (core, ~core))
        under = outside * 2 * self.width / (np.ptp(self.edges, axis=1) - 2 * self.width).clip(self.width)
        state = np.stack([self.peak, np.log((inside - under).clip(1) / (outside + under))])
        return self._fitted(state, 0.0)[0]

    def _fitted(self, state: np.ndarray, flux: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """Improve the depths and the log-odds by Fisher scoring. Return them, and the counts that they predict."""
        sizes = np.array([self.width / 2, 2.0])[:, None]  # No step is longer than these.
        nudges = 1e-3 * sizes * np.eye(3)[:, 1:, None]
        for _ in range(_STEPS):
            expected, *moved = self._expected(state + nudges, flux)
            slopes = (np.array(moved) - expected) / 1e-3
            information = np.einsum("ipc,jpc->pij", slopes, slopes / expected) + np.eye(2)
            score = np.einsum("ipc,pc->pi", slopes, self.counts / expected)
            state = state + sizes * np.linalg.solve(information, score[..., None])[..., 0].T.clip(-1, 1)
        return state, self._expected(state[None], flux)[0]

    def _expected(self, states: Float[np.ndarray, "state 2 pixel"], flux: np.ndarray | float) -> np.ndarray:
        """If a share G of the light comes before a time, the counts before it are in proportion to 1 − exp(−flux G)."""
        depth, log_odds = np.moveaxis(states, 1, 0)[..., None]
        flat = (self.edges - self.edges[:, :1]) / np.ptp(self.edges, axis=1, keepdims=True)
        light = flat + np.exp(log_odds.clip(-20, 20)) * np.interp(self.edges - depth, self.lags, self.running)
        light = (light - light[..., :1]) / (light[..., -1:] - light[..., :1])
        fired = -np.expm1(-np.clip(flux, 1e-6, None)[..., None] * light)
        return np.diff(fired) * (self.counts.sum(1, keepdims=True) / fired[..., -1:]) + 1e-6
