"""Holds maps against the truth."""

from typing import Any, NamedTuple

import numpy as np

from lidar_ppl.scenes.parts import Truth


class Score(NamedTuple):
    """Shares: of the surfaces detected, of the empty pixels detected, of the depths within the response's width."""

    found: float
    false_alarms: float
    right: float

    def detection(self) -> str:
        return f"{100 * self.found:.1f} / {100 * self.false_alarms:.2f}"


def score(maps: Any, truth: Truth) -> Score:
    """A result's maps against the truth of `courtyard`, `bust` or `toys`."""
    there, detected = truth["presence"], maps["detected"].values
    error = abs(maps["depth_bin"].values - truth.get("depth_bin", np.nan))
    close = error < maps["depth_confidence"].attrs["radius_bin"]
    shares = detected[there], detected[truth.get("empty", ~there)], close[there]
    return Score(*(float(x.mean()) for x in shares))
