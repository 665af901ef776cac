"""What the surface solver is given, and what it carries from pass to pass."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lidar_ppl._compute.photon_list import PhotonList
from lidar_ppl._compute.xla import look_up, unfused
from lidar_ppl.inference.evidence.depth_cells import Cells, DepthCells
from lidar_ppl.inference.evidence.fisher_scoring import Instrument
from lidar_ppl.inference.evidence.plug_in import Volume
from lidar_ppl.inference.lattice import belief_propagation as bp
from lidar_ppl.inference.lattice.presence_field import Presence
from lidar_ppl.likelihood.photons import Image
from lidar_ppl.models.surface import edges
from lidar_ppl.models.surface.brightness import Brightness, Given
from lidar_ppl.models.surface.depth_posterior import Peak
from lidar_ppl.models.surface.potentials import Size
from lidar_ppl.priors import PairField

OWN = "coupling", "guide_weight"  # the hyperparameters that are not the depth field's


class Settings(NamedTuple):
    """
    Attributes:
        field: On the scan's window, with each hyperparameter that is `free` at its start. So is `coupling`.
        looseness: How far the priors of `depth_prior` add to the field, from 0 to 1.
        slope_spread: In widths of the response. It may be infinite.
        overall: Whether a depth is estimated by its overall mean.
        nodes: Of the last pass's evidence.
        guide_weight: Given, or at its start.
    """

    coupling: Any
    field: PairField
    free: dict[str, Any]
    signal: Given
    background: Given
    looseness: Any
    slope_spread: Any
    overall: Any
    nodes: Any
    guide_weight: Any

    def start(self) -> dict[str, Array]:
        """The hyperparameters that are given or learned."""
        return {name: getattr(self if name in OWN else self.field, name) for name in self.free}

    def field_at(self, known: dict[str, Array]) -> PairField:
        return self.field.replace(**{name: x for name, x in known.items() if name not in OWN})


class Variant(NamedTuple):
    """What is compiled in.

    Attributes:
        planar: Whether depths are refined under local planes, and not under the field itself.
        foggy: Whether the background's shape is learned for each pixel.
        size: The scan's own, if the field differs from place to place.
    """

    neighbours: int
    planar: bool
    foggy: bool
    size: Size


class Others(NamedTuple):
    """Surfaces that are already known, beside the one that is sought.

    Attributes:
        rate: Theirs at each entry of the photons, in photons a window.
        gap: The bins by which a pixel's returns lie apart, at least.
    """

    rate: Float[Array, "entry"]
    depth: Float[Array, "slot row col"]
    presence: Float[Array, "slot row col"]
    gap: Array

    def crowding(self, photons: PhotonList, background: Image) -> PhotonList:
        """The photons with their `crowding`, given this background at unit dwell."""
        return photons._replace(
            crowding=self.rate / look_up(background * photons.dwell + 1e-12, photons.owner)
        )

    def room(self, cells: Cells) -> Volume:
        """The probability that none of them is too close to each cell."""
        near = ((self.gap - abs(cells.depth - self.depth[..., None])) / cells.width.clip(1) + 0.5).clip(0, 1)
        return unfused(reduce(jnp.multiply, 1 - self.presence[..., None] * near))


class Problem(NamedTuple):
    photons: PhotonList
    instrument: Instrument
    cells: DepthCells
    settings: Settings
    size: Size
    others: Others | None

    def beside(self, light: Brightness) -> "Problem":
        """With any known surfaces as a part of this background."""
        if self.others is None:
            return self
        return self._replace(photons=self.others.crowding(self.photons, light.own_background))

    @property
    def loopy(self) -> bool:
        return min(self.photons.inside.shape) > 1

    def field(self, known: dict[str, Array]) -> PairField:
        return self.settings.field_at(known)

    def edge_logits(self, known: dict[str, Array]) -> bp.Edges:
        """What the change in brightness adds to the log-odds of each jump."""
        logits = edges.contrasts(self.photons) * known.get("edge_weight", 0)
        return logits + known["guide_weight"] * self.photons.guide.edges if self.photons.guide else logits

    def bonds(self, known: dict[str, Array]) -> Float[Array, "8 row col"] | None:
        """How far the camera shows each neighbour to be like the pixel."""
        return self.photons.guide and self.photons.guide.bonds(known["guide_weight"])


class State(NamedTuple):
    """
    Attributes:
        fog: Its share of each pixel's background.
        known: The hyperparameters.
        shifts: The slopes, in cells.
        landing: The depths that jumps land on.
        columns: Belief propagation's messages.
    """

    light: Brightness
    fog: Image | None
    presence: Presence
    known: dict[str, Array]
    shifts: Int[Array, "2 row col"]
    landing: Float[Array, "block_row block_col cell"]
    columns: Volume
    posterior: Volume
    log_bayes_factor: Image
    peak: Peak
