"""The figures of the card of `terrain` on simulated landscapes.

python models/terrain/reproduce.py [SEEDS [LANDSCAPE ...]]
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import lidar_ppl as lp

LANDSCAPES = "coast", "forest", "melt-lake", "sea-ice", "ice-sheet", "cloud"
BEAMS = {"strong, day": (1.0, 0.02), "weak, night": (0.25, 0.0005), "weak, day": (0.25, 0.02)}


def segments(name: str, beam: str, seed: int) -> pd.DataFrame:
    """Return the maps of one fit, beside the truth of each segment."""
    strength, background = BEAMS[beam]
    length = 3000 if name == "coast" else 2500
    photons, truth = lp.scenes.landscape(name, length, beam=strength, background=background, seed=seed)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        np.savez(Path(folder, "track.npz"), **photons)
        result = lp.fit(lp.read(Path(folder, "track.npz")), progress=False)
    maps = result["maps"]
    table = pd.DataFrame({key: x.values[0] for key, x in maps.data_vars.items() if x.ndim == 2})
    known = pd.DataFrame(truth)
    means = known.groupby(known["along_track"] // 5).mean().add_prefix("true_")
    table = table.join(means, table["along_track_m"] // 5)
    return table.assign(finding=result.attrs["findings"] != "[]")


def figures(table: pd.DataFrame) -> dict[str, float]:
    wet, wooded = table["true_water"].notna(), table["true_canopy"].notna()
    cover = np.select([table["true_ground"].isna(), wet, wooded], [3, 2, 1], 0)
    error, found = table["ground_height_m"] - table["true_ground"], table["ground_height_m"].notna()
    held = table["true_ground"].between(table["ground_height_low_m"], table["ground_height_high_m"])
    rows = {"cover right %": 100 * np.mean(table["cover"] == cover)}
    shallow = wet & (table["true_water"] - table["true_ground"]).between(0.5, 8)
    for label, own in (("bed", wet & (table["cover"] == 2)), ("bare", cover == 0), ("wooded", cover == 1)):
        if (own & found).sum() > 20:
            rows[f"{label} RMSE m"] = np.sqrt(np.mean(error[own] ** 2))
            rows[f"{label} bias m"] = np.mean(error[own])
            rows[f"{label} held %"] = 100 * held[own & found].mean()
    rows["beds to 8 m found %"] = 100 * table["water_depth_m"][shallow].notna().mean()
    rows["false beds %"] = 100 * np.mean(table["water_depth_m"].notna() & ~(wet & (abs(error) < 1.5)))
    rows["canopy / truth"] = (table["canopy_height_m"] / table["true_canopy"]).dropna().median()
    rows["attenuation / truth"] = (table["attenuation_per_m"] / table["true_attenuation"]).dropna().median()
    return rows | {"findings %": 100 * table["finding"].mean()}


if __name__ == "__main__":
    lp.keep_compiled_code()
    first, _, stop = (sys.argv[1] if sys.argv[1:] else "100:104").partition(":")
    seeds = range(int(first), int(stop or int(first) + 1))
    for name in sys.argv[2:] or LANDSCAPES:
        for number, beam in enumerate(BEAMS):
            table = pd.concat([segments(name, beam, 3 * seed + number) for seed in seeds], ignore_index=True)
            found = ", ".join(f"{label} {x:.3g}" for label, x in figures(table).items() if np.isfinite(x))
            print(f"{name}; {beam}: {found}", flush=True)
