"""A sloping wall with a hole, and a box before it, that several tiles share."""

import numpy as np

import lidar_ppl as lp
from lidar_ppl.results.arviz_adapter import to_tree
from tests.reference import INSTRUMENT, histograms

TILE = 48
ROW, COL = np.indices((60, 76))
BOX = (abs(ROW - 30) < 9) & (abs(COL - 46) < 12)
PRESENT = np.hypot(ROW - 25, COL - 15) > 10
DEPTH = np.where(BOX, 20, 45 + 0.3 * ROW + 0.1 * COL)
COUNTS = histograms(np.random.default_rng(0), 6 * PRESENT, DEPTH, 12).astype(np.uint8)
SCAN = lp.Scan.from_counts(COUNTS, **INSTRUMENT)


def maps(result):
    return to_tree(result)["maps"].to_dataset()


def assert_pixelwise_equal(tiled, whole):
    """All maps of `fast-detection` but those that follow its clean-up, and the misfit of sampled patches."""
    recorded, tiled, whole = whole["constant_data"]["dwell"].values > 0, maps(tiled), maps(whole)
    assert set(tiled) == set(whole)
    for name in set(whole) - {
        "smoothed_log_odds",
        "detected",
        "range_m",
        "range_sd_m",
        "distance_m",
        "misfit",
    }:
        np.testing.assert_array_equal(tiled[name], whole[name], name, strict=True)
    assert tiled["detected"].dtype == bool
    assert (tiled["detected"] != whole["detected"]).values[recorded].mean() < 0.002
