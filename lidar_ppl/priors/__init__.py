"""Priors that models are composed of. A hyperparameter left as None is learned from the photons."""

from lidar_ppl.priors.anomaly_field import AnomalyField
from lidar_ppl.priors.depth_field import DepthField
from lidar_ppl.priors.field import Range
from lidar_ppl.priors.gamma import Gamma
from lidar_ppl.priors.gamma_field import GammaField
from lidar_ppl.priors.graph import Graph
from lidar_ppl.priors.graph_field import GraphField
from lidar_ppl.priors.hierarchical_gamma import HierarchicalGamma
from lidar_ppl.priors.local_field import LocalField
from lidar_ppl.priors.pair_field import PairField
from lidar_ppl.priors.potts import Ising, Potts
from lidar_ppl.priors.second_order_field import SecondOrderField

__all__ = [
    "AnomalyField",
    "DepthField",
    "Gamma",
    "GammaField",
    "Graph",
    "GraphField",
    "HierarchicalGamma",
    "Ising",
    "LocalField",
    "PairField",
    "Potts",
    "Range",
    "SecondOrderField",
]
