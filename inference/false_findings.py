"""How often a sound scene gets a finding or a needless term: `python inference/false_findings.py [--scenes 100]`.

The scenes are those of `lp.scenes.random_scene`, whose light runs from 0.05 to 1000 signal photons a pixel. They follow
the observation model exactly, so any finding counts as false, even `too-few-photons` on a map that is mostly wrong.
"""

import argparse
import json
import warnings
from collections import Counter
from typing import Any

import lidar_ppl as lp
from lidar_ppl.scenes import random_scene, score


def terms_of(result: Any) -> list[str]:
    """Return the terms beyond the ideal instrument and one surface that the fit switched on."""
    known, lines = result["constant_data"], json.loads(result.attrs["diagnostics"])
    terms = [x for x in ("Widths", "Tails", "Cut off") if x in lines]
    terms += [x for x in ("background_shape", "stray_kind") if x in known]
    terms += [x for x in ("response_doubt_bin", "learned_pulses") if x in result.attrs]
    return terms + (["layers"] if result.attrs["model"] == "layers" else [])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--model", default="auto")
    given = parser.parse_args()
    warnings.simplefilter("ignore", lp.FitWarning)
    warnings.filterwarnings("ignore", "Mean of empty|invalid value")  # `score`, on a scene with no sky
    flagged, names = 0, Counter[str]()
    for seed in range(given.first_seed, given.first_seed + given.scenes):
        scan, truth = random_scene(seed)
        result = lp.fit(scan, given.model, progress=False)
        if found := json.loads(result.attrs["findings"]) + terms_of(result):
            flagged += 1
            names.update(found)
            detected, _, right = score(result["maps"], truth)
            print(
                f"seed {seed}: {', '.join(found)}; {truth['signal'][truth['presence']].mean():.2g} signal photons, "
                f"{detected:.0%} of the surfaces found, {right:.0%} of the depths right",
                flush=True,
            )
    print(f"{flagged} of {given.scenes} scenes have a finding or a needless term: {dict(names)}")


if __name__ == "__main__":
    main()
