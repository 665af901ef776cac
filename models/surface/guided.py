"""What a camera image gains, against the number of photons, on the Middlebury maps of docs/data.md.

python models/surface/guided.py FOLDER
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import lidar_ppl as lp

NAMES, METRES_A_BIN = ("art", "books", "dolls", "laundry"), 0.015


def errors(path: Path, photons: float) -> list[float]:
    """Without a guide, with one, and with an unrelated one; then from blocks of 4 × 4 pixels, copied and upsampled."""
    with np.load(path) as scene:
        depth, grey = scene["depth_m"] / METRES_A_BIN, scene["grey"]
    like, echo = (
        lp.Scan.blank((*depth.shape, 1024), irf=lp.Response.gaussian(3.2), bin_width=1e-10),
        grey / depth**2,
    )
    scan = lp.scenes.histograms(like, depth[..., None], (photons * echo / echo.mean())[..., None], 10.0, 7)[0]
    fits = [lp.fit(scan.with_instrument(guide=x), progress=False) for x in (None, grey, grey[::-1, ::-1])]
    fine = lp.fit(scan.with_instrument(guide=grey).bin_pixels(4), upsample=True, progress=False)
    copied = np.kron(fine["coarse_maps"]["depth_bin"].values, np.ones((4, 4)))
    return [abs(x - depth).mean() for x in (*(x["maps"]["depth_bin"].values for x in (*fits, fine)), copied)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", lp.FitWarning)
    print(
        "| signal photons | no guide | guided | unrelated guide | blocks, upsampled | blocks, copied |\n"
        + "|---" * 6
        + "|"
    )
    for photons in (0.5, 2, 8):
        means = np.mean([errors(Path(sys.argv[1], f"{name}.npz"), photons) for name in NAMES], 0)
        print(f"| {photons} | {' | '.join(f'{x:.2f}' for x in means)} |", flush=True)
