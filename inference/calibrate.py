"""Simulation-based calibration of the samplers. That of `unmixing` is in its card's folder.

    python inference/calibrate.py [--scenes 60] [CASE ...]

Scenes of 8 × 8 pixels are drawn from a model's prior, and fitted with the same prior at default settings. If the
sampler is right, the rank of a true value among its draws is uniform, and lies in the middle 90% nine times in ten.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.models import Classification, MultiReturn, SpatialDetection
from lidar_ppl.priors import DepthField, Gamma, GammaField, HierarchicalGamma, Ising, Potts
from lidar_ppl.scenes import spad_response

SIZE, BINS = (8, 8), 64
SPECTRA = np.array([[0.3, 0.7, 1.5], [1.5, 0.7, 0.3]])
SMOOTH = DepthField(1.0, 0.05, 0.0)
CASES = {
    "spatial-detection": SpatialDetection(Ising(0.15), HierarchicalGamma(1.0, 1.0), GammaField(5.0, 4.0)),
    "the same, with a depth field": SpatialDetection(
        Ising(0.15), Gamma(2, 4), GammaField(5.0, 4.0), depths=SMOOTH
    ),
    "multi-return": MultiReturn(Gamma(2, 4), Gamma(1, 4), max_returns=3),
    "classification": Classification(Potts(0.15), Gamma(1, 2)),
}


def truths(params: dict[str, Any]) -> dict[str, np.ndarray]:
    """By the names of `posterior_fields`. A depth or a signal is NaN where there is no surface, as in its draws."""
    if "label" in params:
        return {"label": params["label"]}
    if "n_returns" in params:
        return {name: params[name] for name in ("n_returns", "background")}
    there = np.where(params["presence"], 1, np.nan)
    return {
        "depth_bin": there * params["depth_bin"],
        "signal": there * params["signal"],
        "background": params["background"],
    }


def ranks(model: Any, scenes: int) -> dict[str, np.ndarray]:
    """From 0 to 1, on (scene, row, col). Ties are broken at random."""
    rng, instrument, found = np.random.default_rng(0), {"irf": spad_response(1.2), "bin_width": 1e-10}, []
    if model.takes_bands:
        instrument |= {"classes": lp.Classes.of(4 + 0 * SPECTRA, 2 / SPECTRA)}
    like = lp.Scan.blank((*SIZE, *[3] * model.takes_bands, BINS), **instrument)
    for seed in range(scenes):
        params, scan = model.simulate(jax.random.key(seed), like)
        fields, own = lp.fit(scan, model, seed=seed, progress=False)["posterior_fields"], {}
        for name, true in truths(params).items():
            draws, true = np.float64(fields[name].values), np.asarray(true)
            counted = fields["presence"].values > 0 if name in ("depth_bin", "signal") else np.isfinite(draws)
            below, tied, number = (np.sum(x & counted, (0, 1)) for x in (draws < true, draws == true, True))
            own[name] = (below + rng.random(SIZE) * (tied + 1)) / (number + 1) + 0 * true
        found.append(own)
    return {name: np.stack([x[name] for x in found]) for name in found[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scenes", type=int, default=60)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    print("| model | unknown | 90% intervals cover | p of uniform ranks |\n|---|---|---|---|")
    for case in given.cases:
        for key, values in ranks(CASES[case], given.scenes).items():
            covered = np.mean(abs(values[np.isfinite(values)] - 0.5) < 0.45)
            # A scene's ranks are not independent, so the test takes one of each.
            single = [x[np.isfinite(x)][np.isfinite(x).sum() // 2] for x in values if np.isfinite(x).any()]
            print(
                f"| {case} | `{key}` | {covered:.1%} | {stats.kstest(single, 'uniform').pvalue:.2f} |",
                flush=True,
            )
