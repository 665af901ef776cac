"""How many photons a detection takes, by simulating pixels of `fast-detection`, and how precise a depth can be."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.run import Run
from lidar_ppl.likelihood.information import depth_bound
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.detector import Detector
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.fast_detection.solver import solve

__all__ = ["Experiment", "Rates", "photons_needed"]

MOST_PHOTONS = 2.0**16
_FLUXES = np.geomspace(0.03, 30, 31)


class Rates(NamedTuple):
    """At `photons` in a pixel with a surface: the share of such pixels detected, and of empty ones.

    Attributes:
        detection: The first of these shares.
        false_alarm: The second.
    """

    photons: float
    detection: float
    false_alarm: float

    def meets(self, detection: float) -> bool:
        """With very few photons any one of them counts as a surface, and a high detection rate means nothing."""
        return self.detection >= detection and self.false_alarm < 0.5


class Experiment(NamedTuple):
    """One pixel, decided at even odds with no help from its neighbours, and with priors at the true means.

    Attributes:
        sbr: Signal photons for each background photon in the whole window.
        depth: "marginal", "plug-in" or "known", as in `FastDetection`.
        trials: Pixels simulated with a surface, and as many without.
        response: The instrument's.
        bins: The window's length.
        seed: Of the random numbers. The same seed gives the same draws.
    """

    response: Response
    bins: int
    sbr: float
    depth: str = "marginal"
    trials: int = 2000
    seed: int = 0

    def rates(self, photons: float) -> Rates:
        """`photons` counts signal and background together. An empty pixel gets the same background."""
        photons = checks.number(0, MOST_PHOTONS, above=True)("the number of photons", photons)
        background = photons / (1 + checks.number(1e-6, 1e6)("the signal-to-background ratio", self.sbr))
        signal = self.sbr * background
        like = Scan.blank((2, checks.whole(1, 10**6)("trials", self.trials), self.bins), irf=self.response)
        for_depth, for_photons = jax.random.split(jax.random.key(checks.whole(0)("the seed", self.seed)))
        depth = like.to_input_bins(
            jax.random.uniform(for_depth, like.shape[:2], minval=-0.5, maxval=like.bins - 0.5)
        )
        scene = Scene.single(np.array([[signal], [0.0]]), like.from_input_bins(depth), background)

        model = FastDetection(smoothness=0).with_options(signal_photons=signal, background_photons=background)
        known = checks.choice("marginal", "plug-in", "known")("depth", self.depth) == "known"
        model = model.replace(known_depth=np.asarray(depth)) if known else model.replace(depth=self.depth)
        model.check(like)
        detected = solve(model, draw_photons(for_photons, scene, like), Run(for_photons)).maps["detected"]
        return Rates(photons, *map(float, detected.mean(1)))

    def bound(self, photons: float, pulses: int | None = None, dead_time: float | None = None) -> float:
        """The Cramér–Rao bound: the least standard deviation of an unbiased depth, in bins.

        Args:
            photons: Those that arrive, signal and background together.
            pulses: With these, the detector records only each pulse's first photon.
            dead_time: With this too, in bins, it runs freely, and the window is the laser's period.
        """
        photons = checks.number(0, above=True)("the number of photons", photons)
        background = photons / (1 + checks.number(1e-6, 1e6)("the signal-to-background ratio", self.sbr))
        detector = None if pulses is None else Detector(checks.whole(1)("the number of pulses", pulses))
        if dead_time is not None:
            if detector is None:
                raise InputError("a dead time needs the number of pulses; give pulses too")
            detector = Detector.free_running(detector.pulses, dead_time, dead_time, self.bins)
        return depth_bound(Pulse.of(self.response, self.bins), photons - background, background, detector)

    def best_flux(self, dead_time: float | None = None) -> tuple[float, float]:
        """The photons in each pulse at which pile-up leaves the least `bound`, and that bound for one pulse.

        The bound falls as the root of the pulses. Fluxes from 0.03 to 30 are tried.

        Args:
            dead_time: In bins, of a free-running detector. With None, only each pulse's first photon is recorded.
        """
        bounds = [self.bound(flux, 1, dead_time) for flux in _FLUXES]
        return float(_FLUXES[np.argmin(bounds)]), min(bounds)

    def curve(self, until: float) -> Iterator[Rates]:
        """Rates at photons that grow by √2, until one meets the detection rate `until`, or up to 65,536."""
        until = checks.number(0.5, 1, above=True)("the wanted detection rate", until)
        # Below half a signal photon, a detection says nothing about the surface.
        first = np.ceil(
            2 * np.log2(0.5 + 0.5 / checks.number(1e-6, 1e6)("the signal-to-background ratio", self.sbr))
        )
        for photons in 2 ** (np.arange(first, 2 * np.log2(MOST_PHOTONS) + 1) / 2):
            yield (rates := self.rates(photons))
            if rates.meets(until):
                return


def photons_needed(curve: list[Rates], detection: float) -> Rates | None:
    """Where a curve from `Experiment.curve` crosses this detection rate, or None if it never does."""
    if not curve or not curve[-1].meets(detection):
        return None
    below, above = curve[max(len(curve) - 2, 0)], curve[-1]
    if below.detection >= detection:
        return above
    share = (detection - below.detection) / (above.detection - below.detection)
    false_alarm = below.false_alarm + share * (above.false_alarm - below.false_alarm)
    return Rates(below.photons * (above.photons / below.photons) ** share, detection, false_alarm)
