"""Our models, each with its engines and its summary. A model that is not listed is fitted by the general engine."""

import inspect
from typing import Any, NamedTuple

from lidar_ppl.models.base import Model
from lidar_ppl.models.classification import solver as classification
from lidar_ppl.models.classification.model import Classification
from lidar_ppl.models.classification.summary import ClassificationSummary
from lidar_ppl.models.engines.general import GeneralEngine
from lidar_ppl.models.engines.laplace import LaplaceEngine
from lidar_ppl.models.engines.protocol import Engine
from lidar_ppl.models.fast_detection import solver as fast_detection
from lidar_ppl.models.fast_detection.model import FastDetection
from lidar_ppl.models.fast_detection.summary import FastDetectionSummary
from lidar_ppl.models.layers import solver as layers
from lidar_ppl.models.layers.model import Layers
from lidar_ppl.models.layers.summary import LayersSummary
from lidar_ppl.models.matched_filter import solver as matched_filter
from lidar_ppl.models.matched_filter.model import MatchedFilter
from lidar_ppl.models.matched_filter.summary import MatchedFilterSummary
from lidar_ppl.models.multi_return import solver as multi_return
from lidar_ppl.models.multi_return.model import MultiReturn
from lidar_ppl.models.multi_return.summary import MultiReturnSummary
from lidar_ppl.models.spatial_detection import solver as spatial_detection
from lidar_ppl.models.spatial_detection.model import SpatialDetection
from lidar_ppl.models.summary import Summary
from lidar_ppl.models.surface import solver as surface
from lidar_ppl.models.surface.model import Surface
from lidar_ppl.models.surface.summary import SurfaceSummary
from lidar_ppl.models.terrain import solver as terrain
from lidar_ppl.models.terrain.model import Terrain
from lidar_ppl.models.terrain.summary import TerrainSummary
from lidar_ppl.models.unmixing import solver as unmixing
from lidar_ppl.models.unmixing.model import Unmixing
from lidar_ppl.models.unmixing.summary import UnmixingSummary
from lidar_ppl.models.video.model import Video
from lidar_ppl.priors.capabilities import overridden
from lidar_ppl.results.migrations import root_attribute

# A subclass may override these and keep the tuned solver, since no posterior depends on them.
_HARMLESS = "check", "draw_prior", "replace", "settings", "simulate", "with_options"


class Entry(NamedTuple):
    """`engines` are in order of preference, from the model's own solver to the general engine."""

    kind: type[Model]
    engines: tuple[Engine, ...]
    summary: Summary

    def overrides(self, model: Model) -> list[str]:
        """The methods by which a subclass may state another model."""
        names = (name for name, _ in inspect.getmembers(self.kind, inspect.isfunction))
        return overridden(
            model, self.kind, tuple(x for x in names if not x.startswith("_") and x not in _HARMLESS)
        )


ENTRIES = {
    entry.kind.name: entry
    for entry in (
        Entry(Surface, surface.ENGINES, SurfaceSummary()),
        Entry(Layers, layers.ENGINES, LayersSummary()),
        Entry(Terrain, terrain.ENGINES, TerrainSummary()),
        Entry(Video, surface.ENGINES, SurfaceSummary()),  # of one scan; frames go to its filter
        Entry(FastDetection, fast_detection.ENGINES, FastDetectionSummary()),
        Entry(SpatialDetection, spatial_detection.ENGINES, Summary()),
        Entry(MultiReturn, multi_return.ENGINES, MultiReturnSummary()),
        Entry(Unmixing, unmixing.ENGINES, UnmixingSummary()),
        Entry(Classification, classification.ENGINES, ClassificationSummary()),
        Entry(MatchedFilter, matched_filter.ENGINES, MatchedFilterSummary()),
    )
}


def entry_for(model: Model) -> Entry | None:
    """That of the class that it is, or of the nearest that it derives from."""
    return next((x for base in type(model).__mro__ for x in ENTRIES.values() if x.kind is base), None)


def engines_for(model: Model) -> tuple[Engine, ...]:
    """Return the engines that the model may be fitted by, in order of preference."""
    entry = entry_for(model)
    return entry.engines if entry else (LaplaceEngine(), GeneralEngine())


def summary_of(result: Any) -> Summary | None:
    """None for a user's program, whose result is read by its sites alone."""
    entry = ENTRIES.get(root_attribute(result.attrs, "family"))
    return entry.summary if entry else None
