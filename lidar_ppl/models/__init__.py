"""The model zoo. Each class is an immutable pytree whose fields are priors and settings."""

from lidar_ppl.inference.sampler import Sampling
from lidar_ppl.models.base import Model
from lidar_ppl.models.classification import Classification
from lidar_ppl.models.fast_detection import FastDetection
from lidar_ppl.models.matched_filter import MatchedFilter
from lidar_ppl.models.multi_return import MultiReturn
from lidar_ppl.models.spatial_detection import SpatialDetection
from lidar_ppl.models.surface import Surface
from lidar_ppl.models.unmixing import Unmixing

__all__ = [
    "Classification",
    "FastDetection",
    "MatchedFilter",
    "Model",
    "MultiReturn",
    "Sampling",
    "SpatialDetection",
    "Surface",
    "Unmixing",
]

BY_NAME: dict[str, type[Model]] = {
    model.name: model
    for model in (
        Surface,
        FastDetection,
        SpatialDetection,
        MultiReturn,
        Unmixing,
        Classification,
        MatchedFilter,
    )
}
