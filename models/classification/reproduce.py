"""The experiments of Belmekki et al. (2022), on simulated photons and on a replay of the measured head.

python models/classification/reproduce.py [--head hw_head_1ms.mat] [-o out/classification]
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import lidar_ppl as lp
from lidar_ppl.scanning import Replay, Scanning
from lidar_ppl.scenes import toys
from lidar_ppl.scenes.daylight import measured_head
from lidar_ppl.scenes.parts import Truth

GOOD = 0.8  # the share of the target's pixels that must be right
GOOD_HEAD = 0.6  # pixel by pixel, its whole recording gets only 80% right
SIZE, PHOTONS = 64, 1000
BASELINES = ("uniform", 1), ("random", 0.3), ("random", 0.6), ("gradient", 0.3)
GOOD_RMSE = 50  # bins: the paper's 15 mm


def table(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells: str) -> None:
    print(f"\n| {' | '.join(cells)} |\n" + "|---" * len(cells) + "|")


def accuracy() -> None:
    heading("signal photons", *(f"SBR {sbr}" for sbr in (0.1, 0.6, 10)))
    for photons in (2, 8, 42):
        cells = []
        for sbr in (0.1, 0.6, 10):
            scan, truth = toys(SIZE, photons, sbr)
            fits = (lp.fit(scan, "classification", spatial=spatial)["maps"] for spatial in (False, True))
            cells.append(
                " / ".join(f"{100 * np.mean(x['label'].values == truth['label']):.1f}" for x in fits)
            )
        table(photons, *cells)


def replay(scan: lp.Scan, truth: Truth, budget: float, good: float = GOOD, **options: Any) -> Scanning:
    """Up to the first round that is good enough."""
    loop = Scanning(scan.replace(dwell=scan.exposure()), budget, reference=truth, spatial=False, **options)
    instrument = Replay(scan)
    while (plan := loop.ask()) is not None:
        loop.tell(instrument.measure(plan))
        if loop.rounds[-1]["quality"] >= good and loop.policy.strategy == "adaptive":
            break
    return loop


def first_good(
    scan: lp.Scan, truth: Truth, budget: float, good: float = GOOD, **options: Any
) -> Scanning | None:
    """A baseline's dwell is fixed beforehand, so its budget grows by √2 until it is enough, up to 64 times."""
    for tried in budget * 2 ** np.arange(0, 6.5, 0.5):
        if tried <= 1 and (loop := replay(scan, truth, tried, good, **options)).rounds[-1]["quality"] >= good:
            return loop
    return None


def scanners() -> None:
    heading("scanner", "sequential, ms", "parallel, ms")
    scan, truth = toys(SIZE, PHOTONS)
    for array in (1, 4, 16):
        ends = (replay(scan, truth, 0.008, array=array, parallel=both).rounds[-1] for both in (False, True))
        table(f"{array} × {array}", *(f"{1e3 * x['seconds']:.3g} ({x['quality']:.0%})" for x in ends))


def savings(name: str, scan: lp.Scan, truth: Truth, budget: float, out: Path, **options: Any) -> None:
    ours = first_good(scan, truth, budget, **options)
    assert ours
    lp.save(ours.result(), out / name.split(",")[0].replace(" ", "-"))
    cells, spent = [], ours.rounds[-1]
    for strategy, coverage in BASELINES:
        loop = first_good(scan, truth, spent["dwell"] / 2, strategy=strategy, coverage=coverage, **options)
        ratios = (f"{loop.rounds[-1][x] / spent[x]:.1f}" for x in ("dwell", "seconds") if loop)
        cells.append(" / ".join(ratios) or "not reached")
    table(name, *cells)


def correlated(scan: lp.Scan) -> np.ndarray:
    """The paper's estimate for its baselines: the peak of the cross-correlation, with medians in the gaps."""
    depth, known = (
        lp.fit(scan.merge_bands(), "matched-filter", progress=False)["maps"]["depth_bin"].values,
        scan.pixel_photons() > 0,
    )
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    return np.where(known, depth, ndimage.median_filter(depth[tuple(nearest)], 3))


def as_in_the_paper(name: str, scan: lp.Scan, truth: Truth, budget: float, paper: str) -> None:
    """The dwell at which the depths' RMSE is good enough, in steps of two for us and of four for a baseline."""

    def needed(budget: float, **options: Any) -> float:
        while budget <= 1:
            loop = Scanning(
                scan.replace(dwell=scan.exposure()), budget, spatial=False, task="depth", **options
            )
            instrument = Replay(scan)
            while (plan := loop.ask()) is not None:
                loop.tell(instrument.measure(plan))
            depth = correlated(loop.scan) if options else loop.result()["maps"]["depth_bin"].values
            if np.sqrt(np.mean((depth - truth["depth_bin"])[truth["presence"]] ** 2)) < GOOD_RMSE:
                return loop.dwell.mean()
            budget *= 4 if options else 2
        return np.inf

    ours = needed(budget)
    theirs = (needed(ours, strategy=strategy, coverage=coverage) for strategy, coverage in BASELINES)
    table(name, *(f"{x / ours:.0f}" if x < np.inf else "never" for x in theirs), paper)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", type=Path, help="the measured head; see docs/data.md")
    parser.add_argument("-o", "--out", type=Path, default=Path("out/classification"), help="for pictures")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    accuracy()
    scanners()
    names = "uniform", "random 30%", "random 60%", "gradient"
    scenes = {
        "wide target, SBR 66": (*toys(SIZE, PHOTONS, 66), 0.004),
        "wide target in daylight, SBR 0.18": (*toys(SIZE, PHOTONS, 0.18), 0.006),
        "small target, SBR 0.79": (*toys(SIZE, PHOTONS, 0.79, 0.35), 0.0015),
    }
    heading("scene", *names, "paper")
    for (name, scene), paper in zip(scenes.items(), ("about 2", "about 100", "10 to 200"), strict=True):
        as_in_the_paper(name, *scene, paper)
    heading("scene", *names)
    for name, scene in scenes.items():
        savings(name, *scene, given.out)
    if given.head:
        head, regions = measured_head(given.head)
        whole = lp.fit(head, progress=False)["maps"]["depth_bin"].values
        reference = {"label": 1 * regions["presence"], "depth_bin": whole}
        options = {"good": GOOD_HEAD, "task": "depth", "unit_time": 1e-3}
        savings("measured head", head, reference, 0.25, given.out, **options)
