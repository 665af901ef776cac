"""Each histogram's flat background, told from its returns without a model."""

from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from lidar_ppl.measurement.histograms import Entries, in_parts

if TYPE_CHECKING:
    from lidar_ppl.measurement.scan import Scan

_BLOCKS = 8
_SIGMAS = 3.0


def flat_level(scan: "Scan") -> Float[np.ndarray, "histogram"]:
    """Photons in a bin: the mean over those blocks of the window that do not stand clearly above the median one."""
    recorded = np.ones(scan.bins, bool) if scan.recorded is None else scan.recorded
    blocks = Blocks.of(recorded)
    parts = in_parts(scan.histograms)
    return np.concatenate([blocks.level(x, np.ones((number, blocks.sizes.size))) for _, number, x in parts])


class Blocks(NamedTuple):
    """A few runs of bins, each with about as many recorded ones."""

    of_bin: Int[np.ndarray, "bin"]
    sizes: Float[np.ndarray, "block"]

    @classmethod
    def of(cls, recorded: Bool[np.ndarray, "bin"]) -> Self:
        block = (np.cumsum(recorded) - 1).clip(0) * min(_BLOCKS, int(recorded.sum())) // recorded.sum()
        return cls(block, np.bincount(block, recorded))

    def middles(self) -> Int[np.ndarray, "block"]:
        return np.bincount(self.of_bin, np.arange(self.of_bin.size)).astype(np.int64) // np.bincount(
            self.of_bin
        )

    def level(
        self, entries: Entries, live: Float[np.ndarray, "histogram block"]
    ) -> Float[np.ndarray, "histogram"]:
        """Return the flat background in a bin, for each unit of `live`. Where that is low, it is known less well."""
        cell = entries.histogram * self.sizes.size + self.of_bin[entries.bin]
        counts, exposure = (
            np.bincount(cell, entries.photons, live.size).reshape(live.shape),
            live * self.sizes,
        )
        usual = np.median(counts / exposure, 1, keepdims=True) * exposure
        weight = live * (counts <= usual + _SIGMAS * np.sqrt(usual + 1))
        return (weight * counts).sum(1) / (weight * exposure).sum(1)
