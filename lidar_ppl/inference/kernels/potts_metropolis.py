"""Many cheap Metropolis–Hastings sweeps of the `labels` of a Potts field, for one table of log-likelihoods.

A pixel proposes the label of a random neighbour or, with probability ε, any of the K labels. If n(k) of its N
neighbours have label k, the proposal is q(k) = ε / K + (1 − ε) · n(k) / N. So the cost of a sweep does not grow with K.
The image is held as four quarters, which take turns.
"""

from functools import partial, reduce
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_uniform
from lidar_ppl._compute.xla import look_up
from lidar_ppl.inference.kernels.base import Kernel, State, algorithm, init
from lidar_ppl.inference.lattice.clusters import ONWARD, shifted
from lidar_ppl.priors import Potts

if TYPE_CHECKING:
    from blackjax.base import SamplingAlgorithm

__all__ = ["as_top_level_api", "build_kernel", "init"]

Quarter = Int[Array, "half_row half_col"]
Quarters = dict[tuple[int, int], Quarter]  # by the parities of row and column

_ANY_LABEL = 0.2  # ε
_OUTSIDE = -1  # the label of a place beyond the image


def build_kernel() -> Kernel:
    """The kernel: from a key, a state and the arguments of `as_top_level_api` to a state and its info."""

    def kernel(
        rng_key: PRNGKeyArray,
        state: State,
        field: Potts,
        log_likelihood: Float[Array, "label row col"],
        sweeps: ArrayLike,
    ) -> tuple[State, None]:
        labels = state.position["labels"]
        rows, cols = labels.shape
        split = partial(_split, margins=((0, rows % 2), (0, cols % 2)))
        pixels = split(jnp.arange(labels.size).reshape(rows, cols), fill=0)

        def sweep(turn: Array, quarters: Quarters) -> Quarters:
            uniforms = draw_uniform(jax.random.fold_in(rng_key, turn), (4, 2, *pixels[0, 0].shape))
            for parity, own in zip(quarters, uniforms, strict=True):
                neighbours = _neighbours(quarters, parity, field.neighbours)
                moved = _step(own, field, log_likelihood, pixels[parity], neighbours, quarters[parity])
                quarters = quarters | {parity: moved}
            return quarters

        quarters = lax.fori_loop(0, sweeps, sweep, split(jnp.int32(labels), fill=_OUTSIDE))
        joined = jnp.stack([jnp.stack([quarters[row, 0], quarters[row, 1]], -1) for row in (0, 1)], 1)
        return State({"labels": joined.reshape(rows + rows % 2, -1)[:rows, :cols].astype(labels.dtype)}), None

    return kernel


def proposal(alike: Quarter, field: Potts) -> Float[Array, "half_row half_col"]:
    """Return the probability of proposing a label that so many neighbours have."""
    return _ANY_LABEL / field.classes + (1 - _ANY_LABEL) / field.neighbours * alike


def as_top_level_api(
    field: Potts, log_likelihood: Float[Array, "label row col"], sweeps: ArrayLike
) -> "SamplingAlgorithm":
    """The position holds `labels`.

    Args:
        field: The prior, which must have the same coupling between all neighbours.
        log_likelihood: The log-likelihood of each label in each pixel.
        sweeps: The number of sweeps in one step.
    """
    return algorithm(build_kernel(), field, log_likelihood, sweeps)


def _step(
    uniforms: Float[Array, "2 half_row half_col"],
    field: Potts,
    log_likelihood: Float[Array, "label row col"],
    pixel: Quarter,
    neighbours: list[Quarter],
    old: Quarter,
) -> Quarter:
    """Update the pixels of one quarter, of which no two are neighbours."""
    choice, test = uniforms
    any_label = jnp.minimum(jnp.int32(choice / _ANY_LABEL * field.classes), field.classes - 1)
    direction = jnp.int32((1 - choice) / (1 - _ANY_LABEL) * len(neighbours))
    new = lax.select_n(jnp.minimum(direction, len(neighbours)), *neighbours, any_label)
    new = jnp.where((new == _OUTSIDE) | (old == _OUTSIDE), old, new)
    alike = [reduce(jnp.add, (jnp.int32(other == label) for other in neighbours)) for label in (old, new)]
    own = [
        look_up(log_likelihood, jnp.maximum(label, 0) * log_likelihood[0].size + pixel)
        for label in (old, new)
    ]
    gain = own[1] - own[0] + 2 * jnp.asarray(field.coupling) * (alike[1] - alike[0])
    return jnp.where(test * proposal(alike[1], field) < jnp.exp(gain) * proposal(alike[0], field), new, old)


def _split(image: Int[Array, "row col"], margins: tuple[tuple[int, int], ...], fill: int) -> Quarters:
    padded = jnp.pad(image, margins, constant_values=fill)
    return {(row, col): padded[row::2, col::2] for row, col in np.ndindex(2, 2)}


def _neighbours(quarters: Quarters, parity: tuple[int, int], number: int) -> list[Quarter]:
    """Return the labels beside the pixels of one quarter, as one image for each direction."""
    onward = np.array(ONWARD[: number // 2])
    places = (np.r_[onward, -onward] + parity).tolist()
    return [shifted(quarters[row % 2, col % 2], (row // 2, col // 2), _OUTSIDE) for row, col in places]
