"""Results that are written down and not fitted, so that each quantity has an exact answer."""

import numpy as np

import lidar_ppl as lp
from lidar_ppl.models.summary import Summary
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.tree import build
from tests.reference import BINS, INSTRUMENT

ROW, COL = np.indices((24, 24))
LIKE = lp.Scan.blank((*ROW.shape, BINS), **INSTRUMENT)
METRES = LIKE.metres_per_bin


def result_of(depth, presence=1.0, deviation=0.01, own=None, residual=0.0, systematic=0.0):
    """Depths are in bins. `own` is the deviation from a pixel's own photons, which by default is the fit's."""
    depth, presence, deviation, residual = np.broadcast_arrays(depth, presence, deviation, residual, ROW)[:4]
    maps = {
        "presence": presence,
        "detected": presence > 0.5,
        "depth_bin": 1.0 * depth,
        "depth_sd_bin": deviation,
        "depth_low_bin": depth - 1.6449 * deviation,
        "depth_high_bin": depth + 1.6449 * deviation,
        "depth_confidence": np.ones(ROW.shape),
        "depth_residual_bin": residual,
        "depth_residual_sd_bin": deviation if own is None else np.full(ROW.shape, own),
        "signal": np.full(ROW.shape, 10.0),
        "background": np.full(ROW.shape, 3.0),
        "shape_error_bin": np.full(ROW.shape, systematic),
    }
    posterior = Posterior(maps, {})
    return build(posterior, Summary().example(posterior, LIKE), LIKE, "surface", {}, 0)
