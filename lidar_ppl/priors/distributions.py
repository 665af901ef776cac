"""Our priors as NumPyro distributions."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray
from numpyro import distributions as dist
from numpyro.distributions import constraints

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl._util.errors import InputError
from lidar_ppl.priors.field import Field, of_labels


class FieldPrior(dist.Distribution):
    """One of our spatial priors, as the distribution of a whole image. It stands outside the pixels' plates.

    Its density lacks a constant that depends on its hyperparameters, so they must not be sampled. `fit` learns those
    that are None, or a `numpyro.param`; elsewhere they must be set. A `GammaField` is a density of its values and its
    corners together, and `split` takes such a draw apart.

    Args:
        field: From `lidar_ppl.priors`, or a subclass. Its values are used as they are, with no change of unit.
        size: (rows, cols), or (bands, rows, cols) for an `AnomalyField`.
        log_weights: For a field of labels, each one's log-weight, on (label,) or (row, col, label).
    """

    pytree_data_fields = ("field", "log_weights")
    pytree_aux_fields = ("size", "dtype")

    def __init__(self, field: Field, size: tuple[int, ...], log_weights: Any = None) -> None:
        if not isinstance(field, Field):
            raise InputError(f"FieldPrior cannot take a {type(field).__name__}; give a field of lp.priors")
        if getattr(field, "mean", 1.0) is None and "mean" not in field.ranges:
            raise InputError(f"this {type(field).__name__} has no mean, which is not learned here; give one")
        self.field, self.size, self.log_weights = field, tuple(size), log_weights
        start = jax.eval_shape(lambda: self._start(field.at_start_values(), jax.random.key(0)))
        self.dtype = start.dtype
        super().__init__((), start.shape)

    @constraints.dependent_property
    def support(self) -> Any:
        return constraints.independent(self.pixel_support, self.event_dim)

    @property
    def pixel_support(self) -> Any:
        low, high = self.field.value_range()
        if not jnp.issubdtype(self.dtype, jnp.floating):
            return constraints.integer_interval(low, high)
        return constraints.positive if high is None else constraints.interval(low, high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        field, keys = self._known(), jax.random.split(key, math.prod(sample_shape))
        draws = jax.vmap(lambda key: field.flatten_state(field.sample(key, self.size, **self._given)))(keys)
        return draws.reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        def one(value: Array) -> Array:
            return self._known().log_density(self.split(value)) + jnp.sum(self._weights(value))

        if jnp.ndim(value) == self.event_dim:
            return one(jnp.asarray(value))
        values = jnp.reshape(value, (-1, *self.event_shape))
        return jax.vmap(one)(values).reshape(jnp.shape(value)[: -self.event_dim])

    def split(self, value: Array) -> Any:
        """The `values` and `corners` of a `GammaField`'s draw. Any other field's is returned as it is.

        Args:
            value: A draw from this distribution.
        """
        return self.field.unflatten_state(value, self.size)

    def with_field(self, field: Field) -> "FieldPrior":
        return FieldPrior(field, self.size, self.log_weights)

    def start(self, key: PRNGKeyArray) -> Array:
        return self._start(self.field, key)

    def sweep(self, key: PRNGKeyArray, value: Array) -> Array:
        """One sweep that leaves this distribution invariant."""
        state = self.field.sweep(key, self.split(value), *self._given.get("given", ()))
        return self.field.flatten_state(state)

    def log_conditional(self, image: Array, value: Array) -> Float[Array, "*layer row col"]:
        """Of each pixel of `image`, given the rest of `value`."""
        return self.field.log_conditional(image, self.split(value)) + self._weights(image)

    def log_change(
        self, image: Array, value: Array, moved: Bool[Array, "row col"]
    ) -> Float[Array, "*layer row col"]:
        """As the field's."""
        state = self.split(value)
        weights = self._weights(image) - self._weights(self.field.pixel_values(state))
        return self.field.log_change(image, state, moved) + weights

    @property
    def _given(self) -> dict[str, Any]:
        return {} if self.log_weights is None else {"given": (self.log_weights,)}

    def _weights(self, label: Array) -> Array | float:
        return 0.0 if self.log_weights is None else of_labels(self.log_weights, label)

    def _start(self, field: Any, key: PRNGKeyArray) -> Array:
        return field.flatten_state(field.start(key, self.size))

    def _known(self) -> Field:
        if unset := self.field.unset_ranges():
            raise InputError(
                f"this {type(self.field).__name__} has no value for {', '.join(unset)}; give one, by hand or from "
                "lidar_ppl.learned(result)"
            )
        return self.field


class QuickGamma(dist.Gamma):
    """With draws that are quicker on the CPU, and never zero."""

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return draw_gamma(key, jnp.broadcast_to(self.concentration, self.shape(sample_shape)), self.rate)


class InLayers(dist.Distribution):
    """A distribution that differs by pixel, for each entry of a last axis."""

    pytree_data_fields = ("base",)

    def __init__(self, base: dist.Distribution, shape: tuple[int, ...]) -> None:
        self.base = base
        super().__init__(shape)

    @constraints.dependent_property
    def support(self) -> Any:
        return jax.tree.map(lambda x: x[..., None] if jnp.ndim(x) else x, self.base.support)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        *image, layers = self.batch_shape
        return jnp.moveaxis(self.base.expand(image).sample(key, (layers, *sample_shape)), 0, -1)

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, "..."]:
        return jnp.moveaxis(self.base.log_prob(jnp.moveaxis(value, -1, 0)), 0, -1)


class ImagePrior(dist.Distribution):
    """A prior on photons of which only `log_density` and `sample` are known, so that a whole image is one event.

    The prior takes layers as its first axis; with `layers_last` the site has them last.
    """

    support = constraints.dependent
    pytree_data_fields = ("prior",)
    pytree_aux_fields = ("layers_last", "support")

    def __init__(self, prior: Any, shape: tuple[int, ...], layers_last: bool) -> None:
        self.prior, self.layers_last = prior, layers_last
        self.support = constraints.independent(constraints.positive, len(shape))
        super().__init__((), shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        *image, layers = self.event_shape

        def one(key: PRNGKeyArray) -> Array:
            if self.layers_last:
                return jnp.moveaxis(self.prior.sample(key, (layers, *image)), 0, -1)
            return self.prior.sample(key, self.event_shape)

        keys = jax.random.split(key, math.prod(sample_shape))
        return jax.vmap(one)(keys).reshape(self.shape(sample_shape))

    def log_prob(self, value: Any, intermediates: Any = None) -> Float[Array, ""]:
        return self.prior.log_density(jnp.moveaxis(value, -1, 0) if self.layers_last else value)
