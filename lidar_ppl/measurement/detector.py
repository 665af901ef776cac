"""A detector that is blind after it fires, and the number of pulses on which it is still live in each bin.

A bin's count is Binomial(live pulses, 1 − exp(−flux)), where the flux is the photons that arrive in that bin for each
pulse. The live pulses follow from the counts themselves. A first-photon detector loses a pulse with each earlier
photon. A free-running one loses it only for the dead time, which may reach into the next periods.

J. Rapp, Y. Ma, R. M. A. Dawson and V. K. Goyal, "High-flux single-photon lidar", Optica 8 (2021), describe the two dead
times of a detector and its timing electronics.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.measurement.histograms import Entries, Indices

Running = Callable[[np.ndarray], Any]  # from times in bins to each histogram's sum up to them

_CELLS = 16  # The time between the window and the period's end is cut into so many.
_ROUNDS = 3  # With two dead times, the counts in those cells are found in so many steps.


class Detector(NamedTuple):
    """Times are in the scan's bins. A photon that is missed prolongs no dead time.

    Attributes:
        pulses: The laser pulses in a pixel of unit dwell.
        dead_time: That of a free-running detector. With None, only each pulse's first photon is recorded.
        electronics_dead_time: The time after a recorded photon in which no other is recorded, although the detector
            may fire and go blind again. It is None unless it is the longer one.
        period: The laser's, for a free-running detector. It is at least the window.
    """

    pulses: int
    dead_time: float | None = None
    electronics_dead_time: float | None = None
    period: float | None = None

    @classmethod
    def free_running(cls, pulses: int, dead_time: float, electronics: float, period: float) -> Self:
        """Return the detector with these times in bins, or refuse it by cause."""
        for name, time in (("dead time", dead_time), ("dead time of the electronics", electronics)):
            checks.number(0, above=True)(f"the {name}", time)
        if electronics > 2 * dead_time * (1 + 1e-9):
            raise InputError(
                "the dead time of the electronics is over twice the detector's, which is not modelled; give it alone, "
                "as --dead-time, and keep the flux well below one photon in the detector's dead time"
            )
        return cls(pulses, dead_time, electronics if electronics > dead_time else None, period)

    @property
    def gap(self) -> float:
        """The least time between two recorded photons of a free-running detector."""
        assert self.dead_time
        return self.electronics_dead_time or self.dead_time

    @property
    def most_photons(self) -> float:
        """The most photons that can be recorded for each pulse."""
        return 1.0 if self.period is None else self.period / self.gap

    def __str__(self) -> str:
        if self.dead_time is None:
            return f"a first-photon detector and {self.pulses:,} pulses"
        electronics = f" ({self.gap:.4g} in its electronics)" if self.electronics_dead_time else ""
        return (
            f"a free-running detector and {self.pulses:,} pulses, with a dead time of {self.dead_time:.4g} "
            f"bins{electronics} in a period of {self.period:.6g}"
        )

    def live_pulses(
        self,
        counts: Float[Any, "histogram bin"],
        pulses: Float[Any, "histogram"],
        flux: Float[Any, "histogram bin"],
        ambient: Float[Any, "histogram"],
        xp: Any = np,
    ) -> Float[Any, "histogram bin"]:
        """Return the pulses on which a photon would be recorded in each bin.

        Args:
            pulses: Those of each histogram, at its own dwell.
            flux: It matters only with two dead times, where it gives the firings that the electronics missed.
            ambient: The flux in each bin between the window and the period's end.
            xp: NumPy, or JAX's.
        """
        counts, pulses, ambient = (xp.asarray(x) for x in (counts, pulses, ambient))
        if self.dead_time is None:
            return pulses[:, None] - (xp.cumsum(counts, 1) - counts)
        bins, time, inside = counts.shape[1], np.arange(counts.shape[1]), _dense_sums(counts, xp)
        cell = ((self.period or bins) - bins) / _CELLS
        arrived = self._periodic(bins, _dense_sums(flux, xp), lambda cells: ambient[:, None] * cell * cells)

        def unrecorded(beyond: Running, time: np.ndarray) -> Any:
            if not self.electronics_dead_time:
                return 0
            return self._after_unrecorded(self._periodic(bins, inside, beyond), arrived, time, xp)

        beyond = _dense_sums(self._beyond(bins, inside, pulses, ambient, unrecorded, xp), xp)
        recorded = self._after_recorded(self._periodic(bins, inside, beyond), time)
        return pulses[:, None] - recorded - unrecorded(beyond, time)

    def live_at(
        self,
        entries: Entries,
        bins: int,
        pulses: Float[np.ndarray, "histogram"],
        flux: Float[np.ndarray, "entry"],
        ambient: Float[np.ndarray, "histogram"],
        asked: tuple[Indices, Indices],
    ) -> Float[np.ndarray, "asked"]:
        """Return `live_pulses` in the `asked` histograms and bins. With one dead time it costs only the photons."""
        owner, time, photons = entries
        if self.electronics_dead_time:
            counts, dense_flux = np.zeros((2, pulses.size, bins))
            counts[owner, time], dense_flux[owner, time] = photons, flux
            return np.asarray(self.live_pulses(counts, pulses, dense_flux, ambient))[asked]
        place, running = owner * bins + time, np.r_[0, np.cumsum(photons)]

        def inside(owner: np.ndarray) -> Running:
            first = running[np.searchsorted(place, owner * bins)]
            return lambda whole: running[np.searchsorted(place, owner * bins + whole)] - first

        owner, time = asked
        if self.dead_time is None:
            return pulses[owner] - inside(owner)(time)
        beyond = self._beyond(
            bins, inside(np.arange(pulses.size)[:, None]), pulses, ambient, lambda *_: 0, np
        )
        sums = np.pad(np.cumsum(beyond, 1), ((0, 0), (1, 0)))
        fired = self._periodic(bins, inside(owner), lambda cells: sums[owner, cells])
        return pulses[owner] - self._after_recorded(fired, time)

    def _beyond(
        self, bins: int, inside: Running, pulses: Any, ambient: Any, unrecorded: Callable[..., Any], xp: Any
    ) -> Float[Any, "histogram cell"]:
        """Return the expected counts in each cell between the window and the period's end.

        They are the flux there times the live pulses, which in turn are linear in these counts.
        """
        counts, cell = xp.zeros((len(pulses), _CELLS)), ((self.period or bins) - bins) / _CELLS
        if not cell:
            return counts
        time, flux = bins + cell * (np.arange(_CELLS) + 0.5) - 0.5, -cell * xp.expm1(-ambient[:, None])
        by_window = self._after_recorded(self._periodic(bins, inside, lambda cells: 0 * cells), time)
        by_cell = self._after_recorded(
            self._periodic(bins, lambda x: 0 * x, _dense_sums(np.eye(_CELLS), np)), time
        )
        inverse = xp.linalg.inv(np.eye(_CELLS) + flux[..., None] * by_cell.T)
        for turn in range(_ROUNDS if self.electronics_dead_time else 1):
            live = pulses[:, None] - by_window - (unrecorded(_dense_sums(counts, xp), time) if turn else 0)
            counts = (flux * (inverse * live[:, None]).sum(2)).clip(0)
        return counts

    def _periodic(self, bins: int, inside: Running, beyond: Running) -> Running:
        """Return the sums up to any time, from those up to the window's bins and the cells beyond it."""
        period = self.period or bins
        each_period = inside(np.array([bins])) + beyond(np.array([_CELLS]))

        def running(until: np.ndarray) -> Any:
            turns, moment = np.divmod(until, period)
            total = turns * each_period + _between(inside, np.minimum(moment, bins), bins)
            if period == bins:
                return total
            return total + _between(beyond, (moment - bins).clip(0) * _CELLS / (period - bins), _CELLS)

        return running

    def _after_recorded(self, fired: Running, time: np.ndarray) -> Any:
        """Return the pulses that are blind after a recorded photon. One that recovers during the bin counts in part."""
        return fired(time) - fired(time + 0.5 - self.gap)

    def _after_unrecorded(self, fired: Running, arrived: Running, time: np.ndarray, xp: Any) -> Any:
        """Return the expected pulses that are blind after a firing that the electronics missed.

        After a photon at r, the detector recovers at r + d and the electronics at r + e. With Λ(a, b) the flux from
        a to b, a firing between the two still blinds the detector at t > r + e with the probability

            exp(−Λ(r + d, max(r + d, t − d))) − exp(−Λ(r + d, r + e)),   for t < r + e + d.
        """
        assert self.dead_time
        dead, gap, now = self.dead_time, self.gap, time + 0.5
        edges = np.arange(math.floor(now.min() - gap - dead), math.ceil(now.max() - gap) + 2)
        counts, middle = xp.diff(fired(edges), axis=1).clip(1e-30), edges[:-1] + 0.5
        recovered = arrived(middle + dead)

        def change(sums: Running, since: float, until: float) -> Any:
            """Return the sum over the photons from so many bins before each time up to so many."""
            early, late = (_between(sums, now - x - edges[0], edges.size - 1) for x in (since, until))
            return late - early

        # The first term's two factors would overflow apart, so its sums are kept as logarithms.
        logs = xp.logaddexp.accumulate(xp.log(counts) + recovered, axis=1)
        logs, lit = xp.concatenate([logs[:, :1] - 50, logs], 1), arrived(now - dead)
        armed = change(lambda whole: xp.exp(logs[:, whole] - lit), gap + dead, 2 * dead)
        armed += change(_dense_sums(counts, xp), 2 * dead, gap)
        spared = _dense_sums(counts * xp.exp(recovered - arrived(middle + gap)), xp)
        return armed - change(spared, gap + dead, gap)


def _between(sums: Running, place: np.ndarray, last: int) -> Any:
    """Interpolate sums that are known at the whole numbers up to `last`."""
    whole = np.minimum(place.astype(np.int64), last - 1)
    low, high = sums(whole), sums(whole + 1)
    return low + (place - whole) * (high - low)


def _dense_sums(values: Any, xp: Any) -> Running:
    running = xp.pad(xp.cumsum(values, 1), ((0, 0), (1, 0)))
    return lambda whole: running[:, whole]
