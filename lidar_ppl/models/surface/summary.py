"""How a result of `surface` is read."""

from typing import ClassVar

import xarray as xr

from lidar_ppl.likelihood.poisson import Scene
from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models.return_shapes import spread_of
from lidar_ppl.models.summary import Maps, Summary, arrays


class SurfaceSummary(Summary):
    own_fog: ClassVar = True

    def estimate(self, maps: Maps, scan: Scan) -> Scene:
        return super().estimate(maps, scan).replace(spread=spread_of(maps, scan))

    def drawn_scene(self, draw: Maps, tree: xr.DataTree, scan: Scan) -> Scene:
        return super().drawn_scene(draw, tree, scan).replace(spread=spread_of(arrays(tree["maps"]), scan))
