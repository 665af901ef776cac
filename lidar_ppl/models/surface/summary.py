"""How a result of `surface` is read."""

from typing import ClassVar

from lidar_ppl.models.summary import Summary


class SurfaceSummary(Summary):
    own_fog: ClassVar = True
