"""The figures on the card, all from simulated photons.

python models/layers/reproduce.py [--track 100km] [-o out/layers]
"""

import argparse
import resource
import time
import warnings
from pathlib import Path

import numpy as np

import lidar_ppl as lp


def nets(out: Path) -> None:
    print(
        "| photons in a return | found | false points | of those given 0.8 to 0.97, real |\n|---|---|---|---|"
    )
    for photons in (1, 2, 4, 16):
        scan, truth = lp.scenes.behind_a_net(photons=photons)
        result = lp.fit(scan, "layers", progress=False)
        depth, chance = (result["maps"][f"return_{name}"].values for name in ("bin", "probability"))
        near = abs(depth[..., None] - truth["return_bin"][:, :, None]) < scan.response.fwhm
        found, real = near.any(2)[np.isfinite(truth["return_bin"])], near.any(3)
        likely = real[(chance > 0.8) & (chance < 0.97)]
        print(
            f"| {photons} | {found.mean():.1%} | {1 - real[np.isfinite(depth)].mean():.1%} "
            f"| {f'{likely.mean():.0%} of {likely.size}' if likely.size else 'none'} |"
        )
        lp.save(result, out / f"net-{photons}")


def track(length: str, out: Path) -> None:
    """As the command line fits a long one: in stretches."""
    photons, truth = lp.scenes.track(length, "3km")
    np.savez(path := out / "track.npz", **photons)
    start, reading = time.perf_counter(), {"segment": "5m", "irf_fwhm": "1.6ns"}
    maps = lp.load(lp.fit_large(path, out / "track", "layers", reading=reading, progress=False)[0])["maps"]
    seconds, order = time.perf_counter() - start, photons["along_track"].argsort()
    ground = np.interp(maps["along_track_m"][0], photons["along_track"][order], truth["ground"][order])
    error = abs(maps["return_height_m"].min("layer").values[0] - ground)
    print(
        f"{length}: {seconds:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB; the ground "
        f"is within 0.5 m in {np.mean(error[np.isfinite(error)] < 0.5):.0%} of the segments with a surface"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--track", metavar="LENGTH", help="fit a track of this length in place of the nets")
    parser.add_argument("-o", "--out", type=Path, default=Path("out/layers"), help="for the results")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lp.FitWarning)
    track(given.track, given.out) if given.track else nets(given.out)
