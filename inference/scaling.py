"""How time and memory grow with the job, and a scan of 2048 × 2048 × 1024 in tiles.

python inference/scaling.py growth [MODEL ...]
python inference/scaling.py large FOLDER
"""

import argparse
import time
from pathlib import Path
from typing import Any

import distributed
import jax
import numpy as np
import zarr
from measuring import alone, heading, peak_gigabytes, row, timed, yardstick

import lidar_ppl as lp
from lidar_ppl.likelihood.simulate import draw_photons
from lidar_ppl.tiling import tiles
from lidar_ppl.tiling.cluster import local_cluster

JOBS = {
    "base": (100, 1000, 1),
    "pixels": (316, 1000, 1),
    "bins": (100, 10_000, 1),
    "photons": (100, 1000, 10),
}
SHORT = {"chains": 1, "warmup": 30, "draws": 30}
MODELS = {
    name: SHORT if "warmup" in kind.options else {}
    for name, kind in lp.models.BY_NAME.items()
    if not kind.needs_profile
}
SPECTRA, FRAMES = np.array([[1, 2, 4.0], [4, 2, 1]]) / 7, 10
LARGE, STRIP, WORKERS = (2048, 2048), 64, 2


def courtyard(size: tuple[int, int], signal: float, background: float) -> dict[str, np.ndarray]:
    """Its truth, without drawing its photons."""
    _, truth = lp.scenes.courtyard(size, signal=1e-3 * signal, background=1e-3 * background)
    return truth | {name: 1e3 * truth[name] for name in ("signal", "background")}


def photograph(truth: dict[str, np.ndarray], bins: int, seed: int = 0) -> lp.Scan:
    like = lp.Scan.blank((*truth["signal"].shape, bins), irf=lp.scenes.spad_response(4), bin_width="39ps")
    depth = np.nan_to_num(truth["depth_bin"])[..., None]
    return lp.scenes.histograms(
        like, depth, truth["signal"][..., None], truth["background"][..., None], seed
    )[0]


def in_bands(truth: dict[str, np.ndarray], bins: int, photons: float) -> lp.Scan:
    """Its left half is of one material, and its right half of another."""
    rows, cols = truth["signal"].shape
    signal = truth["signal"] * SPECTRA.T[:, None, 2 * np.arange(cols) // cols]
    known = {
        "endmembers": photons * SPECTRA.T,
        "classes": lp.Classes.of(5 + 0 * SPECTRA, 5 / photons / SPECTRA),
    }
    like = lp.Scan.blank((rows, cols, 3, bins), irf=lp.scenes.spad_response(4), bin_width="39ps", **known)
    scene = lp.distributions.Scene.in_bands(
        signal, np.nan_to_num(truth["depth_bin"]), truth["background"] / 3
    )
    return draw_photons(jax.random.key(0), scene, like)


def measure(model: str, side: int, bins: int, light: int) -> tuple[float, float]:
    truth = courtyard((side, side), 6 * light, 24 * light)
    scan: Any = (
        in_bands(truth, bins, 6 * light) if lp.models.BY_NAME[model].takes_bands else photograph(truth, bins)
    )
    scan = [scan] * FRAMES if model == "video" else scan
    return timed(lambda: lp.fit(scan, model, progress=False, **MODELS[model]), 2).compiled, peak_gigabytes()


def growth(names: list[str]) -> None:
    heading("model", "base", *(f"10 × {job}" for job in list(JOBS)[1:]))
    for name in names or MODELS:
        (seconds, memory), *larger = (alone(measure, name, *job) for job in JOBS.values())
        ratios = (f"{more / seconds:.1f} ×, {peak / memory:.1f} ×" for more, peak in larger)
        row(f"`{name}`", f"{seconds / alone(yardstick):.2g}, {memory:.1f} GB", *ratios)


def write_large(path: Path) -> None:
    truth, root = courtyard(LARGE, 3, 30), zarr.open_group(path, mode="w", attributes={"bin_width": 39e-12})
    root.create_array("irf", data=lp.scenes.spad_response(4))
    counts = root.create_array("counts", shape=(*LARGE, 1024), chunks=(STRIP, STRIP, 1024), dtype=np.uint8)
    for first in range(0, LARGE[0], STRIP):
        rows = slice(first, first + STRIP)
        counts[rows] = photograph({name: x[rows] for name, x in truth.items()}, 1024, first).counts()


def large(folder: Path) -> None:
    alone(write_large, folder / "large.zarr")
    with local_cluster(distributed, WORKERS) as cluster, distributed.Client(cluster) as client:
        start = time.perf_counter()
        lp.fit_large(folder / "large.zarr", folder, scheduler=client)
        seconds, own = time.perf_counter() - start, peak_gigabytes()
        workers = client.run(peak_gigabytes).values()
    print(f"{seconds:.0f} s, or {seconds / alone(yardstick):.0f} yardsticks.")
    print(f"Peak memory: {max(workers):.1f} GB in a worker, {own:.1f} GB in this process.\n")

    maps, truth, seams = lp.load(folder)["maps"], courtyard(LARGE, 3, 30), np.zeros(LARGE, bool)
    for rows, cols in (tile.core for tile in tiles.cut(LARGE, lp.fit_large.__kwdefaults__["tile"])):
        seams[rows.start - 1 : rows.start + 1] = seams[:, cols.start - 1 : cols.start + 1] = True
    error, detected = abs(maps["depth_bin"].values - truth["depth_bin"]), maps["detected"].values
    heading("pixels", "detected", "false alarms", "median depth error, bins")
    for name, where in (("beside a seam", seams), ("elsewhere", ~seams)):
        there, empty = where & truth["presence"], where & ~truth["presence"]
        row(
            name,
            f"{detected[there].mean():.2%}",
            f"{detected[empty].mean():.2%}",
            f"{np.median(error[there]):.3f}",
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    jobs = parser.add_subparsers(dest="job", required=True)
    jobs.add_parser("growth").add_argument("models", nargs="*")
    jobs.add_parser("large").add_argument("folder", type=Path)
    given = parser.parse_args()
    if given.job == "growth":
        growth(given.models)
    else:
        large(given.folder)
