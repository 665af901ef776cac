"""`video` against `surface` on summed frames, and its cost against the number of frames. All photons are simulated.

python models/video/reproduce.py [--length]
"""

import argparse
import resource
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import lidar_ppl as lp

FIRST = 8  # frames that are not scored, so that every method has as many behind it
SCENES = {
    "a cart at 1 pixel and 1.5 bins a frame": {},
    "at 3 pixels and 4 bins": {"sideways": 3, "radial": -4},
    "a view that pans": {"pan": 0.5},
    "0.25 signal photons, and 1 of background": {"signal": 0.25, "background": 1},
}


def score(detected: np.ndarray, depth: np.ndarray, truth: dict[str, np.ndarray]) -> str:
    there, moving, true = (truth[name][FIRST:] for name in ("presence", "moving", "depth_bin"))
    right = detected & (abs(depth - true) < 3.5)
    return " / ".join(
        f"{100 * x.mean():.0f}" for x in (right[there & ~moving], right[moving], detected[~there])
    )


def summed(frames: list[lp.Scan], number: int) -> list[np.ndarray]:
    sums = (
        sum(x.counts().astype(int) for x in frames[end + 1 - number : end + 1])
        for end in range(FIRST, len(frames))
    )
    scans = (lp.Scan.from_counts(x, irf=frames[0].response, bin_width=frames[0].bin_width) for x in sums)
    maps = [lp.fit(scan, progress=False)["maps"] for scan in scans]
    return [np.stack([x[name].values for x in maps]) for name in ("detected", "depth_bin")]


def accuracy() -> None:
    print(
        "| scene | `surface`, 1 frame | 3 summed | 8 summed | `video`, causal | `video` |\n"
        + "|---" * 6
        + "|"
    )
    for name, options in SCENES.items():
        frames, truth = lp.scenes.crossing(**options, seed=1)
        cells = [score(*summed(frames, number), truth) for number in (1, 3, 8)]
        for causal in (True, False):
            maps = lp.fit(frames, "video", causal=causal, progress=False)["maps"]
            cells.append(score(*(maps[x].values[FIRST:] for x in ("detected", "depth_bin")), truth))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def length() -> None:
    """The first run only compiles."""
    frames = lp.scenes.crossing(32, 20)[0]
    with tempfile.TemporaryDirectory() as work:
        for number in range(2000):
            lp.write(frames[number % 20], Path(work, "frames", f"{number}.npz"))
        for number in (40, 200, 2000):
            start = time.perf_counter()
            lp.fit_large(
                f"{work}/frames", f"{work}/out", "video", reading={"frames": (0, number)}, progress=False
            )
            memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
            print(f"{number} frames: {time.perf_counter() - start:.1f} s, {memory:.2f} GB", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--length", action="store_true", help="time 200 and 2000 frames")
    warnings.simplefilter("ignore", lp.FitWarning)
    length() if parser.parse_args().length else accuracy()
