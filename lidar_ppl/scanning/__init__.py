"""Adaptive scanning: a loop that asks an instrument for photons where they matter."""

from lidar_ppl.scanning.instruments import Instrument, Replay, Simulator
from lidar_ppl.scanning.loop import Scanning
from lidar_ppl.scanning.scanner import Plan

__all__ = ["Instrument", "Plan", "Replay", "Scanning", "Simulator"]
