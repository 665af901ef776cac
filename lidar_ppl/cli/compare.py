"""lidar-ppl compare"""

from typing import Annotated, Any

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl.cli.console import describe, say
from lidar_ppl.cli.options import Input, Seed, option, parse_settings, reads_scan


@reads_scan
def compare(
    path: Input,
    models: Annotated[
        list[str] | None,
        option(
            "--model", "NAME[:OPTION=VALUE...]", "May be repeated; as in multi-return:returns=2:warmup=400."
        ),
    ] = None,
    held_out: Annotated[
        float, option("--held-out", "SHARE", "The share of the scan to score the models on.")
    ] = 0.2,
    seed: Seed = 0,
    split: Annotated[
        str,
        option(
            "--split",
            "WHAT",
            "What to hold out: photons, pulses, bins or pixels. auto takes the first that is valid.",
        ),
    ] = "auto",
    *,
    reading: dict[str, Any],
) -> None:
    """Rank models by how well they predict photons that they were not shown.

    By default: surface, fast-detection and matched-filter.
    """
    import warnings

    from lidar_ppl._util.errors import FitWarning
    from lidar_ppl.checking import comparison
    from lidar_ppl.fitting import resolve
    from lidar_ppl.io.reading import read
    from lidar_ppl.tiling.tasks import on_scan

    keep_compiled_code()
    parts = {text: text.split(":") for text in models or ("surface", "fast-detection", "matched-filter")}
    chosen = {text: resolve(name, parse_settings(settings)) for text, (name, *settings) in parts.items()}
    describe(scan := read(path, **reading), str(path))
    chosen = {text: on_scan(model, scan) for text, model in chosen.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        table = comparison.compare(scan, chosen, held_out=held_out, seed=seed, split=split)
    say("Split", f"{held_out:.0%} of the {table.attrs['split']} are held out, since {table.attrs['reason']}")
    print(table.to_string(float_format="{:.2f}".format))
    lead, error = table["elpd_diff"].iloc[1], table["dse"].iloc[1]
    verdict = "clearly" if lead > 3 * error else "but within the noise"
    say(
        "Best",
        f"{table.index[0]}, {verdict}: it leads {table.index[1]} by {lead:.1f} ± {error:.1f} in log probability",
    )
    for warning in caught:
        say("Warning", str(warning.message))
