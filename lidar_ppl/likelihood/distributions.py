"""The observation model as NumPyro distributions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.nn import log_softmax, logsumexp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.dead_time import Arrivals
from lidar_ppl.likelihood.poisson import Scene, expected_counts, log_poisson
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.scan import Scan


class Counts(dist.Distribution):
    """The counts of a `Scene`, with the shape and instrument of `like`. A pixel is one event.

    They are Poisson, unless `like` has a `detector`. The scene's photons are then those that arrive in all of a pixel's
    pulses, and the counts are those that such a detector records.

    Args:
        scene: The returns and the background.
    """

    pytree_data_fields: tuple[str, ...] = ("scene", "pulse", "pulses")
    pytree_aux_fields = ("detector",)

    def __init__(self, scene: Scene, like: Scan) -> None:
        self.scene, self.pulse = scene.with_stray_of(like), Pulse.in_window(like)
        self.detector, self.pulses = like.detector, like.pulses() if like.detector else None
        super().__init__(like.shape[:2], like.shape[2:])

    def _arrivals(self) -> Arrivals:
        assert self.detector and self.pulses is not None
        return Arrivals.of(self.scene, self.pulse, self.detector, self.pulses)

    @constraints.dependent_property(is_discrete=True)
    def support(self) -> Any:
        return constraints.independent(constraints.nonnegative_integer, self.event_dim)

    @property
    def mean(self) -> Float[Array, "row col *band bin"]:
        rates = self._arrivals().mean() if self.detector else _rates(self.scene, self.pulse)
        return rates.reshape(self.shape())

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        if self.detector:
            keys = jax.random.split(key, math.prod(sample_shape))
            return jax.vmap(self._arrivals().draw)(keys).reshape(self.shape(sample_shape))
        return jax.random.poisson(key, self.mean, self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "row col"]:
        if self.detector:
            shape = jnp.broadcast_shapes(jnp.shape(value), self.shape())
            counts = jnp.broadcast_to(value, shape).reshape(-1, self.scene.background.size, self.pulse.bins)
            terms = jax.vmap(self._arrivals().log_likelihood)(counts)
            return terms.reshape(*shape[: -self.event_dim], -1).sum(-1)
        return log_poisson(value, self.mean).sum(range(-self.event_dim, 0))


class MarginalCounts(Counts):
    """The counts with presence or class, and depth, summed out: for NUTS and SVI. It takes pixels × bins × the
    response's width in memory, for each class and band, so it suits small scenes.

    Args:
        signal: Photons at unit dwell, broadcast to (row, col, class, band). With one band, (row, col) will do.
        background: The same on (row, col, band).
        labels: Probabilities of empty and each class, on (..., label). By default they are even.
        depths: Log-probabilities of each of the scan's bins, on (..., bin). By default they are even.
    """

    pytree_data_fields = ("log_labels", "log_depths")

    def __init__(
        self, signal: ArrayLike, background: ArrayLike, like: Scan, labels: Any = None, depths: Any = None
    ) -> None:
        if like.detector:
            raise InputError(
                "MarginalCounts takes Poisson counts, but these are piled up; use scan.without_pile_up()"
            )
        dwell, signal, background = like.exposure()[..., None], jnp.asarray(signal), jnp.asarray(background)
        if like.bands == 1:
            signal = signal[..., None, None] if signal.ndim <= 2 else signal
            background = background[..., None] if background.ndim <= 2 else background
        signal, background = jnp.swapaxes(signal * dwell[..., None], 2, 3), background * dwell
        size = like.rows, like.cols, like.bands
        signal, background = (
            jnp.broadcast_to(signal, (*size, signal.shape[3])),
            jnp.broadcast_to(background, size),
        )
        self.log_labels = log_softmax(jnp.zeros(signal.shape[3] + 1) if labels is None else jnp.log(labels))
        self.log_depths = log_softmax(jnp.zeros(like.bins) if depths is None else depths)
        super().__init__(Scene(signal, jnp.zeros((*size[:2], 1)), background), like)

    @property
    def mean(self) -> Any:
        raise NotImplementedError

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        def one(key: PRNGKeyArray) -> Array:
            keys, scene = jax.random.split(key, 3), self.scene
            label, depth = (
                jax.random.categorical(own, logits, shape=self.batch_shape)[..., None]
                for own, logits in zip(keys, (self.log_labels, self.log_depths), strict=False)
            )
            signal = jnp.take_along_axis(jnp.pad(scene.signal, [(0, 0)] * 3 + [(1, 0)]), label[..., None], -1)
            return jax.random.poisson(
                keys[2], _rates(scene.replace(signal=signal, depth=1.0 * depth), self.pulse)
            )

        return jax.vmap(one)(jax.random.split(key, math.prod(sample_shape))).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "row col"]:
        counts = self._by_band(value)
        return log_poisson(counts, self._without_surface()).sum((-2, -1)) + logsumexp(
            self._log_labels(counts), -1
        )

    def label_probability(self, counts: ArrayLike) -> Float[Array, "row col label"]:
        """Given these counts and this distribution's arguments. Its mean over a chain is the posterior's."""
        return jax.nn.softmax(self._log_labels(self._by_band(counts)))

    def _without_surface(self) -> Float[Array, "row col band bin"]:
        bins, stray = self.pulse.bins, self.scene.stray
        level = self.scene.background[..., None] * self.pulse.background_at(jnp.arange(bins)) / bins
        if stray is None:
            return level
        return level + jnp.matmul(stray.amounts, stray.shapes, precision="highest")[:, :, None]

    def _by_band(self, counts: ArrayLike) -> Float[Array, "row col band bin"]:
        return jnp.asarray(counts, float)[..., None, :] if self.event_dim == 1 else jnp.asarray(counts, float)

    def _log_labels(self, counts: Array) -> Float[Array, "row col label"]:
        """The prior times the likelihood, against that of background alone."""
        pulse, scene, depth = self.pulse, self.scene, jnp.arange(self.pulse.bins)
        time = depth[:, None] + jnp.arange(pulse.width) - pulse.peak
        near = jnp.where((time >= 0) & (time < pulse.bins), counts[..., time.clip(0, pulse.bins - 1)], 0)
        odds = (pulse.bins * scene.signal / scene.background[..., None])[..., None] * pulse.table[:, None]
        odds = pulse.over_background(odds[..., None, :], time)
        if scene.stray is not None:
            level = self._without_surface()[..., None, time.clip(0, pulse.bins - 1)]
            odds *= (
                scene.background[..., None, None, None]
                * pulse.background_at(time)
                / (pulse.bins * level + 1e-30)
            )
        terms = jnp.log1p(odds)
        band = jnp.arange(counts.shape[-2])[:, None]
        seen = 1 - pulse.missed(depth + 0 * band, 0.0, band)
        by_depth = jnp.einsum("...bdw,...bkdw->...kd", near, terms, precision="highest")
        by_depth -= jnp.einsum("...bk,bd->...kd", scene.signal, seen, precision="highest")
        present = logsumexp(by_depth + self.log_depths[..., None, :], -1)
        return self.log_labels + jnp.concatenate([jnp.zeros_like(present[..., :1]), present], -1)


def _rates(scene: Scene, pulse: Pulse) -> Float[Array, "histogram bin"]:
    return expected_counts(scene, pulse, jnp.arange(scene.background.size)[:, None], jnp.arange(pulse.bins))
