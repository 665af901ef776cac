"""Counts beside their expected values."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

SIGMAS = 5.0  # standard deviations, from which a residual is beyond chance


class Counted(NamedTuple):
    place: Float[np.ndarray, "part"]
    counts: Float[np.ndarray, "*group part"]
    expected: Float[np.ndarray, "*group part"]

    def pooled(self) -> "Counted":
        return Counted(self.place, self.counts.sum(0), self.expected.sum(0))

    def deviations(self) -> Float[np.ndarray, "*group part"]:
        """Anscombe's residuals, which have unit variance even where few photons are expected."""
        return 2 * (np.sqrt(self.counts + 3 / 8) - np.sqrt(self.expected.clip(0) + 3 / 8))

    def beyond(self, sigmas: float) -> Float[np.ndarray, "*group part"]:
        """The photons of each residual that lie beyond so many standard deviations."""
        size = abs(self.deviations())
        return abs(self.counts - self.expected) * (size - sigmas).clip(0) / size.clip(1e-9)
