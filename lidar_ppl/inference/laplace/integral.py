"""Integrates each pixel's continuous sites out at one depth, by Laplace's method.

With f the log-density of the unconstrained values u, and a frame u = centre + scale · z in which f ≈ f₀ − |z|² / 2,

    log ∫ exp f(u) du ≈ f₀ + log det(scale) + Σ over the axes of log ∫ exp(f − f₀) dz

The last integrals take five Gauss–Hermite nodes each, which corrects the Gaussian for skewness and heavy tails. The
frame comes from Newton's method, with the slopes and curvatures taken as differences between the inner nodes. Steps of
that size are not disturbed by rounding or by kinks in the program, and need no derivative of it to be compiled.
"""

from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lidar_ppl._compute.xla import tuned
from lidar_ppl.inference.laplace.pixel_terms import IMPOSSIBLE, PixelTerms, Point
from lidar_ppl.inference.mcmc.general.statement import Values

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)
_INNER, _OUTER = _NODES[3:]
_FULL_STEPS, _MOST_STEPS = 2, 30
_MOST_IDLE = 4  # A pixel whose f has not risen for so many steps keeps the others waiting no longer.
_LEAST_CURVATURE = 0.1  # In one step, a frame grows by no more than the inverse square root of this.
_OVERSHOOT = 2.0  # A step that loses more than this in f is shortened.
_WALL = 30.0  # A node that is impossible counts as so much lower than the centre.
# A frame fits if its step would gain less than this in f, and no curvature's logarithm is further from zero.
_GAIN, _LOG_CURVATURE = 0.35, 0.8
_UNFITTED = 0.004  # The steps end when the pixels' mean misfit, weighted by their importance, is below this.


class Frame(NamedTuple):
    """A Gaussian with the covariance scale · scaleᵀ. `scale` is upper triangular."""

    centre: Float[Any, "*node pixel dimension"]
    scale: Float[Any, "*node pixel dimension dimension"]


class _Search(NamedTuple):
    """`values` are f at the stencil of the `accepted` frame, and `following` is where Newton's step from it leads."""

    accepted: Frame
    values: Float[Array, "pixel node"]
    following: Frame
    trial: Frame
    misfit: Float[Array, "pixel"]
    record: Float[Array, "pixel"]  # the highest f at a centre so far
    idle: Int[Array, "pixel"]  # the steps since then
    steps: Int[Array, ""]


class _Quadratic(NamedTuple):
    """f ≈ f₀ + slope · z − z · curvature · z / 2, where basisᵀ · curvature · basis is the identity."""

    slope: Float[Array, "pixel dimension"]
    diagonal: Float[Array, "pixel dimension"]
    basis: Float[Array, "pixel dimension dimension"]

    @property
    def whitened_slope(self) -> Float[Array, "pixel dimension"]:
        return (self.basis * self.slope[..., None]).sum(1)


@tuned
def integrate(
    terms: PixelTerms,
    shared: Values,
    depth: Float[Array, "pixel"],
    combination: Int[Array, "pixel"],
    start: Frame,
    spread: Float[Array, "pixel dimension"],
    importance: Float[Array, "pixel"],
) -> tuple[Float[Array, "pixel"], Frame]:
    """Return the logarithm of the integral, and the Gaussian that stands for the integrand.

    Args:
        spread: A step may be this long in each dimension, however narrow the frame is.
        importance: From 0 to 1, how much it matters that a pixel's frame fits.
    """
    dimensions, start = spread.shape[1], Frame(*(x.astype(float) for x in start))

    def values_at(frame: Frame, nodes: Float[np.ndarray, "node dimension"]) -> Float[Array, "pixel node"]:
        def one(node: Array) -> Array:
            return terms(shared, Point(depth, combination, frame.centre + frame.scale @ node)).log_density

        with jax.default_matmul_precision("highest"):
            return lax.map(one, jnp.asarray(nodes)).T

    stencil = _stencil(dimensions)
    if not dimensions:
        return values_at(start, stencil)[:, 0], start

    def step(last: _Search) -> _Search:
        values = values_at(last.trial, stencil)
        following, misfit = _newton_step(last.trial, values, spread)
        # Beside a steep wall, full steps would make a frame swing between too wide and too narrow.
        damped = (following.scale + last.trial.scale) / 2
        trial = following._replace(scale=jnp.where(last.steps < _FULL_STEPS, following.scale, damped))
        shortened = last.trial._replace(centre=0.7 * last.accepted.centre + 0.3 * last.trial.centre)
        taken = (last.misfit > 0) & (values[:, 0] >= last.values[:, 0] - _OVERSHOOT)
        new, old = (last.trial, values, following, trial, misfit), (*last[:3], shortened, last.misfit)
        rises = values[:, 0] > last.record + _GAIN
        record, idle = jnp.where(rises, values[:, 0], last.record), jnp.where(rises, 0, last.idle + 1)
        return _Search(*_where(taken, new, old), record, idle, last.steps + 1)  # type: ignore[call-arg]

    def goes_on(last: _Search) -> Bool[Array, ""]:
        unfitted = jnp.mean(importance * last.misfit * (last.idle < _MOST_IDLE)) > _UNFITTED
        return (last.steps == 0) | (unfitted & (last.steps < _MOST_STEPS))

    unknown, ones = jnp.full((len(depth), len(stencil)), -jnp.inf, float), jnp.ones(len(depth))
    first = _Search(start, unknown, start, start, ones, unknown[:, 0], ones.astype(int), jnp.int32(0))
    found = lax.while_loop(goes_on, step, first)
    outer = values_at(found.accepted, _OUTER * np.r_[np.eye(dimensions), -np.eye(dimensions)])
    frame = _where(found.misfit > 0, found.accepted, found.following)
    return _log_integral(found.accepted, found.values, outer), frame


def log_volume(scale: Float[Any, "*pixel dimension dimension"]) -> Float[Any, "*pixel"]:
    """Return log det(scale), for arrays of NumPy or of JAX."""
    return scale.__array_namespace__().log(scale.diagonal(0, -2, -1)).sum(-1)


def _stencil(dimensions: int) -> Float[np.ndarray, "node dimension"]:
    """Return the centre; a step forward and one back along each axis; and the same along each pair of axes."""
    axes = np.eye(dimensions)
    pairs = np.array([x + y for x, y in combinations(axes, 2)]).reshape(
        dimensions * (dimensions - 1) // 2, dimensions
    )
    return _INNER * np.concatenate([np.zeros((1, dimensions)), axes, -axes, pairs, -pairs])


def _quadratic(values: Float[Array, "pixel node"], dimensions: int) -> _Quadratic:
    changes = jnp.where(values[:, 1:] > IMPOSSIBLE, values[:, 1:] - values[:, :1], -_WALL)
    forward, back = jnp.split(changes[:, : 2 * dimensions], 2, 1)
    along = -(forward + back) / _INNER**2
    diagonal, (first, second) = jnp.maximum(along, _LEAST_CURVATURE), np.triu_indices(dimensions, 1)
    across = -jnp.add(*jnp.split(changes[:, 2 * dimensions :], 2, 1)) / _INNER**2
    most = 0.97 * jnp.sqrt(diagonal[:, first] * diagonal[:, second])
    mixed = ((across - along[:, first] - along[:, second]) / 2).clip(-most, most)
    entry = np.diag(np.arange(dimensions))
    entry[first, second] = entry[second, first] = dimensions + np.arange(len(first))
    curvature = jnp.concatenate([diagonal, mixed], 1)[:, entry]

    def orthogonalise(index: Array, basis: Array) -> Array:
        """Make one step of Gram and Schmidt's method. The floor stands in where f is not concave."""
        overlaps = (basis * curvature[:, index, :, None]).sum(1)
        column = jnp.eye(dimensions)[index] - (basis * overlaps[:, None]).sum(2)
        pivot = jnp.maximum(diagonal[:, index] - (overlaps**2).sum(1), 0.05 * diagonal[:, index])
        return basis.at[:, :, index].set(column / jnp.sqrt(pivot)[:, None])

    basis = lax.fori_loop(0, dimensions, orthogonalise, jnp.zeros_like(curvature))
    return _Quadratic((forward - back) / (2 * _INNER), diagonal, basis)


def _newton_step(frame: Frame, values: Array, spread: Array) -> tuple[Frame, Float[Array, "pixel"]]:
    """Return the next frame, and the misfit of this one, which is zero if it fits."""
    quadratic = _quadratic(values, spread.shape[1])
    scale, slope = (frame.scale[..., None] * quadratic.basis[:, None]).sum(2), quadratic.whitened_slope
    # A prior that is nearly flat must not carry the nodes beyond the range of float32.
    scale /= jnp.maximum(jnp.max(abs(scale) / (8 * spread[..., None]), 1, keepdims=True), 1)
    shift = (scale * slope[:, None]).sum(2)
    reach = jnp.maximum(spread, jnp.linalg.norm(scale, axis=2))
    shift /= jnp.maximum(jnp.max(abs(shift) / reach, 1, keepdims=True), 1)
    gain = (slope**2).sum(1) / 2
    change = 2 * abs(jnp.log(scale.diagonal(0, 1, 2) / frame.scale.diagonal(0, 1, 2))).max(1)
    misfit = jnp.where((gain < _GAIN) & (change < _LOG_CURVATURE), 0, jnp.minimum(gain + change, 30))
    following = Frame(frame.centre + shift, scale)
    # From a centre that is impossible, the frame moves to its best node.
    node = jnp.asarray(_stencil(spread.shape[1]))[values.argmax(1)]
    moved = frame._replace(centre=frame.centre + (frame.scale * node[:, None]).sum(2))
    possible = (values[:, 0] > IMPOSSIBLE) & jnp.isfinite(shift.sum(1) + change)
    return _where(possible, (following, misfit), (moved, 1.0 * (values.max(1) > values[:, 0])))


def _log_integral(frame: Frame, values: Array, outer: Array) -> Float[Array, "pixel"]:
    dimensions, peak = frame.centre.shape[1], values[:, 0]
    inner, outer = (jnp.split(x, 2, 1) for x in (values[:, 1 : 1 + 2 * dimensions], outer))  # type: ignore[assignment]
    lines = jnp.stack(
        [outer[1], inner[1], jnp.broadcast_to(peak[:, None], inner[0].shape), inner[0], outer[0]]
    )
    weights = (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None, None]
    along_axes = jax.nn.logsumexp(lines - peak[:, None] + weights, 0).sum(1)
    # The product over the axes lacks what the mixed curvatures add to a Gaussian integral.
    quadratic = _quadratic(values, dimensions)
    whole = (quadratic.whitened_slope**2).sum(1) / 2 + log_volume(quadratic.basis)
    apart = (quadratic.slope**2 / quadratic.diagonal - jnp.log(quadratic.diagonal)).sum(1) / 2
    # In a frame that does not fit, each axis may count the same rise.
    most = lines.max((0, 2)) - peak + dimensions * (np.log(2 * np.pi) / 2 + 1)
    logs = peak + log_volume(frame.scale) + jnp.minimum(along_axes + (whole - apart).clip(-1, 1), most)
    return jnp.where(peak > IMPOSSIBLE, jnp.fmax(logs, IMPOSSIBLE), IMPOSSIBLE)


def _where(chosen: Bool[Array, "pixel"], first: Any, second: Any) -> Any:
    return jax.tree.map(lambda x, y: jnp.where(chosen.reshape(-1, *[1] * (x.ndim - 1)), x, y), first, second)
