"""Priors that models are composed of. A hyperparameter left as None is learned from the photons."""

from lidar_ppl.priors.gamma import Gamma

__all__ = ["Gamma"]
