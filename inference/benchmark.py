"""Time and memory of each model on a simulated scan, and the time to plan a round of scanning.

    python inference/benchmark.py [MODEL ...]

Times are in yardsticks: one float32 SciPy FFT cross-correlation of that cube on all cores, timed in the same run.
"""

import multiprocessing
import resource
import sys
import timeit
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from scipy import fft

import lidar_ppl as lp
from lidar_ppl.scenes import bust, fence, palette, toys

SCENES = {"multi-return": fence, "unmixing": partial(palette, 190), "classification": partial(toys, 200)}
MEASURING = 1024 * (300e-6 + 150e-6)  # seconds for a round of the scanner in Belmekki et al. (2022)


def yardstick() -> float:
    scan, _ = bust()
    counts, kernel = scan.counts(), fft.rfft(np.float32(scan.require_response().values[0]), scan.bins).conj()

    def correlate() -> None:
        for rows in np.split(counts, 50):
            fft.irfft(fft.rfft(np.float32(rows), workers=-1) * kernel, workers=-1).argmax(-1)

    return min(timeit.repeat(correlate, number=1, repeat=5))


def measure(model: str) -> tuple[float, float, float]:
    """Seconds for the first fit and for a compiled one, and the process's peak memory in GB."""
    warnings.simplefilter("ignore", lp.FitWarning)
    scan, _ = SCENES.get(model, bust)()
    options = {"chains": 1} if model == "spatial-detection" else {}
    first, compiled = timeit.repeat(
        lambda: lp.fit(scan, model, progress=False, **options), number=1, repeat=2
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return first, compiled, peak / (1e9 if sys.platform == "darwin" else 1e6)


def planning() -> float:
    """The median seconds from a round's 1024 histograms of four bands to the next plan."""
    scan, _ = toys(200, 400)
    loop, replay, seconds = lp.scanning.Scanning(scan, 0.02), lp.scanning.Replay(scan), []
    for _ in range(8):
        photons, start = replay.measure(loop.ask()), timeit.default_timer()
        loop.tell(photons)
        loop.ask()
        seconds.append(timeit.default_timer() - start)
    return float(np.median(seconds))


if __name__ == "__main__":
    print("| model | compiled fit | first fit, with compiling | peak memory |\n|---|---|---|---|")
    for name in sys.argv[1:] or lp.models.BY_NAME:
        # A process for each, so that memory and compiled code are its own.
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
            first, compiled, memory = pool.submit(measure, name).result()
            unit = pool.submit(yardstick).result()
            if name == "classification":
                share = pool.submit(planning).result() / MEASURING
                print(f"Planning a round takes {share:.2f} of the time to measure it.", file=sys.stderr)
        print(f"| `{name}` | {compiled / unit:.1f} | {first / unit:.0f} | {memory:.1f} GB |", flush=True)
    print(f"\nA yardstick was {unit:.2f} s.")
