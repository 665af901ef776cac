"""A matched filter decides by a threshold, and has no account of how often it is right."""

from typing import ClassVar

from lidar_ppl.models.summary import Summary


class MatchedFilterSummary(Summary):
    probabilistic: ClassVar = False
