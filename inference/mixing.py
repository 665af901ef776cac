"""Effective draws a second at default settings, beside those of another release.

    python inference/mixing.py [--against OTHER_PYTHON] [MODEL ...]

Each figure is the least bulk effective sample size among the scene's summaries, over the processor time of a compiled
fit. It uses only what release 0.1 has, so that the other interpreter can run this same file.
"""

import argparse
import subprocess
import sys
import time
import warnings
from functools import partial

import numpy as np

import lidar_ppl as lp


def small_bust() -> tuple[lp.Scan, None]:
    """Every third pixel."""
    scan, _ = lp.scenes.bust(10)
    return lp.Scan.from_counts(scan.counts()[::3, ::3], irf=scan.response, bin_width="2ps"), None


SCENES = {
    "spatial-detection": small_bust,
    "classification": partial(lp.scenes.toys, 48, 8),
    "unmixing": partial(lp.scenes.palette, 32),
}
SEEDS = 4


def rate(name: str) -> float:
    """The chains of all seeds count as one run, since a chain that is stuck can look well mixed by itself."""
    import arviz as az

    scan, _ = SCENES[name]()
    given = lp.learned(lp.fit(scan, name, progress=False))
    lp.fit(scan, name, progress=False, **given)
    start = time.process_time()
    runs = [lp.fit(scan, name, seed=seed, progress=False, **given)["posterior"] for seed in range(SEEDS)]
    seconds = time.process_time() - start
    draws = (np.concatenate([run[key].values for run in runs]) for key in runs[0].data_vars)
    return min(float(az.ess(x)) for x in draws if x.ndim == 2 and np.ptp(x)) / seconds


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=list(SCENES))
    parser.add_argument("--against", help="an interpreter that has another release installed")
    parser.add_argument("--one", action="store_true", help="print one model's figure alone")
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.one:
        sys.exit(print(rate(given.models[0])))
    print("| model | effective draws a second | other release | ratio |\n|---|---|---|---|")
    for model in given.models:
        ours, other = (
            float(subprocess.check_output([python, __file__, "--one", model])) if python else np.nan
            for python in (sys.executable, given.against)
        )
        print(f"| `{model}` | {ours:.3g} | {other:.3g} | {ours / other:.1f} |", flush=True)
