"""What the benchmarks share."""

import multiprocessing
import resource
import sys
import time
import timeit
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import numpy as np
from scipy import fft

import lidar_ppl as lp


class Timing(NamedTuple):
    """Seconds of a first call and of the quickest later one, and the cores that were busy in that."""

    first: float
    compiled: float
    cores: float
    result: Any


def timed(work: Callable[[], Any], seconds: float = 6) -> Timing:
    """Repeats the compiled call for about so long, and once at least."""
    first, runs = timeit.timeit(work, number=1), []
    while sum(wall for wall, _ in runs) < seconds:
        wall, busy = time.perf_counter(), time.process_time()
        result = work()
        runs.append((time.perf_counter() - wall, time.process_time() - busy))
    wall, busy = min(runs)
    return Timing(first, wall, busy / wall, result)


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )


def alone(function: Callable[..., Any], *arguments: Any) -> Any:
    """In a process of its own, so that memory and compiled code are its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _quiet) as pool:
        return pool.submit(function, *arguments).result()


def yardstick() -> float:
    """Seconds for one float32 FFT cross-correlation of a 200 × 200 × 2700 cube, on all cores."""
    scan, _ = lp.scenes.bust()
    counts, kernel = scan.counts(), fft.rfft(np.float32(scan.response.values[0]), scan.bins).conj()

    def correlate() -> None:
        for rows in np.split(counts, 50):
            fft.irfft(fft.rfft(np.float32(rows), workers=-1) * kernel, workers=-1).argmax(-1)

    return min(timeit.repeat(correlate, number=1, repeat=5))


def heading(*columns: str) -> None:
    row(*columns)
    print("|---" * len(columns) + "|")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def _quiet() -> None:
    warnings.simplefilter("ignore", lp.FitWarning)
    warnings.simplefilter("ignore", FutureWarning)
