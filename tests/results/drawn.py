"""A result of `layers` that is written down and not fitted: a torn net before a box and a sloping wall."""

import numpy as np

import lidar_ppl as lp
from lidar_ppl.models.layers.summary import LayersSummary
from lidar_ppl.results.posterior import Posterior
from lidar_ppl.results.tree import build
from tests.reference import INSTRUMENT, histograms

ROW, COL = np.indices((12, 16))
TORN, BOX = (ROW < 2) & (COL < 3), (abs(ROW - 6) < 3) & (abs(COL - 8) < 4)
NET, HIDDEN = 15 + 0.2 * ROW, np.where(BOX, 40, 70 + 0.5 * COL)
SCAN = lp.Scan.from_counts(histograms(np.random.default_rng(0), np.full(ROW.shape, 9), NET, 3), **INSTRUMENT)


def layered():
    def each(net, hidden, missing=np.nan):
        net, hidden = np.broadcast_arrays(net, hidden, ROW)[:2]
        return np.dstack([np.where(TORN, hidden, net), np.where(TORN, missing, hidden)])

    depth, number = each(NET, HIDDEN), 2 - TORN
    returns = {"bin": depth, "low_bin": depth - 1, "high_bin": depth + 1, "sd_bin": each(0.5, 0.6)}
    returns["confidence"] = each(0.99, 0.98)
    maps = {
        **{f"return_{name}": x for name, x in returns.items()},
        **{f"depth_{name}": x[..., 0] for name, x in returns.items()},
        "return_signal": each(9.0, 4.0),
        "signal": each(9.0, 4.0)[..., 0],
        "return_probability": each(0.95, np.where(BOX, 0.6, 0.9)),
        "return_sheet": each(0, 1 + BOX, -1),
        "presence": np.ones(ROW.shape),
        "detected": np.ones(ROW.shape, bool),
        "background": np.full(ROW.shape, 3.0),
        "n_returns": number,
        "n_returns_probability": np.eye(3)[number],
    }
    posterior = Posterior(maps, {})
    return build(posterior, LayersSummary().example(posterior, SCAN), SCAN, "layers", {}, 0)
