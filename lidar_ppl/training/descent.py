"""Stochastic gradient descent on the scores, with one scene in each step."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from lidar_ppl._compute.xla import tuned_jit
from lidar_ppl.inference.lattice.trained.network import Weights
from lidar_ppl.training.examples import Example
from lidar_ppl.training.scores import gradient

_LONGEST_GRADIENT = 8.0
_WARMUP = (
    0.01  # The learning rate rises over this share of the steps, and then falls to zero in a straight line.
)


class Progress(NamedTuple):
    """All that is needed to go on after so many steps."""

    step: int
    weights: Weights
    optimiser: Any


class Descent:
    """Muon (Jordan et al. 2024) moves the matrices, and Adam the other weights."""

    def __init__(self, steps: int, rate: float) -> None:
        def schedule(step: Any) -> Any:
            return rate * jnp.minimum((step + 1) / (_WARMUP * steps + 1), 1 - step / steps)

        self.steps = steps
        self._optimiser = optax.chain(
            optax.clip_by_global_norm(_LONGEST_GRADIENT),
            optax.contrib.muon(schedule, weight_decay=0.02, adam_b2=0.99),
        )

    def start(self, weights: Weights) -> Progress:
        return Progress(0, weights, self._optimiser.init(weights))

    def run(
        self, progress: Progress, example: Callable[[int], Example]
    ) -> Iterator[tuple[Progress, np.ndarray]]:
        """Yield the progress and the scores after each step. A gradient that is not finite counts as zero."""

        @jax.jit
        def update(slopes: Weights, weights: Weights, state: Any) -> tuple[Weights, Any]:
            finite = jnp.isfinite(sum(x.sum() for x in slopes.values()))
            slopes = {name: jnp.where(finite, x, 0) for name, x in slopes.items()}
            changes, state = self._optimiser.update(slopes, state, weights)
            return optax.apply_updates(weights, changes), state

        for step in range(progress.step, self.steps):
            slopes, scores = tuned_jit(gradient)(progress.weights, example(step))
            progress = Progress(step + 1, *update(slopes, progress.weights, progress.optimiser))
            yield progress, np.asarray(scores)
