"""The log-likelihood of a scan, for any number of bands and returns."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float, Int

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct
from lidar_ppl.likelihood.pulse import Pulse, split_depth
from lidar_ppl.likelihood.spread import Spread, SpreadPulse
from lidar_ppl.measurement.histograms import Dense, Histograms, Sparse
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.measurement.stray_light import StrayLight

DARK = 1e-3  # photons that stand for no background, under which a stray photon would be impossible


class Scene(Struct):
    """What the photons come from. Photon numbers are those expected at the pixel's own dwell.

    Attributes:
        signal: Photons in each return, the part outside the window included. Zero for no return.
        depth: Each return's position in the scan's own bins, the same for all bands.
        background: Photons over the whole window.
        stray: The window's return, fog or glare, which each band gets. With None, it is that of the scan, if any.
        spread: Each return's width and tail, from `with_spread`. With None, every return has the response's shape.
    """

    signal: Float[Array, "row col band return"]
    depth: Float[Array, "row col return"]
    background: Float[Array, "row col band"]
    stray: StrayLight | None = None
    spread: Spread | None = None

    @classmethod
    def single(cls, signal: ArrayLike, depth: ArrayLike, background: ArrayLike) -> "Scene":
        """One band and one return, from three (row, col) maps.

        Args:
            signal: Photons in the return.
            depth: In the scan's own bins.
            background: Photons over the whole window.
        """
        signal, depth, background = jnp.broadcast_arrays(signal, depth, background)
        return cls(signal[..., None, None] * 1.0, depth[..., None] * 1.0, background[..., None] * 1.0)

    @classmethod
    def in_bands(
        cls,
        signal: Float[ArrayLike, "band row col"],
        depth: ArrayLike,
        background: Float[ArrayLike, "band row col"],
    ) -> "Scene":
        """One return, in several bands.

        Args:
            signal: Photons in the return, on (band, row, col).
            depth: In the scan's own bins, on (row, col).
            background: Photons over the whole window, which broadcast to the signal's shape.
        """
        signal, background = (jnp.moveaxis(x, 0, -1) for x in jnp.broadcast_arrays(signal, background))
        return cls(signal[..., None], jnp.asarray(depth)[..., None], background)

    def with_spread(
        self, width: ArrayLike = 0.0, tail_share: ArrayLike = 0.0, tail_length: ArrayLike = 0.0
    ) -> "Scene":
        """Return the scene with returns that are wider than the response, or have a tail behind their depth.

        Each argument is a number, a (row, col) map, or an array on (row, col, return).

        Args:
            width: The standard deviation of the depths within the pixel, in the scan's own bins.
            tail_share: The share of the signal that is delayed below the surface, from 0 to 1.
            tail_length: The mean of that exponential delay, in the scan's own bins.
        """
        size, parts = (*self.signal.shape[:2], self.signal.shape[3]), []
        for name, given in zip(Spread._fields, (width, tail_share, tail_length), strict=True):
            value = jnp.asarray(given, float)
            value = value[..., None] if value.ndim == 2 else value
            if value.ndim not in (0, 3) or any(
                x not in (1, y) for x, y in zip(value.shape, size, strict=False)
            ):
                raise InputError(
                    f"{name} has shape {jnp.shape(given)}; give a number, or an array of shape {size[:2]} or {size}"
                )
            most = 1 if name == "tail_share" else np.inf
            if not isinstance(given, jax.core.Tracer) and not np.all(
                np.clip(np.asarray(given), 0, most) == np.asarray(given)
            ):
                raise InputError(f"{name} has values that are impossible; give numbers from 0 to {most}")
            parts.append(jnp.broadcast_to(value, size))
        return self.replace(spread=Spread(*parts))

    def pulse_of_returns(self, pulse: Pulse) -> Pulse | SpreadPulse:
        """Return the response as these returns have it, with their widths and tails."""
        return pulse if self.spread is None else SpreadPulse.of(pulse, self.spread, self.signal.shape[2])

    def scaled(self, dwell: Any) -> "Scene":
        """With each pixel's photons multiplied by this (row, col) map."""
        return self.replace(
            signal=self.signal * dwell[..., None, None],
            background=self.background * dwell[..., None],
            stray=self.stray and self.stray.scaled(dwell),
        )

    def with_stray_of(self, scan: Scan) -> "Scene":
        """Return the scene with the scan's stray light, unless it has its own.

        Args:
            scan: It has the scene's pixels and bins.
        """
        if (stray := self.stray or (scan.stray and scan.stray.scaled(scan.exposure()))) is None:
            return self
        return self.replace(stray=stray.recorded_in(scan.shape, scan.recorded))


def expected_counts(
    scene: Scene, pulse: Pulse, histogram: Int[ArrayLike, "*entry"], time: Int[ArrayLike, "*entry"]
) -> Float[Array, "*entry"]:
    """The Poisson mean in the given bins of the given histograms, which are numbered as in a scan."""
    bands, returns = scene.signal.shape[2:]
    histogram = jnp.asarray(histogram)
    whole, rest = split_depth(jnp.reshape(scene.depth, (-1, returns))[histogram // bands])
    shape = scene.pulse_of_returns(pulse).at(jnp.asarray(time)[..., None], whole, rest, histogram[..., None])
    signal = jnp.reshape(scene.signal, (-1, returns))[histogram]
    level = pulse.background_at(time)
    rate = (signal * shape).sum(-1) * (level > 0) + jnp.ravel(scene.background)[
        histogram
    ] * level / pulse.bins
    if scene.stray is None:
        return rate
    amounts, shapes = jnp.asarray(scene.stray.amounts), jnp.asarray(scene.stray.shapes)
    own = amounts.reshape(-1, len(shapes))[histogram // bands]
    return rate + (own * jnp.take(shapes.T, jnp.asarray(time), 0, mode="clip")).sum(-1)


def expected_photons(scene: Scene, pulse: Pulse) -> Float[Array, "row col band"]:
    """Return the sum of `expected_counts` over all the bins of each histogram."""
    histogram = jnp.arange(scene.background.size).reshape(*scene.background.shape, 1)
    missed = scene.pulse_of_returns(pulse).missed(*split_depth(scene.depth[:, :, None]), histogram)
    expected = (scene.signal * (1 - missed)).sum(-1) + scene.background
    return expected if scene.stray is None else expected + scene.stray.photons()[..., None]


def log_likelihood(scene: Scene, scan: Scan) -> Float[Array, "row col"]:
    """Each pixel's log p(counts | scene). Pure, and fit for `jit` and `grad` in both arguments.

    The counts must be Poisson. `Counts` also takes those of a `detector`.
    """
    if scan.detector:
        raise InputError("these counts are piled up, and so are not Poisson; use scan.without_pile_up()")
    scene = scene.with_stray_of(scan)
    return histogram_terms(scene, Pulse.in_window(scan), scan.histograms, scan.shape[:2], log_poisson)


def histogram_terms(
    scene: Scene, pulse: Pulse, stored: Histograms, size: tuple[int, ...], log_pmf: Callable[..., Array]
) -> Float[Array, "row col"]:
    """Each pixel's sum of `log_poisson` or `log_poisson_ratio`. Sparse histograms cost only their photons."""
    if isinstance(stored, Dense):
        rate = expected_counts(scene, pulse, jnp.arange(len(stored))[:, None], jnp.arange(pulse.bins))
        total = log_pmf(stored.counts, rate).sum(-1)
    else:
        owner = _owners(stored)
        rate = expected_counts(scene, pulse, owner, jnp.asarray(stored.bin, jnp.int32))
        occupied, covered = (
            jax.ops.segment_sum(terms, owner, len(stored), indices_are_sorted=True)
            for terms in (log_pmf(stored.photons, rate), rate)
        )
        # Each empty bin adds minus its rate.
        total = occupied - (jnp.ravel(expected_photons(scene, pulse)) - covered)
    return total.reshape(*size, -1).sum(-1)


def photon_totals(stored: Histograms) -> Float[Array, "histogram"]:
    """As `stored.totals()`, under `jit` too."""
    if isinstance(stored, Dense):
        return jnp.asarray(stored.counts, float).sum(-1)
    owner = _owners(stored)
    return jax.ops.segment_sum(
        jnp.asarray(stored.photons, float), owner, len(stored), indices_are_sorted=True
    )


def dense_counts(stored: Histograms) -> Float[Array, "histogram bin"]:
    """Every bin, under `jit` too."""
    if isinstance(stored, Dense):
        return jnp.asarray(stored.counts, float)
    place = _owners(stored), jnp.asarray(stored.bin, jnp.int32)
    return jnp.zeros((len(stored), stored.bins)).at[place].set(jnp.asarray(stored.photons, float))


def _owners(stored: Sparse) -> Int[Array, "entry"]:
    return jnp.searchsorted(jnp.asarray(stored.starts), jnp.arange(stored.bin.size), "right") - 1


def log_poisson(count: Int[ArrayLike, "..."], rate: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """The Poisson log-probability as a deviance, which float32 holds at 1e7 counts; the usual form errs by 16.

    Its gradient is finite where both the count and the rate are zero.
    """
    y = jnp.where(jnp.asarray(count) > 0, jnp.asarray(count, float), 1.0)
    stirling = 0.5 * jnp.log(2 * jnp.pi * y) + 1 / (12 * y) - 1 / (360 * y**3)
    at_best_rate = -jnp.where(y < 8, gammaln(y + 1) - y * jnp.log(y) + y, stirling)
    return log_poisson_ratio(count, rate) + jnp.where(jnp.asarray(count) > 0, at_best_rate, 0.0)


def log_poisson_ratio(count: Int[ArrayLike, "..."], rate: Float[ArrayLike, "..."]) -> Float[Array, "..."]:
    """`log_poisson` less its value at rate = count, which a sampler does not need. It costs one logarithm."""
    count = jnp.asarray(count, float)
    some = count > 0
    y, mean = jnp.where(some, count, 1.0), jnp.where(some, rate, 1.0)
    excess = (mean - y) / y
    near = abs(excess) < 0.25
    # log(1 + x) − x, from log(1 + x) = 2 atanh(z) with z = x / (2 + x), so that nothing cancels.
    x = jnp.where(near, excess, 0.0)
    z = x / (2 + x)
    series = z * (2 * z**2 * (1 / 3 + z**2 * (1 / 5 + z**2 * (1 / 7 + z**2 / 9))) - x)
    return jnp.where(some, y * jnp.where(near, series, jnp.log(mean / y) - excess), -jnp.asarray(rate))


def log_negative_binomial(count: ArrayLike, mean: ArrayLike, shape: ArrayLike) -> Float[Array, "..."]:
    """Of a Poisson count whose rate is gamma, with this mean and shape. The count need not be whole."""
    count, mean, shape = map(jnp.asarray, (count, mean, shape))
    # log Γ(count + shape) − log Γ(count + 1), whose two terms float32 cannot subtract at high counts
    rising = jnp.where(
        count > 30 * shape + 1000,
        (shape - 1) * jnp.log(count + shape / 2),
        gammaln(count + shape) - gammaln(count + 1),
    )
    return rising - gammaln(shape) - shape * jnp.log1p(mean / shape) - count * jnp.log1p(shape / mean)
