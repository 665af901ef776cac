"""What the lattice engine is given."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up, unfused
from lidar_ppl.inference.evidence.depth_cells import Cells, DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import LocalGamma, Volume
from lidar_ppl.inference.lattice.belief_propagation import Edges
from lidar_ppl.inference.lattice.potentials import Size
from lidar_ppl.inference.lattice.transitions import contrasts
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.priors import PairField

Hyperparameters = dict[str, Any]
OF_FIELD = "depths."  # The names of the depth field's own hyperparameters begin with this.


class Priors(NamedTuple):
    """The priors, and their hyperparameters by name.

    Besides the depth field's, these are `coupling`, `slope_spread` (in widths of the response), `guide_weight`, and
    the mean and the spread of each rate, such as `signal_photons` and `signal_spread`.

    Attributes:
        field: The prior on depths, placed on the scan's window.
        signal, background: Their shapes, and their means relative to the hyperparameter.
        start: The value from which each hyperparameter is learned.
        given, is_given: The values that are not to be learned, and which they are.
    """

    field: PairField
    signal: LocalGamma
    background: LocalGamma
    start: Hyperparameters
    given: Hyperparameters
    is_given: Hyperparameters

    def chosen(self, learned: Hyperparameters, applies: Any = True) -> Hyperparameters:
        """Return the learned values, with the given ones in their place if that `applies`."""
        return {x: jnp.where(self.is_given[x] & applies, self.given[x], learned[x]) for x in learned}

    def field_at(self, values: Hyperparameters) -> PairField:
        own = {name.removeprefix(OF_FIELD): x for name, x in values.items() if name.startswith(OF_FIELD)}
        return self.field.replace(**own)


class Variant(NamedTuple):
    """The choices that are compiled into the program.

    Attributes:
        neighbours: The number of a pixel's neighbours in the field of presence.
        sloped: Whether the steps in depth are taken about a local slope.
        foggy: Whether the background's shape in time is learned for each pixel.
        size: The scan's own size, if the depth field differs from place to place.
    """

    neighbours: int = 8
    sloped: bool = True
    foggy: bool = False
    size: Size = None


class Others(NamedTuple):
    """Surfaces that are already known, beside the one that is sought.

    Attributes:
        rate: Their rate at each entry of the photons, in photons a window.
        gap: The least number of bins by which two returns in a pixel lie apart.
    """

    rate: Float[Array, "entry"]
    depth: Float[Array, "slot row col"]
    presence: Float[Array, "slot row col"]
    gap: Array

    def crowding(self, photons: PhotonList, background: Image) -> PhotonList:
        """Return the photons with the `crowding` of these surfaces and the stray light, at this background."""
        return _crowded(
            photons, self.rate if photons.stray is None else self.rate + photons.stray, background
        )

    def room(self, cells: Cells) -> Volume:
        """Return the probability that none of these surfaces is too close to each cell."""
        near = ((self.gap - abs(cells.depth - self.depth[..., None])) / cells.width.clip(1) + 0.5).clip(0, 1)
        return unfused(reduce(jnp.multiply, 1 - self.presence[..., None] * near))


class Problem(NamedTuple):
    photons: PhotonList
    instrument: Instrument
    cells: DepthCells
    priors: Priors
    others: Others | None = None

    def beside(self, background: Image) -> "Problem":
        """Return the problem with the known surfaces and the stray light counted as a part of this background."""
        if self.others is not None:
            return self._replace(photons=self.others.crowding(self.photons, background))
        if self.photons.stray is None:
            return self
        return self._replace(photons=_crowded(self.photons, self.photons.stray, background))

    def edge_logits(self, values: Hyperparameters) -> Edges:
        """Return what a change in brightness, in the counts or in a camera's image, adds to the log-odds of a jump."""
        logits, guide = contrasts(self.photons) * values.get(f"{OF_FIELD}edge_weight", 0), self.photons.guide
        return logits + values["guide_weight"] * guide.edges if guide else logits

    def covariates(self) -> Float[Array, "3 2 row col"]:
        """Return the three terms of the log-odds of a jump, without their coefficients."""
        counts, guide = contrasts(self.photons), self.photons.guide
        return jnp.stack([jnp.ones_like(counts), counts, guide.edges if guide else 0 * counts])


def _crowded(photons: PhotonList, rate: Float[Array, "entry"], background: Image) -> PhotonList:
    """The `background` is at unit dwell."""
    return photons._replace(crowding=rate / look_up(background * photons.dwell + 1e-12, photons.owner))
