"""The figures on the card, all from simulated photons.

python models/layers/reproduce.py [-o out/layers]
"""

import argparse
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("-o", "--out", type=Path, default=Path("out/layers"), help="for the results")
    given = parser.parse_args()
    given.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", lp.FitWarning)
    nets(given.out)
