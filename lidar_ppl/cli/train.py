"""lidar-ppl train"""

from pathlib import Path
from typing import Annotated

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import Seed, option
from lidar_ppl.cli.overwriting import Overwrite


def train(
    out: Annotated[Path, option("--out", "FILE", "The .npz file of weights to write.", "-o")] = Path(
        "weights.npz"
    ),
    steps: Annotated[
        int | None, option("--steps", "N", "Scenes to train on: 36,000 from a random start, and else 300.")
    ] = None,
    start: Annotated[str, option("--start", "FROM", "random, shipped, or a file of weights.")] = "random",
    held_out: Annotated[
        int, option("--held-out", "N", "Scenes at each level of light on which to report; 0 for no report.")
    ] = 24,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Train the network that steers `surface` and `layers` on random scenes, and report on scenes that it has not seen.

    From a random start, as by default, this takes over an hour on one core. It saves every
    minute, and the same command resumes. Fit with the result by --set network=FILE.
    """
    from lidar_ppl._util import checks
    from lidar_ppl.training import held_out as scoring
    from lidar_ppl.training import run

    keep_compiled_code()
    scenes = checks.whole(0)("--held-out", held_out)
    say("Wrote", str(path := run.train(out, start=start, steps=steps, seed=seed, overwrite=overwrite)))
    if not scenes:
        return
    print(*scoring.HEADINGS, sep="   ")
    for signal in scoring.SIGNALS:
        row = zip(scoring.held_out(signal, scenes, network=path).row(signal), scoring.HEADINGS, strict=True)
        print(*(figure.rjust(len(heading)) for figure, heading in row), sep="   ", flush=True)
