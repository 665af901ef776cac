"""Bayesian single-photon lidar: photons in, 3D scenes with uncertainty out. docs/api.md lists all that is public."""

from importlib.metadata import version as _version

import lazy_loader as _lazy_loader

__version__ = _version("lidar-ppl")
# The names in __init__.pyi are loaded on first use, so that `lidar-ppl --help` does not wait for JAX.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
