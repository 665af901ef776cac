"""lidar-ppl scan"""

from typing import Annotated, Any

from lidar_ppl._compute.compiled_code import keep_compiled_code
from lidar_ppl.cli.console import describe
from lidar_ppl.cli.options import Folder, Input, Seed, Settings, option, parse_settings, reads_scan
from lidar_ppl.cli.overwriting import Overwrite
from lidar_ppl.cli.running import check_for_one_scan, report, with_report


@reads_scan
def scan(
    path: Input,
    out: Folder,
    budget: Annotated[float, option("--budget", "SHARE", "Of the recording's dwell; the most to spend.")],
    strategy: Annotated[
        str, option("--strategy", "NAME", "adaptive, uniform, random or gradient.")
    ] = "adaptive",
    settings: Settings = None,
    seed: Seed = 0,
    overwrite: Overwrite = False,
    *,
    reading: dict[str, Any],
) -> None:
    """Replay a long recording as a scanner would have measured it, on a share of the time.

    models/classification/README.md lists the options for --set.
    """
    from lidar_ppl._util import checks
    from lidar_ppl._util.errors import InputError
    from lidar_ppl._util.progress import progress_bar
    from lidar_ppl.io.export.folder import save
    from lidar_ppl.io.export.result_folder import ResultFolder
    from lidar_ppl.io.reading import read
    from lidar_ppl.measurement.pixel_grid import cut_maps
    from lidar_ppl.scanning import Replay, Scanning

    check_for_one_scan(folder := ResultFolder.of(out, overwrite, path, reading, settings))
    keep_compiled_code()
    share, options = checks.number(0, 1, above=True)("the budget", budget), parse_settings(settings)
    if flags := {"budget", "strategy", "seed", "reference"} & set(options):
        raise InputError(f"{flags.pop()} is not an option for --set; see lidar-ppl scan --help")
    recording = read(path, **reading).without_pile_up()
    describe(recording, str(path))
    options |= cut_maps(recording.grid, options)
    like, replay = recording.replace(dwell=recording.exposure()), Replay(recording, seed)
    loop = Scanning(like, share * like.exposure().mean(), strategy=strategy, seed=seed, **options)
    with progress_bar("Scanning", 1000, True) as advance:
        while (plan := loop.ask()) is not None:
            loop.tell(replay.measure(plan))
            advance(round(1000 * plan.dwell.sum() / (share * like.exposure().sum())))
    tree = loop.tree()
    report(tree, save(tree, with_report(folder, str(path), loop.scan)))
