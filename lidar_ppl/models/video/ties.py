"""Learns how far neighbouring pixels and successive frames agree, by counting what the last frames showed."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logit
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl.inference.evidence.depth_cells import DepthCells
from lidar_ppl.inference.lattice.neighbourhoods import Stack
from lidar_ppl.inference.lattice.transitions import present
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.video.belief import Ties
from lidar_ppl.priors.guided_field import onward

NAMES = "depth_smoothness", "jump_odds", "coupling", "change_rate", "guide_weight"
_KEPT = 0.9  # of the counts, after a frame
# The mean step in response widths, and the shares of jumps, of outlines and of new surfaces: at the start, and bounds.
_FIRST, _LEAST, _MOST = np.array(
    [[0.3, 0.02, 0.02, 1e-3], [0.1, 5e-3, 5e-3, 3e-4], [1, 0.3, 0.2, 0.01]], np.float32
)
_FIRST_PAIRS = 100.0  # that the starting values count for
_ABSENT = 0.8  # the probability of no surface where nothing is known
_POOLED = 12.0  # nats that a pool is expected to gain from a surface
_NARROWEST, _WIDEST = 0.6, 4.0  # pixels
_SLACK = 0.1  # of a neighbour's belief, that goes to each cell beside on account of the cells' own width


def anywhere(cells: DepthCells) -> Float[Array, "cell"]:
    return (1 - _ABSENT) * cells.uniform + _ABSENT * (np.arange(len(cells.depth)) == len(cells.depth) - 1)


class Agreement(NamedTuple):
    """Fading sums, from which `NAMES` follow.

    Attributes:
        found, among: For the first four.
        contrasts: The guide's, to the powers 0, 1 and 2, over the pairs of one surface and over the others.
        given: Those that a user gave. One that is learned is negative.
    """

    found: Float[Array, "4"]
    among: Float[Array, "4"]
    contrasts: Float[Array, "2 3"]
    given: Float[Array, "5"]

    @classmethod
    def unknown(cls, given: Float[Array, "5"]) -> Self:
        return cls(jnp.zeros(4), jnp.zeros(4), jnp.zeros((2, 3)), given)

    def options(self, neighbours: Array) -> Float[Array, "4"]:
        """The coupling is that at which a pixel differs from unanimous neighbours as often as two neighbours do."""
        step, jump, outline, change = (
            (self.found + _FIRST_PAIRS * _FIRST) / (self.among + _FIRST_PAIRS)
        ).clip(_LEAST, _MOST)
        learned = jnp.stack([1 / step, jump / (1 - jump), -logit(outline) / (2 * neighbours), change])
        return jnp.where(self.given[:4] < 0, learned, self.given[:4])

    def guide_weight(self) -> Array:
        """The slope of the log-odds of a jump, by linear discriminant analysis."""
        number, total, squares = self.contrasts.T
        means = total / (number + _FIRST_PAIRS / 4)
        variance = (squares.sum() + _FIRST_PAIRS) / (number.sum() + _FIRST_PAIRS)
        return jnp.where(self.given[4] < 0, ((means[1] - means[0]) / variance).clip(0, 2), self.given[4])

    def ties(
        self, cells: DepthCells, unit: Array, worth: Array, bonds: Stack, neighbours: Array, elapsed: Array
    ) -> Ties:
        """`worth` is the nats that a pixel is expected to gain from a return in one frame."""
        smoothness, jump_odds, coupling, change = self.options(neighbours)
        return Ties(
            anywhere(cells),
            jnp.minimum(_SLACK + unit / (2 * smoothness * cells.step), 1 / 3),
            jump_odds / (1 + jump_odds) + 1e-6,
            jax.nn.sigmoid(-2 * neighbours * coupling) + 1e-6,
            jnp.minimum(change * elapsed, 0.5),
            jnp.sqrt(_POOLED / (2 * jnp.pi * worth + 1e-9)).clip(_NARROWEST, _WIDEST),
            bonds,
        )

    def counted(self, depth: Image, chance: Image, presence: Image, new: Image, photons: PhotonList) -> Self:
        """`depth` is in response widths, and `new` the probability that a pixel's surface is new."""
        inside = photons.inside
        pairs, there = present(inside), presence > 0.5
        sure, step = pairs * (chance > 0.8) * onward(chance > 0.8), abs(onward(depth) - depth)
        near = sure * (step < 2)
        found = near * step, sure - near, pairs * (there != onward(there)), new
        among = near, sure, pairs, inside
        contrasts = self.contrasts
        if photons.guide:
            kinds, powers = (
                jnp.stack([near, found[1] + found[2]]),
                jnp.stack([photons.guide.edges**k for k in range(3)]),
            )
            contrasts = _KEPT * contrasts + (kinds[:, None] * powers).sum((2, 3, 4))
        return self._replace(
            contrasts=contrasts,
            found=_KEPT * self.found + jnp.stack([x.sum() for x in found]),
            among=_KEPT * self.among + jnp.stack([x.sum() for x in among]),
        )
