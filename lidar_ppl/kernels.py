"""Markov kernels in BlackJAX's form. docs/api.md lists them, and `lidar_ppl.inference.kernels` holds them."""

from lidar_ppl.inference.kernels import *  # noqa: F403
from lidar_ppl.inference.kernels import __all__ as __all__
