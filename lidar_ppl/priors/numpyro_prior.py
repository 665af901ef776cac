"""Any NumPyro distribution as the prior of each pixel's label, depth, signal or background."""

import sys
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import Struct
from lidar_ppl.priors.capabilities import DENSITY, Capabilities
from lidar_ppl.priors.gamma import Gamma

_SAMPLES, _FEW_SAMPLES = 200_000, 64  # the second in each pixel, where they differ
_COMPONENTS, _BINS = 6, 200


class NumPyroPrior(Struct):
    """Models wrap a distribution in this by themselves. It has `Gamma`'s methods, and a mean that cannot be set."""

    distribution: Any
    mean: Any

    capabilities: ClassVar[Capabilities] = {DENSITY: ("log_density", "log_prob")}

    @property
    def known_mean(self) -> Any:
        return self.mean

    def log_prob(self, values: ArrayLike) -> Float[Array, "..."]:
        support = self.distribution.support
        values = jnp.broadcast_to(
            values, jnp.broadcast_shapes(jnp.shape(values), self.distribution.batch_shape)
        )
        inside = support(values)
        safe = jnp.where(inside, values, support.feasible_like(jnp.asarray(values)))
        return jnp.where(inside, self.distribution.log_prob(safe), -jnp.inf)

    def log_density(self, values: ArrayLike) -> Float[Array, ""]:
        return self.log_prob(values).sum()

    def sample(self, key: PRNGKeyArray, size: tuple[int, ...]) -> Float[Array, "..."]:
        return self.distribution.expand(jnp.broadcast_shapes(size, self.distribution.batch_shape)).sample(key)

    def shape_and_rate(self) -> tuple[float, Array]:
        """The shape and rate of an exponential, on which kernels base their proposals."""
        return 1.0, 1 / jnp.asarray(self.mean)

    def log_excess(self, values: Array) -> Array:
        """log(density / that of `shape_and_rate`): what corrects those proposals."""
        return self.log_prob(values) + values / self.mean + jnp.log(self.mean)

    def as_gammas(self) -> list[tuple[float, Gamma]]:
        """The weights and components of a mixture that follows this distribution, fitted by EM to its draws."""
        from scipy import stats  # late, since it is slow to import

        draws = np.asarray(self.sample(jax.random.key(0), (_SAMPLES,)), float).clip(1e-9 * self.mean)
        counts, edges = np.histogram(np.log(draws), _BINS)
        values = np.exp((edges[1:] + edges[:-1]) / 2)
        shares = np.exp(
            -((np.cumsum(counts) / _SAMPLES * _COMPONENTS - 0.5 - np.arange(_COMPONENTS)[:, None]) ** 2)
        )
        for _ in range(300):
            shares = counts * shares / shares.sum(0)
            weights = shares.sum(1)
            means = shares @ values / weights
            gap = np.log(means) - shares @ np.log(values) / weights + 1e-9
            shapes = np.clip((3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap), 0.1, 1000)
            shares = weights[:, None] * stats.gamma.pdf(
                values, shapes[:, None], scale=(means / shapes)[:, None]
            )
            shares += 1e-300
        return list(zip(weights / _SAMPLES, map(Gamma, shapes, means), strict=True))


def is_distribution(value: Any) -> bool:
    """Without importing NumPyro, which whoever has a distribution has done."""
    module = sys.modules.get("numpyro.distributions")
    return module is not None and isinstance(value, module.Distribution)


def or_distribution(
    *kinds: type, positive: bool = True, discrete: bool = False, layered: bool = False
) -> checks.Check:
    """Accepts these priors, or a NumPyro distribution of one number, which may differ by pixel.

    If `layered`, it may differ by band or material too, or be of a pixel's vector. It then gets one mean for all.
    """

    def check(name: str, value: Any) -> Any:
        if not is_distribution(value):
            return checks.instance(*kinds, NumPyroPrior)(name, value)
        refusal, shape = f"{name} cannot take this {type(value).__name__}", value.shape()
        if len(value.event_shape) > layered or value.support.is_discrete != discrete:
            kind = "discrete" if discrete else "continuous"
            extent = "or of a pixel's vector" if layered else "for all pixels or for each"
            raise InputError(f"{refusal}; give a {kind} distribution of one number, {extent}")
        draws = np.asarray(
            value.sample(jax.random.key(0), (16 if layered else _FEW_SAMPLES if shape else 10_000,)), float
        )
        if positive and (
            (draws < 0).any() or any(value.support(jnp.full(shape, x)).any() for x in (-1e-6, -1, -1e6))
        ):
            what = "labels" if discrete else "values" if layered else "photons"
            raise InputError(f"{refusal}, which allows negative {what}; truncate it at 0")
        if layered:
            return NumPyroPrior(value, float(draws.mean()))
        mean = draws.clip(*np.quantile(draws, [0.001, 0.999], 0)).mean(0)
        return NumPyroPrior(value, np.atleast_2d(mean) if shape else float(mean))

    return check
