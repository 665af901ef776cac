"""The memory that a model's draws would take, estimated before any work."""

from collections.abc import Mapping
from typing import Any

from lidar_ppl._util.memory import require_memory
from lidar_ppl.inference.mcmc.sampler import LONGEST_RUN

# Bytes, with the copies that are made on the way to a result: of one sweep's summaries and statistics, of one
# histogram's unknowns in a draw, and of those in a chain's state.
_SWEEP, _DRAW, _STATE = 200, 40, 100
_MOST_FIELDS = 1000  # that a chain keeps


def check_memory(settings: Mapping[str, Any], histograms: int) -> None:
    """Of a model with these options, on a scan with so many histograms."""
    draws = settings.get("draws") or 0
    if "chains" in settings:
        sweeps = settings["warmup"] + draws * (LONGEST_RUN if settings["target_ess"] else 1)
        fields = settings["chains"] * min(draws, _MOST_FIELDS) * histograms * _DRAW
        size = settings["chains"] * (sweeps * _SWEEP + histograms * _STATE)
        size += min(fields, 1e6 * settings["field_megabytes"])
    else:
        size = draws * (_SWEEP + histograms * _DRAW)
    given = (
        f"{name}={settings[name]:.10g}"
        for name in ("chains", "warmup", "draws", "target_ess", "field_megabytes")
        if settings.get(name)
    )
    require_memory(size, f"{', '.join(given)} on {histograms:,} histograms", "ask for less, or crop the scan")
