"""Each histogram's flat background, told from its returns without a model."""

import numpy as np
from jaxtyping import Float

from lidar_ppl.measurement.histograms import in_parts
from lidar_ppl.measurement.scan import Scan

_BLOCKS = 8
_SIGMAS = 3.0


def flat_level(scan: Scan) -> Float[np.ndarray, "histogram"]:
    """Photons in a bin: the mean over those blocks of the window that do not stand clearly above the median one."""
    recorded = np.ones(scan.bins, bool) if scan.recorded is None else scan.recorded
    blocks = min(_BLOCKS, int(recorded.sum()))
    block = (np.cumsum(recorded) - 1).clip(0) * blocks // recorded.sum()
    sizes, levels = np.bincount(block, recorded), []
    for _, number, entries in in_parts(scan.histograms):
        cell = entries.histogram * blocks + block[entries.bin]
        counts = np.bincount(cell, entries.photons, number * blocks).reshape(number, blocks)
        usual = np.median(counts / sizes, 1, keepdims=True) * sizes
        quiet = counts <= usual + _SIGMAS * np.sqrt(usual + 1)
        levels.append((counts * quiet).sum(1) / (quiet @ sizes))
    return np.concatenate(levels)
