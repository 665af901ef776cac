"""Learns the params and the shared sites, by maximum marginal likelihood from reweighted draws (Geyer 1994).

With draws x from each pixel's posterior at the present values φ₀, the marginal likelihood at other values is

    log p(y | φ) − log p(y | φ₀) ≈ Σ over the pixels of log mean over the draws of p(y, x | φ) / p(y, x | φ₀)

Its gradient at φ₀ is that of Fisher's identity, and its maximum lies at least as far on as a step of EM would go. A
shared site adds its prior. All values are unconstrained.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.optimize import minimize
from scipy.special import logsumexp

from lidar_ppl._util.errors import InputError
from lidar_ppl.inference.laplace.pixel_terms import BATCH, PixelTerms, Point, in_batches, log_densities
from lidar_ppl.inference.laplace.tiles import Tile, Tiling
from lidar_ppl.inference.mcmc.general.statement import Values
from lidar_ppl.inference.mmle import Search

_PIXEL_DRAWS, _FEWEST_DRAWS = 2**17, 16  # Fewer draws of each pixel suffice if there are more pixels.
_MOST_STEPS = 25
_SMALL_GAIN = 0.02  # The search ends at a step that gains less than this in the log-likelihood.
_DIFFERENCE = 0.01  # The curvature is taken from the slopes at this distance.


class Step(NamedTuple):
    """The values at the maximum, and what the log marginal likelihood gains there."""

    shared: Values
    gain: float


class MarginalLikelihood:
    """The estimate from one set of draws, which has an entry for each tile."""

    def __init__(self, tiling: Tiling, shared: Values, draws: list[Point]) -> None:
        self._tiling, self._pixels = tiling, sum(int(x.own.sum()) for x in tiling.tiles)
        number = min(len(draws[0].depth), BATCH * (max(_PIXEL_DRAWS // self._pixels, _FEWEST_DRAWS) // BATCH))
        chosen = np.linspace(0, len(draws[0].depth) - 1, number).astype(int)
        self._draws = [jax.tree.map(lambda x: x[chosen], points) for points in draws]
        start, unravel = ravel_pytree(shared)
        self._unravel: Callable[[Any], Values] = unravel
        self._start = np.asarray(start, float)
        self._before = tiling.map(partial(_log_densities, shared), self._draws)

    def maximum(self) -> Step:
        searches = self._tiling.statement.searches
        bounds = [
            ravel_pytree(
                {
                    name: jnp.full(
                        x.shape, getattr(Search.of(searches[name]), side) if name in searches else end
                    )
                    for name, x in self._unravel(self._start).items()
                }
            )[0]
            for side, end in (("low", -np.inf), ("high", np.inf))
        ]
        losses = [self._loss(self._start)[0]]

        def stop_if_slow(intermediate_result: dict[str, float]) -> None:
            losses.append(intermediate_result["fun"])
            if len(losses) > 3 and (losses[-3] - losses[-1]) * self._pixels < _SMALL_GAIN:
                raise StopIteration

        found = minimize(
            self._loss,
            self._start,
            jac=True,
            method="L-BFGS-B",
            bounds=np.transpose(bounds),
            callback=stop_if_slow,
            options={"maxfun": _MOST_STEPS, "maxls": 10, "gtol": 1e-3 / self._pixels**0.5, "ftol": 0},
        )
        return Step(self._values(found.x), float((losses[0] - found.fun) * self._pixels))

    def draws_of_sites(self, shared: Values, number: int, rng: np.random.Generator) -> Values:
        """Draw the shared sites from the Gaussian that has the curvature at these values, with the params fixed."""
        sites = self._tiling.roles.shared_sites
        centre = np.asarray(ravel_pytree(shared)[0], float)
        is_site = (
            np.asarray(ravel_pytree({x: np.full(y.shape, 1.0 * (x in sites)) for x, y in shared.items()})[0])
            > 0
        )
        steps = _DIFFERENCE * np.eye(len(centre))[is_site]
        changes = np.array([self._loss(centre + x)[1] - self._loss(centre - x)[1] for x in steps])[:, is_site]
        curvatures, axes = np.linalg.eigh((changes + changes.T) * self._pixels / (4 * _DIFFERENCE))
        # Noise can hide the curvature of a direction that the photons leave open.
        deviations = curvatures.clip(0.1) ** -0.5
        drawn = np.tile(centre, (number, 1))
        drawn[:, is_site] += (rng.standard_normal((number, len(steps))) * deviations) @ axes.T
        return jax.device_get(jax.vmap(self._unravel)(drawn))

    def _values(self, vector: np.ndarray) -> Values:
        return jax.device_get(self._unravel(jnp.asarray(vector, jnp.float32)))

    def _loss(self, vector: np.ndarray) -> tuple[float, np.ndarray]:
        """Return minus the estimate for each pixel, and its gradient."""
        shared = self._values(vector)

        def of_tile(tile: Tile, points: Point, before: np.ndarray) -> tuple[float, Values]:
            ratios = _log_densities(shared, tile, points) - before
            total, own = logsumexp(ratios, 0), tile.own.ravel()
            weights = (own * np.exp(ratios - total)).astype(np.float32)
            return (own * (total - np.log(len(ratios)))).sum(), _slope(tile.terms, shared, points, weights)

        first = jax.tree.map(lambda x: x[0], self._draws[0])
        parts = [
            *self._tiling.map(of_tile, self._draws, self._before),
            _prior(self._tiling.tiles[0].terms, shared, first),
        ]
        value, slope = jax.tree.map(lambda *x: np.sum(np.array(x, float), 0), *parts)
        if broken := [name for name, x in slope.items() if not np.isfinite(x + value).all()]:
            if np.array_equal(vector, self._start):
                raise InputError(
                    f"the log-density has no finite gradient in {broken[0]!r}, so it cannot be learned; set it, or "
                    "keep NaN out of both branches of any jnp.where"
                )
            return 1e6, vector - self._start
        return -value / self._pixels, -np.concatenate(
            [x.ravel() for x in jax.tree.leaves(slope)]
        ) / self._pixels


def _log_densities(shared: Values, tile: Tile, points: Point) -> Float[np.ndarray, "draw pixel"]:
    return in_batches(partial(log_densities, tile.terms, shared), points)[0].astype(float)


@jax.jit
def _slope(terms: PixelTerms, shared: Values, points: Point, weights: Float[Array, "draw pixel"]) -> Values:
    def of_draw(draw: tuple[Point, Array]) -> Values:
        return jax.grad(lambda shared: (draw[1] * terms(shared, draw[0]).log_density).sum())(shared)

    return jax.tree.map(lambda x: x.sum(0), lax.map(of_draw, (points, weights)))


@jax.jit
def _prior(terms: PixelTerms, shared: Values, point: Point) -> tuple[Array, Values]:
    return jax.value_and_grad(lambda shared: terms(shared, point).of_shared)(shared)
