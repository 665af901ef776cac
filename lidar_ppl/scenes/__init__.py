"""Scenes with a known truth, for the demo, the tests, the benchmarks and the papers' experiments."""

from lidar_ppl.scenes.daylight import bust, courtyard, illuminate, measured_head
from lidar_ppl.scenes.layered import fence, gated_dome, histograms
from lidar_ppl.scenes.multispectral import palette, toys
from lidar_ppl.scenes.parts import Truth, spad_response
from lidar_ppl.scenes.scoring import score

__all__ = [
    "Truth", "bust", "courtyard", "fence", "gated_dome", "histograms", "illuminate", "measured_head",
    "palette", "score", "spad_response", "toys",
]  # fmt: skip
