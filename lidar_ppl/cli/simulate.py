"""lidar-ppl simulate"""

from pathlib import Path
from typing import Annotated

from lidar_ppl._util.errors import InputError
from lidar_ppl._util.files import whole_files
from lidar_ppl.cli.console import say
from lidar_ppl.cli.options import Seed, Settings, option, parse_settings
from lidar_ppl.cli.overwriting import Overwrite


def simulate(
    out: Annotated[Path, option("--out", "FILE.npz", "The scan. Its truth goes into FILE.truth.npz.", "-o")],
    signal: Annotated[float, option("--signal", "PHOTONS", "Mean photons from a surface.")] = 3,
    background: Annotated[float, option("--background", "PHOTONS", "Mean background of a pixel.")] = 30,
    pixels: Annotated[str, option("--pixels", "ROWSxCOLS", "The image size.")] = "128x128",
    bins: Annotated[int, option("--bins", "N", "Time bins in the window of 40 ns.")] = 1024,
    model: Annotated[str | None, option("--model", "NAME", "Draw from this model's prior instead.")] = None,
    settings: Settings = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Write a simulated scan of the demo's courtyard, or of a draw from a model, and its truth."""
    import jax
    import numpy as np

    from lidar_ppl.fitting import resolve
    from lidar_ppl.io.arrays.layout import parse_pixels
    from lidar_ppl.io.export.inputs import permission_for
    from lidar_ppl.io.export.scans import write_scan
    from lidar_ppl.scenes import courtyard

    if out.suffix != ".npz":
        raise InputError(f"{out} does not end in .npz; name the file as in -o scene.npz")
    if settings and not model:
        raise InputError("--set gives options to a model; add --model NAME, or drop it")
    names = out.name, f"{out.stem}.truth.npz"
    folder, permission = out.expanduser().parent, permission_for(overwrite, settings)
    permission.check(folder, *names)
    scan, truth = courtyard(parse_pixels(pixels), bins, signal, background, seed)
    if model:
        if resolve(model, {}).model.takes_bands:
            raise InputError(
                f"{model} needs spectra to simulate; in Python, call its simulate(key, like=scan)"
            )
        options = {"signal_photons": signal, "background_photons": background, **parse_settings(settings)}
        truth, scan = resolve(model, options).model.simulate(jax.random.key(seed), scan)
    with whole_files(folder, *names, permission=permission, unrecorded=[out.name]) as (for_scan, for_truth):
        write_scan(scan, for_scan)
        np.savez_compressed(for_truth, **truth)  # type: ignore[arg-type]
    say("Wrote", f"{out} ({scan}) and {out.with_name(names[1])}")
