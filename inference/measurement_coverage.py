"""How often the 90% interval of each kind of measurement holds the truth, on simulated scenes.

python inference/measurement_coverage.py [--repeats 100]
"""

import argparse
import warnings

import jax
import numpy as np
import pandas as pd

import lidar_ppl as lp
from lidar_ppl.distributions import Scene
from lidar_ppl.likelihood.simulate import draw_photons

LIKE = lp.Scan.blank((48, 48, 512), irf_fwhm="235ps", bin_width="50ps")
ROW, COL = np.indices(LIKE.shape[:2])
PITCH, METRES = 0.02, LIKE.metres_per_bin
WALL, BLOCK, CAP = "box:24:46,2:20", "box:28:44,29:44", np.hypot(ROW - 10, COL - 35) < 6.5
LINE = 35, slice(2, 46)


def scene(seed: int, photons: float) -> tuple[lp.Scan, np.ndarray, np.ndarray, float]:
    """A disc and a ball before the sky, over a wavy wall with a block on it. Each seed moves and tilts them."""
    rng = np.random.default_rng(seed)
    down, across = rng.uniform(-0.3, 0.3, 2)
    waves = rng.uniform(0.3, 1) * np.sin(ROW / rng.uniform(1.5, 4) + rng.uniform(0, 7)) * np.sin(COL / 3)
    block = (abs(ROW - 35.5) < 10) & (abs(COL - 36) < 10)
    depth = rng.uniform(280, 320) + down * ROW + across * COL + np.where(block, -rng.uniform(8, 20), waves)
    disc, radius = (
        np.hypot(ROW - rng.uniform(8, 11), COL - rng.uniform(9, 13)) < rng.uniform(4, 7),
        rng.uniform(8, 9),
    )
    height = radius**2 - (ROW - 10) ** 2 - (COL - 35) ** 2
    depth = np.where(height > 0, 220 - np.sqrt(height.clip(0)) * PITCH / METRES, np.where(disc, 150.3, depth))
    there = disc | (height > 0) | (ROW > 21)
    lit = Scene.single(photons * there, depth, 2 * photons + 2)
    return draw_photons(jax.random.key(seed), lit, LIKE), depth * METRES, there, radius * PITCH


def truth(distance: np.ndarray, there: np.ndarray, radius: float) -> dict[str, float]:
    """Each quantity by its own formula, which shares no code with `lp.measure`."""
    wall, block = np.zeros((2, *ROW.shape), bool)
    wall[24:46, 2:20], block[28:44, 29:44] = True, True
    design = np.stack([ROW * PITCH, COL * PITCH, 1 + 0 * ROW, block], -1)
    own = np.linalg.lstsq(design[wall][:, :3], distance[wall])[0]
    both = np.linalg.lstsq(design[wall | block], distance[wall | block])[0]
    behind = distance - design[..., :3] @ own
    return {
        "mean distance": distance[wall].mean(),
        "step": both[3] / np.sqrt(1 + both[:2] @ both[:2]),
        "tilt": np.degrees(np.arctan(own[1])),
        "flatness": behind[wall].std() / np.sqrt(1 + own[:2] @ own[:2]),
        "sphere's radius": radius,
        "sphere's centre": -220 * METRES,
        "area": there[:20, :23].sum() * PITCH**2,
        "volume": -behind[block].sum() * PITCH**2,
    }


def measured(result: object, seed: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a row for each entry of `truth`, and the profile."""

    def table(quantity: str, *regions: object) -> pd.DataFrame:
        return lp.measure(result, quantity, *regions, draws=100, seed=seed, pixel_pitch=PITCH)

    rows = [
        table("distance", WALL),
        table("step", WALL, BLOCK).loc[["step_m"]],
        table("plane", WALL).loc[["tilt_across_deg", "flatness_m"]],
        table("sphere", CAP).loc[["radius_m", "centre_z_m"]],
        table("area", "box:0:20,0:23").loc[["area_m2"]],
        table("volume", BLOCK, WALL),
    ]
    return pd.concat(rows), table("profile", "line:35,2/35,45")


def coverage(photons: float, repeats: int) -> pd.Series:
    held = []
    for seed in range(repeats):
        scan, distance, there, radius = scene(seed, photons)
        (table, profile), true = measured(lp.fit(scan, progress=False), seed), truth(distance, there, radius)
        table.index = list(true)
        inside = pd.Series(true).between(table["low"] - 1e-9, table["high"] + 1e-9)
        held.append(
            {
                **inside,
                "profile": np.mean((profile["low"] < distance[LINE]) & (distance[LINE] < profile["high"])),
            }
        )
    return pd.DataFrame(held).mean()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=100)
    repeats = parser.parse_args().repeats
    warnings.simplefilter("ignore", lp.FitWarning)
    print("| signal photons | 1 | 10 | 100 |\n|---|---|---|---|")
    for name, shares in pd.DataFrame({x: coverage(x, repeats) for x in (1, 10, 100)}).iterrows():
        print("|", name, "|", " | ".join(f"{x:.0%}" for x in shares), "|")
