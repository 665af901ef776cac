"""How often the 90% intervals of `unmixing` hold the truth, in scenes of 8 × 8 pixels drawn from its own prior.

python models/unmixing/calibrate.py [--scenes 30] [CASE ...]

Each scene is fitted at the default numbers of sweeps, with the hyperparameters that it was drawn with. The error is
the standard error over the scenes, since the pixels of a region are right or wrong together.
"""

import argparse
import warnings

import jax
import numpy as np

import lidar_ppl as lp
from lidar_ppl.models.unmixing.model import abundance_of, signal_of
from lidar_ppl.scenes import spad_response

SIZE, BINS = (8, 8), 128
COMMON = {
    "anomaly_photons": 3,
    "anomaly_coupling": 0.2,
    "anomaly_band_coupling": 0.5,
    "anomaly_rarity": 0.9,
    "abundance_smoothness": 20,
    "background_photons": 1,
    "depth_smoothness": 2,
    "jump_odds": 0.05,
}
CASES = {
    "small-regions": {"coupling": 0.25, "gain": 6},
    "large-regions": {"coupling": 0.4, "gain": 20},
    "sky": {"coupling": 0.25, "gain": 6, "sky": True, "presence_coupling": 0.1},
}
# Four materials in eight bands, whose spectra overlap.
SPECTRA = 0.2 + np.exp(-(((np.arange(8)[:, None] - [0.5, 2.5, 4.5, 6.5]) / 2.5) ** 2))


def covered(options: dict[str, float], seed: int) -> list[float]:
    """The shares of one scene's abundances, depths and signals, the first and the last as zero where it is empty."""
    model = lp.models.Unmixing().with_options(**COMMON, **options)
    like = lp.Scan.blank(
        (*SIZE, len(SPECTRA), BINS), irf=spad_response(2), bin_width=1e-10, endmembers=SPECTRA
    )
    params, scan = model.simulate(jax.random.key(seed), like)
    draws, present = (
        lp.fit(scan, model, seed=seed, progress=False)["posterior_fields"],
        params.get("presence", 1),
    )
    truths = {
        "abundance": np.moveaxis(present * abundance_of(params), 0, -1),
        "depth_bin": params["depth_bin"],
        "signal": present * signal_of(params, model.in_photons(like)).sum(0),
    }
    shares, rng = [], np.random.default_rng(seed)
    for name, truth in truths.items():
        drawn, truth = np.concatenate(draws[name].values), np.asarray(truth)
        # Zeros tie, and so get a random rank among themselves.
        rank = np.mean(drawn < truth, 0) + rng.random(truth.shape) * np.mean(drawn == truth, 0)
        shares.append(np.mean(abs(rank - 0.5) <= 0.45))
    return shares


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--scenes", type=int, default=30)
    given = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    print("| case | abundance | depth | signal |\n|---|---|---|---|")
    for case in given.cases:
        found = 100 * np.array([covered(CASES[case], seed) for seed in range(given.scenes)])
        errors = found.std(0, ddof=1) / np.sqrt(len(found))
        cells = (f"{x:.1f} ± {y:.1f}" for x, y in zip(found.mean(0), errors, strict=True))
        print(f"| {case} | {' | '.join(cells)} |", flush=True)
