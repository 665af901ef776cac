"""Redraws the performance curves of Tachella et al. (2019), and prints its table beside ours.

python models/fast-detection/reproduce.py [--head hw_head_1ms.mat] [-o DIR]
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import lidar_ppl as lp
from lidar_ppl.measurement.response import FWHM_PER_SIGMA
from lidar_ppl.planning import Experiment
from lidar_ppl.scenes import bust, score
from lidar_ppl.scenes.daylight import measured_head

BINS = 1000
PHOTONS = np.geomspace(4, 500, 12)
RATIOS = np.geomspace(0.03, 10, 11)
# Each method, with the paper's detected % / false alarms % at 90 and at 30 photons.
METHODS = {
    "matched filter": ("matched-filter", {}, "91.1 / 20.1", "57.4 / 42.6"),
    "pixel by pixel": ("fast-detection", {"smoothness": 0}, "80.5 / 6.45", "75.4 / 18.5"),
    "with total variation": ("fast-detection", {}, "92.8 / 0.04", "94.3 / 0.57"),
}


def curves(trials: int) -> Figure:
    figure = Figure(figsize=(13, 4), layout="constrained")
    needed, alarms, rate = figure.subplots(1, 3)
    response = lp.Response.gaussian(FWHM_PER_SIGMA * BINS / 100)
    for colour, depth in enumerate(("known", "plug-in", "marginal")):
        rows = (Experiment(response, BINS, ratio, depth, trials) for ratio in RATIOS)
        _, detection, false_alarm = np.array([[row.rates(n) for n in PHOTONS] for row in rows]).T
        needed.contour(PHOTONS, RATIOS, (detection * (false_alarm < 0.5)).T, [0.95], colors=f"C{colour}")
        needed.plot([], [], f"C{colour}", label=f"{depth} depth")
        alarms.plot(PHOTONS, false_alarm[:, 4], f"C{colour}.-")
    figure.colorbar(rate.pcolormesh(PHOTONS, RATIOS, detection.T, shading="gouraud"), label="share detected")
    axes = {"xscale": "log", "xlabel": "photons in the pixel"}
    needed.set(
        title="95% detected, false alarms below half",
        yscale="log",
        ylabel="signal-to-background ratio",
        **axes,
    )
    needed.legend()
    alarms.set(title=f"False alarms at a ratio of {RATIOS[4]:.1f}", ylabel="share of empty pixels", **axes)
    rate.set(title="Detection, marginal depth", yscale="log", ylabel="signal-to-background ratio", **axes)
    return figure


def table(head: Path | None) -> None:
    scenes = {f"simulated, {photons}": bust(photons) for photons in (90, 30)}
    if head:
        scan, truth = measured_head(head)
        scenes |= {"measured, 62": (scan, truth), "measured, 31": (scan.thin(0.5), truth)}
    print("| detected % / false alarms % | paper, 90 | paper, 30 |", " | ".join(scenes), "|")
    print("|---" * (3 + len(scenes)) + "|")
    for label, (model, options, *paper) in METHODS.items():
        ours = (score(lp.fit(scan, model, **options)["maps"], truth) for scan, truth in scenes.values())
        print("|", " | ".join([label, *paper, *(found.detection() for found in ours)]), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", type=Path, help="the measured head; see docs/data.md")
    parser.add_argument("--trials", type=int, default=500, help="pixels behind each point of the curves")
    parser.add_argument("-o", "--out", type=Path, default=Path("out/fast-detection"))
    arguments = parser.parse_args()
    table(arguments.head)
    arguments.out.mkdir(parents=True, exist_ok=True)
    curves(arguments.trials).savefig(arguments.out / "curves.png", dpi=90)
