"""Scenes with a known truth, for the demo, the tests, the benchmarks and the papers' experiments."""

from lidar_ppl.scenes.daylight import bust, courtyard
from lidar_ppl.scenes.landscapes import landscape
from lidar_ppl.scenes.layered import fence, gated_dome, histograms
from lidar_ppl.scenes.moving import crossing
from lidar_ppl.scenes.multispectral import PALETTE_NM, palette, toys
from lidar_ppl.scenes.netted import behind_a_net
from lidar_ppl.scenes.orbit import track
from lidar_ppl.scenes.parts import spad_response
from lidar_ppl.scenes.random_scenes import random_scene
from lidar_ppl.scenes.scoring import score

__all__ = [
    "PALETTE_NM", "behind_a_net", "bust", "courtyard", "crossing", "fence", "gated_dome", "histograms", "landscape",
    "palette", "random_scene", "score", "spad_response", "toys", "track",
]  # fmt: skip
