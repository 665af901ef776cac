"""Priors under which neighbouring pixels tend to carry the same label."""

from functools import reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gumbel, draw_uniform
from lidar_ppl._util import checks
from lidar_ppl._util.errors import InputError
from lidar_ppl._util.struct import checked, static
from lidar_ppl.priors.capabilities import EQUAL_COUPLINGS, LABEL_CONDITIONAL, LOG_ODDS, Capabilities
from lidar_ppl.priors.field import Field, Range

_OFFSETS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


class Potts(Field):
    """log p(labels) = coupling · Σ over pixels of the neighbours with the same label, + a constant.

    Each pair counts twice, as in Altmann et al. (2016), whose c is `coupling`. Labels count from 0.

    Attributes:
        classes: The number of labels.
    """

    coupling: float | None = checked(checks.optional(checks.number(0, 100)), default=None)
    neighbours: int = static(checks.choice(4, 8), default=8)
    classes: int = static(checks.whole(1, 1000), default=2)

    capabilities: ClassVar[Capabilities] = {
        LABEL_CONDITIONAL: ("log_density", "conditional_logits", "neighbour_sum"),
        EQUAL_COUPLINGS: ("log_density", "conditional_logits", "neighbour_sum"),
    }

    @property
    def ranges(self) -> dict[str, Range]:
        # At the bound a lone pixel costs 8 nats. A stronger field only rounds off corners.
        # Many labels need a stronger field to hold together, so their search starts higher.
        start = 0.1 if self.classes == 2 else 2.8 / self.neighbours
        return {"coupling": Range(0.01, start, 4 / self.neighbours, ample=3.2 / self.neighbours)}

    def log_density(self, state: Int[ArrayLike, "row col"]) -> Float[Array, ""]:
        """The log-density of an image, up to a constant.

        Args:
            state: Each pixel's label.
        """
        members = self._members(state)
        return jnp.asarray(self.coupling) * jnp.sum(members * self.neighbour_sum(members))

    def sweep(
        self, key: PRNGKeyArray, state: Array, log_likelihood: Float[ArrayLike, "row col label"] = 0.0
    ) -> Array:
        """A Gibbs sweep of the prior, or of the posterior under this likelihood.

        Args:
            key: A JAX random key.
            state: The present labels.
            log_likelihood: Of each label in each pixel.
        """
        rows, cols = state.shape
        # Each pixel is drawn once, so one set of Gumbel noise serves all colours.
        own = jnp.broadcast_to(log_likelihood, (rows, cols, self.classes)).transpose(2, 0, 1)
        own += draw_gumbel(key, own.shape)
        colour = self.colour_classes(rows, cols)

        def update(turn: Array, labels: Array) -> Array:
            score = own + self.conditional_logits(labels)
            return jnp.where(colour == turn, score.argmax(0).astype(labels.dtype), labels)

        return lax.fori_loop(0, self.neighbours // 2, update, state)

    def conditional_logits(self, state: Int[ArrayLike, "row col"]) -> Float[Array, "label row col"]:
        """The log-probability of each label given the other pixels, up to a constant for each pixel."""
        return 2 * jnp.asarray(self.coupling) * self.neighbour_sum(self._members(state))

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Array:
        return jax.random.randint(key, size, 0, self.classes)

    def value_range(self) -> tuple[int, int]:
        return 0, self.classes - 1

    def log_conditional(self, label: Array, state: Array) -> Float[Array, "row col"]:
        return jnp.sum(self._members(label) * self.conditional_logits(state), 0)

    def neighbour_sum(self, images: Float[Array, "*image row col"]) -> Float[Array, "*image row col"]:
        rows, cols = images.shape[-2:]
        padded = jnp.pad(images, [(0, 0)] * (images.ndim - 2) + [(1, 1)] * 2)
        shifted = (
            padded[..., 1 + i : 1 + i + rows, 1 + j : 1 + j + cols] for i, j in _OFFSETS[: self.neighbours]
        )
        return reduce(jnp.add, shifted)

    def colour_classes(self, rows: int, cols: int) -> Int[np.ndarray, "row col"]:
        """No two pixels of a colour are neighbours: a chessboard for four, and four colours for eight."""
        row, col = np.ogrid[:rows, :cols]
        return (row + col) % 2 if self.neighbours == 4 else 2 * (row % 2) + col % 2

    def _members(self, labels: ArrayLike) -> Float[Array, "label row col"]:
        return (jnp.arange(self.classes)[:, None, None] == jnp.asarray(labels)).astype(float)


class Ising(Potts):
    """The Potts field of two labels, as booleans.

    A pixel's log-odds of True, given the rest, is 2 · coupling · (true neighbours − false neighbours).
    """

    classes: int = static(checks.choice(2), default=2, repr=False)

    capabilities: ClassVar[Capabilities] = {
        LOG_ODDS: ("log_density", "log_odds", "neighbour_sum", "sweep_with_odds")
    }

    def log_odds(self, state: Bool[Array, "row col"]) -> Float[Array, "row col"]:
        """Of True in each pixel, given the rest."""
        return 2 * jnp.asarray(self.coupling) * self.neighbour_sum(2.0 * state - 1)

    def log_conditional(self, label: Array, state: Array) -> Float[Array, "row col"]:
        return label * self.log_odds(state)

    def sweep_with_odds(
        self, key: PRNGKeyArray, state: Bool[Array, "row col"], log_odds: Float[Array, "row col"]
    ) -> Bool[Array, "row col"]:
        """A Gibbs sweep of the posterior, where each pixel's own data give these log-odds of True."""
        level, colour = draw_uniform(key, state.shape), self.colour_classes(*state.shape)
        own = log_odds + jnp.log(level / (1 - level))

        def update(turn: Array, labels: Array) -> Array:
            return jnp.where(colour == turn, own + self.log_odds(labels) > 0, labels)

        return lax.fori_loop(0, self.neighbours // 2, update, state)

    def sweep(
        self, key: PRNGKeyArray, state: Array, log_likelihood: Float[ArrayLike, "row col 2"] = 0.0
    ) -> Array:
        """With one log-odds in place of two scores, at half the cost."""
        both = jnp.broadcast_to(log_likelihood, (*state.shape, 2))
        return self.sweep_with_odds(key, state, both[..., 1] - both[..., 0])

    def start(self, key: PRNGKeyArray, size: tuple[int, int]) -> Array:
        return jax.random.bernoulli(key, 0.5, size)


def with_labels(field: Potts, number: int, name: str) -> Potts:
    """The field for a model that sets the number of labels. Only the default of two gives way."""
    if type(field) is Ising:  # the same density, on booleans
        field = Potts(field.coupling, field.neighbours)
    if field.classes not in (2, number) or isinstance(field, Ising):
        raise InputError(
            f"labels cannot take this {type(field).__name__} of {field.classes} labels, since there are "
            f"{number} {name}; give a Potts field, and leave its classes unset"
        )
    return field.replace(classes=number)
