"""Markov kernels in BlackJAX's form.

Each module has `init`, `build_kernel`, an Info tuple, and `as_top_level_api`, which gives a `SamplingAlgorithm`.
A position is a dictionary of the arrays that the kernel moves; all that it conditions on is an argument.
Depths are in the scan's own bins, and photon numbers at unit dwell.
"""

from lidar_ppl.inference.kernels import (
    anomalies,
    birth_death,
    depth_lines,
    depth_metropolis,
    depth_patches,
    gibbs,
    mixture_hmc,
    mixture_metropolis,
    photon_assignment,
    reversible_jump,
    shape_metropolis,
)
from lidar_ppl.inference.kernels.depth_target import DepthTarget
from lidar_ppl.inference.kernels.mixture import Mixture
from lidar_ppl.inference.kernels.returns import Returns
from lidar_ppl.likelihood.photons import Photons

__all__ = [
    "DepthTarget", "Mixture", "Photons", "Returns", "anomalies", "birth_death", "depth_lines", "depth_metropolis",
    "depth_patches", "gibbs", "mixture_hmc", "mixture_metropolis", "photon_assignment", "reversible_jump",
    "shape_metropolis",
]  # fmt: skip
