"""Simulation-based calibration of the samplers, by `lidar_ppl.sbc`.

    python inference/calibrate.py [--scenes 60] [--seed 0] [--plots FOLDER] [CASE ...]

Scenes of 8 × 8 pixels are drawn from a model's prior, and fitted with the same prior at default settings.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import lidar_ppl as lp
from lidar_ppl.models import Classification, MultiReturn, SpatialDetection, Unmixing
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scenes", type=int, default=60)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plots", type=Path, help="an existing folder for each case's plot of ranks")
    given = parser.parse_args()
    for case in given.cases:
        check = lp.sbc(CASES[case], blank_scan(CASES[case]), scenes=given.scenes, seed=given.seed)
        print(f"{case}: {check}\n", flush=True)
        if given.plots:
            check.plot().savefig(given.plots / f"{case}.png")
