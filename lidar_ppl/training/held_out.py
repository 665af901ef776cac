"""How often fits of random scenes are right, and whether their probabilities are reliable."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util.errors import FitWarning
from lidar_ppl.fitting import fit
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scenes.parts import Truth
from lidar_ppl.scenes.random_scenes import random_scene

# These are the mean photons from a surface at which fits are scored.
SIGNALS = 0.05, 0.3, 1, 3, 10, 100, 1000
HEADINGS = "signal photons", "right", "sure and wrong", "90% interval covers", "signal's error"
_EDGES = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])  # They divide the probabilities into bins.
_SURE = 0.9

Reliability = Float[
    np.ndarray, "3 bin"
]  # the number of pixels, the sum of their probabilities, and their hits


class Tally(NamedTuple):
    """Sums over pixels, so that the tallies of several scenes can be added.

    Attributes:
        right: The pixels that are rightly empty, or are detected within the response's full width.
        sure_and_wrong: Those that give more than 0.9 to an absence, or to a depth, that is not so.
        found, covered: The surfaces that are detected, and those of them whose depth is in the 90% interval.
        signal, signal_error: The surfaces' true signal, and its absolute error.
    """

    pixels: float
    right: float
    sure_and_wrong: float
    found: float
    covered: float
    signal: float
    signal_error: float
    presence: Reliability
    depth: Reliability

    @classmethod
    def total(cls, tallies: Iterable[Self]) -> Self:
        return cls(*(np.sum(x, 0) for x in zip(*tallies, strict=True)))

    def row(self, signal: float) -> tuple[str, ...]:
        """Return the figures under `HEADINGS`."""
        return (
            f"{signal:g}",
            f"{self.right / self.pixels:.0%}",
            f"{self.sure_and_wrong / self.pixels:.1%}",
            f"{self.covered / max(self.found, 1):.0%}",
            f"{self.signal_error / max(self.signal, 1e-30):.0%}",
        )


def tally(result: Any, scan: Scan, truth: Truth) -> Tally:
    maps = {name: x.values for name, x in result["maps"].data_vars.items()}
    there, depth, presence = truth["presence"], truth["depth_bin"], maps["presence"]
    close = there & (abs(maps["depth_bin"] - depth) < scan.require_response().fwhm)
    found, signal = there & maps["detected"], truth["signal"] * scan.exposure()
    sums = (
        np.ones_like(there),
        np.where(there, found & close, ~maps["detected"]),
        (there & (presence < 1 - _SURE)) | (~close & (presence * maps["depth_confidence"] > _SURE)),
        found,
        found & (maps["depth_low_bin"] <= depth) & (depth <= maps["depth_high_bin"]),
        signal * there,
        abs(maps["signal"] - signal) * there,
    )
    reliable = _reliability(presence, there), _reliability(maps["depth_confidence"][there], close[there])
    return Tally(*(float(x.sum()) for x in sums), *reliable)  # type: ignore[arg-type, call-arg]


def held_out(signal: float, scenes: int, **options: Any) -> Tally:
    """Fit so many random scenes of 48 × 48 pixels that no training has seen, with these options of `surface`."""
    tallies, first = [], 10_000 * (1 + SIGNALS.index(signal))
    for seed in range(first, first + scenes):
        scan, truth = random_scene(seed, signal=signal)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            tallies.append(tally(fit(scan, "surface", progress=False, **options), scan, truth))
    return Tally.total(tallies)


def _reliability(probability: np.ndarray, hit: np.ndarray) -> Reliability:
    place = np.searchsorted(_EDGES, probability.ravel())
    return np.stack(
        [np.bincount(place, x, _EDGES.size + 1) for x in (None, probability.ravel(), hit.ravel())]
    )
