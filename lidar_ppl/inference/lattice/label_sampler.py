"""The sweep of a Potts field whose pixels' own likelihoods are known, for the chain runner."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray
from scipy import ndimage

from lidar_ppl.inference.kernels.base import Position
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.inference.mcmc.sampler import Record, Sampler
from lidar_ppl.priors import Potts

_PIXEL_STEPS, _MOST_ROUNDS = 4096, 3  # a sweep of a small image repeats its moves, which cost next to nothing
_CAP = 4.0  # nats that one pixel may give or take in the start


def blurred(log_likelihood: Float[np.ndarray, "row col label"]) -> Float[np.ndarray, "row col label"]:
    """Pooled over a few pixels, for a start."""
    return ndimage.gaussian_filter(
        (log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-_CAP), (1.5, 1.5, 0)
    )


class LabelSampler(Sampler):
    """Its position is `label`. Chains start from the own evidence, mixed in different shares with `blurred`."""

    log_likelihood: Float[Array, "row col label"]
    blurred: Float[Array, "row col label"]
    priors: dict[str, Potts]

    @classmethod
    def of(cls, log_likelihood: Float[np.ndarray, "row col label"], prior: Potts) -> "LabelSampler":
        own = np.float32(log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-1e4)
        return cls(jnp.asarray(own), jnp.asarray(blurred(own)), {"labels": prior})

    def start(self, key: PRNGKeyArray, priors: Any, spread: Array) -> Position:
        return {"label": (self.blurred + 0.3 * spread * self.log_likelihood).argmax(-1)}

    def sweep(
        self, key: PRNGKeyArray, priors: Any, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        def move(turn: Array, label: Array) -> Array:
            return block_sweep(jax.random.fold_in(key, turn), priors["labels"], label, self.log_likelihood)

        rounds = np.clip(_PIXEL_STEPS // position["label"].size, 1, _MOST_ROUNDS)
        label = lax.fori_loop(0, int(rounds), move, position["label"])
        return {"label": label}, {"changed": jnp.mean(label != position["label"])}

    def field_states(self, position: Position) -> dict[str, Any]:
        return {"labels": position["label"]}

    def record(self, priors: Any, position: Position) -> Record:
        label = position["label"]
        given_rest = jax.nn.softmax(
            jnp.moveaxis(priors["labels"].conditional_logits(label), 0, -1) + self.log_likelihood
        )
        shares = {f"label_{k}_share": jnp.mean(label == k) for k in range(given_rest.shape[-1])}
        members = label[..., None] == jnp.arange(given_rest.shape[-1])
        return Record(shares, {"label": given_rest}, {"label": label.astype(jnp.int16)}, {"label": members})
