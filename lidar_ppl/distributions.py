"""The observation models and the priors as NumPyro distributions. docs/numpyro.md describes them."""

from lidar_ppl.likelihood.distributions import Counts, MarginalCounts
from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.stray_light import StrayLight
from lidar_ppl.priors.distributions import FieldPrior

__all__ = ["Counts", "FieldPrior", "MarginalCounts", "Scene", "StrayLight"]
