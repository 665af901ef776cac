"""Prints Table III of Altmann et al. (2016) beside ours: three light levels and three dwell times.

python models/spatial-detection/reproduce.py [--head hw_head_1ms.mat] [--draws N]
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import lidar_ppl as lp
from lidar_ppl.scenes import bust, score
from lidar_ppl.scenes.daylight import measured_head
from lidar_ppl.scenes.parts import Truth

DWELLS = {"3 ms": 1.0, "1 ms": 1 / 3, "0.3 ms": 0.1}
# Photons a pixel at 3 ms; then, for each dwell, the paper's cross-correlation and its own method.
PAPER = {
    "noon": (
        55.5,
        [("91.1 / 20.1", "89.2 / 0.01"), ("83.1 / 42.6", "81.4 / 0.01"), ("60.9 / 40.4", "79.6 / 0.01")],
    ),
    "3 p.m.": (
        41.0,
        [("90.3 / 14.0", "91.2 / 0.01"), ("84.1 / 39.3", "86.1 / 0.01"), ("62.7 / 37.6", "84.2 / 0.01")],
    ),
    "8 p.m.": (11.6, [("86.7 / 1.1", "90.8 / 0"), ("85.9 / 0.5", "86.9 / 0"), ("84.5 / 0.9", "91.2 / 0")]),
}
SIGNAL = 8.0  # photons a pixel at 3 ms, over the whole image; only the sunlight changes with the hour


def scenes(head: Path | None) -> Iterator[tuple[str, lp.Scan, Truth, list[tuple[str, str]]]]:
    occupied = bust()[1]["presence"].mean()
    for hour, (photons, published) in PAPER.items():
        yield f"simulated, {hour}", *bust(photons, SIGNAL / occupied / (photons - SIGNAL)), published
    if head:
        yield "measured", *measured_head(head), PAPER["noon"][1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--head", type=Path, help="the measured head; see docs/data.md")
    parser.add_argument("--draws", type=int, default=1400, help="sweeps after the 300 of warm-up")
    arguments = parser.parse_args()
    print(
        "| scene | dwell | photons | paper, cross-correlation | `matched-filter` | paper | `spatial-detection` |"
    )
    print("|---" * 7 + "|")
    for name, whole, truth, published in scenes(arguments.head):
        for (dwell, share), (baseline, proposed) in zip(DWELLS.items(), published, strict=True):
            scan = whole.thin(share)
            fits = (
                lp.fit(scan, "matched-filter"),
                lp.fit(scan, "spatial-detection", chains=1, draws=arguments.draws),
            )
            filtered, sampled = (score(fit["maps"], truth).detection() for fit in fits)
            row = name, dwell, f"{scan.pixel_photons().mean():.1f}", baseline, filtered, proposed, sampled
            print("|", " | ".join(row), "|", flush=True)
