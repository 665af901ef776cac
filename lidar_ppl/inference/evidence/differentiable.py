"""The evidence as one pure JAX function, for gradients. `marginal` is far quicker, but picks its work on the host.

With signal ~ Gamma(αr, βr) and the window's background ~ Gamma(αb, βb), let eᵛ be their ratio. For n photons at times
tᵢ in T bins, and N = n + αr + αb, the Bayes factor of a surface at depth d is

    BF(d) = (βr / (1 + βb))^αr / B(αr, n + αb) · ∫ exp(αr v) · ∏ᵢ (1 + eᵛ T h(tᵢ − d)) · (1 + eᵛ c(d))^−N dv

where c(d) = (H(d) + βr) / (1 + βb). Gauss–Jacobi nodes would depend on the shapes, through an eigenproblem. So this
takes the trapezoidal rule in x, with v = mode + width · sinh(x): dense at the likeliest depth's peak, however narrow,
and far-reaching in the tails. The nodes carry no gradient, as the integral does not depend on them.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.nn import logsumexp, sigmoid, softplus
from jax.scipy.special import betaln
from jaxtyping import Array, ArrayLike, Float

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl.likelihood.poisson import dense_counts
from lidar_ppl.likelihood.pulse import Pulse
from lidar_ppl.measurement.response import Response
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.capabilities import GAMMA, offers

_NODES = 48
_TAIL = 12.0  # nats by which the integrand has fallen at the outermost nodes, beyond `_PLATEAU`
_PLATEAU = 8.0  # in v, between the peaks of the best depth and of one with no photons
_SEARCH = np.linspace(-4.0, 16.0, 11)  # v about its mode under no signal, to find the likeliest depth
_HALVINGS, _BRACKET = 24, 30.0
_MOST_ODDS = 60.0  # in the logarithm; float32 overflows at 88
_FLOATS_AT_ONCE = 2**23


class _Pixel(NamedTuple):
    """Its counts, and its priors at its own dwell."""

    counts: Float[Array, "bin"]
    signal_shape: Float[Array, ""]
    signal_rate: Float[Array, ""]
    background_shape: Float[Array, ""]
    background_rate: Float[Array, ""]


def log_bayes_factor(
    scan: Scan,
    signal: Any,
    background: Any,
    irf: Float[ArrayLike, "width"] | None = None,
    peak: int | None = None,
) -> Float[Array, "row col"]:
    """Each pixel's log Bayes factor of one surface against none, with depth, signal and background integrated out.

    It is pure: fit for `jit`, `vmap`, and `grad` in the response and the priors. Its cost grows as pixels × bins × the
    response's width, whatever the photons, so learn from a crop of a large scan.

    Args:
        scan: Of one band. Its dwell, excluded bins and `background_shape` count. Depth is uniform over its whole bins.
        signal: Prior on a return's photons at unit dwell: an `lp.priors.Gamma` with a mean, or NumPyro's `Gamma`,
            whose shape has a gradient too. Its parameters may differ by pixel.
        background: The same for the photons in the whole window.
        irf: A response on the scan's bins, at any scale, in place of the scan's own.
        peak: The index in `irf` that marks the depth; by default the middle one.

    >>> from lidar_ppl.priors import Gamma
    >>> scan = Scan.from_counts([0, 0, 1, 5, 2, 0, 0, 1], irf=[1, 4, 2])
    >>> bool(log_bayes_factor(scan, Gamma(2.0, 8.0), Gamma(1.0, 1.0))[0, 0] > 0)
    True
    """
    if not isinstance(scan, Scan):
        raise InputError(f"scan is a {type(scan).__name__}; make one with lp.read or lp.Scan.from_counts")
    scan = _with_response(scan, irf, peak)
    if scan.bands > 1 or scan.require_response().pixels:
        raise InputError(
            "log_bayes_factor takes one band with one response; give scan.band(0) or scan.merge_bands()"
        )
    measured = jnp.asarray(scan.exposure()) > 0
    dwell = jnp.where(measured, scan.exposure(), 1)
    priors = *_shape_and_rate("signal", signal, dwell), *_shape_and_rate("background", background, dwell)
    found = _all_pixels(Pulse.in_window(scan), scan.histograms, priors)
    return jnp.where(measured, found.reshape(measured.shape), 0)


def _with_response(scan: Scan, irf: Any, peak: int | None) -> Scan:
    if irf is None:
        if peak is not None:
            raise InputError("peak is an index in irf; give irf too, or drop it")
        return scan
    values = jnp.asarray(irf, float)
    if values.ndim != 1 or not values.size:
        raise InputError(f"irf has shape {values.shape}; give one value for each bin of the response")
    if not isinstance(values, jax.core.Tracer) and not (np.min(values) >= 0 < np.max(values) < np.inf):
        raise InputError(
            "irf is empty, negative or not finite; give a clean one, as in scan.response.values[0]"
        )
    peak = values.size // 2 if peak is None else checks.whole(0, values.size - 1)("peak", peak)
    return scan.replace(response=Response((values / values.sum())[None], peak))  # type: ignore[arg-type]


def _shape_and_rate(name: str, prior: Any, dwell: Float[Array, "row col"]) -> list[Float[Array, "pixel"]]:
    if offers(prior, GAMMA):
        shape, rate = prior.shape_and_rate()
    else:
        from numpyro import distributions as dist  # late, since NumPyro is slow to import

        if type(prior) is not dist.Gamma:
            raise InputError(
                f"{name} is a {type(prior).__name__}; give an lp.priors.Gamma, or NumPyro's Gamma"
            )
        shape, rate = prior.concentration, prior.rate
    if (size := np.broadcast_shapes(np.shape(shape), np.shape(rate))) not in ((), dwell.shape):
        raise InputError(
            f"the prior of {name} has shape {size}; give one for all pixels, or shape {dwell.shape}"
        )
    return [jnp.broadcast_to(jnp.asarray(x, float), dwell.shape).ravel() for x in (shape, rate / dwell)]


@jax.jit
def _all_pixels(pulse: Pulse, histograms: Any, priors: tuple[Array, ...]) -> Float[Array, "pixel"]:
    floats = pulse.bins * (pulse.width + _NODES if pulse.shape is None else pulse.width * _NODES)
    one, pixels = jax.checkpoint(partial(_one_pixel, pulse)), _Pixel(dense_counts(histograms), *priors)
    return lax.map(one, pixels, batch_size=int(np.clip(_FLOATS_AT_ONCE // floats, 1, len(histograms))))


def _one_pixel(pulse: Pulse, pixel: _Pixel) -> Float[Array, ""]:
    integrand = _Integrand.of(pulse, pixel)
    nodes, log_weights = lax.stop_gradient(integrand).nodes()
    log_integral = logsumexp(integrand.log_value(nodes) + log_weights[:, None]) - np.log(pulse.bins)
    log_constant = pixel.signal_shape * (jnp.log(pixel.signal_rate) - jnp.log1p(pixel.background_rate))
    return (
        log_integral + log_constant - betaln(pixel.signal_shape, pixel.counts.sum() + pixel.background_shape)
    )


class _Integrand(NamedTuple):
    """
    Attributes:
        near: The counts that a return at each depth reaches.
        height: T h / g there, with one row for all depths if the background is flat.
        log_seen: log c(d).
        power: N.
    """

    near: Float[Array, "depth lag"]
    height: Float[Array, "#depth lag"]
    log_seen: Float[Array, "depth"]
    signal_shape: Float[Array, ""]
    background_shape: Float[Array, ""]
    power: Float[Array, ""]

    @classmethod
    def of(cls, pulse: Pulse, pixel: _Pixel) -> "_Integrand":
        depth = jnp.arange(pulse.bins)
        time = depth[:, None] + jnp.arange(pulse.width) - pulse.peak
        near = jnp.where((time >= 0) & (time < pulse.bins), pixel.counts[time.clip(0, pulse.bins - 1)], 0)
        seen = ((1 - pulse.missed(depth)).clip(0) + pixel.signal_rate) / (1 + pixel.background_rate)
        shapes = pixel.signal_shape, pixel.background_shape
        height = pulse.bins * pulse.over_background(pulse.table, time)
        return cls(near, height, jnp.log(seen), *shapes, pixel.counts.sum() + sum(shapes))

    def log_value(self, v: Float[Array, "node"]) -> Float[Array, "node depth"]:
        terms = jnp.log1p(jnp.exp(jnp.minimum(v, _MOST_ODDS))[:, None, None] * self.height)
        if len(self.height) == 1:
            photons = jnp.matmul(terms[:, 0], self.near.T, precision="highest")
        else:
            photons = jnp.sum(terms * self.near, -1)
        return photons + self.signal_shape * v[:, None] - self.power * softplus(v[:, None] + self.log_seen)

    def nodes(self) -> tuple[Float[Array, "node"], Float[Array, "node"]]:
        """Values of v, and the logarithms of their weights."""
        no_signal = jnp.log(self.signal_shape / (self.power - self.signal_shape)) - self.log_seen.max()
        mode, _ = self._peak(self.log_value(no_signal + _SEARCH).max(0).argmax(), no_signal)
        mode, width = self._peak(self.log_value(mode[None])[0].argmax(), no_signal)
        # The tails fall as exp(αr v) and exp(−αb v).
        low, high = (
            jnp.arcsinh((_PLATEAU + _TAIL / x) / width) for x in (self.signal_shape, self.background_shape)
        )
        x = jnp.linspace(-low, high, _NODES)
        v = mode + width * jnp.sinh(x)
        return v, jnp.log(width * jnp.cosh(x) * (low + high) / (_NODES - 1))

    def _peak(self, depth: Array, near_to: Array) -> tuple[Array, Array]:
        """The mode in v at this depth, by bisection, and the standard deviation there."""
        counts, log_height = self.near[depth], jnp.log(self.height[depth % len(self.height)])

        def slope(v: Array) -> Array:
            returned = jnp.sum(counts * sigmoid(v + log_height))
            return self.signal_shape + returned - self.power * sigmoid(v + self.log_seen[depth])

        def halve(turn: Array, v: Array) -> Array:
            return v + jnp.sign(slope(v)) * _BRACKET * 0.5 ** (turn + 1)

        mode = lax.fori_loop(0, _HALVINGS, halve, near_to)
        return mode, lax.rsqrt(jnp.maximum(-jax.grad(slope)(mode), 0.5))
