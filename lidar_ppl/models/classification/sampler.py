"""The sweep of the classification model with its depths and photon numbers, for priors that tie those."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from lidar_ppl._compute.draws import draw_gamma
from lidar_ppl._compute.xla import add_layers
from lidar_ppl.inference import mmle
from lidar_ppl.inference.kernels import depth_proposal, gibbs, photon_assignment
from lidar_ppl.inference.kernels.base import Position, State
from lidar_ppl.inference.lattice.label_moves import block_sweep
from lidar_ppl.inference.mcmc.one_depth import OneDepthSampler, acceptance_rates


class ClassSampler(OneDepthSampler):
    """Its position also has `label`, whose prior is the field "labels" with these `log_weights`.

    Attributes:
        shape, rate: Of each class's signals.
        first_label: Where chains start, but for a share of the pixels that grows with their spread.
    """

    log_weights: Float[Array, "*pixel label"]
    shape: Float[Array, "class band"]
    rate: Float[Array, "class band"]
    first_label: Int[Array, "row col"]

    def returned_signal(self, position: Position) -> Array:
        return (position["label"] > 0) * position["signal"]

    def start(self, key: PRNGKeyArray, priors: mmle.Priors, spread: Array) -> Position:
        keys, size = jax.random.split(key, 3), self.first_label.shape
        other = jax.random.randint(keys[0], size, 0, len(self.shape) + 1)
        label = jnp.where(jax.random.bernoulli(keys[1], spread / 2, size), other, self.first_label)
        signal = jnp.divide(*self._signal_prior(label))
        background = jnp.broadcast_to(2 ** (spread - 0.5) * self.independent["background"].mean, signal.shape)
        position = {"label": label, "depth": self.first_depth, "signal": signal, "background": background}
        return self.with_corners(keys[2], priors, position)

    def sweep(
        self, key: PRNGKeyArray, priors: mmle.Priors, position: Position, warmed: ArrayLike = 1.0
    ) -> tuple[Position, dict[str, Array]]:
        def photon_numbers(x: Position) -> Any:
            gammas = self._signal_prior(x["label"]), self.gamma_prior("background", priors, x)
            gammas = jax.tree.map(lambda y: jnp.broadcast_to(y, x["signal"].shape), gammas)
            return photon_assignment.as_top_level_api(
                self.photons, x["label"] > 0, x["depth"], gammas, self.excess("background")
            )

        keys = jax.random.split(key, 3)
        position = position | self._relabel(keys[0], priors, position)
        blocks = self.depth_blocks(priors) | {
            "photons": gibbs.Block(("signal", "background"), photon_numbers)
        }
        (position,), info = gibbs.build_kernel()(keys[1], State(position), blocks)
        return self.move_gamma_fields(keys[2], priors, position, info["photons"].returned), acceptance_rates(
            info
        )

    def field_states(self, position: Position) -> dict[str, Any]:
        return {"labels": position["label"], **super().field_states(position)}

    def _relabel(self, key: PRNGKeyArray, priors: Any, x: Position) -> Position:
        """By Carlin and Chib's method: each class but a pixel's own draws signals from its prior, and all compete."""
        keys, photons, guide, depth = (
            jax.random.split(key, 3),
            self.photons,
            self.guide or self.photons,
            x["depth"],
        )
        by_class = self.shape[..., None, None], self.rate[..., None, None] * jnp.ones(depth.shape)
        own = jnp.arange(1, len(self.shape) + 1)[:, None, None, None] == x["label"]
        signals, log_weight = (
            jnp.where(own, x["signal"], draw_gamma(keys[0], *by_class)),
            jnp.zeros(depth.shape),
        )
        if "depths" not in priors:  # an empty pixel then proposes a depth too
            depth = jnp.where(x["label"] > 0, depth, depth_proposal.draw(keys[1], guide))
            log_weight = depth_proposal.log_weight(guide, depth, guide.sum(lambda h: (h,), (depth,))[0])
            log_weight += sum(excess(depth) for excess in self.excess("depth").values())

        def log_odds(signal: Array) -> Array:
            return add_layers(photons.log_likelihood_ratio(depth, signal, x["background"])[0]) + log_weight

        scores = jnp.pad(jnp.moveaxis(lax.map(log_odds, signals), 0, -1), ((0, 0), (0, 0), (1, 0)))
        label = block_sweep(keys[2], priors["labels"], x["label"], scores + self.log_weights)
        signal = jnp.take_along_axis(signals, jnp.maximum(label - 1, 0)[None, None], 0)[0]
        return {"label": label, "signal": signal, "depth": depth}

    def _signal_prior(self, label: Array) -> tuple[Array, Array]:
        index = jnp.maximum(label - 1, 0)
        return self.shape.T[:, index], self.rate.T[:, index]
