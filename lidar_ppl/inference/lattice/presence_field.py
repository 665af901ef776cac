"""The marginals of an Ising field whose pixels' own log-odds are known, and its coupling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from lidar_ppl._compute.xla import unfused
from lidar_ppl.inference.lattice.neighbourhoods import Stack, blur, local_mean, neighbour_sum
from lidar_ppl.likelihood.photons import Image

_STEPS, _DAMPING = 25, 0.3
_CLOSE, _NEAR, _WIDE = 1.5, 2.5, 8.0  # pixels
_CAP, _WIDE_CAP = 3.0, 0.2  # nats, that one pixel and one small patch may count for
_BRIGHT = 0.8  # nats a pixel, from which a surface lends no significance to the faint pixels around
_SIGNIFICANT = 14.0  # nats in a Gaussian window
_CLEAR_PATCH, _CLEAR_GAP = 12.0, 6.0  # nats in 3 × 3 pixels, for a surface and against one
# An outline starts where the evidence is this share of that nearby, less so many nats.
_OUTLINE, _LEEWAY = 0.72, 0.02
_ALONE = 0.2  # the share of its surroundings with a surface, below which a clear patch is a small object
_MOST_DOUBT = 0.4
_COUPLINGS = np.array([0.02, 0.06, 0.12, 0.2, 0.3, 0.4, 0.6, 0.8, 1], np.float32)  # of the greatest
_MOST_PIXELS = 100.0  # that the image counts for in learning the coupling, or any slight bias would decide it


class Presence(NamedTuple):
    """
    Attributes:
        field: The log-odds without the pixel's own.
        coupling: The one that the pixels suggest.
        doubt: The least probability that a pixel should be given: that its whole surroundings hold a faint surface.
            The marginals stay in one of the field's phases, and are sure of it even where the photons favour neither.
    """

    probability: Image
    field: Image
    coupling: Array
    doubt: Image


def marginals(
    log_odds: Image,
    inside: Image,
    coupling: Array,
    greatest: float,
    neighbours: int,
    bonds: Stack | None = None,
) -> Presence:
    """By belief propagation, with a pixel's marginal standing for its messages. `bonds` weight the neighbours."""
    around, bond = local_mean(log_odds.clip(-_CAP, _CAP), inside, _NEAR), jnp.tanh(coupling).clip(0, 1 - 1e-6)

    def update(_: Array, last: tuple[Image, Image]) -> tuple[Image, Image]:
        passed = bond * last[0] * inside
        field = neighbour_sum(unfused(jnp.log((1 + passed) / (1 - passed))), neighbours, bonds)
        return _DAMPING * last[0] + (1 - _DAMPING) * jnp.tanh((field + log_odds) / 2), field

    clear, gap = _clear_patches(log_odds, inside)
    start = _start(log_odds, around, inside) | (clear & (log_odds > 0))
    spin, field = lax.fori_loop(0, _STEPS, update, (2.0 * start - 1, log_odds))
    # A coupling that suits a large object charges 20 nats for the outline of a small one or a hole: it is waived.
    field = jnp.where(clear & (local_mean(spin, inside, _NEAR) < 2 * _ALONE - 1), field.clip(0), field)
    field = jnp.where(gap & (log_odds < 0), jnp.minimum(field, 0), field)
    probability = jax.nn.sigmoid(field + log_odds) * inside

    # The coupling is the one under which the neighbours best predict each pixel's photons.
    agreement = neighbour_sum(2 * probability - inside, neighbours, bonds)
    chance = jax.nn.sigmoid(2 * greatest * _COUPLINGS[:, None, None] * agreement)
    fit = (inside * jnp.log(1.000001 - chance + chance * jnp.exp(log_odds.clip(-20, 20)))).sum((1, 2))
    fit = fit * jnp.minimum(_MOST_PIXELS / inside.sum(), 1) - np.log(_COUPLINGS / 0.6) ** 2
    doubt = _MOST_DOUBT * jax.nn.sigmoid(2 * np.pi * _NEAR**2 * around) * jnp.exp(jnp.minimum(log_odds, 0))
    return Presence(probability, field, greatest * (jax.nn.softmax(fit) * _COUPLINGS).sum(), doubt)


def doubt_of_surface(log_odds: Image, inside: Image) -> Image:
    """The least probability that a pixel should be given of holding no surface: the mirror of `Presence.doubt`.

    The coupling carries a faint surface on into a narrow sky, and is sure of it where no photon close by agrees.
    """
    close = 2 * np.pi * _CLOSE**2 * local_mean(log_odds.clip(-_CAP, _CAP), inside, _CLOSE)
    return _MOST_DOUBT * jax.nn.sigmoid(-close) * jnp.exp(-log_odds.clip(0))


def _start(log_odds: Image, around: Image, inside: Image) -> Bool[Array, "row col"]:
    """Present only where the surroundings' evidence is beyond chance.

    A sky that once filled with faint ghosts would never empty again, since no single pixel pays for the new outline.
    For the same reason an outline starts on its inner side: a surface has the evidence to push it out.
    """
    faint = jnp.minimum(around, _WIDE_CAP) * (2 - 2 * around / _BRIGHT).clip(0, 1)
    wide, reached = blur(jnp.stack([faint * inside, inside]), _WIDE)
    wide *= jnp.sqrt(2 * np.pi * _WIDE**2 / reached.clip(1))
    significant = jnp.maximum(wide, 2 * np.pi * _NEAR**2 * around) > _SIGNIFICANT
    within = around > _OUTLINE * local_mean(around.clip(0, 1), inside, _NEAR) - _LEEWAY
    return significant & within


def _clear_patches(log_odds: Image, inside: Image) -> tuple[Bool[Array, "row col"], Bool[Array, "row col"]]:
    """Whether a pixel is one of 3 × 3 that clearly hold a surface, and that clearly hold none."""
    bounded = log_odds.clip(-2, 4) * inside
    total = bounded + neighbour_sum(bounded)
    clear = unfused(1.0 * jnp.stack([total > _CLEAR_PATCH, total < -_CLEAR_GAP], -1))
    near = clear + neighbour_sum(clear) > 0
    return near[..., 0], near[..., 1]
