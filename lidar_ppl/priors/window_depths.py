"""A prior on depths in the input's bins, as kernels see it."""

from typing import Self

import jax.numpy as jnp
from jaxtyping import Array

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.priors.general import General
from lidar_ppl.struct import Struct


class WindowDepths(Struct):
    prior: General
    origin: float
    stride: int
    bins: int

    @classmethod
    def of(cls, prior: General, scan: Scan) -> Self:
        return cls(prior, scan.to_input_bins(0.0), scan.stride, scan.bins)

    def log_excess(self, depth: Array) -> Array:
        """log(density / the uniform one), at depths in the scan's own bins."""
        return self.prior.log_prob(self.origin + self.stride * depth) + jnp.log(self.stride * self.bins)
