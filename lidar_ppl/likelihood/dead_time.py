"""The exact likelihood of counts from a detector with a dead time, and draws of such counts.

With `flux` the photons that arrive in a bin for each pulse,

    counts[t] ~ Binomial(live[t], 1 − exp(−flux[t])),

where `Detector.live_pulses` finds live[t] from the other counts. For small bins this is a Poisson likelihood whose
exposure is live[t].
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray

from lidar_ppl._util.struct import Struct, static
from lidar_ppl.likelihood.poisson import Scene, expected_counts, log_poisson
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.detector import Detector

ByBin = Float[Array, "histogram bin"]

_WARM_UP = (
    16  # A free-running detector runs for so many dead times or periods before its photons are counted.
)


class Arrivals(Struct):
    """The light that reaches a detector.

    Attributes:
        flux: The photons that arrive in each bin for each pulse.
        ambient: The flux in each bin between the window and the period's end, which is the mean background's.
    """

    flux: ByBin
    ambient: Float[Array, "histogram"]
    pulses: Float[Array, "histogram"]
    detector: Detector = static()

    @classmethod
    def of(
        cls, scene: Scene, pulse: Pulse, detector: Detector, pulses: ArrayLike, histograms: Any = None
    ) -> "Arrivals":
        """Return the light in these `histograms`, or in all. The scene's photons arrive in each one's `pulses`."""
        histograms = jnp.arange(scene.background.size) if histograms is None else histograms
        pulses = jnp.asarray(pulses, float)[histograms]
        each = jnp.where(pulses > 0, 1 / pulses.clip(1e-30), 0)
        rate = expected_counts(scene, pulse, histograms[:, None], jnp.arange(pulse.bins))
        return cls(
            rate * each[:, None],
            jnp.ravel(scene.background)[histograms] * each / pulse.bins,
            pulses,
            detector,
        )

    def log_likelihood(
        self, counts: Float[ArrayLike, "histogram bin"], bins: Bool[ArrayLike, "#bin"] = True
    ) -> Float[Array, "histogram"]:
        """Return the sum of the terms of these `bins`. The counts of the others still cost live pulses."""
        counts = jnp.asarray(counts, float)
        live = self.detector.live_pulses(counts, self.pulses, self.flux, self.ambient, jnp)
        live = jnp.maximum(live, counts)
        # A binomial is two Poisson counts given their sum. In that form float32 holds it at any number of pulses.
        fired = log_poisson(counts, -live * jnp.expm1(-self.flux))
        missed = log_poisson(live - counts, live * jnp.exp(-self.flux.clip(max=50)))
        terms = jnp.where(bins, fired + (missed - log_poisson(live, live)), 0).sum(1)
        possible = counts.sum(1) <= self.detector.most_photons * self.pulses * (1 + 1e-6) + 1
        return jnp.where(possible, terms, -jnp.inf)

    def mean(self) -> ByBin:
        """Return the expected counts of a first-photon detector. Those of a free-running one have no closed form."""
        if self.detector.dead_time:
            raise NotImplementedError("the mean counts of a free-running detector; average draws of them")
        return -self.pulses[:, None] * jnp.exp(self.flux - self.flux.cumsum(1)) * jnp.expm1(-self.flux)

    def draw(self, key: PRNGKeyArray) -> Array:
        """Return the recorded counts, on (histogram, bin)."""
        return (_free_running if self.detector.dead_time else _first_photons)(key, self).astype(int)


@jax.jit
def _first_photons(key: PRNGKeyArray, arrivals: Arrivals) -> ByBin:
    def fire(live: Array, given: tuple[PRNGKeyArray, Array]) -> tuple[Array, Array]:
        fired = jax.random.binomial(given[0], live, -jnp.expm1(-given[1]))
        return live - fired, fired

    flux = arrivals.flux.T
    return lax.scan(fire, jnp.floor(arrivals.pulses * (1 + 1e-6)), (jax.random.split(key, len(flux)), flux))[
        1
    ].T


@jax.jit
def _free_running(key: PRNGKeyArray, arrivals: Arrivals) -> Array:
    """Follow each detector from one firing to the next. A time is a whole pulse and a phase, so float32 holds it."""
    (_, dead, _, period), gap = arrivals.detector, arrivals.detector.gap
    assert dead and period
    (number, bins), pulses = arrivals.flux.shape, jnp.round(arrivals.pulses)
    edges, every = jnp.r_[: bins + 1, period], jnp.arange(number)
    running = jnp.pad(jnp.c_[arrivals.flux, arrivals.ambient * (period - bins)].cumsum(1), ((0, 0), (1, 0)))
    total = running[:, -1].clip(1e-30)

    def fire(state: tuple[Any, ...]) -> tuple[Any, ...]:
        key, turn, phase, waiting, counts = state
        key, own = jax.random.split(key)
        soon, later, place = jax.random.uniform(own, (3, number), minval=1e-12)
        reached = jax.vmap(partial(jnp.interp, xp=edges))(phase, fp=running) - jnp.log(soon)
        # With no photon in the rest of this period, the next one comes after a geometric number of empty periods.
        skipped = jnp.where(reached < total, 0, 1 + jnp.floor(-jnp.log(later) / total).clip(max=2.0**30))
        reached = jnp.where(skipped > 0, -jnp.log1p(place * jnp.expm1(-total)), reached)
        time = jax.vmap(partial(jnp.interp, fp=edges))(reached, running)
        turn = jnp.where(turn < pulses, turn + skipped.astype(int), turn)
        waiting -= skipped * period + time - phase
        recorded = waiting <= 0
        counted = recorded & (turn >= 0) & (turn < pulses)
        counts = counts.at[every, time.astype(int)].add(counted.astype(int), mode="drop")
        turns, phase = jnp.divmod(time + dead, period)
        return key, turn + turns.astype(int), phase, jnp.where(recorded, gap, waiting) - dead, counts

    first, zero = jnp.full(number, -_WARM_UP * math.ceil(gap / period)), jnp.zeros(number)
    start = key, first, zero, zero, jnp.zeros((number, bins), int)
    return lax.while_loop(lambda state: (state[1] < pulses).any(), fire, start)[-1]
