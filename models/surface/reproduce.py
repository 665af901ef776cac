"""The surface model on random scenes, on the Middlebury benchmark, and beside the matched filter.

python models/surface/reproduce.py [--middlebury DIR] [--head hw_head_1ms.mat] [-o DIR]
"""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure

import lidar_ppl as lp
from lidar_ppl.measurement.response import FWHM_PER_SIGMA
from lidar_ppl.measurement.units import METRES_PER_SECOND
from lidar_ppl.plotting.panels import scale, show_map
from lidar_ppl.scenes import courtyard
from lidar_ppl.scenes.daylight import illuminate, measured_head
from lidar_ppl.training.held_out import HEADINGS, SIGNALS, Tally, held_out, tally

LEVELS = ((10, 2), (2, 10), (2, 50), (1, 100))  # signal and background photons
PUBLISHED = {  # on Art, from the comparison figure of Peng et al. (2020)
    "Shin et al.": (0.042, 0.113, 0.173, 0.223),
    "Rapp and Goyal": (0.040, 0.075, 0.113, 0.674),
    "Lindell et al., trained network": (0.048, 0.086, 0.104, 2.304),
    "Peng et al., trained network": (0.015, 0.034, 0.045, 0.097),
}
STATED = {"coupling": 0.2, "depth_smoothness": 3, "jump_odds": 0.02}  # Scenes are drawn under these options.
BIN_WIDTH = 100e-9 / 1024


def benchmark(path: Path, signal: float, background: float, seed: int) -> tuple[float, float]:
    """Depth RMSE in metres, and the share of the true depths within the 90% intervals."""
    with np.load(path) as scene:
        metres, grey = scene["depth_m"].astype(float), scene["grey"].astype(float)
    like = lp.Scan.blank((*metres.shape, 1024), irf_fwhm=135e-12 * FWHM_PER_SIGMA, bin_width=BIN_WIDTH)
    depth = metres / (METRES_PER_SECOND * BIN_WIDTH)
    maps = lp.fit(illuminate(like, depth, grey / metres**2, grey, signal, background, seed)[0])["maps"]
    error = (maps["depth_mean_bin"].values - depth) * METRES_PER_SECOND * BIN_WIDTH
    covered = (maps["depth_low_bin"].values <= depth) & (depth <= maps["depth_high_bin"].values)
    return np.sqrt(np.mean(error**2)), covered.mean()


def table(folder: Path, seeds: int) -> None:
    print("| RMSE in m (coverage) |", " | ".join(f"{a}:{b}" for a, b in LEVELS), "|\n" + "|---" * 5 + "|")
    for method, errors in PUBLISHED.items():
        print(f"| {method}, art |", " | ".join(f"{error:.3f}" for error in errors), "|")
    for path in sorted(folder.glob("*.npz")):
        means = (np.mean([benchmark(path, *level, seed) for seed in range(seeds)], 0) for level in LEVELS)
        print(
            f"| `surface`, {path.stem} |", " | ".join(f"{a:.3f} ({b:.0%})" for a, b in means), "|", flush=True
        )


def reliability(scenes: int) -> Figure:
    """Print the table of held-out random scenes, and return their reliability diagram."""
    figure = Figure(figsize=(9, 4.2), layout="constrained")
    panels = dict(zip(("presence", "depth"), figure.subplots(1, 2), strict=True))
    headings = *HEADINGS, *(f"{name}, network off" for name in HEADINGS[1:3])
    print("|", " | ".join(headings), "|\n" + "|---" * len(headings) + "|")
    for signal, colour in zip(SIGNALS, colormaps["viridis"](np.linspace(0, 0.92, len(SIGNALS))), strict=True):
        found = held_out(signal, scenes)
        stated = held_out(signal, scenes, network=False).row(signal)[1:3]
        print("|", " | ".join((*found.row(signal), *stated)), "|", flush=True)
        for name, panel in panels.items():
            pixels, claimed, hits = (x := getattr(found, name))[:, x[0] >= 100]
            panel.plot(claimed / pixels, hits / pixels, "o-", color=colour, label=f"{signal:g}", markersize=4)
    for (name, panel), event in zip(
        panels.items(), ("has a surface", "is within the response's width"), strict=True
    ):
        panel.plot([0, 1], [0, 1], "k:")
        panel.set(xlabel=name if name == "presence" else "depth_confidence", ylabel=f"share that {event}")
    panels["presence"].legend(title="signal photons")
    return figure


def own_scenes(scenes: int) -> None:
    """Print the figures of `reliability` for scenes that are drawn from the stated model."""
    like = lp.Scan.blank((48, 48, 512), irf_fwhm="250ps", bin_width="50ps")
    print("|", " | ".join(HEADINGS), "|\n" + "|---" * len(HEADINGS) + "|")
    for signal in (1, 3, 10):
        model = lp.models.Surface().with_options(
            signal_photons=signal, background_photons=3 * signal, **STATED
        )
        drawn = (model.simulate(jax.random.key(seed), like) for seed in range(scenes))
        tallies = [
            tally(lp.fit(scan, "surface"), scan, jax.device_get(truth | {"presence": truth["presence"] > 0}))
            for truth, scan in drawn
        ]
        print("|", " | ".join(Tally.total(tallies).row(signal)), "|", flush=True)


def side_by_side(head: Path | None) -> Figure:
    scans = {"simulated, 3 signal photons in 33": courtyard()[0]}
    if head:
        scans["measured, 5.5 photons a pixel"] = measured_head(head)[0].thin(0.09)
    figure = Figure(figsize=(8.6, 3.6 * len(scans)), layout="constrained")
    for panels, (name, scan) in zip(
        figure.subplots(len(scans), 2, squeeze=False), scans.items(), strict=True
    ):
        ranges = {
            model: lp.fit(scan, model)["maps"]["range_m"].values for model in ("matched-filter", "surface")
        }
        for panel, (model, values) in zip(panels, ranges.items(), strict=True):
            show_map(panel, values, f"{model}\n{name}", "range (m)", "turbo_r", scale(ranges["surface"]))
            panel.set(xticks=[], yticks=[], xlabel="", ylabel="")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--middlebury", type=Path, help="a folder of depth maps; see docs/data.md")
    parser.add_argument("--head", type=Path, help="the measured head; see docs/data.md")
    parser.add_argument("--seeds", type=int, default=3, help="simulations behind each figure of the table")
    parser.add_argument("-o", "--out", type=Path, default=Path("out/surface"))
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    side_by_side(arguments.head).savefig(arguments.out / "comparison.png", dpi=90)
    reliability(8 * arguments.seeds).savefig(arguments.out / "reliability.png", dpi=90)
    own_scenes(2 * arguments.seeds)
    if arguments.middlebury:
        table(arguments.middlebury, arguments.seeds)
