"""The engines that fit a model. Each model lists its own in order of preference, and `FitRequest` chooses one."""

from typing import Any


def __getattr__(name: str) -> Any:
    if name != "OnGeneralEngine":
        raise AttributeError(name)
    from lidar_ppl.models.request import FitRequest

    return FitRequest
