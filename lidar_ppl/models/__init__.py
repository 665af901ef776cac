"""The model zoo. Each class is an immutable pytree whose fields are priors and settings."""

from lidar_ppl.inference.mcmc.sampler import Sampling
from lidar_ppl.models.base import Model
from lidar_ppl.models.catalogue import ENTRIES
from lidar_ppl.models.classification.model import Classification
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.layers.model import Layers
from lidar_ppl.models.matched_filter.model import MatchedFilter
from lidar_ppl.models.multi_return.model import MultiReturn
from lidar_ppl.models.spatial_detection.model import SpatialDetection
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.models.terrain.model import Terrain
from lidar_ppl.models.unmixing.model import Unmixing
from lidar_ppl.models.video.model import Video

__all__ = [
    "Classification",
    "FastDetection",
    "Layers",
    "MatchedFilter",
    "Model",
    "MultiReturn",
    "Sampling",
    "SpatialDetection",
    "Surface",
    "Terrain",
    "Unmixing",
    "Video",
]

BY_NAME: dict[str, type[Model]] = {name: entry.kind for name, entry in ENTRIES.items()}
