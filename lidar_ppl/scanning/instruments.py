"""Stand-ins for a lab's instrument."""

from typing import Protocol

import jax
import numpy as np

from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.measurement.histograms import Sparse, from_flat
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.scanning.scanner import Plan


class Instrument(Protocol):
    """What `Scanning.run` drives."""

    def measure(self, plan: Plan) -> Scan | np.ndarray:
        """The plan's pixels in order: as a scan of one row, or as counts on (pixel, [band,] bin)."""


class Simulator:
    """Draws fresh photons of a scene, such as `model.scene(params, like)`, whose numbers are at unit dwell.

    Args:
        seed: Of the random numbers. The same seed gives the same draws.
    """

    def __init__(self, scene: Scene, like: Scan, seed: int = 0) -> None:
        self._scene, self._like, self._key = jax.device_get(scene), like, jax.random.key(seed)

    def measure(self, plan: Plan) -> Scan:
        """The photons of the plan's pixels, as a scan of one row.

        Args:
            plan: The pixels to measure, with their dwell.
        """
        self._key, key = jax.random.split(self._key)
        own = jax.tree.map(lambda values: values[plan.row, plan.col][None], self._scene)
        dwell = plan.dwell[:, None]
        own = own.replace(signal=own.signal * dwell[..., None], background=own.background * dwell)
        return draw_photons(key, own, self._like.take(plan.row * self._like.cols + plan.col))


class Replay:
    """Thins a long recording binomially, using each photon at most once. `left` is each pixel's unused dwell.

    Args:
        seed: Of the random numbers. The same seed gives the same draws.
    """

    def __init__(self, recording: Scan, seed: int = 0) -> None:
        recording = recording.without_pile_up()
        owner, time, photons = recording.histograms.entries(np.arange(len(recording.histograms)))
        starts = np.searchsorted(owner, np.arange(len(recording.histograms) + 1))
        self._unused, self._like = Sparse(starts, time, photons, recording.bins), recording
        self._rng, self.left = np.random.default_rng(seed), recording.exposure().copy()

    def measure(self, plan: Plan) -> Scan:
        """The photons of the plan's pixels, as a scan of one row.

        Args:
            plan: The pixels to measure, with their dwell.
        """
        like, left, pixels = self._like, self.left[plan.row, plan.col], plan.row * self._like.cols + plan.col
        if (plan.dwell > left + 1e-9).any() or np.unique(pixels).size < pixels.size:
            raise InputError("the plan asks more of a pixel than the recording has left; lower max_dwell")
        which = (pixels[:, None] * like.bands + np.arange(like.bands)).ravel()
        owner, time, photons = self._unused.entries(which)
        taken = self._rng.binomial(photons, np.minimum(plan.dwell / (left + 1e-300), 1)[owner // like.bands])
        place = self._unused.starts[which][owner] + np.arange(owner.size) - np.searchsorted(owner, owner)
        self._unused.photons[place] -= taken
        self.left[plan.row, plan.col] = (left - plan.dwell).clip(0)
        return Scan(from_flat(owner * like.bins + time, taken, which.size, like.bins), 1, pixels.size)
