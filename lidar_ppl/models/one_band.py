"""What the models of one band share: the checks of their slots."""

from typing import ClassVar

from lidar_ppl.measurement.scan import Scan
from lidar_ppl.models import slots
from lidar_ppl.models.base import Model


class OneBand(Model):
    takes_bands: ClassVar = False
    takes_pixel_responses: ClassVar = False
    takes_edge_weight: ClassVar = False

    def check(self, scan: Scan) -> None:
        super().check(scan)
        slots.check_one_band(self)
        self._check_labels(scan)

    def check_maps(self, size: tuple[int, int]) -> None:
        super().check_maps(size)
        slots.check_maps(self, size)

    def _check_labels(self, scan: Scan) -> None:
        slots.check_labels(getattr(self, "labels", None), 2, "no surface and one")
