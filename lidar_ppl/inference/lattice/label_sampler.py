"""The sweep of a Potts field whose pixels' own likelihoods are known, for the chain runner."""

from functools import partial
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
_CAP = 4.0  # nats that one pixel may give or take in the start, and by which its own photons decide it
_LARGE_PATCH, _FEWEST_BLOCKS = (
    200,
    1 / 8,
)  # undecided pixels that need block moves in every sweep; their least share


def blurred(log_likelihood: Float[np.ndarray, "row col label"]) -> Float[np.ndarray, "row col label"]:
    """Pooled over a few pixels, for a start."""
    return ndimage.gaussian_filter(
        (log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-_CAP), (1.5, 1.5, 0)
    )


def block_share(log_likelihood: Float[np.ndarray, "row col label"]) -> float:
    """Of the sweeps, that take block moves. Where undecided pixels form only small patches, single pixels mix well."""
    second, best = np.moveaxis(np.sort(log_likelihood)[..., -2:], -1, 0)
    patches = ndimage.label(best - second < _CAP, np.ones((3, 3)))[0]
    largest = np.bincount(patches.ravel())[1:].max(initial=0)
    return float(np.clip(max(largest / _LARGE_PATCH, _PIXEL_STEPS / patches.size), _FEWEST_BLOCKS, 1))


class LabelSampler(Sampler):
    """Its position is `label`. Chains start from the own evidence, mixed in different shares with `blurred`."""

    log_likelihood: Float[Array, "row col label"]
    blurred: Float[Array, "row col label"]
    priors: dict[str, Potts]
    block_share: Float[Array, ""]

    @classmethod
    def of(cls, log_likelihood: Float[np.ndarray, "row col label"], prior: Potts) -> "LabelSampler":
        own = np.float32(log_likelihood - log_likelihood.max(-1, keepdims=True)).clip(-1e4)
        return cls(
            jnp.asarray(own), jnp.asarray(blurred(own)), {"labels": prior}, jnp.float32(block_share(own))
        )

    def start(self, key: PRNGKeyArray, priors: Any, spread: Array) -> Position:
        return {"label": (self.blurred + 0.3 * spread * self.log_likelihood).argmax(-1)}

    def sweep(
        self, key: PRNGKeyArray, priors: Any, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        def move(turn: Array, label: Array) -> Array:
            return block_sweep(jax.random.fold_in(key, turn), priors["labels"], label, self.log_likelihood)

        rounds = np.clip(_PIXEL_STEPS // position["label"].size, 1, _MOST_ROUNDS)
        label = position["label"]
        if label.size <= _PIXEL_STEPS:
            label = lax.fori_loop(0, int(rounds), move, label)
        else:
            for_choice, for_pixels = jax.random.split(jax.random.fold_in(key, 1))
            by_pixel = partial(priors["labels"].sweep, for_pixels, label, self.log_likelihood)
            blocks = jax.random.uniform(for_choice) < self.block_share
            label = lax.cond(blocks, partial(move, jnp.int32(0), label), by_pixel)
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
