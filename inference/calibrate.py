"""Simulation-based calibration of the samplers.

    python inference/calibrate.py [--scenes 60] [CASE ...]

Scenes of 8 × 8 pixels are drawn from a model's prior, and fitted with the same prior at default settings. If the
sampler is right, the rank of a true value among its draws is uniform, and lies in the middle 90% nine times in ten.
The error is the standard error over the scenes, since the pixels of a region are right or wrong together.
"""

import argparse
import warnings
from typing import Any

import jax
import numpy as np
from scipy import stats

import lidar_ppl as lp
from lidar_ppl.models import Classification, MultiReturn, SpatialDetection, Unmixing
from lidar_ppl.models.unmixing.model import abundance_of, signal_of
from lidar_ppl.priors import DepthField, Gamma, GammaField, HierarchicalGamma, Ising, Potts
from lidar_ppl.scenes import spad_response

SIZE = 8, 8
SPECTRA = np.array([[0.3, 0.7, 1.5], [1.5, 0.7, 0.3]])
# Four materials in eight bands, whose spectra overlap.
ENDMEMBERS = 0.2 + np.exp(-(((np.arange(8)[:, None] - [0.5, 2.5, 4.5, 6.5]) / 2.5) ** 2))
UNMIXING = Unmixing().with_options(
    anomaly_photons=3,
    anomaly_coupling=0.2,
    anomaly_band_coupling=0.5,
    anomaly_rarity=0.9,
    abundance_smoothness=20,
    background_photons=1,
    depth_smoothness=2,
    jump_odds=0.05,
)
SMOOTH = DepthField(1.0, 0.05, 0.0)
CASES = {
    "spatial-detection": SpatialDetection(Ising(0.15), HierarchicalGamma(1.0, 1.0), GammaField(5.0, 4.0)),
    "spatial-detection-depth-field": SpatialDetection(
        Ising(0.15), Gamma(2, 4), GammaField(5.0, 4.0), depths=SMOOTH
    ),
    "multi-return": MultiReturn(Gamma(2, 4), Gamma(1, 4), max_returns=3),
    "classification": Classification(Potts(0.15), Gamma(1, 2)),
    "unmixing-small-regions": UNMIXING.with_options(coupling=0.25, gain=6),
    "unmixing-large-regions": UNMIXING.with_options(coupling=0.4, gain=20),
    "unmixing-sky": UNMIXING.with_options(coupling=0.25, gain=6, sky=True, presence_coupling=0.1),
}


def blank_scan(model: Any) -> lp.Scan:
    if isinstance(model, Unmixing):
        return lp.Scan.blank((*SIZE, 8, 128), irf=spad_response(2), bin_width=1e-10, endmembers=ENDMEMBERS)
    classes = {"classes": lp.Classes.of(4 + 0 * SPECTRA, 2 / SPECTRA)} if model.takes_bands else {}
    return lp.Scan.blank(
        (*SIZE, *[3] * model.takes_bands, 64), irf=spad_response(1.2), bin_width=1e-10, **classes
    )


def truths(model: Any, params: dict[str, Any], scan: lp.Scan) -> dict[str, np.ndarray]:
    """By the names of `posterior_fields`. A depth or a signal is NaN where there is no surface, as in its draws."""
    if isinstance(model, Unmixing):  # whose empty pixels keep a depth, and have a signal of zero
        present = params.get("presence", 1)
        return {
            "abundance": np.moveaxis(present * abundance_of(params), 0, -1),
            "depth_bin": params["depth_bin"],
            "signal": present * signal_of(params, model.in_photons(scan)).sum(0),
        }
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
    """From 0 to 1, on (scene, row, col, ...). Ties are broken at random."""
    rng, like, found = np.random.default_rng(0), blank_scan(model), []
    for seed in range(scenes):
        params, scan = model.simulate(jax.random.key(seed), like)
        fields, own = lp.fit(scan, model, seed=seed, progress=False)["posterior_fields"], {}
        for name, true in truths(model, params, like).items():
            draws, true = np.float64(fields[name].values), np.asarray(true)
            given_surface = isinstance(model, SpatialDetection) and name in ("depth_bin", "signal")
            counted = fields["presence"].values > 0 if given_surface else np.isfinite(draws)
            below, tied, number = (np.sum(x & counted, (0, 1)) for x in (draws < true, draws == true, True))
            own[name] = (below + rng.random(true.shape) * (tied + 1)) / (number + 1) + 0 * true
        found.append(own)
    return {name: np.stack([x[name] for x in found]) for name in found[0]}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scenes", type=int, default=60)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    print("| case | scenes | unknown | 90% intervals cover, % | p of uniform ranks |\n|---|---|---|---|---|")
    for case in given.cases:
        for key, values in ranks(CASES[case], given.scenes).items():
            scenes = [x[np.isfinite(x)] for x in values if np.isfinite(x).any()]
            inside, number = np.array([(np.sum(abs(x - 0.5) < 0.45), x.size) for x in scenes]).T
            covered = inside.sum() / number.sum()
            error = stats.sem(inside - covered * number) / number.mean()
            # A scene's ranks are not independent, so the test takes one of each.
            uniform = stats.kstest([x[x.size // 2] for x in scenes], "uniform").pvalue
            cells = (
                f"`{case}`",
                given.scenes,
                f"`{key}`",
                f"{100 * covered:.1f} ± {100 * error:.1f}",
                f"{uniform:.2f}",
            )
            print("|", " | ".join(map(str, cells)), "|", flush=True)
