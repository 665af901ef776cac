"""The experiments of Hernández-Marín, Wallace and Gibson, on simulated photons.

python models/multi-return/reproduce.py [-o out/multi-return]
"""

import argparse
from pathlib import Path

import numpy as np

import lidar_ppl as lp
from lidar_ppl.scenes import gated_dome, histograms, spad_response

HEIGHTS, PLACES = np.array([1, 2, 1.5, 1, 4]), np.array([500, 1000, 1100, 1700, 2500])
PAPER = [(1.009, 515.9), (2.123, 999.6), (1.777, 1106.7), (0.940, 1707.0), (3.954, 2501.8)]
SEPARATIONS = np.array([0.25, 0.5, 0.75, 1, 1.25, 1.5, 2])  # in full widths of the response
PHOTONS, REPEATS = np.array([20, 100, 500]), 50


def five_peaks(out: Path) -> None:
    irf = spad_response(28)
    like = lp.Scan.blank((3000,), irf=irf, bin_width="6ps")
    result = lp.fit(histograms(like, PLACES, HEIGHTS / irf.max(), 2.0 * like.bins)[0], "multi-return")
    lp.save(result, out / "five")
    maps = result["maps"].isel(row=0, col=0)
    print(f"Five peaks: P(5) = {maps['n_returns_probability'][5]:.2f}\n")
    print("| true height, bin | paper | ours, with 90% intervals |\n|---|---|---|")
    for height, place, published in zip(HEIGHTS, PLACES, PAPER, strict=True):
        found = maps.isel(layer=int(np.nanargmin(abs(maps["return_bin"].values - place))))
        heights = (irf.max() * found[f"return_signal{end}"].item() for end in ("", "_low", "_high"))
        places = (found[f"return{end}_bin"].item() for end in ("", "_low", "_high"))
        ours = "{:.2f} ({:.2f} to {:.2f}), {:.0f} ({:.0f} to {:.0f})".format(*heights, *places)
        print(f"| {height:g}, {place} | {published[0]:.2f}, {published[1]:.0f} | {ours} |")


def thirteen_returns(out: Path) -> None:
    depth = np.cumsum([250.4, 90, 45, 260, 190, 28, 300, 170, 240, 60, 330, 410, 350])
    signal = 1000 * np.array([100, 4, 12, 1, 25, 9, 2, 1, 60, 3, 7, 1.5, 5])
    like = lp.Scan.blank((3000,), irf=spad_response(8), bin_width="6ps")
    result = lp.fit(histograms(like, depth, signal, 20_000)[0], "multi-return")
    lp.save(result, out / "thirteen")
    maps = result["maps"].isel(row=0, col=0)
    worst = np.nanmin(abs(maps["return_bin"].values - depth[:, None]), 1).max()
    print(
        f"\nThirteen returns: P(13) = {maps['n_returns_probability'][13]:.2f}, worst depth error {worst:.2f} bins"
    )


def two_close_returns() -> None:
    print(
        "\n| photons in each | "
        + " | ".join(f"{x:g}" for x in SEPARATIONS)
        + " |\n"
        + "|---" * (1 + len(SEPARATIONS))
        + "|"
    )
    like = lp.Scan.blank((len(SEPARATIONS), REPEATS, 1000), irf=spad_response(8), bin_width="6ps")
    depth = 400 + like.require_response().fwhm * SEPARATIONS[:, None, None] * [0, 1]
    for photons in PHOTONS:
        maps = lp.fit(histograms(like, depth, photons, 30)[0], "multi-return", signal_photons=photons)["maps"]
        print(
            f"| {photons} | " + " | ".join(f"{x:.0%}" for x in (maps["n_returns"].values == 2).mean(1)) + " |"
        )


def range_gated(out: Path) -> None:
    scan, truth = gated_dome()
    result = lp.fit(scan, "multi-return", returns=1, ambient=False)
    lp.save(result, out / "gated")
    maps, true = result["maps"], truth["return_bin"][..., 0]
    error = np.sqrt(np.mean((maps["depth_bin"].values - true) ** 2))
    inside = np.mean((maps["depth_low_bin"].values < true) & (true < maps["depth_high_bin"].values))
    print(f"\nRange-gated: depth errs by {error:.3f} of a gate's step; the 90% intervals cover {inside:.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "-o", "--out", type=Path, default=Path("out/multi-return"), help="for pictures and the mesh"
    )
    folder = parser.parse_args().out
    five_peaks(folder)
    thirteen_returns(folder)
    two_close_returns()
    range_gated(folder)
